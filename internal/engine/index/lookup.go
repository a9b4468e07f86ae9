package index

import (
	"fmt"
	"sort"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// copyBlocks is how many blocks CopyOut reads at a time.
const copyBlocks = 1024

// each calls visit, in order, with what is mapped of the blocks from from up to to. All lookups go
// through it. It stops at a run that is mapped to no record, which would otherwise read as other bytes.
func (x *Index) each(from, to uint64, visit func(*segment, blockmap.Extent)) (err error) {
	x.blocks.Each(from, to, func(e blockmap.Extent) {
		switch seg := x.holders[e.Holder]; {
		case err != nil:
		case seg == nil || e.Index+e.Count > seg.blocks:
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
	return x.each(run.Start, run.End(), func(seg *segment, e blockmap.Extent) {
		if mapped := seg.mapping(e); mapped == run.Clip(e.Start, e.End()) {
			visit(mapped)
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

// locate appends the pieces that fill into with the segment's blocks, from the one with an index on.
func (seg *segment) locate(pieces []logread.Piece, index uint32, into []byte) []logread.Piece {
	i := sort.Search(len(seg.records), func(i int) bool { return seg.records[i].firstBlock > index }) - 1
	for ; len(into) > 0; i++ {
		count := min(seg.recordEnd(i)-index, uint32(len(into)/format.BlockBytes))
		if count > 0 {
			record := seg.records[i]
			pieces = append(pieces, logread.Piece{
				Segment: seg.ID, Span: record.Span, From: (index - record.firstBlock) * format.BlockBytes, Into: into[:count*format.BlockBytes],
			})
			index, into = index+count, into[count*format.BlockBytes:]
		}
	}
	return pieces
}

// Chunks returns the first block of each chunk in which anything is mapped, in order. A chunk has
// [blockmap.ChunkBlocks] blocks.
func (x *Index) Chunks() []uint64 { return x.blocks.Chunks() }

// CopyOut calls visit, in order, with each run of mapped blocks, which read fetches.
func (x *Index) CopyOut(read func([]logread.Piece) error, visit func(p []byte, offset int64) error) error {
	buffer := make([]byte, copyBlocks*format.BlockBytes)
	for _, chunk := range x.Chunks() {
		for from := chunk; from < chunk+blockmap.ChunkBlocks; from += copyBlocks {
			var pieces []logread.Piece
			var runs []format.Op
			err := x.each(from, from+copyBlocks, func(seg *segment, e blockmap.Extent) {
				pieces = seg.locate(pieces, e.Index, buffer[(e.Start-from)*format.BlockBytes:(e.End()-from)*format.BlockBytes])
				runs = format.AppendOp(runs, format.Op{Start: e.Start, Count: e.Count})
			})
			if err == nil {
				err = read(pieces)
			}
			if err != nil {
				return err
			}
			for _, run := range runs {
				if err := visit(buffer[(run.Start-from)*format.BlockBytes:][:run.Count*format.BlockBytes], int64(run.Start)*format.BlockBytes); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
