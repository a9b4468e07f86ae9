// Package cleaner frees the space of overwritten blocks, takes the checkpoints that keep an attach short, and
// writes the pages that keep the block map small in memory.
// policy.go decides what to do, and the rest does it through a [Log].
package cleaner

import (
	"context"
	"iter"
	"log/slog"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// tick is how often the cleaner looks for work unasked.
	tick = 2 * time.Second
	// idleDelay is how long after the last write it goes after small amounts of garbage.
	idleDelay = 5 * time.Second
	// retryDelay is how long it leaves a segment that it could not read.
	retryDelay = 10 * time.Second
)

// Log is all that the cleaner sees of an attached volume.
type Log struct {
	Reader *logread.Reader
	// Observe fills in the log's usage, and returns the conditions of the same moment.
	Observe func(*index.Usage) Conditions
	// WithIndex calls do, which must not wait, while nothing else uses the index.
	WithIndex index.With
	// CommitRoot returns once a new root is committed, with the number of a segment before which the
	// index has every record that will ever be part of the log.
	CommitRoot func(context.Context) (segment uint64, err error)
	// Move queues a batch of copies, less the blocks that something newer has replaced. It lets users
	// write for the garbage that this frees.
	Move func(ctx context.Context, copies []Copy, freedBytes int64) error
	// SyncMoves returns once the copies that Move has queued are synced.
	SyncMoves func(context.Context) error
	// AppendParts queues each part as a record of its own, and returns where they are once they
	// are synced. A part is valid until the next is asked for.
	AppendParts func(ctx context.Context, parts iter.Seq2[Part, error]) ([]format.Position, error)
	// HoldWrites says whether users' writes must keep to the cleaner's pace.
	HoldWrites func(bool)
}

// Conditions is what the cleaner weighs, beside the log's usage.
type Conditions struct {
	// Writable is set if there are enough shards to write, and Scarce if one of their disks is filling up.
	Writable, Scarce bool
	// Announced is set if the last root was marked as cleanable on the word of [Config.Worthwhile].
	Announced bool
	// Paged is set if the volume's format has pages, and lets a checkpoint have outlines.
	Paged     bool
	LastWrite time.Time
	// SegmentBytes is the payload of a full segment.
	SegmentBytes int64
}

// Config holds the sizes that the cleaner works with.
type Config struct {
	// K is the number of data shards.
	K int
	// RecordBytes is the payload of a full record.
	RecordBytes int
	// ReplayBytes is how much an attach may have to read past a small checkpoint.
	ReplayBytes int64
	// SlackBytes is the garbage that is left alone whatever the live data.
	SlackBytes int64
}

// Cleaner cleans one attached volume.
type Cleaner struct {
	log    Log
	config Config
	logger *slog.Logger
	wake   chan struct{}
	// stopped is closed when Run has returned.
	stopped chan struct{}
	// finishing is set once no more writes will come.
	finishing bool
	usage     index.Usage
	// attempts holds, by number, the segments that it has tried to drain and that still exist.
	attempts map[uint64]attempt
	// mergeAt keeps it from merging for a while after that has failed. pages is the buffer for a record of them.
	mergeAt time.Time
	pages   []byte
	// fewestChanges is as in a situation, or negative until that is known.
	fewestChanges int
}

// New returns a cleaner, which does nothing until it is run.
func New(log Log, c Config, logger *slog.Logger) *Cleaner {
	return &Cleaner{log: log, config: c, logger: logger, wake: make(chan struct{}, 1), stopped: make(chan struct{}), fewestChanges: -1}
}

// Wake has the cleaner look for work now. It never waits.
func (c *Cleaner) Wake() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Run takes checkpoints and frees segments, until ctx ends.
func (c *Cleaner) Run(ctx context.Context) {
	defer close(c.stopped)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-c.wake:
		}
		for ctx.Err() == nil && c.doChore(ctx) {
		}
		c.log.HoldWrites(false)
	}
}

// with holds the index for something that cannot fail.
func (c *Cleaner) with(do func(*index.Index)) {
	_ = c.log.WithIndex(func(x *index.Index) error {
		do(x)
		return nil
	})
}

// fetching is WithIndex for lookups, which may need pages. Rebuilding one takes long and earns writes no credit, so they
// then run free until the next chore.
func (c *Cleaner) fetching(ctx context.Context) (with index.With) {
	c.with(func(x *index.Index) {
		with = x.FetchingWarned(ctx, c.log.WithIndex, patience, func() { c.log.HoldWrites(false) })
	})
	return with
}

func (c *Cleaner) observe() situation {
	conditions := c.log.Observe(&c.usage)
	if c.finishing {
		conditions.LastWrite = time.Time{}
	}
	if !conditions.Paged || c.fewestChanges < 0 || c.usage.Changes < c.fewestChanges {
		c.fewestChanges = c.usage.Changes
	}
	c.forgetAttempts()
	return situation{Config: c.config, Conditions: conditions, usage: &c.usage, attempts: c.attempts, mergeAt: c.mergeAt, fewestChanges: c.fewestChanges, now: time.Now()}
}

// doChore does the next chore, and reports false if there is none or it fails.
func (c *Cleaner) doChore(ctx context.Context) bool {
	s := c.observe()
	if s.usage.Cold {
		// That also settles what the changes hide, which would otherwise call for merges.
		c.warm(ctx)
		return true
	}
	if !s.Writable {
		return false
	}
	d := decide(s)
	if d.chore == rest && s.Announced && s.idle() && !c.config.Worthwhile(s.usage, s.Conditions) {
		// The manager keeps an engine running until a root takes that back.
		d.chore = dropDead
	}
	c.log.HoldWrites(d.hold)
	var err error
	switch d.chore {
	case rest:
		return false
	case dropDead:
		_, err = c.log.CommitRoot(ctx)
	case takeCheckpoint:
		if err = c.checkpoint(ctx, s.Paged, d.whole); err != nil && ctx.Err() == nil {
			c.logger.Warn("a checkpoint cannot be taken", "reason", err)
		}
	case mergeChanges, settleChanges, settleDense, storeMended:
		if err := c.mergeNext(ctx, d.chore); err != nil && ctx.Err() == nil {
			c.logger.Warn("the block map cannot be written yet", "reason", err)
			c.mergeAt = time.Now().Add(tick)
		}
	case drainSegment:
		if err = c.drain(ctx, d.victim); err == nil && c.finishing {
			err = c.log.SyncMoves(ctx)
		}
	}
	return err == nil
}

// forgetAttempts keeps only those that still hold, of segments that still exist.
func (c *Cleaner) forgetAttempts() {
	now := time.Now()
	kept := make(map[uint64]attempt, len(c.attempts))
	for _, seg := range c.usage.Segments {
		if a, tried := c.attempts[seg.ID.Number]; tried && (!a.drained || now.Before(a.expires)) {
			kept[seg.ID.Number] = a
		}
	}
	c.attempts = kept
}
