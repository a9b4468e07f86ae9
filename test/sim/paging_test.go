package sim

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Of every pagingOneIn seeds, pagingSeeds have so little room for the block map that it is paged all the time.
const (
	pagingOneIn = 19
	pagingSeeds = 8
)

// pageRecord names a record of pages.
type pageRecord struct {
	log     format.VolumeID
	segment format.SegmentID
	offset  uint32
}

// allowPaging gives engines a cache that holds no page, one of the two that the users' blocks have, or both.
func (w *world) allowPaging() {
	w.pages = map[pageRecord]bool{}
	w.tuning.MapCacheBytes, w.tuning.MapChanges = pick[int64](w, 1, 1, 800, 1<<20), pick(w, 1, 4, 12)
	w.logf("paging with a cache of %d bytes and %d changes", w.tuning.MapCacheBytes, w.tuning.MapChanges)
}

// observePaging tells from an engine's message whether it writes or reads a page.
func (w *world) observePaging(message any) {
	if w.pages == nil {
		return
	}
	switch m := message.(type) {
	case *agentpb.WriteRequest:
		record, id := m.GetRecord(), peer.SegmentID(m.GetSegment())
		for i := 0; record != nil && i < len(w.logs); i++ {
			l := w.logs[i]
			if h, err := format.DecodeHeader(&l.Volume, id, record.GetOffset(), record.GetHeader()); err == nil && manifestOf(h, l.Shards()).Pages != nil {
				w.pages[pageRecord{l.ID, id, h.Offset}] = true
				w.phases.see(paging)
			}
		}
	case *agentpb.ReadRequest:
		if slices.ContainsFunc(m.GetRanges(), func(r *agentpb.ReadRange) bool {
			return w.pages[pageRecord{format.VolumeID(m.GetVolumeId()), format.SegmentID{Epoch: r.GetSegmentEpoch(), Number: r.GetSegmentNumber()}, r.GetRecordOffset()}]
		}) {
			w.phases.see(paging)
		}
	}
}

func manifestOf(h format.Header, shards int) format.Manifest {
	m, _ := format.DecodeManifest(h.Manifest(shards), format.MaxPayloadBytes) // A reader meets the error too.
	return m
}

// pageCounts adds up what engines have done with pages.
type pageCounts struct{ Read, Evicted, Written, Moved, Mended uint64 }

func (c *pageCounts) add(other pageCounts) {
	*c = pageCounts{c.Read + other.Read, c.Evicted + other.Evicted, c.Written + other.Written, c.Moved + other.Moved, c.Mended + other.Mended}
}

func (c *pageCounts) anyZero() bool { return min(c.Read, c.Evicted, c.Written, c.Moved, c.Mended) == 0 }

// pagesOf counts only those of the log that serves last.
func pagesOf(v served) pageCounts {
	s := v.Status().Map
	return pageCounts{s.Read, s.Evicted, s.Written, s.Moved, s.Mended}
}

// ruinMap puts the pages, the checkpoints or both beyond decoding. That must cost no block.
func (r *ruin) ruinMap(shards []int) {
	pages, checkpoints := !r.oneIn(4), r.oneIn(3)
	for _, s := range r.stripes {
		h, err := format.DecodeHeader(&r.volume, s.segment, s.Offset, s.files[0][s.Offset:])
		r.need(err == nil, "%v", err)
		if m := manifestOf(h, len(s.files)); pages && m.Pages != nil || checkpoints && m.Outline != nil {
			for _, shard := range shards {
				name, file := r.segmentFile(shard, s.segment)
				for block := range format.Blocks(s.ShardBytes) {
					from, _ := s.Block(block)
					r.shard(shard).disk.flipBit(name, file, int(from), 0)
				}
			}
			r.logf("ruining the record of the block map at %d of segment %s", s.Offset, s.segment)
		}
	}
}
