package index

import (
	"cmp"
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
	// paged is set, alone, for a block that is as a page has it which both indexes share.
	paged bool
}

// Compare returns the blocks that may differ between two indexes of the same log, of which other must not change. A
// place in the log names the same bytes for ever, so a block is unchanged if both map it to one place, or neither maps
// it. One that either has in no record counts as changed. A page that both have is not read. Each index is held for a
// chunk at a time.
func Compare(one, other With) (Changes, error) {
	var chunks []uint64
	list := func(x *Index) error {
		chunks = append(chunks, x.Chunks()...)
		return nil
	}
	if err := cmp.Or(one(list), other(list)); err != nil {
		return Changes{}, err
	}
	slices.Sort(chunks)
	changes := Changes{chunks: map[uint64]*bitmap{}}
	now, then := new(origins), new(origins)
	for _, chunk := range slices.Compact(chunks) {
		var page pageName
		var shared bool
		err := other(func(x *Index) error {
			page = x.pageName(chunk)
			return nil
		})
		err = cmp.Or(err, one(func(x *Index) error {
			shared = page != pageName{} && page == x.pageName(chunk)
			return x.origins(chunk, shared, now)
		}))
		if err == nil {
			err = other(func(x *Index) error { return x.origins(chunk, shared, then) })
		}
		if err != nil {
			return Changes{}, err
		}
		changes.addChunk(chunk, now.differences(then))
	}
	return changes, nil
}

func (c *Changes) addChunk(start uint64, b bitmap) {
	switch b {
	case bitmap{}:
	case wholeChunk:
		c.chunks[start] = &wholeChunk
	default:
		c.chunks[start] = new(b)
	}
	c.blocks += b.count()
}

// pageName names a page in terms that hold for any index of the same log. The zero value is none.
type pageName struct {
	epoch   uint64
	address format.PageAddress
}

func (x *Index) pageName(chunk uint64) pageName {
	if c := x.chunks[chunk]; c != nil && c.paged() {
		return pageName{x.find(c.address.Segment).ID.Epoch, c.address}
	}
	return pageName{}
}

// origins has the origin of each block of a chunk.
type origins [blockmap.ChunkBlocks]origin

func (o *origins) differences(other *origins) (changed bitmap) {
	for i := range o {
		if o[i] != other[i] || o[i].unrecorded {
			changed[i/wordBits] |= 1 << (i % wordBits)
		}
	}
	return changed
}

// origins fills in those of the chunk that starts at a block. With shared, it leaves the page unread.
func (x *Index) origins(from uint64, shared bool, list *origins) error {
	clear(list[:])
	note := func(seg *segment, e blockmap.Extent) {
		for i := range e.Count {
			list[e.Start-from+uint64(i)] = origin{segment: seg.ID, index: e.Index + i, unrecorded: seg.hollow || seg.journaled != nil}
		}
	}
	if !shared {
		return x.each(from, from+blockmap.ChunkBlocks, note)
	}
	err := x.eachKnown(from, from+blockmap.ChunkBlocks, note, func(_, _ uint64) {})
	x.changes.Gaps(from, from+blockmap.ChunkBlocks, func(start, end uint64) {
		for block := start; block < end; block++ {
			list[block-from] = origin{paged: true}
		}
	})
	return err
}
