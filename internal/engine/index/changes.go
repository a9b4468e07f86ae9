package index

import (
	"math/bits"
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

const wordBits = 64

// bitmap has a bit for each block of a chunk.
type bitmap [blockmap.ChunkBlocks / wordBits]uint64

// Changes is a set of blocks, at a bit for each block of the chunks that have any. It refers to no index, and is
// safe for concurrent use.
type Changes struct{ chunks map[uint64]*bitmap }

// Runs returns, in order, the runs of the set's blocks from from up to to.
func (c Changes) Runs(from, to uint64) (runs []format.Run) {
	blockmap.Split(from, to, func(from, to uint64) {
		chunk := from - from%blockmap.ChunkBlocks
		b := c.chunks[chunk]
		for block := from; b != nil && block < to; {
			rest := b[(block-chunk)/wordBits] >> (block % wordBits)
			if rest == 0 {
				block += wordBits - block%wordBits
				continue
			}
			gap := bits.TrailingZeros64(rest)
			start := block + uint64(gap)
			block = start + uint64(bits.TrailingZeros64(^(rest >> gap)))
			runs = format.AppendRun(runs, format.Run{Start: start, End: min(block, to)})
		}
	})
	return runs
}

// origin is where an index places a block, in terms that hold for any index of the same log. The zero value
// is an unmapped block.
type origin struct {
	segment format.SegmentID
	index   uint32
	// unrecorded is set for a block that is in no record: it is lost, or only in the journal.
	unrecorded bool
}

// ChangesSince returns the blocks that may differ from those of another index of the same log. A place in the
// log names the same bytes for ever, so a block is unchanged if both map it to one place, or neither maps it.
// One that either has in no record counts as changed.
func (x *Index) ChangesSince(older *Index) (Changes, error) {
	changes := Changes{map[uint64]*bitmap{}}
	chunks := slices.Concat(x.Chunks(), older.Chunks())
	slices.Sort(chunks)
	now, then := make([]origin, blockmap.ChunkBlocks), make([]origin, blockmap.ChunkBlocks)
	for _, chunk := range slices.Compact(chunks) {
		if err := x.origins(chunk, now); err != nil {
			return Changes{}, err
		}
		if err := older.origins(chunk, then); err != nil {
			return Changes{}, err
		}
		var changed bitmap
		for i, o := range now {
			if o != then[i] || o.unrecorded {
				changed[i/wordBits] |= 1 << (i % wordBits)
			}
		}
		if changed != (bitmap{}) {
			changes.chunks[chunk] = new(changed)
		}
	}
	return changes, nil
}

// origins fills a list with the origin of each block from one on.
func (x *Index) origins(from uint64, list []origin) error {
	clear(list)
	return x.each(from, from+uint64(len(list)), func(seg *segment, e blockmap.Extent) {
		for i := range e.Count {
			list[e.Start-from+uint64(i)] = origin{seg.ID, e.Index + i, seg.hollow || seg.journaled != nil}
		}
	})
}
