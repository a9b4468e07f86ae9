package volume

import (
	"context"
	"iter"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/cleaner"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
)

// newCleaner returns the volume's cleaner. [cleaner.Log] has the contracts of the functions in this file.
func (v *Volume) newCleaner() *cleaner.Cleaner {
	return cleaner.New(cleaner.Log{
		Reader: v.reader, Observe: v.observe, CommitRoot: v.commitRoot, Move: v.move, SyncMoves: v.syncMoves,
		AppendParts: v.appendParts, HoldWrites: v.holdWrites,
		WithIndex: v.withIndex,
	}, v.cleanerConfig(), v.log)
}

func (v *Volume) cleanerConfig() cleaner.Config {
	return cleaner.Config{K: v.info.Code.K, RecordBytes: v.tuning.RecordBytes, ReplayBytes: v.tuning.ReplayBytes, SlackBytes: v.tuning.SlackBytes}
}

func (v *Volume) observe(usage *index.Usage) cleaner.Conditions {
	v.mu.Lock()
	defer v.mu.Unlock()
	conditions := v.measure(usage)
	v.recountSnapshots(usage, conditions)
	return conditions
}

// measure is observe for a caller that holds mu.
func (v *Volume) measure(usage *index.Usage) cleaner.Conditions {
	v.index.Measure(usage)
	space, _ := v.writeSet.Space()
	return cleaner.Conditions{
		Writable: v.writeSet.Committed() > 0 && v.writeSet.Shortage() == "", Scarce: space >= writeset.Low,
		Announced: v.cleanable && !v.writeSet.HasInheritedEntries(), LastWrite: v.queue.lastWrite, SegmentBytes: v.segmentBytes(),
		Paged: v.writeSet.Format() >= format.V2,
	}
}

// markCleanable says in a root that has been filled whether cleaning is left, and what its snapshots keep. A predecessor's
// journal entries may hold discards, which the index does not show until they are coded. The caller holds mu.
func (v *Volume) markCleanable(root *format.Root) {
	var usage index.Usage
	conditions := v.measure(&usage)
	root.Cleanable = root.Format >= format.V2 && (v.writeSet.HasInheritedEntries() || v.cleanerConfig().Worthwhile(&usage, conditions))
	v.cleanable = root.Cleanable
	v.snapshotSpace.fillRoot(root, &usage)
}

func (v *Volume) syncMoves(ctx context.Context) error {
	var last *record
	v.mu.Lock()
	if records := v.queue.records; len(records) > 0 {
		last = v.hurry(records[len(records)-1])
	}
	v.mu.Unlock()
	return v.awaitSynced(ctx, last)
}

func (v *Volume) commitRoot(ctx context.Context) (uint64, error) {
	err := v.changeRoot(ctx, func() error { return nil })
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.writeSet.LastSegment(), err
}

func (v *Volume) holdWrites(on bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if on != v.throttle.on {
		v.throttle.set(on)
		v.notify()
	}
}

func (v *Volume) move(ctx context.Context, copies []cleaner.Copy, freedBytes int64) error {
	v.mu.Lock()
	previous := v.queue.lastMoved
	if v.queue.lastMoved = nil; previous != nil && !previous.sealed {
		previous = nil
	}
	v.mu.Unlock()
	// Keeping little in the queue keeps users' flushes quick.
	if err := v.awaitSynced(ctx, previous); err != nil {
		return err
	}
	return v.await(ctx, func() (bool, error) {
		for ; len(copies) > 0; copies = copies[1:] {
			if done, err := v.moveRun(copies[0]); !done {
				return false, err
			}
		}
		v.throttle.earn(freedBytes, v.segmentBytes())
		v.notify()
		return true, nil
	})
}

// moveRun queues those blocks of a copy that nothing newer has replaced, and reports false if the queue
// fills first. The check and the queueing happen under one hold of mu, so every newer write comes later in
// the log, on replay too. What it has queued counts as newer at the next call.
func (v *Volume) moveRun(c cleaner.Copy) (done bool, err error) {
	var current []format.Mapping
	err = v.index.StillLive(c.From, func(live format.Mapping) {
		next := live.Start
		v.queue.overlay.Each(live.Start, live.End(), func(newer blockmap.Extent) {
			if next < newer.Start {
				current = append(current, live.Clip(next, newer.Start))
			}
			next = newer.End()
		})
		if next < live.End() {
			current = append(current, live.Clip(next, live.End()))
		}
	})
	if err != nil {
		return false, err
	}
	for _, run := range current {
		for next := run.Start; next < run.End(); {
			r := v.queue.open(byCleaner)
			if r == nil {
				return false, nil
			}
			if v.queue.lastMoved == nil {
				v.queue.lastMoved = r
			}
			data := c.Data[(next-c.From.Start)*format.BlockBytes : (run.End()-c.From.Start)*format.BlockBytes]
			next += uint64(v.put(r, byCleaner, next, data) / format.BlockBytes)
		}
	}
	return true, nil
}

func (v *Volume) appendParts(ctx context.Context, parts iter.Seq2[cleaner.Part, error]) ([]format.Position, error) {
	var records []*record
	for part, err := range parts {
		if err == nil {
			err = v.await(ctx, func() (bool, error) {
				r := v.queue.addPart(part)
				if v.wakeWriter.raise(); r != nil {
					records = append(records, r)
				}
				return r != nil, nil
			})
		}
		if err != nil {
			return nil, err
		}
	}
	positions := make([]format.Position, len(records))
	for i, r := range records {
		if err := v.awaitSynced(ctx, r); err != nil {
			return nil, err
		}
		positions[i] = format.Position{Segment: r.segment, Offset: r.span.Offset}
	}
	return positions, nil
}

// throttle holds users' writes to less than the cleaner frees, while there is too much garbage.
type throttle struct {
	on     bool
	credit int64
}

func (t *throttle) holds() bool { return t.on && t.credit <= 0 }

func (t *throttle) set(on bool) {
	if t.on = on; !on {
		t.credit = 0
	}
}

func (t *throttle) spend(bytes int) {
	if t.on {
		t.credit -= int64(bytes)
	}
}

// earn passes on most of what the cleaner has freed. Unspent credit does not pile up past a limit.
func (t *throttle) earn(freed, limit int64) { t.credit = min(t.credit+freed*3/4, limit) }
