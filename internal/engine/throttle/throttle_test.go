package throttle

import (
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

const (
	kib, mib     = 1 << 10, 1 << 20
	requestBytes = 512 * kib
)

// device cuts transfers as the kernel does, and has a backend that takes no time.
type device struct {
	*Throttle
	mu   sync.Mutex
	done map[uint64]func()
	last uint64
}

func newDevice(l Limits) *device {
	d := &device{done: map[uint64]func(){}}
	d.Throttle = New(4096, func(due []ledger.Request) {
		d.mu.Lock()
		defer d.mu.Unlock()
		for _, r := range due {
			d.done[r.ID]()
			delete(d.done, r.ID)
		}
	})
	d.Set(l)
	return d
}

// send calls done when the request has been let through.
func (d *device) send(kind ledger.Kind, offset, length int64, done func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.last++; d.Holds(&ledger.Request{ID: d.last, Kind: kind, Offset: offset, Length: length}) {
		d.done[d.last] = done
	} else {
		done()
	}
}

func (d *device) held() int {
	synctest.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.done)
}

// job is one of fio's. Its memory starts so many bytes into a page.
type job struct {
	kinds       []ledger.Kind
	bytes, skew int64
	depth       int
	random      bool
}

// run returns the transfers a second of a run of 10 s, by the bubble's clock.
func (d *device) run(j job) float64 {
	finished, began, sent := make(chan struct{}, j.depth), time.Now(), int64(0)
	submit := func() {
		at, parts := sent*j.bytes, new(sync.WaitGroup)
		if j.random {
			at *= 3
		}
		for left, room := j.bytes, requestBytes-j.skew; left > 0; room = requestBytes {
			n := min(left, room)
			parts.Add(1)
			d.send(j.kinds[sent%int64(len(j.kinds))], at, n, parts.Done)
			at, left = at+n, left-n
		}
		sent++
		go func() {
			parts.Wait()
			finished <- struct{}{}
		}()
	}
	for range j.depth {
		submit()
	}
	for underWay := j.depth; underWay > 0; {
		if <-finished; time.Since(began) < 10*time.Second {
			submit()
		} else {
			underWay--
		}
	}
	return float64(sent) / time.Since(began).Seconds()
}

func TestWhatACallerSeesIsTheLimit(t *testing.T) {
	reads, writes, mix := []ledger.Kind{ledger.Read}, []ledger.Kind{ledger.Write}, []ledger.Kind{ledger.Read, ledger.Read, ledger.Write}
	for _, tt := range []struct {
		limits Limits
		job    job
		want   float64
	}{
		{Limits{IOPS: 500}, job{kinds: reads, bytes: 4 * kib, random: true}, 500},
		{Limits{IOPS: 500}, job{kinds: mix, bytes: 4 * kib}, 500},
		{Limits{IOPS: MinIOPS}, job{kinds: writes, bytes: 4 * kib}, MinIOPS},
		{Limits{IOPS: 100}, job{kinds: writes, bytes: mib}, 100},
		{Limits{IOPS: 100}, job{kinds: writes, bytes: mib, skew: 512}, 100},
		{Limits{IOPS: 100}, job{kinds: mix, bytes: 768 * kib, random: true}, 100},
		{Limits{IOPS: 100}, job{kinds: reads, bytes: 512 * kib}, 100},
		{Limits{IOPS: 100}, job{kinds: reads, bytes: 4 * mib}, 25},
		{Limits{BytesPerSecond: 20 * mib}, job{kinds: mix, bytes: mib}, 20},
		{Limits{BytesPerSecond: MinBytesPerSecond}, job{kinds: writes, bytes: 4 * kib}, 256},
		{Limits{BytesPerSecond: MinBytesPerSecond}, job{kinds: reads, bytes: 4 * mib}, 0.25},
		{Limits{IOPS: 100, BytesPerSecond: 10 * mib}, job{kinds: mix, bytes: 4 * kib}, 100},
		{Limits{IOPS: 100, BytesPerSecond: 10 * mib}, job{kinds: mix, bytes: mib}, 10},
	} {
		for _, tt.job.depth = range []int{1, 32} {
			synctest.Test(t, func(t *testing.T) {
				d := newDevice(tt.limits)
				time.Sleep(time.Hour) // Idling earns next to nothing.
				if got := d.run(tt.job); math.Abs(got/tt.want-1) > 0.06 {
					t.Errorf("%+v under %+v made %.2f transfers a second, want %v", tt.job, tt.limits, got, tt.want)
				}
			})
		}
	}
}

func (d *device) backUp(kind ledger.Kind, requests int) {
	for i := range int64(requests) {
		d.send(kind, i*8*kib, 4*kib, func() {})
	}
}

func TestChangesApplyToWhatIsHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDevice(Limits{})
		step := func(what string, wait time.Duration, want int) {
			t.Helper()
			if time.Sleep(wait); d.held() != want {
				t.Fatalf("%s: %d are held, want %d", what, d.held(), want)
			}
		}
		d.backUp(ledger.Write, 500)
		step("with no limit", 0, 0)
		d.Set(Limits{IOPS: 100})
		d.backUp(ledger.Write, 501)
		step("a second at 100", time.Second, 400)
		d.Set(Limits{IOPS: 10})
		step("a second at 10", time.Second, 389)
		d.Set(Limits{IOPS: 10})
		step("the same again", 0, 389)
		restore, restoreOther := d.Lift(), d.Lift()
		step("lifted", 0, 0)
		restore()
		d.backUp(ledger.Write, 50)
		step("still lifted", 0, 0)
		restoreOther()
		d.backUp(ledger.Write, 50)
		step("restored", 0, 50)
		d.Set(Limits{})
		step("with no limit again", 0, 0)
	})
}

func TestABacklogOfWritesStopsNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDevice(Limits{IOPS: 10})
		defer d.Set(Limits{})
		d.backUp(ledger.Write, 201)
		for _, kind := range []ledger.Kind{ledger.Flush, ledger.Discard, ledger.Other} {
			if d.Holds(&ledger.Request{Kind: kind, Length: 1 << 30}) {
				t.Errorf("a request of kind %d is held", kind)
			}
		}
		read := make(chan struct{})
		d.send(ledger.Read, 0, 4*kib, func() { close(read) })
		if <-read; d.held() < 199 {
			t.Errorf("a read waited for %d writes", 200-d.held())
		}
	})
}

func TestThePartsOfACutSectorGoTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDevice(Limits{BytesPerSecond: MinBytesPerSecond})
		for _, want := range []int{0, 3} { // The first finds no debt.
			for _, part := range [][2]int64{{0, requestBytes - 512}, {requestBytes - 512, requestBytes}, {mib - 512, 512}} {
				d.send(ledger.Write, part[0], part[1], func() {})
			}
			if d.held() != want {
				t.Fatalf("%d parts are held, want %d", d.held(), want)
			}
		}
		for ; d.held() > 0; time.Sleep(time.Millisecond) {
			if d.held() != 3 {
				t.Fatalf("%d of 3 parts were left behind", d.held())
			}
		}
	})
}
