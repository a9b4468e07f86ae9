// Package ledger keeps, in memory that outlives an engine, every request that the engine has taken and not answered,
// and every change that it has answered and not made durable. A successor finishes the first and replays the second.
// The package makes no system call, and starts no goroutine.
//
// Four rules make that safe, wherever an engine dies:
//
//  1. A request is in the region before the kernel counts it as taken, and until it has been answered.
//  2. A change is numbered after the volume has it, and before it is answered. Changes that overlap run one at a
//     time, so the numbers give the order in which the volume took them.
//  3. A numbered change stays until the header's durable number has reached it. That number passes all that a flush
//     covers before the flush is answered, so a replay never puts older bytes over flushed ones.
//  4. No read, change or flush starts before the replay is complete.
//
// An engine calls [Sweep] and [Open], then [Ledger.Replay] once it has a volume. One goroutine calls [Ledger.Room] and
// [Ledger.Take] for each request. Every request that a method gives out as ready must be run, and then given to
// [Ledger.Finish].
package ledger

import (
	"slices"
	"sync"
)

// Ledger is one engine's view of a region. Only one may be in use at a time. It is safe for concurrent use.
type Ledger struct {
	region region

	// These belong to the goroutine that takes requests. next is the slot that Room gave out, if reserved is set.
	next     Slot
	reserved bool
	// unsettledPages weighs the changes since that goroutine last called Settle.
	unsettledPages int

	// replaying is held throughout a replay.
	replaying sync.Mutex
	caughtUp  chan struct{}

	mu      sync.Mutex
	entries []entry
	free    []Slot
	area    area
	// changing has the changes that are not numbered, and held the requests that await the replay. Both are oldest first.
	changing, held []Slot
	// unreplayed has a predecessor's numbered changes, in order.
	unreplayed []Slot
	// serving is set once requests no longer wait for the replay.
	serving bool
	// owed counts the requests that a predecessor left unanswered, and one for the replay.
	owed int
	durability
}

// entry is what an engine knows of a slot that is in use.
type entry struct {
	from, to int64
	// number is a change's own. For a flush, it is the last that the flush covers.
	number uint64
	// blockers counts the older changes in changing that overlap it.
	blockers            int32
	kind                Kind
	answered, inherited bool
}

func (e *entry) overlaps(other *entry) bool { return e.from < other.to && other.from < e.to }

// Room returns where the kernel is to put the next request. It reports false while the region is full, which lasts
// until requests finish or changes become durable.
func (l *Ledger) Room() (head, rest []byte, ok bool) {
	if l.unsettledPages*pageBytes >= l.region.GranuleBytes {
		l.unsettledPages = 0
		l.Settle()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := len(l.free) - 1; !l.reserved && last >= 0 {
		l.next, l.free, l.reserved = l.free[last], l.free[:last], true
	}
	if !l.reserved || !l.area.widen(&l.region) {
		return nil, nil, false
	}
	r, at := &l.region, slotAt(l.next)
	r.store32(at, 0) // A read that failed may have left a head.
	r.store64(at+atNumber, 0)
	r.store32(at+atPage, uint32(l.area.cursor/pageBytes))
	return r.bytes[at:][:HeadBytes], r.bytes[r.granuleAt(0)+l.area.cursor:][:r.GranuleBytes], true
}

// Take returns the request that has been put in the last Room. One that is not ready has to wait for the replay or
// for a change that it overlaps, and another method will give it out.
func (l *Ledger) Take() (r Request, ready bool) {
	r, l.reserved = l.region.request(l.next), false
	if r.Kind.changes() {
		l.unsettledPages += max(len(r.Rest)/pageBytes, 1)
	} else if l.region.load32(slotAt(r.Slot)+atOpcode) == opInit {
		saved := l.region.bytes[atInit:headerBytes]
		l.region.store32(atInitBytes, uint32(copy(saved, slices.Concat(r.Head, r.Rest))))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.enter(r)
	l.area.cursor += roundUp(len(r.Rest), pageBytes)
	return r, l.admit(r.Slot)
}

func (l *Ledger) enter(r Request) {
	l.entries[r.Slot] = entry{from: r.Offset, to: r.Offset + r.Length, kind: r.Kind}
	l.area.count(&l.region, r.Slot, 1)
}

// admit reports whether a request may start now, and queues it otherwise.
func (l *Ledger) admit(s Slot) bool {
	switch e := &l.entries[s]; {
	case e.kind != Other && !l.serving:
		l.held = append(l.held, s)
		return false
	case e.kind == Flush:
		e.number = l.last
	case e.kind.changes():
		for _, older := range l.changing {
			if e.overlaps(&l.entries[older]) {
				e.blockers++
			}
		}
		l.changing = append(l.changing, s)
		return e.blockers == 0
	}
	return true
}

// Finish records whether a request has succeeded, and calls answer at the moment when the kernel may be told.
// It returns the changes that were waiting for this one, and are now ready.
func (l *Ledger) Finish(s Slot, succeeded bool, answer func()) (ready []Request) {
	e := &l.entries[s]
	numbered := succeeded && e.kind.changes()
	if numbered {
		l.mu.Lock()
		l.number(s)
		ready = l.unblock(s)
		l.mu.Unlock()
	} else if succeeded && e.kind == Flush {
		l.mu.Lock()
		l.advance(e.number)
		l.mu.Unlock()
	}

	answer()

	l.mu.Lock()
	defer l.mu.Unlock()
	if e.inherited {
		l.pay()
	}
	if e.answered = true; !numbered || e.number <= l.durable {
		l.release(s)
	}
	// Up to here a successor would run a failed change again, so no later one could be let past it.
	if !numbered && e.kind.changes() {
		ready = l.unblock(s)
	}
	return ready
}

// unblock ends a change's turn, and returns those whose turn has come.
func (l *Ledger) unblock(s Slot) (ready []Request) {
	i := slices.Index(l.changing, s)
	for _, newer := range l.changing[i+1:] {
		if e := &l.entries[newer]; e.overlaps(&l.entries[s]) {
			if e.blockers--; e.blockers == 0 {
				ready = append(ready, l.region.request(newer))
			}
		}
	}
	l.changing = slices.Delete(l.changing, i, i+1)
	return ready
}

func (l *Ledger) release(s Slot) {
	l.area.count(&l.region, s, -1)
	l.region.store32(slotAt(s), 0)
	l.free = append(l.free, s)
}

// Init returns the request with which the kernel opened the connection, or nothing if that is still to come.
func (l *Ledger) Init() []byte { return l.region.bytes[atInit:][:l.region.load32(atInitBytes)] }

// Size returns the device's length in bytes, as it was last set.
func (l *Ledger) Size() int64 { return int64(l.region.load64(atSize)) }

// SetSize must be called before the kernel is told of a length.
func (l *Ledger) SetSize(bytes int64) { l.region.store64(atSize, uint64(bytes)) }
