// Package index says where in a volume's log each block is, and keeps the lists that a root is made
// from: the segments, the checkpoint and the snapshots. It holds only what the whole write set has synced.
//
// An Index is not safe for concurrent use. Every lookup can fail, and callers must pass that on. One that may need a
// page of the map goes through [Index.Fetching].
package index

import (
	"fmt"
	"sort"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// segment is the synced part of a segment.
type segment struct {
	format.Segment
	holder  uint32
	records []recordEntry
	// ivs goes by record, as far as the last that has one. So it costs nothing where none has.
	ivs []format.IV
	// blocks counts the volume's blocks that were written here, and live those still mapped, or some more.
	blocks, live uint32
	// changed and paged count the blocks that changes and pages place here. hidden counts those of paged that
	// changes replace, as far as their pages are in memory.
	changed, paged, hidden int32
	// pageBytes is the length of the pages that were written here, and livePageBytes that of those in use.
	pageBytes, livePageBytes int64
	// tallied is set if the checkpoint has paged as it is.
	tallied bool
	// retained is set if the checkpoint may name a page here that has since been replaced, and chained if it has a part here.
	retained, chained bool
	// smallRecords and checkpointBytes weigh in the cleaner's choice.
	smallRecords    uint32
	checkpointBytes int64
	// lost counts the live blocks that are lost. holed is set if a shard reports a hole here.
	lost  uint64
	holed bool
	// A hollow one is no part of the log. It has no records, and all its blocks are lost, or in void unmapped.
	hollow bool
	// blind is set if a header could not be read, so that records lacks the rest. No block is mapped here then.
	blind bool
	// journaled, unless nil, has the blocks of a journal entry, which this stands for. It is then no part of the log.
	journaled []byte
}

type recordEntry struct {
	format.Span
	firstBlock uint32
}

// Limits holds the sizes that an index works with.
type Limits struct {
	// RecordBytes is the payload of a full record.
	RecordBytes int
	// CacheBytes bounds the pages in memory.
	CacheBytes int64
	// Changes is how many runs of blocks may wait to be merged into pages.
	Changes int
}

// Index maps a volume's blocks to records.
type Index struct {
	// These three never change. mending has a token while a page is being rebuilt.
	limits  Limits
	reader  *logread.Reader
	mending chan struct{}

	// chunks goes by first block.
	chunks  map[uint64]*chunk
	changes blockmap.Map
	// void, unless nil, holds the changes that unmap a page's blocks.
	void *segment
	// applying is the number of the segment whose records are being applied.
	applying uint64
	// unsettled adds up that of the chunks, and denseUnsettled that of those whose settling pays.
	unsettled, denseUnsettled int64
	// mendedPages counts the chunks that are mended.
	mendedPages int
	// round lists the chunks that NextMerges has yet to look at.
	round []uint64
	cache

	// segments is in the log's order. The last may be open.
	segments []*segment
	// holders finds a segment by the number under which changes knows it.
	holders          []*segment
	freeHolders      []uint32
	liveBlocks       int64
	sizeBytes        int64
	written, copying bool
	// covered is the last journal entry whose operations are all in the log.
	covered format.EntryID
	// A record with fewer blocks than smallBlocks counts as small.
	smallBlocks uint32

	checkpoint      []format.Position
	checkpointBytes int64
	replayFrom      uint64
	// checkpointLost is set if it could not be decoded, and checkpointBare if a part has no outline.
	checkpointLost, checkpointBare bool
	// replayBytes estimates what an attach would read past the checkpoint.
	replayBytes int64
	// snapshots is never changed in place, since roots share it. The next root takes those in toTake.
	snapshots []format.Snapshot
	toTake    []format.Snapshot

	losses
}

// LiveBytes returns how much of the volume is mapped. It is a little too high while pages that have changes are not in memory.
func (x *Index) LiveBytes() int64 { return x.liveBlocks * format.BlockBytes }

// Written reports whether the log ever held a record.
func (x *Index) Written() bool { return x.written }

// Covered returns the last journal entry whose operations are all in the log.
func (x *Index) Covered() format.EntryID { return x.covered }

func (x *Index) newHolder(s format.Segment) *segment {
	seg := &segment{Segment: s, tallied: true, holder: uint32(len(x.holders))}
	if last := len(x.freeHolders) - 1; last >= 0 {
		seg.holder, x.freeHolders = x.freeHolders[last], x.freeHolders[:last]
		x.holders[seg.holder] = seg
	} else {
		x.holders = append(x.holders, seg)
	}
	return seg
}

func (x *Index) freeHolder(seg *segment) {
	x.holders[seg.holder], x.freeHolders = nil, append(x.freeHolders, seg.holder)
}

func (x *Index) addSegment(s format.Segment) { x.segments = append(x.segments, x.newHolder(s)) }

// search returns the place in segments of the first whose number is at least this.
func (x *Index) search(number uint64) int {
	return sort.Search(len(x.segments), func(i int) bool { return x.segments[i].ID.Number >= number })
}

// find returns the segment with a number, or nil.
func (x *Index) find(number uint64) *segment {
	if i := x.search(number); i < len(x.segments) && x.segments[i].ID.Number == number {
		return x.segments[i]
	}
	return nil
}

// inTail reports whether an attach would replay a segment.
func (x *Index) inTail(seg *segment) bool { return seg.ID.Number >= x.replayFrom }

// addRecord notes that a record with so many blocks follows the segment's last.
func (x *Index) addRecord(seg *segment, span format.Span, blocks uint32, iv format.IV) error {
	if seg.blocks+blocks > format.MaxSegmentBlocks || len(seg.records) == format.MaxSegmentRecords {
		return fmt.Errorf("%w: segment %s holds more than a segment can", format.ErrDamaged, seg.ID)
	}
	if iv != (format.IV{}) {
		seg.ivs = append(append(seg.ivs, make([]format.IV, len(seg.records)-len(seg.ivs))...), iv)
	}
	seg.records = append(seg.records, recordEntry{span, seg.blocks})
	seg.blocks += blocks
	if blocks < x.smallBlocks {
		seg.smallRecords++
	}
	x.written = true
	return nil
}

// Open starts the segment that a committed root has opened.
func (x *Index) Open(id format.SegmentID) {
	x.addSegment(format.Segment{ID: id, Length: format.FirstRecordOffset})
}

// Append adds a record that the whole write set has synced to the open segment, and maps its blocks.
func (x *Index) Append(span format.Span, m format.Manifest) error {
	open := x.segments[len(x.segments)-1]
	if err := x.apply(open, span, m); err != nil {
		return err
	}
	open.Length = span.End()
	return nil
}

func (x *Index) apply(seg *segment, span format.Span, m format.Manifest) error {
	first := seg.blocks
	if err := x.addRecord(seg, span, m.Blocks(), m.IV); err != nil {
		return err
	}
	x.covered = x.covered.Max(m.Covered)
	if x.applying = seg.ID.Number; m.Pages != nil {
		seg.pageBytes += int64(m.CheckpointBytes)
	} else {
		seg.checkpointBytes += int64(m.CheckpointBytes)
	}
	x.replayBytes += replayCost(span)
	x.loseForGood(m.Lost)
	x.applyOps(seg, first, m.Ops)
	return nil
}

// applyOps maps the blocks that operations write to a holder's, from the one with an index on.
func (x *Index) applyOps(seg *segment, first uint32, ops []format.Op) {
	at := blockmap.Place{Holder: seg.holder, Index: first}
	for _, op := range ops {
		if op.Discard {
			x.unmap(op.Start, op.Start+uint64(op.Count))
			continue
		}
		x.set(blockmap.Extent{Start: op.Start, Count: op.Count, Place: at})
		at.Index += op.Count
	}
}

// replayCost is what an agent reads to return a record's header.
func replayCost(span format.Span) int64 {
	return int64(min(span.End()-span.Offset, span.HeaderBytes+format.BlockBytes))
}

// recordOf returns the place in records of the one that holds the block with an index.
func (seg *segment) recordOf(index uint32) int {
	return sort.Search(len(seg.records), func(i int) bool { return seg.records[i].firstBlock > index }) - 1
}

// iv returns that of a record, or zero.
func (seg *segment) iv(i int) format.IV {
	if i < len(seg.ivs) {
		return seg.ivs[i]
	}
	return format.IV{}
}

// recordEnd returns the index of the block after a record's last.
func (seg *segment) recordEnd(i int) uint32 {
	if i+1 < len(seg.records) {
		return seg.records[i+1].firstBlock
	}
	return seg.blocks
}
