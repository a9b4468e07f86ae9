package index

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// A checkpoint is read from the index an entry at a time, so that writes can go on in between. It holds the changes,
// and where the pages are. An increment holds only the chunks and segments that differ from the last checkpoint's,
// and is read on top of that.

const (
	// maxChainParts ends a chain of increments, since an attach reads its parts one by one.
	maxChainParts = 128
	// These are about what a change, a chunk and a record take in a checkpoint.
	changeBytes, chunkBytes, recordBytes = 7, 16, 8
)

// Plan says what a checkpoint is to hold.
type Plan struct {
	// An attach will replay the segments from the one numbered ReplayFrom on.
	ReplayFrom uint64
	// Paged is set if the format has pages, and with them outlines and increments.
	Paged bool
	// Since, unless zero, makes it an increment. It is the last checkpoint's ReplayFrom.
	Since uint64
	// Chunks has the first block of each chunk that it lists. Any other that changes from now on does so by a record
	// that replay reads.
	Chunks []uint64
}

// PlanCheckpoint plans an increment, unless the checkpoint must be whole or that costs little more.
func (x *Index) PlanCheckpoint(replayFrom uint64, paged, whole bool) Plan {
	p := Plan{ReplayFrom: replayFrom, Paged: paged}
	if paged && !whole && x.mayExtend() {
		p.Since, p.Chunks = x.replayFrom, x.chunksWith(func(_ uint64, c *chunk) bool { return c.touched >= x.replayFrom })
		all, some := x.changes.Len()*changeBytes+len(x.chunks)*chunkBytes, len(p.Chunks)*chunkBytes
		for _, start := range p.Chunks {
			some += x.changes.LenAt(start) * changeBytes
		}
		for _, seg := range x.segments {
			all += len(seg.records)*recordBytes + len(seg.ivs)*len(format.IV{})
		}
		// A small one is not worth the segments that a chain keeps. A long chain would slow an attach down.
		if all > x.limits.Changes/32 && x.checkpointBytes+int64(some) <= int64(all)*3/2 {
			return p
		}
	}
	p.Since, p.Chunks = 0, x.Chunks()
	return p
}

// mayExtend reports whether an increment can follow the checkpoint. None goes with blocks that the log marks as
// lost, so the outlines of a checkpoint always list exactly those.
func (x *Index) mayExtend() bool {
	return len(x.checkpoint) > 0 && len(x.checkpoint) < maxChainParts && !x.checkpointLost && !x.checkpointBare && !x.doubted && x.gone == nil
}

// SegmentEntries returns a checkpoint's entries for the first segment that has any and whose number is at least from, and that
// number. It returns none if there is no such segment.
func (x *Index) SegmentEntries(p *Plan, from uint64) (entries []format.CheckpointEntry, number uint64) {
	for _, seg := range x.segments[x.search(from):x.search(max(from, p.ReplayFrom))] {
		number = seg.ID.Number
		listed := number < p.Since
		if !listed && !seg.blind {
			entry := format.CheckpointEntry{Segment: number}
			for i, r := range seg.records {
				entry.Records = append(entry.Records, format.RecordShape{
					HeaderBytes: r.HeaderBytes, ShardBytes: r.ShardBytes, Blocks: seg.recordEnd(i) - r.firstBlock, IV: seg.iv(i),
				})
			}
			entries = append(entries, entry)
		}
		if listed && !seg.tallied || !listed && (seg.paged > 0 || seg.pageBytes > 0) {
			entries = append(entries, format.CheckpointEntry{Tally: format.Tally{Segment: number, PagedBlocks: uint32(max(seg.paged, 0)), PageBytes: uint32(seg.pageBytes)}})
		}
		if len(entries) > 0 {
			break
		}
	}
	return entries, number
}

// ChunkEntry makes an entry that of the chunk that starts at a block, and reuses its list. It returns the blocks that
// the log marks as lost, which belong in an outline.
func (x *Index) ChunkEntry(p *Plan, start uint64, entry *format.CheckpointEntry) (lost []format.Run, err error) {
	if x.anyUnknown() {
		return nil, errUnknown
	}
	c := x.chunkAt(start)
	stored := &format.Chunk{Start: start, Page: c.address, PageMaps: uint32(c.pageMaps)}
	if *entry = (format.CheckpointEntry{Mappings: entry.Mappings[:0]}); p.Paged {
		entry.Chunk = stored
	}
	x.changes.Each(start, start+blockmap.ChunkBlocks, func(e blockmap.Extent) {
		switch seg, run := x.holders[e.Holder], (format.Run{Start: e.Start, End: e.End()}); {
		case !seg.holds(e):
			err = misplaced(e)
		case !seg.hollow:
			entry.Mappings = append(entry.Mappings, seg.mapping(e))
		case seg != x.void:
			lost = format.AppendRun(lost, run)
		case c.paged():
			stored.Unmapped = format.AppendRun(stored.Unmapped, run)
		}
	})
	return lost, err
}

// AdoptCheckpoint makes a synced checkpoint of so many bytes the one that the next root names.
func (x *Index) AdoptCheckpoint(p *Plan, parts []format.Position, bytes int64) {
	if p.Since != 0 {
		parts, bytes = slices.Concat(x.checkpoint, parts), x.checkpointBytes+bytes
	}
	x.checkpointLost, x.checkpointBare, x.doubted = false, !p.Paged && len(parts) > 0, x.anyUnknown()
	x.checkpoint, x.checkpointBytes, x.replayFrom, x.replayBytes = parts, bytes, p.ReplayFrom, 0
	for _, seg := range x.segments {
		seg.retained, seg.chained, seg.tallied = false, false, true
		for i := 0; i < len(seg.records) && x.inTail(seg); i++ {
			x.replayBytes += replayCost(seg.records[i].Span)
		}
	}
	x.markChain()
	x.pruneChunks()
}

func (x *Index) markChain() {
	for _, at := range x.checkpoint {
		if seg := x.find(at.Segment); seg != nil {
			seg.chained = true
		}
	}
}
