// Package throttle holds a device's reads and writes back to its limits. It never makes its caller wait: it keeps a
// request that is not due, and hands it back later. The kernel bounds how many there can be.
//
// Flushes and discards are neither counted nor held.
package throttle

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

const (
	// burst is how much unused time is saved up. It makes up for late timers, and adds 1% to a run of 10 s.
	burst = 100 * time.Millisecond
	// leastGap is how far apart the parts of an operation may always come.
	leastGap = time.Millisecond
)

// meter spaces out units to a rate. A request goes once the earlier ones are paid for, so it may be of any size.
type meter struct {
	perSecond int64
	// paid is when all that has gone is paid for.
	paid time.Time
}

func (m *meter) duration(units int64) time.Duration {
	if m.perSecond <= 0 {
		return 0
	}
	return time.Duration(float64(units) * float64(time.Second) / float64(m.perSecond))
}

func (m *meter) charge(now time.Time, units int64) {
	m.paid = later(m.paid, now.Add(-burst)).Add(m.duration(units))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// batch is requests that go together, of which each starts where the last ends.
type batch struct {
	requests []ledger.Request
	// operations leaves out the requests that only continue one.
	operations, bytes int64
}

func (b *batch) end() int64 { return b.requests[0].Offset + b.bytes }

// Throttle is safe for concurrent use.
type Throttle struct {
	sectorBytes int64
	release     func([]ledger.Request)
	// limiting spares a device with no limits the lock.
	limiting atomic.Bool

	mu                sync.Mutex
	operations, bytes meter
	lifts             int
	seen              operations
	// Reads and writes wait apart and go by turns, so that neither stands still behind a backlog of the other.
	waiting [2][]batch
	turn    int
	timer   *time.Timer
}

// New returns one with no limits. It gives release the requests that it has held, once they are due.
func New(sectorBytes int64, release func([]ledger.Request)) *Throttle {
	return &Throttle{sectorBytes: sectorBytes, release: release}
}

// Limits returns what was last set.
func (t *Throttle) Limits() Limits {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Limits{t.operations.perSecond, t.bytes.perSecond}
}

// Set changes the limits, for the requests that are held too.
func (t *Throttle) Set(l Limits) {
	t.change(func() {
		now := time.Now()
		if l.IOPS != t.operations.perSecond {
			t.operations = meter{l.IOPS, now}
		}
		if l.BytesPerSecond != t.bytes.perSecond {
			t.bytes = meter{l.BytesPerSecond, now}
		}
	})
}

// Lift lets all requests pass, uncounted, until restore is called.
func (t *Throttle) Lift() (restore func()) {
	t.change(func() { t.lifts++ })
	return func() { t.change(func() { t.lifts-- }) }
}

// change makes an edit, and releases what is then due.
func (t *Throttle) change(edit func()) {
	t.mu.Lock()
	edit()
	t.limiting.Store(t.lifts == 0 && (t.operations.perSecond > 0 || t.bytes.perSecond > 0))
	due := t.takeDue(time.Now())
	t.mu.Unlock()
	if len(due) > 0 {
		t.release(due)
	}
}

// Holds reports whether a request has to wait. If not, the caller runs it.
func (t *Throttle) Holds(r *ledger.Request) bool {
	return t.limiting.Load() && (r.Kind == ledger.Read || r.Kind == ledger.Write) && t.hold(r)
}

func (t *Throttle) hold(r *ledger.Request) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.limiting.Load() {
		return false
	}
	now, b, queue := time.Now(), batch{operations: 1, bytes: r.Length}, &t.waiting[0]
	if r.Kind == ledger.Write {
		queue = &t.waiting[1]
	}
	if t.seen.continues(r, now, max(t.operations.duration(1)/4, leastGap)) {
		b.operations = 0
	}
	// The two parts of a sector that the kernel has cut wait for each other, and so must go together.
	cut := r.Offset%t.sectorBytes != 0
	if cut {
		if i := slices.IndexFunc(*queue, func(front batch) bool { return front.end() == r.Offset }); i >= 0 {
			front := &(*queue)[i]
			*front = batch{append(front.requests, *r), front.operations + b.operations, front.bytes + b.bytes}
			return true
		}
	}
	idle := len(t.waiting[0])+len(t.waiting[1]) == 0
	if cut || idle && !t.dueAt(&b).After(now) {
		t.charge(now, &b)
		return false
	}
	b.requests = []ledger.Request{*r}
	if *queue = append(*queue, b); idle {
		t.wakeIn(t.dueAt(&b).Sub(now))
	}
	return true
}

// dueAt has the rest of an operation go halfway to the next. If it was a transfer of its own after all, its
// successor then comes too late to be mistaken in the same way.
func (t *Throttle) dueAt(b *batch) time.Time {
	due := t.operations.paid
	if b.operations == 0 {
		due = due.Add(-t.operations.duration(1) / 2)
	}
	return later(due, t.bytes.paid)
}

func (t *Throttle) charge(now time.Time, b *batch) {
	t.operations.charge(now, b.operations)
	t.bytes.charge(now, b.bytes)
}

// takeDue returns the requests that may go, and sets the timer for the next.
func (t *Throttle) takeDue(now time.Time) (due []ledger.Request) {
	for len(t.waiting[0])+len(t.waiting[1]) > 0 {
		if len(t.waiting[t.turn]) == 0 {
			t.turn = 1 - t.turn
		}
		queue := &t.waiting[t.turn]
		b := &(*queue)[0]
		if t.limiting.Load() {
			if at := t.dueAt(b); at.After(now) {
				t.wakeIn(at.Sub(now))
				break
			}
			t.charge(now, b)
		}
		due = append(due, b.requests...)
		*queue, t.turn = slices.Delete(*queue, 0, 1), 1-t.turn
	}
	return due
}

func (t *Throttle) wakeIn(wait time.Duration) {
	if t.timer == nil {
		t.timer = time.AfterFunc(wait, func() { t.change(func() {}) })
	} else {
		t.timer.Reset(wait)
	}
}
