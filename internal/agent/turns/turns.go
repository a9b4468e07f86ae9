// Package turns shares a disk among volumes. It stands between the agent's store and the filesystem, so the calls of
// engines, repairs and scrubs all pass through it, each counted to the volume whose directory it is in.
//
// A disk serves its queue more or less in order, so a small call waits for all the large ones that are in it. This
// package keeps those out of the disk's queue and in one of its own, where it chooses the order:
//
//   - A small call never waits, nor does any call of a light volume, nor of a volume that is alone.
//   - Other calls take turns, and the volume that has lately had least goes first.
//   - There are as many turns as the disk serves without queueing them (see [gauge]). None stays free while a call waits.
//   - No call waits for longer than patience, and one that hangs loses its turn after lapse.
package turns

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

// cost is a call's weight, in bytes.
type cost int64

const (
	// requestCost is what each request to the disk weighs, beside its bytes.
	requestCost cost = 16 << 10
	// smallCost is the most that a small call weighs: a read of two blocks and their checksums, or a write of 80 KiB.
	smallCost cost = 96 << 10

	// usageHalfLife is how fast a volume's past is forgotten.
	usageHalfLife = 250 * time.Millisecond
	// A volume is light while it has had less than one part in lightParts of what the heaviest has.
	lightParts = 4
	// activeFor is how long a volume counts as active after a call.
	activeFor = time.Second
	// forgetAfter is when an idle volume's usage has decayed to nothing.
	forgetAfter = time.Minute

	// slicedDepth is the most turns of a disk that counts as saturated.
	slicedDepth = 2
	// lapse is how long a call keeps its turn with no progress. An engine lets an agent be that far behind the others.
	lapse = 20 * time.Millisecond
	// patience is how long a call waits at most. A record's two calls stay well within what an engine bears.
	patience = 100 * time.Millisecond
)

// usage is a sum of costs that decays.
type usage struct {
	sum float64
	at  time.Time
}

func (u usage) now(now time.Time) float64 {
	return u.sum * math.Exp2(-float64(now.Sub(u.at))/float64(usageHalfLife))
}

// volume is the name of a directory at the top of the disk.
type volume string

// turn is a call that is not small.
type turn struct {
	volume volume
	cost   cost
	// since is when it began to wait, and then when it began or last made progress.
	since time.Time
	// sliced is set if the call is to reach the disk in slices, so that small ones can get in between.
	sliced bool
	// begun is closed when a call that waits may begin.
	begun chan struct{}
}

// scheduler orders the calls of one disk. It is safe for concurrent use, and has no goroutine.
type scheduler struct {
	mu    sync.Mutex
	gauge gauge
	// usages counts only the calls that are not small, and heaviest is the greatest of them.
	usages   map[volume]usage
	heaviest usage
	swept    time.Time
	// last made the last call, at lastAt. otherAt is when any other volume last made one.
	last            volume
	lastAt, otherAt time.Time
	// Both are oldest first. Each caller has one call at most, so the agent's streams and workers bound them.
	running, waiting []*turn
}

func newScheduler() *scheduler { return &scheduler{usages: map[volume]usage{}, gauge: newGauge()} }

// begin returns when a call may go to the disk. Unless the turn is nil, the caller must end it.
func (s *scheduler) begin(v volume, c cost) *turn {
	s.mu.Lock()
	now := time.Now()
	s.note(v, now)
	if c <= smallCost {
		s.mu.Unlock()
		return nil
	}
	t := &turn{volume: v, cost: c, since: now}
	if s.dispatch(now); s.alone(now) || s.light(v, now) || s.hasRoom(now) {
		s.start(t, now)
		s.mu.Unlock()
		return t
	}
	t.begun = make(chan struct{})
	s.waiting = append(s.waiting, t)
	s.mu.Unlock()
	s.await(t)
	return t
}

// await looks again whenever a turn may have lapsed, since a call that hangs tells nobody.
func (s *scheduler) await(t *turn) {
	ticker := time.NewTicker(lapse)
	defer ticker.Stop()
	for {
		select {
		case <-t.begun:
			return
		case <-ticker.C:
			s.mu.Lock()
			s.dispatch(time.Now())
			s.mu.Unlock()
		}
	}
}

// note records that a volume is active.
func (s *scheduler) note(v volume, now time.Time) {
	if v != s.last {
		s.last, s.otherAt = v, s.lastAt
	}
	s.lastAt = now
}

// alone reports whether only one volume is active.
func (s *scheduler) alone(now time.Time) bool { return now.Sub(s.otherAt) >= activeFor }

func (s *scheduler) light(v volume, now time.Time) bool {
	return lightParts*s.usages[v].now(now) < s.heaviest.now(now)
}

// holding counts the calls whose turn has not lapsed.
func (s *scheduler) holding(now time.Time) (count int) {
	for _, t := range s.running {
		if now.Sub(t.since) < lapse {
			count++
		}
	}
	return count
}

func (s *scheduler) hasRoom(now time.Time) bool { return s.holding(now) < s.gauge.depth }

// dispatch starts the calls that have waited for long enough, and as many others as there is room for.
func (s *scheduler) dispatch(now time.Time) {
	for len(s.waiting) > 0 {
		next := 0
		if now.Sub(s.waiting[0].since) < patience {
			if !s.hasRoom(now) {
				return
			}
			next = s.neediest(now)
		}
		t := s.waiting[next]
		s.waiting = slices.Delete(s.waiting, next, next+1)
		s.start(t, now)
		close(t.begun)
	}
}

// neediest returns the oldest waiting call of the volume that has had least.
func (s *scheduler) neediest(now time.Time) (index int) {
	least := math.Inf(1)
	for i, t := range s.waiting {
		if used := s.usages[t.volume].now(now); used < least {
			index, least = i, used
		}
	}
	return index
}

func (s *scheduler) start(t *turn, now time.Time) {
	t.since, t.sliced = now, s.gauge.depth <= slicedDepth && !s.alone(now)
	s.running = append(s.running, t)
	used := usage{s.usages[t.volume].now(now) + float64(t.cost), now}
	if s.usages[t.volume] = used; used.sum > s.heaviest.now(now) {
		s.heaviest = used
	}
	if now.Sub(s.swept) > forgetAfter {
		s.swept = now
		maps.DeleteFunc(s.usages, func(_ volume, u usage) bool { return now.Sub(u.at) > forgetAfter })
	}
}

// timed takes in how long the disk took over a call, or a slice, whose turn has not ended.
func (s *scheduler) timed(t *turn, sh shape, began time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	t.since = now
	s.gauge.timed(now, sh, now.Sub(began), s.holding(now))
}

func (s *scheduler) end(t *turn) {
	if t == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.running, t)
	s.running = slices.Delete(s.running, i, i+1)
	s.dispatch(time.Now())
}
