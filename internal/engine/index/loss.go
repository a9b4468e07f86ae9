package index

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// losses is what an index knows of damage. A block is lost in one of three ways:
//
//   - Its record is in the log, and cannot be decoded. That is only a mark, which changes no read, since a
//     disk may come back.
//   - The log says so, as a copy of a volume with lost blocks does. It is then mapped to gone.
//   - Nothing says where it is, because a part of the index could not be read. It is then mapped to unknown.
type losses struct {
	// lost has the lost blocks of all three kinds, at their places.
	lost       blockmap.Map
	lostBlocks uint64
	// gone and unknown are holders with no records. Each is nil until it is needed.
	gone, unknown *segment
	// doubted is set if the index had to guess. Until the next checkpoint, no segment is dropped: it may
	// hold an unknown block, and each attach must guess from the same records.
	doubted bool

	holes []format.Hole
	// failed holds the records of the reads that have failed since the last probe began.
	failed  map[format.Position]bool
	weighed []uint32
	// lossChanged is set if the last root does not have what Loss returns.
	lossChanged bool
}

// hollow returns a holder with no records, which it makes if need be.
func (x *Index) hollow(holder **segment) *segment {
	if *holder == nil {
		*holder = x.newHolder(format.Segment{})
		(*holder).hollow = true
	}
	return *holder
}

func (x *Index) anyUnknown() bool { return x.unknown != nil && x.unknown.lost > 0 }

// lose maps a run to a holder with no records.
func (x *Index) lose(run format.Run, seg *segment) {
	blockmap.Split(run.Start, run.End, func(from, to uint64) {
		e := hollowExtent(from, to, seg)
		x.change(e)
		x.markLost(e)
	})
}

func (x *Index) markLost(e blockmap.Extent) {
	if x.lost.Count(e.Start, e.End()) == uint64(e.Count) {
		return
	}
	x.lost.Set(e, x.found)
	x.holders[e.Holder].lost += uint64(e.Count)
	x.lostBlocks, x.lossChanged = x.lostBlocks+uint64(e.Count), true
}

func (x *Index) unmark(from, to uint64) {
	if x.lostBlocks > 0 {
		x.lost.Delete(from, to, x.found)
	}
}

func (x *Index) found(e blockmap.Extent) {
	x.holders[e.Holder].lost -= uint64(e.Count)
	x.lostBlocks, x.lossChanged = x.lostBlocks-uint64(e.Count), true
}

// Mark says whether the blocks of a run that are still mapped where it says are beyond decoding.
func (x *Index) Mark(run format.Mapping, lost bool) error {
	return x.eachLive(run, func(_ *segment, e blockmap.Extent) {
		if lost {
			x.markLost(e)
		} else {
			x.unmark(e.Start, e.End())
		}
	})
}

// SetHoles gives anew the holes that the shards report.
func (x *Index) SetHoles(holes []format.Hole) {
	x.holes = holes
	for _, seg := range x.segments {
		seg.holed = false
	}
	for _, h := range holes {
		if seg := x.segmentOf(h); seg != nil {
			seg.holed = true
		}
	}
}

// Holed reports whether any of some holes is in a segment that the volume or a snapshot keeps.
func (x *Index) Holed(holes []format.Hole) bool {
	return slices.ContainsFunc(holes, func(h format.Hole) bool { return x.segmentOf(h) != nil })
}

// segmentOf returns nil for a hole in bytes that the log no longer has.
func (x *Index) segmentOf(h format.Hole) *segment {
	if seg := x.find(h.Segment.Number); seg != nil && seg.ID == h.Segment && h.From < seg.Length {
		return seg
	}
	return nil
}

// SetWeighed changes that field of what Loss returns.
func (x *Index) SetWeighed(digests []uint32) {
	x.lossChanged = x.lossChanged || !slices.Equal(digests, x.weighed)
	x.weighed = digests
}

// LostBlocks returns how many blocks are known to be lost.
func (x *Index) LostBlocks() uint64 { return x.lostBlocks }

// DamagedBlocks returns how many of those were lost in this log, and not before they were copied to it.
func (x *Index) DamagedBlocks() uint64 {
	if x.gone == nil {
		return x.lostBlocks
	}
	return x.lostBlocks - x.gone.lost
}

// LossChanged reports whether a new root would name other lost blocks than the last.
func (x *Index) LossChanged() bool { return x.lossChanged }

// Loss names the lost blocks, by at most so many runs.
func (x *Index) Loss(mostRuns int) format.Loss {
	l := format.Loss{Blocks: x.lostBlocks, Weighed: x.weighed}
	for _, chunk := range x.lost.Chunks() {
		x.lost.Each(chunk, chunk+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			l.Runs = format.AppendRun(l.Runs, format.Run{Start: e.Start, End: e.End()})
		})
		if len(l.Runs) > mostRuns {
			l.Runs = l.Runs[:mostRuns]
			break
		}
	}
	return l
}

// Heal takes the blocks that a journal entry writes or discards off the lost ones. It is for a reader that
// applies the entry on top of the index.
func (x *Index) Heal(e format.Entry) {
	for _, op := range e.Ops {
		x.unmark(op.Start, op.Start+uint64(op.Count))
	}
}

// recall marks what a root lists as lost, in an index of its sealed segments.
func (x *Index) recall(l format.Loss, fetching With) {
	// Without a page, the rest is left to be found again.
	var err error
	for _, run := range l.Runs {
		blockmap.Split(run.Start, run.End, func(from, to uint64) {
			if err == nil {
				err = fetching(func(*Index) error { return x.each(from, to, func(_ *segment, e blockmap.Extent) { x.markLost(e) }) })
			}
		})
	}
	x.weighed = l.Weighed
	if x.lossChanged = x.lostBlocks != l.Blocks; x.lossChanged {
		// Whatever the root could not list has to be found again.
		x.weighed = nil
	}
}
