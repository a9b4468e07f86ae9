package index

import (
	"maps"
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// The block map has two layers. A chunk may have a page, which lies in the log and never changes. On top of the
// pages lie the changes, which are always in memory. So a write never needs a page. A volume of format 1 has no
// pages, and all its map is changes.
//
// The price is that a write does not always know which segment it has made garbage in. A segment's count of live
// blocks is its changes, plus what pages place there, less what is hidden of that in the pages that are in memory.
// It is exact while all are, and otherwise too high. It is never too low.

// A page and a chunk cover the same blocks.
var _ = [1]struct{}{}[blockmap.ChunkBlocks-format.PageBlocks]

// chunk is what the index knows of [blockmap.ChunkBlocks] blocks, beside their changes.
type chunk struct {
	// cached is the page, while that is in memory.
	cached  format.Page
	address format.PageAddress
	// touched is the number of the last segment that has changed the chunk, or zero if the checkpoint has it as it is.
	touched uint64
	// pageMaps counts the blocks that the page maps, and changed those that have changes.
	pageMaps, changed uint16
	// beside counts changed blocks that the page is known not to map, such as the lost ones that a merge leaves.
	beside uint16
	// layered is set if it has a page, or one is being made. A discard is then a change, and not the lack of one.
	layered bool
	// used is set if the cached page has been looked at since the cache last thought of evicting it, and queued
	// while it has a place in the cache's queue.
	used, queued bool
	// mended is set if the cached page stands in for one that is beyond decoding. It is never evicted.
	mended bool
}

func (c *chunk) paged() bool { return c.address.Segment != 0 }

// absent reports whether the chunk has a page that is not in memory.
func (c *chunk) absent() bool { return c.paged() && c.cached == nil && !c.mended }

// unsettled bounds the blocks that are counted as live, although the chunk's changes hide them.
func (c *chunk) unsettled() int64 {
	if c.absent() {
		return int64(min(c.changed-c.beside, c.pageMaps))
	}
	return 0
}

// settlingPays reports whether a merge may show far more garbage than it writes, as after a large discard.
func (c *chunk) settlingPays() bool {
	return c.unsettled()*format.BlockBytes > settlePayback*int64(c.address.Bytes)
}

// tallyUnsettled adds a chunk's unsettled blocks to the totals, or with a sign of −1 takes them out.
func (x *Index) tallyUnsettled(c *chunk, sign int64) {
	if x.unsettled += sign * c.unsettled(); c.settlingPays() {
		x.denseUnsettled += sign * c.unsettled()
	}
}

func chunkStart(block uint64) uint64 { return block - block%blockmap.ChunkBlocks }

// chunkAt returns the chunk that has a block, which it makes if need be.
func (x *Index) chunkAt(block uint64) *chunk {
	c := x.chunks[chunkStart(block)]
	if c == nil {
		if x.chunks == nil {
			x.chunks = map[uint64]*chunk{}
		}
		c = &chunk{}
		x.chunks[chunkStart(block)] = c
	}
	return c
}

// Chunks returns, in order, the first block of each chunk in which anything may be mapped. A chunk has
// [blockmap.ChunkBlocks] blocks.
func (x *Index) Chunks() []uint64 {
	return x.chunksWith(func(_ uint64, c *chunk) bool { return c.paged() || c.changed > 0 })
}

func (x *Index) chunksWith(wanted func(start uint64, c *chunk) bool) (starts []uint64) {
	for start, c := range x.chunks {
		if wanted(start, c) {
			starts = append(starts, start)
		}
	}
	slices.Sort(starts)
	return starts
}

// pruneChunks forgets the chunks that hold nothing, once the checkpoint has them so.
func (x *Index) pruneChunks() {
	maps.DeleteFunc(x.chunks, func(_ uint64, c *chunk) bool { return !c.layered && c.changed == 0 && c.touched < x.replayFrom })
}

// count adds to a segment's counts, and works out its live blocks again.
func (x *Index) count(seg *segment, changed, paged, hidden int32) {
	if seg == nil || seg.hollow {
		return
	}
	seg.changed, seg.paged, seg.hidden = seg.changed+changed, seg.paged+paged, seg.hidden+hidden
	live := uint32(seg.changed + max(seg.paged-seg.hidden, 0))
	x.liveBlocks += int64(live) - int64(seg.live)
	seg.live, seg.tallied = live, seg.tallied && paged == 0
}

// hide counts what a page maps of some blocks as hidden by changes, or with a sign of −1 as hidden no more.
func (x *Index) hide(page format.Page, from, to uint64, sign int32) {
	page.Each(from, to, func(m format.Mapping) { x.count(x.find(m.Segment), 0, 0, sign*int32(m.Count)) })
}

// change maps an extent of one chunk. If its holder is void, it unmaps it.
func (x *Index) change(e blockmap.Extent) {
	c, seg := x.chunks[chunkStart(e.Start)], x.holders[e.Holder]
	if c == nil && seg == x.void {
		return
	} else if c == nil {
		c = x.chunkAt(e.Start)
	}
	x.unmark(e.Start, e.End())
	if c.cached != nil {
		x.changes.Gaps(e.Start, e.End(), func(from, to uint64) { x.hide(c.cached, from, to, 1) })
	}
	x.tallyUnsettled(c, -1)
	displaced := func(old blockmap.Extent) { x.displace(c, old) }
	if seg == x.void && !c.layered {
		x.changes.Delete(e.Start, e.End(), displaced)
	} else {
		x.changes.Set(e, displaced)
		x.count(seg, int32(e.Count), 0, 0)
		c.changed += uint16(e.Count)
	}
	x.tallyUnsettled(c, 1)
	c.touched = max(c.touched, x.applying)
}

func (x *Index) displace(c *chunk, e blockmap.Extent) {
	x.count(x.holders[e.Holder], -int32(e.Count), 0, 0)
	c.changed -= uint16(e.Count)
}

// refill replaces a chunk's changes and its page, which is then not in memory.
func (x *Index) refill(start uint64, c *chunk, changes []blockmap.Extent, address format.PageAddress, pageMaps uint32) {
	x.uncache(start, c)
	x.tallyChunk(c, -1)
	x.changes.Fill(start, changes, func(old blockmap.Extent) { x.displace(c, old) })
	for _, e := range changes {
		x.count(x.holders[e.Holder], int32(e.Count), 0, 0)
		c.changed += uint16(e.Count)
	}
	c.address, c.pageMaps, c.beside, c.layered = address, uint16(pageMaps), 0, address.Segment != 0
	x.tallyChunk(c, 1)
}

// tallyChunk adds a chunk whose page is not in memory to the totals, or with a sign of −1 takes it out.
func (x *Index) tallyChunk(c *chunk, sign int64) {
	x.tallyUnsettled(c, sign)
	x.pageBytes += sign * int64(c.address.Bytes)
	if seg := x.find(c.address.Segment); seg != nil {
		seg.livePageBytes += sign * int64(c.address.Bytes)
	}
}

// hollowExtent maps some blocks of one chunk to a holder with no records.
func hollowExtent(from, to uint64, seg *segment) blockmap.Extent {
	return blockmap.Extent{Start: from, Count: uint32(to - from), Place: blockmap.Place{Holder: seg.holder, Index: uint32(from % blockmap.ChunkBlocks)}}
}

func (x *Index) unmap(from, to uint64) {
	void := x.hollow(&x.void)
	blockmap.Split(from, to, func(from, to uint64) { x.change(hollowExtent(from, to, void)) })
}

func (x *Index) set(e blockmap.Extent) {
	blockmap.Split(e.Start, e.End(), func(from, to uint64) { x.change(e.Clip(from, to)) })
}
