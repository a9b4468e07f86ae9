package index

import (
	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// warmPages is how many pages are read at a time to warm the cache.
const warmPages = 64

// cache keeps the pages that are in memory within a limit. It evicts the oldest, but passes over one that is in use.
type cache struct {
	// pageBytes is the length of all pages, and cachedBytes that of those in memory.
	pageBytes, cachedBytes int64
	// queue has the first block of each cached page, oldest first. It may also have some that have left.
	queue []uint64
	// cold lists the pages that are still to be read after an attach.
	cold  []uint64
	stats Stats
}

// Stats describes the block map's pages.
type Stats struct {
	// PageBytes is the length of them all, and CachedBytes that of those in memory.
	PageBytes, CachedBytes int64
	// These count the pages that this index has read, evicted, written, moved for the cleaner and rebuilt from headers.
	Read, Evicted, Written, Moved, Mended uint64
}

// Stats describes the block map's pages.
func (x *Index) Stats() Stats {
	s := x.stats
	s.PageBytes, s.CachedBytes = x.pageBytes, x.cachedBytes
	return s
}

// cachePage puts a chunk's page in memory. The cache may then be over its limit until trim is called.
func (x *Index) cachePage(start uint64, c *chunk, page format.Page, mended bool) {
	x.tallyUnsettled(c, -1)
	c.cached, c.mended, x.cachedBytes = page, mended, x.cachedBytes+int64(c.address.Bytes)
	x.changes.Each(start, start+blockmap.ChunkBlocks, func(e blockmap.Extent) { x.hide(page, e.Start, e.End(), 1) })
	if mended {
		x.mendedPages++
	} else if !c.queued {
		c.queued, x.queue = true, append(x.queue, start)
	}
}

func (x *Index) uncache(start uint64, c *chunk) {
	if !c.paged() || c.absent() {
		return
	}
	if c.mended {
		x.mendedPages--
	}
	x.changes.Each(start, start+blockmap.ChunkBlocks, func(e blockmap.Extent) { x.hide(c.cached, e.Start, e.End(), -1) })
	c.cached, c.mended, c.used, x.cachedBytes = nil, false, false, x.cachedBytes-int64(c.address.Bytes)
	x.tallyUnsettled(c, 1)
}

// trim evicts pages until the rest are within the limit.
func (x *Index) trim() {
	for x.cachedBytes > x.limits.CacheBytes && len(x.queue) > 0 {
		start := x.queue[0]
		x.queue = x.queue[1:]
		switch c := x.chunks[start]; {
		case c == nil:
		case c.cached == nil || c.mended:
			c.queued = false
		case c.used:
			c.used, x.queue = false, append(x.queue, start)
		default:
			c.queued = false
			x.uncache(start, c)
			x.stats.Evicted++
		}
	}
}

// ColdPages returns the next few of the pages that an attach has left unread, for as long as the cache has room. It
// returns each only once.
func (x *Index) ColdPages() (runs []format.Run) {
	room := x.limits.CacheBytes - x.cachedBytes
	for ; len(x.cold) > 0 && len(runs) < warmPages; x.cold = x.cold[1:] {
		if c := x.chunks[x.cold[0]]; c != nil && c.absent() {
			if room -= int64(c.address.Bytes); room < 0 {
				x.cold = nil
				break
			}
			runs = append(runs, format.Run{Start: x.cold[0], End: x.cold[0] + blockmap.ChunkBlocks})
		}
	}
	return runs
}
