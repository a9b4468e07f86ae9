package index

import (
	"fmt"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// With calls do, which must not wait, while nothing else uses an index. The functions of this package that take one
// need it to be from [Index.Fetching].
type With func(do func(*Index) error) error

// Alone is the With of an index that has one user.
func (x *Index) Alone(do func(*Index) error) error { return do(x) }

// Suspect has the next probe read the record of a piece.
func (x *Index) Suspect(p logread.Piece) {
	if x.failed == nil {
		x.failed = map[format.Position]bool{}
	}
	x.failed[format.Position{Segment: p.Segment.Number, Offset: p.Span.Offset}] = true
}

// takeSuspects returns the records that have a hole, a lost block or a failed read.
func (x *Index) takeSuspects() map[format.Position]bool {
	suspects := map[format.Position]bool{}
	if x.failed != nil {
		suspects, x.failed = x.failed, nil
	}
	for _, h := range x.holes {
		if seg := x.find(h.Segment.Number); seg != nil {
			for _, r := range seg.records {
				if h.Overlaps(seg.ID, r.Offset, r.End()) {
					suspects[format.Position{Segment: seg.ID.Number, Offset: r.Offset}] = true
				}
			}
		}
	}
	for _, chunk := range x.lost.Chunks() {
		x.lost.Each(chunk, chunk+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			if seg := x.holders[e.Holder]; !seg.hollow {
				for _, r := range seg.records[seg.recordOf(e.Index) : seg.recordOf(e.Index+e.Count-1)+1] {
					suspects[format.Position{Segment: seg.ID.Number, Offset: r.Offset}] = true
				}
			}
		})
	}
	return suspects
}

// Probe reads the live blocks of every record that has a hole, a lost block or a failed read, and marks exactly
// those that are beyond decoding. It reports false if any needs a shard that is out of reach. Such a block
// stays as it was. The index is held only briefly, so writes can go on.
func Probe(with With, read func([]logread.Piece) error) (decided bool, err error) {
	var suspects map[format.Position]bool
	var chunks []uint64
	_ = with(func(x *Index) error { // Nothing fails.
		if suspects = x.takeSuspects(); len(suspects) > 0 {
			chunks = x.Chunks()
		}
		return nil
	})
	suspect := func(p logread.Piece) bool {
		return suspects[format.Position{Segment: p.Segment.Number, Offset: p.Span.Offset}]
	}
	decided = true
	err = readChunks(with, chunks, suspect, read, func(outcomes []outcome) error {
		return with(func(x *Index) error {
			for _, o := range outcomes {
				if o.fate == logread.Waiting {
					decided = false
				} else if err := x.Mark(o.Mapping, o.fate == logread.Lost); err != nil {
					return err
				}
			}
			return nil
		})
	})
	return decided, err
}

// Salvage reads the live blocks of a segment with no need of its headers, by looking through the whole index.
// It marks those that are lost, and calls visit with each window's others. It fails if any is out of reach.
func Salvage(with With, id format.SegmentID, read func([]logread.Piece) error, visit func(runs []format.Mapping, data [][]byte) error) error {
	var chunks []uint64
	_ = with(func(x *Index) error { // Nothing fails.
		chunks = x.Chunks()
		return nil
	})
	return readChunks(with, chunks, func(p logread.Piece) bool { return p.Segment == id }, read, func(outcomes []outcome) error {
		var runs []format.Mapping
		var data [][]byte
		for _, o := range outcomes {
			switch o.fate {
			case logread.Filled:
				runs, data = append(runs, o.Mapping), append(data, o.data)
			case logread.Lost:
				if err := with(func(x *Index) error { return x.Mark(o.Mapping, true) }); err != nil {
					return err
				}
			case logread.Waiting:
				return fmt.Errorf("blocks of segment %s need a shard that is out of reach", id)
			}
		}
		return visit(runs, data)
	})
}
