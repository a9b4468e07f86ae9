package volume

import (
	"context"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

const (
	// cleanRetryDelay is how long the cleaner leaves a segment that it could not read.
	cleanRetryDelay = 10 * time.Second
	// bridgeBlocks is the longest run of dead blocks that is read along, to save a range.
	bridgeBlocks = 8
)

// keepClean takes checkpoints and frees segments, until ctx ends.
func (v *Volume) keepClean(ctx context.Context) {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-v.wakeCleaner:
		}
		v.cleanUp(ctx)
	}
}

// cleanUp does chores until none is left.
func (v *Volume) cleanUp(ctx context.Context) {
	v.mu.Lock()
	defer v.mu.Unlock()
	defer v.setThrottle(false)
	for ctx.Err() == nil && v.roots.committed > 0 && v.writeReason == "" {
		space, _ := v.space()
		now := time.Now()
		d := v.index.decide(situation{
			now: now, idle: now.Sub(v.lastWrite) >= idleDelay, scarce: space >= agentpb.Space_SPACE_LOW,
			tuning: v.tuning, segmentBytes: v.segmentBytes(), k: v.info.Code.K,
		})
		v.setThrottle(d.hold)
		var err error
		switch d.chore {
		case rest:
			return
		case dropDead:
			err = v.awaitRoot(ctx)
		case takeCheckpoint:
			err = v.checkpoint(ctx)
		case drainSegment:
			if err = v.drainSegment(ctx, d.victim); err != nil {
				d.victim.retryAt = time.Now().Add(cleanRetryDelay)
			}
		}
		if err != nil {
			if ctx.Err() == nil && d.victim != nil && d.victim.live > 0 {
				v.log.Warn("a segment cannot be cleaned yet", "reason", err)
			}
			return
		}
	}
}

func (v *Volume) setThrottle(on bool) {
	if on != v.throttle.on {
		v.throttle.set(on)
		v.notify()
	}
}

// drainer copies the live blocks of one segment to the head of the log.
type drainer struct {
	*Volume
	victim *segment
	// The batch is live extents, where each starts in buffer, and the pieces that fill buffer.
	extents []blockmap.Extent
	starts  []int
	pieces  []piece
	buffer  []byte
	// previous is the first record that the last batch went to.
	previous *record
}

// drainSegment leaves a segment with no block that a later record does not replace. The caller holds mu.
func (v *Volume) drainSegment(ctx context.Context, victim *segment) error {
	d := drainer{Volume: v, victim: victim, buffer: make([]byte, 0, v.queue.recordBytes)}
	var index uint32
	v.mu.Unlock()
	err := v.reader.eachRecord(ctx, victim.ID, format.FirstRecordOffset, victim.Length, 2*readPatience, func(h format.Header, m format.Manifest) error {
		v.mu.Lock()
		defer v.mu.Unlock()
		first := index
		index += m.Blocks()
		return d.gather(ctx, h.Span, m, first)
	})
	v.mu.Lock()
	if err == nil {
		err = d.copyBatch(ctx)
	}
	victim.drained = err == nil
	return err
}

// live calls visit with the parts of an extent of the victim that are still mapped there.
func (d *drainer) live(e blockmap.Extent, visit func(blockmap.Extent)) {
	// A victim that has died meanwhile may have passed its number on.
	if d.index.holders[e.Holder] != d.victim {
		return
	}
	d.index.blocks.Each(e.Start, e.End(), func(mapped blockmap.Extent) {
		if mapped == e.Clip(mapped.Start, mapped.End()) {
			visit(mapped)
		}
	})
}

// gather adds the live blocks of a record, whose first block has an index, to the batch.
func (d *drainer) gather(ctx context.Context, span format.Span, m format.Manifest, first uint32) error {
	size := int(m.Blocks()) * format.BlockBytes
	if len(d.buffer)+size > cap(d.buffer) {
		if err := d.copyBatch(ctx); err != nil {
			return err
		}
	}
	if size > cap(d.buffer) {
		d.buffer = make([]byte, 0, size)
	}
	base := len(d.buffer)
	d.buffer = d.buffer[:base+size]
	at, firstPiece := blockmap.Place{Holder: d.victim.holder, Index: first}, len(d.pieces)
	for _, op := range m.Ops {
		if op.Discard {
			continue
		}
		d.live(blockmap.Extent{Start: op.Start, Count: op.Count, Place: at}, func(e blockmap.Extent) {
			from := (e.Index - first) * format.BlockBytes
			end := base + int(from+e.Count*format.BlockBytes)
			d.extents, d.starts = append(d.extents, e), append(d.starts, base+int(from))
			if last := len(d.pieces) - 1; last >= firstPiece && from <= d.pieces[last].from+uint32(len(d.pieces[last].into))+bridgeBlocks*format.BlockBytes {
				d.pieces[last].into = d.buffer[base+int(d.pieces[last].from) : end]
			} else {
				d.pieces = append(d.pieces, piece{d.victim.ID, span, from, d.buffer[base+int(from) : end]})
			}
		})
		at.Index += op.Count
	}
	return nil
}

// copyBatch reads the batch and queues it.
func (d *drainer) copyBatch(ctx context.Context) error {
	d.mu.Unlock()
	err := d.reader.read(ctx, d.pieces, 2*readPatience)
	d.mu.Lock()
	// Keeping little in the queue keeps users' flushes quick.
	if r := d.previous; err == nil && r != nil && r.sealed {
		err = d.waitFor(ctx, r.synced)
	}
	d.previous = nil
	freed := int64(len(d.buffer))
	for i := 0; i < len(d.extents) && err == nil; i++ {
		e := d.extents[i]
		freed -= int64(e.Count) * format.BlockBytes
		err = d.copyExtent(ctx, e, d.buffer[d.starts[i]:])
	}
	d.throttle.earn(max(freed, int64(len(d.buffer))/8), d.segmentBytes())
	d.notify()
	d.extents, d.starts, d.pieces, d.buffer = d.extents[:0], d.starts[:0], d.pieces[:0], d.buffer[:0]
	return err
}

// copyExtent queues those blocks of an extent that nothing newer has replaced. The check and the
// queueing happen under one hold of mu, so every newer write comes later in the log, on replay too.
func (d *drainer) copyExtent(ctx context.Context, e blockmap.Extent, data []byte) error {
	for next := e.Start; next < e.End(); {
		run, found := d.firstCurrent(e.Clip(next, e.End()))
		if !found {
			return nil
		}
		if next = run.Start; run.Count == 0 {
			continue
		}
		r := d.queue.open(d.queue.limit + 1)
		if r == nil {
			if err := d.wait(ctx); err != nil {
				return err
			}
			continue
		}
		if d.previous == nil {
			d.previous = r
		}
		next += uint64(d.put(r, run.Start, data[(run.Start-e.Start)*format.BlockBytes:(run.End()-e.Start)*format.BlockBytes]) / format.BlockBytes)
	}
	return nil
}

// firstCurrent returns the first run of an extent that is both live and not in the queue. If the first
// live blocks are in the queue, it returns an empty run that starts after them.
func (d *drainer) firstCurrent(e blockmap.Extent) (run blockmap.Extent, found bool) {
	d.live(e, func(mapped blockmap.Extent) {
		if !found {
			run, found = mapped, true
		}
	})
	covered := false
	d.overlay.Each(run.Start, run.End(), func(newer blockmap.Extent) {
		switch {
		case covered:
		case newer.Start == run.Start:
			run = blockmap.Extent{Start: newer.End()}
		default:
			run = run.Clip(run.Start, newer.Start)
		}
		covered = true
	})
	return run, found
}
