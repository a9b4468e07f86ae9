package cleaner

import "context"

// This file has what is done once writes have ended. The context of Run must have ended too. Nothing here is
// needed for safety, so each call simply returns when its own context ends.

// Finish does all that the cleaner of an idle volume would.
func (c *Cleaner) Finish(ctx context.Context) {
	if !c.takeOver(ctx) || !c.observe().Writable || c.log.SyncMoves(ctx) != nil {
		return
	}
	for ctx.Err() == nil && c.doChore(ctx) {
	}
}

// LastCheckpoint takes a checkpoint, if replay alone keeps enough dead segments. It copies no blocks.
func (c *Cleaner) LastCheckpoint(ctx context.Context) {
	if !c.takeOver(ctx) {
		return
	}
	s := c.observe()
	t := s.tally()
	if dead := (held{t.deadTail.bytes + t.pinnedTail.bytes, t.deadTail.chained + t.pinnedTail.chained}); s.Writable && !s.usage.Unknown && s.paysForCheckpoint(dead.bytes) {
		_ = c.checkpoint(ctx, s.Paged, dead.checkpoint().whole) // The last root says what is left.
	}
}

// takeOver waits for Run to return, and reports false if ctx ends first.
func (c *Cleaner) takeOver(ctx context.Context) bool {
	select {
	case <-c.stopped:
		c.finishing = true
		return true
	case <-ctx.Done():
		return false
	}
}
