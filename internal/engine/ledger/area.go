package ledger

// restingTrims is how many calls of Trim a granule must have been unused for, before it gives its memory back.
const restingTrims = 3

// area hands out a region's data area. None of its state is in the region: a successor rebuilds it from the slots.
//
// Nobody knows how long the next request is, so there must be room for the longest in one piece. Requests are packed
// from the cursor on, and the window up to limit has no live data.
type area struct {
	cursor, limit int
	granules      []granule
}

type granule struct {
	// users counts the requests that have bytes in it.
	users int32
	// mapped is whether this process has touched its pages, and empty whether it is known to have none.
	mapped, empty bool
	// rested counts the calls of Trim since it was last in the window.
	rested uint8
}

// widen makes the window hold the longest request, if it can. It keeps to the lowest granules, which are resident.
func (a *area) widen(r *region) bool {
	if a.limit-a.cursor >= r.GranuleBytes {
		return true
	}
	next := a.limit / r.GranuleBytes
	for g := range a.granules {
		switch {
		case a.granules[g].users > 0:
			continue
		case g == next:
			a.admit(r, g)
		case g+1 < len(a.granules) && a.granules[g+1].users == 0:
			a.cursor = g * r.GranuleBytes
			a.admit(r, g)
			a.admit(r, g+1)
		default:
			continue
		}
		return true
	}
	return false
}

// admit makes a free granule the end of the window.
func (a *area) admit(r *region, g int) {
	if !a.granules[g].mapped {
		r.touch(r.granuleAt(g), r.granuleAt(g+1))
	}
	a.granules[g], a.limit = granule{mapped: true}, (g+1)*r.GranuleBytes
}

// count adds to the users of the granules of a slot's request.
func (a *area) count(r *region, s Slot, change int32) {
	if start, length := r.extent(s); length > 0 {
		for g := start / r.GranuleBytes; g*r.GranuleBytes < start+length; g++ {
			a.granules[g].users += change
		}
	}
}

// Trim calls punch for each range of the region that a burst has left unused, so that its memory can be given back.
// It is meant to be called about once a second.
func (l *Ledger) Trim(punch func(offset, length int)) {
	for g := l.region.ResidentGranules; g < l.region.Granules; g++ {
		l.mu.Lock()
		switch granule, start := &l.area.granules[g], g*l.region.GranuleBytes; {
		case granule.empty, granule.users > 0, start < l.area.limit && l.area.cursor < start+l.region.GranuleBytes:
		case granule.rested < restingTrims:
			granule.rested++
		default:
			granule.mapped, granule.empty = false, true
			punch(l.region.granuleAt(g), l.region.GranuleBytes)
		}
		l.mu.Unlock()
	}
}
