package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// replay rebuilds an index from a checkpoint and the records after it.
//
// A checkpoint is taken while writes go on, so each of its entries shows some moment after the start
// of segment ReplayFrom. That is harmless: a record sets its blocks whatever they held, so replaying
// every record from there leaves each block as its last record did.
type replay struct {
	reader   *logread.Reader
	patience time.Duration
	index    *Index
	// cleaned stands in for all segments that were deleted after the checkpoint mapped blocks to them.
	cleaned *segment
	scratch *[]blockmap.Extent
}

// Load returns the index of a root whose open segment, if any, ends at end. It reads only the pages that have
// lost blocks. If a part of the log that says where blocks are is lost, so are the blocks that nothing else places.
func Load(ctx context.Context, reader *logread.Reader, root *format.Root, end format.Segment, limits Limits, patience time.Duration) (*Index, error) {
	begin := func() replay {
		x := &Index{
			limits: limits, reader: reader, mending: make(chan struct{}, 1),
			sizeBytes: root.SizeBytes, written: root.Written, copying: root.Copying, checkpoint: root.Checkpoint, replayFrom: root.ReplayFrom, snapshots: root.Snapshots,
			covered: root.Journal.Covered, smallBlocks: uint32(min(16, limits.RecordBytes/format.BlockBytes/2)),
		}
		for _, s := range root.Sealed {
			x.addSegment(s)
		}
		x.markChain()
		return replay{reader, patience, x, x.newHolder(format.Segment{}), new([]blockmap.Extent)}
	}
	r := begin()
	err := r.loadCheckpoint(ctx)
	if errors.Is(err, logread.ErrLost) {
		r = begin()
		err = r.rebuild(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("the checkpoint: %w", err)
	}
	x := r.index
	for _, seg := range x.segments[x.search(x.replayFrom):] {
		if err := r.replaySegment(ctx, seg); err != nil {
			return nil, err
		}
	}
	x.recall(root.Loss, x.Fetching(ctx, x.Alone, patience))
	if root.IsOpen() {
		// Without all its headers, nothing says which journal entries are older than its records.
		x.addSegment(end)
		if err := r.replayRecords(ctx, x.segments[len(x.segments)-1]); err != nil {
			return nil, err
		}
	}
	x.cold = x.chunksWith(func(_ uint64, c *chunk) bool { return c.absent() })
	return x, r.check()
}

func (r replay) replayRecords(ctx context.Context, seg *segment) error {
	return r.reader.EachRecord(ctx, seg.ID, format.FirstRecordOffset, seg.Length, r.patience, func(h format.Header, m format.Manifest) error {
		if m.Pages != nil && !r.index.inTail(seg) {
			r.index.applyPageOutlines(seg, m.Pages)
		}
		return r.index.apply(seg, h.Span, m)
	})
}

func (r replay) replaySegment(ctx context.Context, seg *segment) error {
	err := r.replayRecords(ctx, seg)
	if errors.Is(err, logread.ErrLost) {
		seg.blind = true
		r.index.forgetAll()
		return nil
	}
	return err
}

func (r replay) loadCheckpoint(ctx context.Context) error {
	x := r.index
	var lost []format.Run
	for _, at := range x.checkpoint {
		err := r.withPart(ctx, at, func(part logread.Piece, outline *format.Outline) error {
			x.checkpointBytes += int64(len(part.Into))
			if outline == nil {
				x.checkpointBare = true
			} else {
				lost = append(lost, outline.Lost...)
			}
			return r.readPart(ctx, part, r.loadEntry)
		})
		if err != nil {
			return err
		}
	}
	x.loseForGood(lost)
	return nil
}

// withPart calls visit with the piece that is a part of the checkpoint, and with its outline or nil.
func (r replay) withPart(ctx context.Context, at format.Position, visit func(logread.Piece, *format.Outline) error) error {
	seg := r.index.find(at.Segment)
	if seg == nil || at.Offset >= seg.Length {
		return fmt.Errorf("%w: the root does not list its part at %+v", format.ErrDamaged, at)
	}
	return r.reader.EachRecord(ctx, seg.ID, at.Offset, at.Offset+1, r.patience, func(h format.Header, m format.Manifest) error {
		if m.CheckpointBytes == 0 || m.Pages != nil {
			return fmt.Errorf("%w: the record at %+v is not a part of one", format.ErrDamaged, at)
		}
		return visit(logread.Piece{Segment: seg.ID, Span: h.Span, Into: make([]byte, m.CheckpointBytes)}, m.Outline)
	})
}

func (r replay) readPart(ctx context.Context, part logread.Piece, visit func(format.CheckpointEntry) error) error {
	if err := r.reader.Read(ctx, []logread.Piece{part}, r.patience); err != nil {
		return err
	}
	return format.DecodeCheckpointEntries(part.Into, visit)
}

func (r replay) loadEntry(entry format.CheckpointEntry) error {
	if seg := r.index.find(entry.Segment); seg != nil {
		offset := uint32(format.FirstRecordOffset)
		for _, shape := range entry.Records {
			span := format.Span{Offset: offset, HeaderBytes: shape.HeaderBytes, ShardBytes: shape.ShardBytes}
			if err := cmp.Or(r.reader.CheckSpan(span, shape.Blocks), r.reader.CheckIV(shape.IV, shape.Blocks)); err != nil {
				return err
			}
			if err := r.index.addRecord(seg, span, shape.Blocks, shape.IV); err != nil {
				return err
			}
			offset = span.End()
		}
		if offset != seg.Length {
			return fmt.Errorf("%w: it and the root disagree on the length of segment %s", format.ErrDamaged, seg.ID)
		}
	}
	if seg := r.index.find(entry.Tally.Segment); seg != nil {
		r.index.count(seg, 0, int32(entry.Tally.PagedBlocks)-seg.paged, 0)
		seg.pageBytes, seg.tallied = int64(entry.Tally.PageBytes), true
	}
	if entry.Chunk != nil {
		r.loadChunk(entry.Chunk, entry.Mappings)
	} else {
		r.loadMappings(entry.Mappings)
	}
	return nil
}

func (r replay) loadChunk(stored *format.Chunk, mappings []format.Mapping) {
	x := r.index
	*r.scratch = (*r.scratch)[:0]
	for _, m := range mappings {
		*r.scratch = append(*r.scratch, extentIn(cmp.Or(x.find(m.Segment), r.cleaned), m))
	}
	x.refill(stored.Start, x.chunkAt(stored.Start), *r.scratch, stored.Page, stored.PageMaps)
	for _, run := range stored.Unmapped {
		x.unmap(run.Start, run.End)
	}
}

func extentIn(seg *segment, m format.Mapping) blockmap.Extent {
	return blockmap.Extent{Start: m.Start, Count: m.Count, Place: blockmap.Place{Holder: seg.holder, Index: m.Index}}
}

func (r replay) loadMappings(mappings []format.Mapping) {
	for _, m := range mappings {
		seg := r.index.find(m.Segment)
		if seg == nil {
			seg = r.cleaned
		} else if seg.blind {
			continue
		}
		r.index.set(extentIn(seg, m))
	}
}

// check makes sure that every change and every page is in a record.
func (r replay) check() error {
	for _, start := range r.index.Chunks() {
		err := r.index.eachKnown(start, start+blockmap.ChunkBlocks, func(*segment, blockmap.Extent) {}, func(_, _ uint64) {})
		if c := r.index.chunks[start]; err == nil && c.paged() {
			_, err = r.index.locatePage(c.address)
		}
		if err != nil {
			return fmt.Errorf("the checkpoint: %w", err)
		}
	}
	r.index.freeHolder(r.cleaned)
	return nil
}
