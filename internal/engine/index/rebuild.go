package index

import (
	"context"
	"errors"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// rebuild stands in for a checkpoint that is beyond decoding. A segment stays while any of its blocks is live,
// and every shard has its headers whole. So replaying the segments before the tail finds every block that the
// checkpoint maps. It can also find some that were discarded by a record which is gone. The outlines of the parts and of the
// pages say which. The whole map is then in memory, until it has been merged into pages again.
func (r replay) rebuild(ctx context.Context) error {
	x := r.index
	for _, seg := range x.segments[:x.search(x.replayFrom)] {
		if err := r.replaySegment(ctx, seg); err != nil {
			return err
		}
	}
	x.replayBytes, x.checkpointLost = 0, true
	var lost []format.Run
	for _, at := range x.checkpoint {
		err := r.withPart(ctx, at, func(_ logread.Piece, outline *format.Outline) error {
			if outline == nil {
				return logread.ErrLost
			}
			x.applyOutline(outline)
			lost = append(lost, outline.Lost...)
			return nil
		})
		if errors.Is(err, logread.ErrLost) {
			x.loseForGood(lost)
			return r.guess(ctx)
		} else if err != nil {
			return err
		}
	}
	// The outlines list all that the log marks as lost. Any other such block has been discarded.
	for _, start := range x.lost.Chunks() {
		x.unmapIf(start, start+blockmap.ChunkBlocks, func(seg *segment, _ uint64, _ format.Place) bool { return seg == x.gone })
	}
	x.loseForGood(lost)
	return nil
}

func (x *Index) applyOutline(o *format.Outline) {
	for _, run := range o.Unmapped {
		x.unmapIf(run.Start, min(run.End, uint64(x.sizeBytes/format.BlockBytes)), func(seg *segment, _ uint64, _ format.Place) bool {
			return o.Before == x.replayFrom || !seg.hollow && seg.ID.Number < o.Before
		})
	}
}

// applyPageOutlines unmaps what was discarded before the pages of a record were made, whether they are in use or not.
func (x *Index) applyPageOutlines(in *segment, o *format.PageOutlines) {
	in.retained = true
	for i := range o.Pages {
		if page := &o.Pages[i]; page.Mapped() < blockmap.ChunkBlocks {
			x.unmapIf(page.Start, page.Start+blockmap.ChunkBlocks, func(seg *segment, block uint64, at format.Place) bool {
				return !seg.hollow && at < o.Before && !page.Maps(block)
			})
		}
	}
}

// unmapIf unmaps the stale ones among some blocks, in an index that has no pages.
func (x *Index) unmapIf(from, to uint64, stale func(seg *segment, block uint64, at format.Place) bool) {
	var runs []format.Run
	x.changes.Each(from, to, func(e blockmap.Extent) {
		seg := x.holders[e.Holder]
		for i := range e.Count {
			if block := e.Start + uint64(i); stale(seg, block, format.PlaceOf(seg.ID.Number, e.Index+i)) {
				runs = format.AppendRun(runs, format.Run{Start: block, End: block + 1})
			}
		}
	})
	for _, run := range runs {
		x.unmap(run.Start, run.End)
	}
}

// loseForGood has the log mark runs as lost.
func (x *Index) loseForGood(runs []format.Run) {
	for _, run := range runs {
		x.lose(run, x.hollow(&x.gone))
	}
}

// guess goes on from rebuild where there are no outlines. A block may then have been discarded if a later segment
// than its own is gone. It is unknown, unless a part that can be read maps it.
func (r replay) guess(ctx context.Context) error {
	x := r.index
	x.doubted = true
	unbroken := x.replayFrom
	for x.find(unbroken-1) != nil {
		unbroken--
	}
	for _, chunk := range x.Chunks() {
		var doubtful []format.Run
		x.changes.Each(chunk, chunk+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			if x.holders[e.Holder].ID.Number < unbroken {
				doubtful = format.AppendRun(doubtful, format.Run{Start: e.Start, End: e.End()})
			}
		})
		for _, run := range doubtful {
			x.lose(run, x.hollow(&x.unknown))
		}
	}
	for _, at := range x.checkpoint {
		err := r.withPart(ctx, at, func(part logread.Piece, outline *format.Outline) error {
			// An increment may have replaced what an earlier part says.
			if outline != nil && outline.Before != x.replayFrom {
				return nil
			}
			return r.readPart(ctx, part, func(entry format.CheckpointEntry) error {
				r.loadMappings(entry.Mappings)
				return nil
			})
		})
		if err != nil && !errors.Is(err, logread.ErrLost) {
			return err
		}
	}
	return nil
}

// forgetAll follows a header that no shard has. Its record, or one after it in its segment, may have written
// any block, so only later records say where a block is.
func (x *Index) forgetAll() {
	x.doubted = true
	x.lose(format.Run{End: uint64(x.sizeBytes / format.BlockBytes)}, x.hollow(&x.unknown))
}

// Doubted reports whether the index has had to do without a part of the log that says where blocks are.
func (x *Index) Doubted() bool { return x.doubted }
