package logread

import (
	"sync"
	"sync/atomic"
)

// waiter is where the fetches of one read arrive.
type waiter struct {
	// abandoned is set once the read has ended.
	abandoned atomic.Bool
	wake      chan struct{}

	mu      sync.Mutex
	arrived []*fetch
	// expected counts the fetches that are still to come, and failed is set once one has brought nothing or is late.
	expected int
	failed   bool
	// resume, unless nil, goes on with a read that no goroutine attends. It is called once, and told
	// whether everything has been fetched.
	resume func(fetched bool)
}

func (w *waiter) expect(fetches int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.expected += fetches
}

// unattend leaves a read to whoever delivers its last fetch, or one that has failed.
func (w *waiter) unattend(resume func(fetched bool)) {
	w.change(func() { w.resume = resume })
}

func (w *waiter) deliver(f *fetch) {
	w.change(func() {
		w.arrived, w.expected, w.failed = append(w.arrived, f), w.expected-1, w.failed || f.outcome != fetched
	})
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// noteLate gives an unattended read a goroutine, unless it has ended.
func (w *waiter) noteLate() {
	w.change(func() { w.failed = true })
}

// change calls edit with mu held, and resumes an unattended read if that is then due.
func (w *waiter) change(edit func()) {
	w.mu.Lock()
	edit()
	var resume func(bool)
	fetched := !w.failed
	if w.expected == 0 || w.failed {
		resume, w.resume = w.resume, nil
	}
	w.mu.Unlock()
	if resume != nil {
		resume(fetched)
	}
}

func (w *waiter) collect() (arrived []*fetch) {
	w.mu.Lock()
	defer w.mu.Unlock()
	arrived, w.arrived = w.arrived, nil
	return arrived
}
