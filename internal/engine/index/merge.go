package index

import (
	"errors"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// A merge replaces a chunk's page with one that has its changes too. Only one goroutine merges, and it does not while
// it takes a checkpoint or copies blocks. So a checkpoint's pages and tallies belong together, and a page that has
// shown a block to be live is still the chunk's when the copy is queued.

const (
	// batchChanges ends a batch of merges, so that the index is never held for long.
	batchChanges = 16 << 10
	// A limit on changes holds for up to so many chunks, and grows with their number from there. Otherwise
	// a larger volume would write a page for ever fewer changes.
	limitedChunks = 128 << 10
	// settlePayback is how many times its page's length a chunk must hide, for a merge to pay by that alone.
	settlePayback = 32
)

var errUnknown = errors.New("the places of some blocks are not known")

// changeLimit returns how many changes may stay in memory.
func (x *Index) changeLimit() int {
	return x.limits.Changes * max(len(x.chunks), limitedChunks) / limitedChunks
}

// mergeable counts the changes that a merge would take. Lost blocks stay changes.
func (x *Index) mergeable() int { return max(x.changes.Len()-x.lost.Len(), 0) }

func (x *Index) mergeableAt(start uint64) int {
	changes := x.changes.LenAt(start)
	if x.lost.LenAt(start) > 0 {
		x.changes.Each(start, start+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			if seg := x.holders[e.Holder]; seg.hollow && seg != x.void {
				changes--
			}
		})
	}
	return changes
}

// batch collects the chunks of one batch of merges.
type batch struct {
	starts  []uint64
	changes int
}

func (b *batch) full() bool {
	return len(b.starts) == format.MaxRecordPages || b.changes >= batchChanges
}

func (x *Index) addTo(b *batch, start uint64) {
	b.starts, b.changes = append(b.starts, start), b.changes+x.changes.LenAt(start)
}

// NextMerges goes on round the volume, and returns a batch of the chunks that are most worth merging. Those have at
// least the mean number of changes, or with settle the mean number of unsettled blocks.
func (x *Index) NextMerges(settle bool) []uint64 {
	var b batch
	mergeable, chunks := x.mergeable(), len(x.chunks)
	for restarted := false; !b.full(); x.round = x.round[1:] {
		if len(x.round) == 0 {
			if restarted || len(b.starts) > 0 {
				break
			}
			if x.round, restarted = x.Chunks(), true; len(x.round) == 0 {
				break
			}
		}
		start := x.round[0]
		c, changes := x.chunks[start], x.mergeableAt(start)
		if c != nil && (settle && c.unsettled()*int64(chunks) >= max(x.unsettled, 1) || !settle && changes*chunks >= max(mergeable, 1)) {
			x.addTo(&b, start)
		}
	}
	return b.starts
}

// PagesIn returns a batch of the chunks whose pages lie in the segment with a number.
func (x *Index) PagesIn(number uint64) []uint64 {
	if seg := x.find(number); seg == nil || seg.livePageBytes == 0 {
		return nil
	}
	return x.batchWith(func(_ uint64, c *chunk) bool { return c.address.Segment == number })
}

// DenseUnsettled returns a batch of the chunks that may hide far more garbage than their pages' length.
func (x *Index) DenseUnsettled() []uint64 {
	return x.batchWith(func(_ uint64, c *chunk) bool { return c.settlingPays() })
}

// MendedPages returns a batch of the chunks whose pages have been rebuilt in memory.
func (x *Index) MendedPages() []uint64 {
	return x.batchWith(func(_ uint64, c *chunk) bool { return c.mended })
}

func (x *Index) batchWith(wanted func(uint64, *chunk) bool) []uint64 {
	var b batch
	for _, start := range x.chunksWith(wanted) {
		if b.full() {
			break
		}
		x.addTo(&b, start)
	}
	return b.starts
}

