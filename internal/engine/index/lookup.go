package index

import (
	"fmt"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// each calls visit, in order, with what is mapped of the blocks from from up to to. All lookups go
// through it. It stops at a run that is mapped to no record, which would otherwise read as other bytes.
func (x *Index) each(from, to uint64, visit func(*segment, blockmap.Extent)) (err error) {
	x.blocks.Each(from, to, func(e blockmap.Extent) {
		switch seg := x.holders[e.Holder]; {
		case err != nil:
		case seg == nil || e.Index+e.Count > seg.blocks && !seg.hollow:
			err = fmt.Errorf("%w: blocks %d to %d are mapped to records that the log no longer has", format.ErrDamaged, e.Start, e.End()-1)
		default:
			visit(seg, e)
		}
	})
	return err
}

func (seg *segment) mapping(e blockmap.Extent) format.Mapping {
	return format.Mapping{Start: e.Start, Count: e.Count, Segment: seg.ID.Number, Index: e.Index}
}

// Mapped returns how many of the blocks from from up to to are mapped.
func (x *Index) Mapped(from, to uint64) (blocks uint64, err error) {
	err = x.each(from, to, func(_ *segment, e blockmap.Extent) { blocks += uint64(e.Count) })
	return blocks, err
}

// Live calls visit, in order, with the parts of a run that are still mapped where it says.
func (x *Index) Live(run format.Mapping, visit func(format.Mapping)) error {
	return x.eachLive(run, func(seg *segment, e blockmap.Extent) { visit(seg.mapping(e)) })
}

func (x *Index) eachLive(run format.Mapping, visit func(*segment, blockmap.Extent)) error {
	return x.each(run.Start, run.End(), func(seg *segment, e blockmap.Extent) {
		if seg.mapping(e) == run.Clip(e.Start, e.End()) {
			visit(seg, e)
		}
	})
}

// Resolve zeroes the unmapped blocks of p, which starts at block from, and appends the pieces that
// hold the others.
func (x *Index) Resolve(pieces []logread.Piece, from uint64, p []byte) ([]logread.Piece, error) {
	err := x.each(from, from+uint64(len(p)/format.BlockBytes), func(seg *segment, e blockmap.Extent) {
		gap, length := (e.Start-from)*format.BlockBytes, uint64(e.Count)*format.BlockBytes
		clear(p[:gap])
		pieces = seg.locate(pieces, e.Index, p[gap:gap+length])
		from, p = e.End(), p[gap+length:]
	})
	clear(p)
	return pieces, err
}

// locate appends the pieces that fill into with the segment's blocks, from the one with an index on. It copies
// those of a journal entry at once.
func (seg *segment) locate(pieces []logread.Piece, index uint32, into []byte) []logread.Piece {
	if seg.journaled != nil {
		copy(into, seg.journaled[index*format.BlockBytes:])
		return pieces
	}
	if seg.hollow {
		return append(pieces, logread.Piece{From: index * format.BlockBytes, Into: into})
	}
	for i := seg.recordOf(index); len(into) > 0; i++ {
		count := min(seg.recordEnd(i)-index, uint32(len(into)/format.BlockBytes))
		if count > 0 {
			record := seg.records[i]
			pieces = append(pieces, logread.Piece{
				Segment: seg.ID, Span: record.Span, From: (index - record.firstBlock) * format.BlockBytes, Into: into[:count*format.BlockBytes],
				IV: seg.iv(i),
			})
			index, into = index+count, into[count*format.BlockBytes:]
		}
	}
	return pieces
}

// Chunks returns the first block of each chunk in which anything is mapped, in order. A chunk has
// [blockmap.ChunkBlocks] blocks.
func (x *Index) Chunks() []uint64 { return x.blocks.Chunks() }
