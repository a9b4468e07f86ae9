package index

import (
	"context"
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
}

// Load returns the index of a root whose open segment, if any, ends at end. recordBytes is the payload of
// a full record.
func Load(ctx context.Context, reader *logread.Reader, root *format.Root, end format.Segment, recordBytes int, patience time.Duration) (*Index, error) {
	x := &Index{
		sizeBytes: root.SizeBytes, written: root.Written, copying: root.Copying, checkpoint: root.Checkpoint, replayFrom: root.ReplayFrom, snapshots: root.Snapshots,
		covered: root.Journal.Covered, smallBlocks: uint32(min(16, recordBytes/format.BlockBytes/2)),
	}
	for _, s := range root.Sealed {
		x.addSegment(s)
	}
	if root.IsOpen() {
		x.addSegment(end)
	}
	r := replay{reader, patience, x, x.newHolder(format.Segment{})}
	for _, position := range root.Checkpoint {
		if err := r.loadPart(ctx, position); err != nil {
			return nil, fmt.Errorf("the checkpoint: %w", err)
		}
	}
	for _, seg := range x.segments {
		if !x.inTail(seg) {
			continue
		}
		err := reader.EachRecord(ctx, seg.ID, format.FirstRecordOffset, seg.Length, patience, func(h format.Header, m format.Manifest) error {
			return x.apply(seg, h.Span, m)
		})
		if err != nil {
			return nil, err
		}
	}
	return x, r.check()
}

func (r replay) loadPart(ctx context.Context, at format.Position) error {
	seg := r.index.find(at.Segment)
	if seg == nil || at.Offset >= seg.Length {
		return fmt.Errorf("%w: the root does not list its part at %+v", format.ErrDamaged, at)
	}
	return r.reader.EachRecord(ctx, seg.ID, at.Offset, at.Offset+1, r.patience, func(h format.Header, m format.Manifest) error {
		if m.CheckpointBytes == 0 {
			return fmt.Errorf("%w: the record at %+v is not a part of one", format.ErrDamaged, at)
		}
		part := make([]byte, m.CheckpointBytes)
		if err := r.reader.Read(ctx, []logread.Piece{{Segment: seg.ID, Span: h.Span, Into: part}}, r.patience); err != nil {
			return err
		}
		r.index.checkpointBytes += int64(len(part))
		return format.DecodeCheckpointEntries(part, r.loadEntry)
	})
}

func (r replay) loadEntry(entry format.CheckpointEntry) error {
	if seg := r.index.find(entry.Segment); seg != nil {
		offset := uint32(format.FirstRecordOffset)
		for _, shape := range entry.Records {
			span := format.Span{Offset: offset, HeaderBytes: shape.HeaderBytes, ShardBytes: shape.ShardBytes}
			if err := r.reader.CheckSpan(span, shape.Blocks); err != nil {
				return err
			}
			if err := r.index.addRecord(seg, span, shape.Blocks); err != nil {
				return err
			}
			offset = span.End()
		}
		if offset != seg.Length {
			return fmt.Errorf("%w: it and the root disagree on the length of segment %s", format.ErrDamaged, seg.ID)
		}
	}
	for _, m := range entry.Mappings {
		seg := r.index.find(m.Segment)
		if seg == nil {
			seg = r.cleaned
		}
		r.index.set(blockmap.Extent{Start: m.Start, Count: m.Count, Place: blockmap.Place{Holder: seg.holder, Index: m.Index}})
	}
	return nil
}

// check makes sure that every mapped block is in a record.
func (r replay) check() error {
	for _, start := range r.index.Chunks() {
		if _, err := r.index.Mapped(start, start+blockmap.ChunkBlocks); err != nil {
			return fmt.Errorf("the checkpoint: %w", err)
		}
	}
	r.index.freeHolder(r.cleaned)
	return nil
}
