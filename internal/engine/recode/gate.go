package recode

import (
	"context"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// Writes are slowed only until the copy has stood still for stallLimit, and none waits for longer than slowLimit.
	// That is half of Tuning.HoldLimit, which it counts towards.
	stallLimit = 400 * time.Millisecond
	slowLimit  = 300 * time.Millisecond
)

// operation is anything that changes the volume.
type operation struct {
	// run has the blocks that it changes, and costBytes says how much work it is to copy them.
	run       format.Run
	costBytes int64
	slowable  bool
}

// writeOf describes a write. One that no volume could take changes nothing.
func writeOf(offset, length int64) operation {
	if offset < 0 || length < 0 || length > format.MaxVolumeBytes-offset {
		return operation{}
	}
	return operation{format.Run{Start: uint64(offset) / format.BlockBytes, End: uint64(offset+length) / format.BlockBytes}, length, true}
}

// discardCost counts a block for each chunk of the index.
func discardCost(run format.Run) int64 {
	return int64(1+(run.End-run.Start)/blockmap.ChunkBlocks) * format.BlockBytes
}

// backlog is the blocks that were changed and are still to be copied.
type backlog struct {
	blocks index.Changes
	// costBytes adds up that of the operations.
	costBytes int64
}

// bytes says how much work it is to copy. One measure overrates discards, and the other blocks that were written often.
func (b *backlog) bytes() int64 { return min(b.blocks.Bytes(), b.costBytes) }

// gate stands before all that changes the volume. It is safe for concurrent use.
type gate struct {
	life context.Context //nolint:containedctx // It ends every wait.

	mu sync.Mutex
	// changed, unless nil, is closed at the next change that a caller may be waiting for.
	changed chan struct{}
	// inside counts the operations that have entered and not left. None enters while held is set.
	inside int
	held   bool
	// While onBreak is set, an operation that has waited for holdLimit calls it, and ends the hold.
	holdLimit time.Duration
	onBreak   func()
	// backlog, unless nil, gets each operation as it leaves. So whoever takes a block from it and then reads that
	// either sees the operation, or finds the block there again.
	backlog *backlog
	// While slowing is set, writes spend creditBytes, which the copy earns. It last did at advanced.
	slowing     bool
	creditBytes int64
	advanced    time.Time
}

func (g *gate) wake() {
	if g.changed != nil {
		close(g.changed)
		g.changed = nil
	}
}

// await calls attempt with mu held, and again after each wake or the time that it names, until it is done.
func (g *gate) await(ctx context.Context, attempt func() (done bool, retry time.Duration)) error {
	for {
		g.mu.Lock()
		done, retry := attempt()
		if done {
			g.mu.Unlock()
			return nil
		}
		if g.changed == nil {
			g.changed = make(chan struct{})
		}
		changed := g.changed
		g.mu.Unlock()
		var alarm <-chan time.Time
		if retry > 0 {
			alarm = time.After(retry)
		}
		select {
		case <-changed:
		case <-alarm:
		case <-g.life.Done():
			return context.Cause(g.life)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// admit lets an operation in, or says how long it may have to wait. The caller holds mu.
func (g *gate) admit(op operation, waited time.Duration) (admitted bool, retry time.Duration) {
	if g.held {
		if g.onBreak == nil {
			return false, 0
		} else if waited < g.holdLimit {
			return false, g.holdLimit - waited
		}
		g.onBreak()
		g.held, g.onBreak = false, nil
		g.wake()
	}
	if g.slowing && op.slowable {
		if g.creditBytes > 0 {
			g.creditBytes -= op.costBytes
		} else if retry = min(stallLimit-time.Since(g.advanced), slowLimit-waited); retry > 0 {
			return false, retry
		}
	}
	g.inside++
	return true, 0
}

// enterNow is enter for a caller that cannot wait.
func (g *gate) enterNow(op operation) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	admitted, _ := g.admit(op, 0)
	return admitted
}

// enter waits until an operation may begin. Unless it fails, the caller must leave.
func (g *gate) enter(ctx context.Context, op operation) error {
	if g.enterNow(op) {
		return nil
	}
	began := time.Now()
	return g.await(ctx, func() (bool, time.Duration) { return g.admit(op, time.Since(began)) })
}

// leave follows an operation, also one that has failed, since a part of it may have been done.
func (g *gate) leave(op operation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.add(op)
	if g.inside--; g.held && g.inside == 0 {
		g.wake()
	}
}

func (g *gate) add(op operation) {
	if g.backlog != nil && op.run.Start < op.run.End {
		g.backlog.blocks.Add(op.run)
		g.backlog.costBytes += op.costBytes
	}
}

// note adds blocks to the backlog, for a caller that is inside.
func (g *gate) note(runs []format.Run) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, run := range runs {
		g.add(writeOf(run.OffsetBytes(), run.LengthBytes()))
	}
}

// hold keeps operations out until release, or until one has waited for limit in all. That one calls onBreak. So the
// bound does not depend on how soon the holder can stop what it is doing.
func (g *gate) hold(limit time.Duration, onBreak func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.held, g.holdLimit, g.onBreak = true, limit, onBreak
	g.wake()
}

// awaitEmpty waits, during a hold, for the operations that are inside.
func (g *gate) awaitEmpty(ctx context.Context) error {
	return g.await(ctx, func() (bool, time.Duration) { return g.inside == 0, 0 })
}

// keepHold makes a hold last until release. It reports false if that has been broken.
func (g *gate) keepHold() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.onBreak = nil
	return g.held
}

func (g *gate) release() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.held, g.onBreak = false, nil
	g.wake()
}

// take returns the backlog, if there is one, and starts an empty one.
func (g *gate) take() *backlog {
	g.mu.Lock()
	defer g.mu.Unlock()
	taken := g.backlog
	g.backlog = &backlog{}
	return taken
}

// putBack undoes take.
func (g *gate) putBack(b *backlog) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.backlog.blocks.Merge(b.blocks)
	g.backlog.costBytes += b.costBytes
}

func (g *gate) backlogBytes() int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.backlog == nil {
		return 0
	}
	return g.backlog.bytes()
}

// forget stops noting and slowing writes.
func (g *gate) forget() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.backlog, g.slowing = nil, false
	g.wake()
}

// slow says whether writes are held to half of what is copied, and reports whether they were.
func (g *gate) slow(on bool) (was bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if was = g.slowing; was != on {
		g.slowing, g.creditBytes = on, 0
		g.wake()
	}
	return was
}

// earn reports that so much has been copied. Unspent credit does not pile up past a limit.
func (g *gate) earn(costBytes, limit int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.advanced = time.Now(); g.slowing {
		g.creditBytes = min(g.creditBytes+costBytes/2, limit)
		g.wake()
	}
}
