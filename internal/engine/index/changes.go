package index

import (
	"maps"
	"math"
	"math/bits"
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

const wordBits = 64

// bitmap has a bit for each block of a chunk.
type bitmap [blockmap.ChunkBlocks / wordBits]uint64

// Changes is a set of blocks, at a bit for each block of the chunks that have any. It refers to no index, and may
// be read concurrently. The zero value is empty.
type Changes struct {
	chunks map[uint64]*bitmap
	blocks uint64
}

// wholeChunk stands for every chunk that Add has filled at once, so that a large discard takes little memory.
var wholeChunk = func() (b bitmap) {
	for i := range b {
		b[i] = math.MaxUint64
	}
	return b
}()

func (b *bitmap) count() (blocks uint64) {
	for _, word := range b {
		blocks += uint64(bits.OnesCount64(word))
	}
	return blocks
}

// Bytes returns the length of all the set's blocks.
func (c Changes) Bytes() int64 { return int64(c.blocks) * format.BlockBytes }

// Chunks returns the first block of each chunk that has any, in order.
func (c Changes) Chunks() []uint64 { return slices.Sorted(maps.Keys(c.chunks)) }

// Add adds a run.
func (c *Changes) Add(run format.Run) {
	if c.chunks == nil {
		c.chunks = map[uint64]*bitmap{}
	}
	blockmap.Split(run.Start, run.End, func(from, to uint64) {
		chunk := from - from%blockmap.ChunkBlocks
		b := c.chunks[chunk]
		if b == nil && to-from == blockmap.ChunkBlocks {
			c.chunks[chunk], c.blocks = &wholeChunk, c.blocks+blockmap.ChunkBlocks
			return
		} else if b == nil {
			b = new(bitmap)
			c.chunks[chunk] = b
		}
		for from < to && b != &wholeChunk {
			count, word := min(to-from, wordBits-from%wordBits), &b[(from-chunk)/wordBits]
			added := uint64(math.MaxUint64) >> (wordBits - count) << (from % wordBits) &^ *word
			*word, c.blocks, from = *word|added, c.blocks+uint64(bits.OnesCount64(added)), from+count
		}
	})
}

// Merge adds another set's blocks.
func (c *Changes) Merge(other Changes) {
	for chunk := range other.chunks {
		for _, run := range other.Runs(chunk, chunk+blockmap.ChunkBlocks) {
			c.Add(run)
		}
	}
}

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
	changes := Changes{chunks: map[uint64]*bitmap{}}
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
			changes.chunks[chunk], changes.blocks = new(changed), changes.blocks+changed.count()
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
