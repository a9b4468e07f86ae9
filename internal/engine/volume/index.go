package volume

import (
	"fmt"
	"sort"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// segment is the engine's view of the synced part of a segment.
type segment struct {
	format.Segment
	holder  uint32
	records []recordEntry
	// blocks counts the volume's blocks that were written here, and live those still mapped.
	blocks, live uint32
	// smallRecords and checkpointBytes weigh in the cleaner's choice.
	smallRecords    uint32
	checkpointBytes int64
	// drained is set once every live block has been copied or overwritten, which may not be synced yet.
	drained bool
	// retryAt keeps the cleaner from a segment that it could not read.
	retryAt time.Time
}

type recordEntry struct {
	format.Span
	firstBlock uint32
}

// index says where in the log each block is.
type index struct {
	blocks blockmap.Map
	// segments is in the log's order. The last may be open.
	segments []*segment
	// holders finds a segment by the number under which blocks knows it.
	holders          []*segment
	freeHolders      []uint32
	liveBlocks       int64
	written, copying bool
	// A record with fewer blocks than smallBlocks counts as small.
	smallBlocks uint32

	checkpoint      []format.Position
	checkpointBytes int64
	replayFrom      uint64
	// replayBytes estimates what an attach would read past the checkpoint.
	replayBytes int64
	// snapshots is never changed in place, since roots share it.
	snapshots []format.Snapshot
}

func (x *index) newHolder(s format.Segment) *segment {
	seg := &segment{Segment: s, holder: uint32(len(x.holders))}
	if last := len(x.freeHolders) - 1; last >= 0 {
		seg.holder, x.freeHolders = x.freeHolders[last], x.freeHolders[:last]
		x.holders[seg.holder] = seg
	} else {
		x.holders = append(x.holders, seg)
	}
	return seg
}

func (x *index) freeHolder(seg *segment) {
	x.holders[seg.holder], x.freeHolders = nil, append(x.freeHolders, seg.holder)
}

func (x *index) addSegment(s format.Segment) *segment {
	seg := x.newHolder(s)
	x.segments = append(x.segments, seg)
	return seg
}

// find returns the segment with a number, or nil.
func (x *index) find(number uint64) *segment {
	i := sort.Search(len(x.segments), func(i int) bool { return x.segments[i].ID.Number >= number })
	if i == len(x.segments) || x.segments[i].ID.Number != number {
		return nil
	}
	return x.segments[i]
}

// inTail reports whether an attach would replay a segment.
func (x *index) inTail(seg *segment) bool { return seg.ID.Number >= x.replayFrom }

// spent reports whether the volume as it is now has no use for a sealed segment.
func (x *index) spent(seg *segment) bool {
	return seg.Length == format.FirstRecordOffset || (seg.live == 0 && !x.inTail(seg))
}

// pinned reports whether a segment stays whatever is live in it, so that cleaning it would gain nothing.
func (seg *segment) pinned() bool { return seg.KeepTail || seg.Snapshots != 0 }

// dropDead forgets the segments that nothing needs. None may be open.
func (x *index) dropDead() {
	kept := x.segments[:0]
	for _, seg := range x.segments {
		if x.spent(seg) && !seg.pinned() {
			x.freeHolder(seg)
		} else {
			kept = append(kept, seg)
		}
	}
	clear(x.segments[len(kept):])
	x.segments = kept
}

func (x *index) displaced(e blockmap.Extent) {
	x.holders[e.Holder].live -= e.Count
	x.liveBlocks -= int64(e.Count)
}

func (x *index) set(e blockmap.Extent) {
	x.blocks.Set(e, x.displaced)
	x.holders[e.Holder].live += e.Count
	x.liveBlocks += int64(e.Count)
}

// addRecord notes that a record with so many blocks follows the segment's last.
func (x *index) addRecord(seg *segment, span format.Span, blocks uint32) error {
	if seg.blocks+blocks > format.MaxSegmentBlocks || len(seg.records) == format.MaxSegmentRecords {
		return fmt.Errorf("%w: segment %s holds more than a segment can", format.ErrDamaged, seg.ID)
	}
	seg.records = append(seg.records, recordEntry{span, seg.blocks})
	seg.blocks += blocks
	if blocks < x.smallBlocks {
		seg.smallRecords++
	}
	x.written = true
	return nil
}

// apply adds a record, and maps its blocks.
func (x *index) apply(seg *segment, span format.Span, m format.Manifest) error {
	at := blockmap.Place{Holder: seg.holder, Index: seg.blocks}
	if err := x.addRecord(seg, span, m.Blocks()); err != nil {
		return err
	}
	seg.checkpointBytes += int64(m.CheckpointBytes)
	x.replayBytes += replayCost(span)
	for _, op := range m.Ops {
		if op.Discard {
			x.blocks.Delete(op.Start, op.Start+uint64(op.Count), x.displaced)
			continue
		}
		x.set(blockmap.Extent{Start: op.Start, Count: op.Count, Place: at})
		at.Index += op.Count
	}
	return nil
}

// replayCost is what an agent reads to return a record's header.
func replayCost(span format.Span) int64 {
	return int64(min(span.End()-span.Offset, span.HeaderBytes+format.BlockBytes))
}

// piece is a range of a record's payload, and where it is wanted.
type piece struct {
	segment format.SegmentID
	span    format.Span
	from    uint32
	into    []byte
}

// locate appends the pieces that fill into with an extent's blocks.
func (x *index) locate(pieces []piece, e blockmap.Extent, into []byte) []piece {
	seg := x.holders[e.Holder]
	i := sort.Search(len(seg.records), func(i int) bool { return seg.records[i].firstBlock > e.Index }) - 1
	for ; len(into) > 0; i++ {
		count := min(seg.recordEnd(i)-e.Index, uint32(len(into)/format.BlockBytes))
		if count > 0 {
			record := seg.records[i]
			pieces = append(pieces, piece{seg.ID, record.Span, (e.Index - record.firstBlock) * format.BlockBytes, into[:count*format.BlockBytes]})
			e.Index, into = e.Index+count, into[count*format.BlockBytes:]
		}
	}
	return pieces
}

// recordEnd returns the index of the block after a record's last.
func (seg *segment) recordEnd(i int) uint32 {
	if i+1 < len(seg.records) {
		return seg.records[i+1].firstBlock
	}
	return seg.blocks
}

// resolve zeroes the unmapped blocks of p, which starts at block from, and appends the pieces that
// hold the others.
func (x *index) resolve(pieces []piece, from uint64, p []byte) []piece {
	x.blocks.Each(from, from+uint64(len(p)/format.BlockBytes), func(e blockmap.Extent) {
		gap, length := (e.Start-from)*format.BlockBytes, uint64(e.Count)*format.BlockBytes
		clear(p[:gap])
		pieces = x.locate(pieces, e, p[gap:gap+length])
		from, p = e.End(), p[gap+length:]
	})
	clear(p)
	return pieces
}
