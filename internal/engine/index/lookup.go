package index

import (
	"fmt"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// each calls visit, in order, with what is mapped of the blocks from from up to to. All lookups go
// through it. It stops at a run that is mapped to no record, which would otherwise read as other bytes.
func (x *Index) each(from, to uint64, visit func(*segment, blockmap.Extent)) error {
	if err := x.Need(format.Run{Start: from, End: to}); err != nil {
		return err
	}
	return x.eachKnown(from, to, visit, nil)
}

// eachKnown is each, but calls absent with the blocks whose places are in a page that is not in memory.
func (x *Index) eachKnown(from, to uint64, visit func(*segment, blockmap.Extent), absent func(from, to uint64)) (err error) {
	found := func(seg *segment, e blockmap.Extent) {
		switch {
		case err != nil:
		case !seg.holds(e):
			err = misplaced(e)
		case seg != x.void:
			visit(seg, e)
		}
	}
	unchanged := func(from, to uint64) {
		if x.pageBytes > 0 {
			x.eachPaged(from, to, found, absent)
		}
	}
	x.changes.Each(from, to, func(e blockmap.Extent) {
		unchanged(from, e.Start)
		found(x.holders[e.Holder], e)
		from = e.End()
	})
	unchanged(from, to)
	return err
}

// eachPaged calls visit with what pages map of some blocks. The segment is nil if the log no longer has it.
func (x *Index) eachPaged(from, to uint64, visit func(*segment, blockmap.Extent), absent func(from, to uint64)) {
	blockmap.Split(from, to, func(from, to uint64) {
		switch c := x.chunks[chunkStart(from)]; {
		case c == nil:
		case c.absent():
			absent(from, to)
		default:
			c.used = true
			c.cached.Each(from, to, func(m format.Mapping) {
				seg, e := x.find(m.Segment), blockmap.Extent{Start: m.Start, Count: m.Count, Place: blockmap.Place{Index: m.Index}}
				if seg != nil {
					e.Holder = seg.holder
				}
				visit(seg, e)
			})
		}
	})
}

// holds reports whether a segment, which may be nil, has the blocks that an extent places in it.
func (seg *segment) holds(e blockmap.Extent) bool {
	return seg != nil && (seg.hollow || e.Index+e.Count <= seg.blocks)
}

func misplaced(e blockmap.Extent) error {
	return fmt.Errorf("%w: blocks %d to %d are mapped to records that the log no longer has", format.ErrDamaged, e.Start, e.End()-1)
}

func (seg *segment) mapping(e blockmap.Extent) format.Mapping {
	return format.Mapping{Start: e.Start, Count: e.Count, Segment: seg.ID.Number, Index: e.Index}
}

// Mapped returns how many of the blocks from from up to to are mapped.
func (x *Index) Mapped(from, to uint64) (blocks uint64, err error) {
	needed := false
	err = x.eachKnown(from, to, func(_ *segment, e blockmap.Extent) { blocks += uint64(e.Count) }, func(from, to uint64) {
		// A page that maps all its blocks need not be read for this.
		blocks, needed = blocks+to-from, needed || x.chunks[chunkStart(from)].pageMaps < blockmap.ChunkBlocks
	})
	if err == nil && needed {
		return 0, x.Need(format.Run{Start: from, End: to})
	}
	return blocks, err
}

// Live calls visit, in order, with the parts of a run that are still mapped where it says.
func (x *Index) Live(run format.Mapping, visit func(format.Mapping)) error {
	return x.eachLive(run, func(seg *segment, e blockmap.Extent) { visit(seg.mapping(e)) })
}

// StillLive is Live for a run that has been found live since the last merge. It needs no page.
func (x *Index) StillLive(run format.Mapping, visit func(format.Mapping)) error {
	return x.eachKnown(run.Start, run.End(), func(seg *segment, e blockmap.Extent) {
		if m := seg.mapping(e); m == run.Clip(e.Start, e.End()) {
			visit(m)
		}
	}, func(from, to uint64) { visit(run.Clip(from, to)) })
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
