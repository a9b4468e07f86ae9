package recode

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// These run on a simulated clock.

// longestWait runs 32 writers of single blocks while a change does something, and returns the longest that one waited.
func longestWait(t *testing.T, change func(*gate)) (longest time.Duration) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		g := &gate{life: context.Background()}
		ctx, stop := context.WithCancel(t.Context())
		var mu sync.Mutex
		var writers sync.WaitGroup
		for range 32 {
			writers.Go(func() {
				for op := writeOf(0, format.BlockBytes); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
					began := time.Now()
					if g.enter(ctx, op) == nil {
						g.leave(op)
					}
					mu.Lock()
					longest = max(longest, time.Since(began))
					mu.Unlock()
				}
			})
		}
		change(g)
		stop()
		writers.Wait()
	})
	return longest
}

// crawl has writes slowed by a copy that advances, and earns them nothing.
func crawl(g *gate, d time.Duration) {
	g.slow(true)
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		g.earn(0, 1<<20)
	}
}

func TestNoWriteWaitsBeyondTheHoldLimit(t *testing.T) {
	limit := Tuning{}.resolve().HoldLimit
	for name, change := range map[string]func(*gate){
		"slowed": func(g *gate) { crawl(g, 5*time.Second) },
		"slowed, and then held by a copy that does not stop": func(g *gate) {
			crawl(g, 250*time.Millisecond)
			broken := make(chan struct{})
			g.hold(limit, func() { close(broken) })
			time.Sleep(5 * time.Second)
			if <-broken; g.keepHold() {
				t.Error("a hold that was broken could be kept")
			}
		},
		"held again and again": func(g *gate) {
			for range 10 {
				g.hold(limit, func() {})
				time.Sleep(limit / 2)
			}
		},
	} {
		if got := longestWait(t, change); got == 0 || got > limit || limit > 2*time.Second/3 {
			t.Errorf("%s: a write waited %v", name, got)
		}
	}
}

func TestAHoldThatIsKeptLetsNothingThrough(t *testing.T) {
	if got := longestWait(t, func(g *gate) {
		g.hold(time.Second, func() { t.Error("it was broken") })
		time.Sleep(time.Second / 2)
		g.keepHold()
		time.Sleep(5 * time.Second)
		g.release()
	}); got < 5*time.Second {
		t.Errorf("no write waited for more than %v", got)
	}
}

func TestWritesAreHeldOnlyForWhatTheLastPassCouldHaveCopiedInTime(t *testing.T) {
	tuning := Tuning{}.resolve()
	for name, c := range map[string]struct {
		copied int64
		took   time.Duration
		want   int64
	}{
		"a quick log":      {64 << 20, 200 * time.Millisecond, 4 << 20},
		"scattered blocks": {1 << 20, 200 * time.Millisecond, 2 << 20},
		"a slow sync":      {64 << 20, 2 * time.Second, 0},
	} {
		if got := tuning.holdable(c.copied, c.took); got != c.want {
			t.Errorf("%s: got %d bytes, want %d", name, got, c.want)
		}
	}
}