// Merge is a chunk as it was at one moment, and the page that is made of that.
type Merge struct {
	start uint64
	old   format.Page
	// changes has segment 0 for blocks that are unmapped or lost.
	changes []format.Mapping
	page    format.Page
	maps    uint32
}

// BeginMerges starts the merges of some chunks, and returns the end of the log. Writes can go on from here.
func (x *Index) BeginMerges(starts []uint64) (merges []Merge, end format.Place, err error) {
	if err := x.needPages(starts); err != nil {
		return nil, 0, err
	}
	if x.anyUnknown() {
		return nil, 0, errUnknown
	}
	for _, start := range starts {
		c := x.chunkAt(start)
		m := Merge{start: start, old: c.cached, changes: make([]format.Mapping, 0, x.changes.LenAt(start))}
		x.changes.Each(start, start+blockmap.ChunkBlocks, func(e blockmap.Extent) { m.changes = append(m.changes, x.holders[e.Holder].mapping(e)) })
		c.layered, merges = true, append(merges, m)
	}
	if last := len(x.segments) - 1; last >= 0 {
		end = format.PlaceOf(x.segments[last].ID.Number, x.segments[last].blocks)
	}
	return merges, end, nil
}

// Build returns the new page, which is empty if it would map nothing. It does not use the index.
func (m *Merge) Build(scratch *format.Places) (format.Page, format.PageOutline) {
	m.old.Expand(scratch)
	for _, change := range m.changes {
		scratch.Set(change)
	}
	outline := scratch.Outline(m.start)
	m.page, m.maps = scratch.Page(), outline.Mapped()
	return m.page, outline
}

// AdoptMerge gives a chunk the page that has been built for it, once that is synced at an address. An empty page
// has none. The changes that have come meanwhile stay.
func (x *Index) AdoptMerge(m *Merge, at format.PageAddress, moved bool) {
	for _, change := range m.changes {
		m.old.Each(change.Start, change.End(), func(old format.Mapping) { x.count(x.find(old.Segment), 0, -int32(old.Count), 0) })
		x.count(x.find(change.Segment), 0, int32(change.Count), 0)
	}
	c := x.chunkAt(m.start)
	if seg := x.find(c.address.Segment); seg != nil {
		seg.retained = true
	}
	x.refill(m.start, c, x.changesSince(m), at, m.maps)
	c.touched = max(c.touched, x.replayFrom)
	if c.paged() {
		x.cachePage(m.start, c, m.page, false)
		c.beside = c.changed
		x.changes.Each(m.start, m.start+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			m.page.Each(e.Start, e.End(), func(hidden format.Mapping) { c.beside -= uint16(hidden.Count) })
		})
		x.trim()
		if x.stats.Written++; moved {
			x.stats.Moved++
		}
	}
}

// changesSince returns those of a chunk's changes that its new page lacks.
func (x *Index) changesSince(m *Merge) (later []blockmap.Extent) {
	x.changes.Each(m.start, m.start+blockmap.ChunkBlocks, func(e blockmap.Extent) {
		seg, next := x.holders[e.Holder], e.Start
		m.page.Each(e.Start, e.End(), func(paged format.Mapping) {
			if seg == x.void {
				later = append(later, e.Clip(paged.Start, paged.End()))
			} else if seg.mapping(e).Clip(paged.Start, paged.End()) == paged {
				if next < paged.Start {
					later = append(later, e.Clip(next, paged.Start))
				}
				next = paged.End()
			}
		})
		if seg != x.void && next < e.End() {
			later = append(later, e.Clip(next, e.End()))
		}
	})
	return later
}

// Paged reports whether any page places a block in the segment with a number, be that live or not.
func (x *Index) Paged(number uint64) bool {
	seg := x.find(number)
	return seg != nil && seg.paged > 0
}

// Emptied says that later records have replaced every block of the segment with a number, and are in the index.
// The segment then need not wait for the merge of each page that names it.
func (x *Index) Emptied(number uint64) {
	if seg := x.find(number); seg != nil {
		x.count(seg, 0, -seg.paged, 0)
	}
}
