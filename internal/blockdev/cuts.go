package blockdev

import (
	"context"
	"sync"
	"time"
)

// cutPatience bounds one part's wait for the other, which the kernel sends straight after it.
const cutPatience = 2 * time.Second

// cuts joins the two parts of each sector that the kernel has cut, so that the sector is stored in one
// write and a crash cannot tear it.
type cuts struct {
	mu      sync.Mutex
	waiting map[int64]*cut // by the offset of the cut
}

// cut is a sector, of which one part or both have come.
type cut struct {
	at        int64
	frontCame bool // whether the part that came first is the one before the cut
	sector    []byte
	joined    chan struct{}
}

// offer returns the cut that part of a sector belongs to. The caller must withdraw it.
func (cs *cuts) offer(p []byte, off int64) *cut {
	skip := off % SectorBytes
	front, at := skip == 0, off
	if front {
		at += int64(len(p))
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	// A part from the middle of a sector completes nothing.
	reachesEdge := front || int(skip)+len(p) == SectorBytes
	other := cs.waiting[at]
	if reachesEdge && other != nil && other.frontCame != front {
		copy(other.sector[skip:], p)
		delete(cs.waiting, at)
		close(other.joined)
		return other
	}
	c := &cut{at: at, frontCame: front, sector: make([]byte, SectorBytes), joined: make(chan struct{})}
	copy(c.sector[skip:], p)
	if reachesEdge && other == nil {
		cs.waiting[at] = c
	}
	return c
}

// withdraw keeps a part from being joined to one of a later write.
func (cs *cuts) withdraw(c *cut) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.waiting[c.at] == c {
		delete(cs.waiting, c.at)
	}
}

// await reports whether both parts came in time.
func (c *cut) await(ctx context.Context) bool {
	select {
	case <-c.joined:
		return true
	case <-ctx.Done():
	case <-time.After(cutPatience):
	}
	return false
}
