package sim

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// world is one run. The simulator's code holds mu, except while it sleeps or calls the product.
type world struct {
	mu    sync.Mutex
	seed  uint64
	start time.Time
	// random belongs to the goroutine that directs the run.
	random *rand.Rand
	life   context.Context
	tasks  sync.WaitGroup

	// volume is the log that the manager takes to be in use, and logs has all that it has ever planned.
	volume  agent.Volume
	logs    []*log
	tuning  volume.Tuning
	nodes   []*node
	engines []*engine
	manager *manager
	network network
	history history
	phases  phases
	traffic traffic
	// pages has every record of pages that was ever sent. It is nil unless the block map is made to page.
	pages map[pageRecord]bool
	moves moves
	// snapshots holds those that must exist. Users take some only if withSnapshots is set.
	snapshots     []*snapshot
	withSnapshots bool
	secrets       secrets
	// readers counts those at work beside the engine.
	readers int
	// Engines that start get a holder if withHolders is set. The code changes only if withChanges is.
	withHolders, withChanges bool
	// withDisks is set if machines may have several disks.
	withDisks bool
	// idleUsers leaves all I/O to the script.
	idleUsers    bool
	changeTuning recode.Tuning
	// trap, unless nil, awaits a step.
	trap *trap
	// faults holds those that the run draws from, each as often as its weight.
	faults []fault
	// detached is set once engines are no longer restarted.
	detached bool
	// calm is when the last fault ends.
	calm time.Time

	output output
	result result
}

// output says what a run prints. The zero value prints nothing.
type output struct {
	io.Writer
	everyEvent bool
}

type result struct {
	err error
	// trace is a digest of every event and its time.
	trace  uint64
	counts counts
	struck struck
	// switches counts the changes of code that an engine saw through.
	switches int
	// moves counts those that copied first, and ended with the volume whole.
	moves int
	disks diskCounts
	// ruined is set if the run lost blocks on purpose.
	ruined bool
	pages  pageCounts
}

func (w *world) code() msrcode.Params { return w.volume.Code }

// fail keeps the run's first failure.
func (w *world) fail(format string, args ...any) {
	if w.result.err == nil {
		w.result.err = fmt.Errorf("at %v: %w", time.Since(w.start), fmt.Errorf(format, args...))
		w.logf("FAILED %v", w.result.err)
	}
}

func (w *world) failed() bool { return w.result.err != nil }

func (w *world) logf(format string, args ...any) {
	if w.output.Writer != nil && w.life.Err() == nil {
		fmt.Fprintf(w.output, "%013.9f %s\n", time.Since(w.start).Seconds(), fmt.Sprintf(format, args...))
	}
}

// logger returns the log of a process of the product, which falls silent when that dies.
func (w *world) logger(p *process) *slog.Logger {
	if w.output.Writer == nil {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(slog.NewTextHandler(processLog{w, p}, &slog.HandlerOptions{
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey || a.Key == slog.LevelKey || a.Key == "volume" {
				return slog.Attr{}
			}
			return a
		},
	}))
}

type processLog struct {
	world   *world
	process *process
}

func (l processLog) Write(line []byte) (int, error) {
	if !l.process.dead() {
		l.world.logf("  %s: %s", l.process.name, line[:len(line)-1])
	}
	return len(line), nil
}

// outside lets go of mu while do runs.
func (w *world) outside(do func()) {
	w.mu.Unlock()
	defer w.mu.Lock()
	do()
}

func (w *world) sleep(d time.Duration) { w.outside(func() { time.Sleep(d) }) }

// spawn runs do in a goroutine that holds mu.
func (w *world) spawn(do func()) {
	w.tasks.Go(func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		do()
	})
}

// after runs do later, unless the run has ended.
func (w *world) after(d time.Duration, do func()) {
	w.spawn(func() {
		if w.sleep(d); w.life.Err() == nil {
			do()
		}
	})
}

// await polls until a condition holds, and fails the run if that takes too long.
func (w *world) await(what string, holds func() bool) bool {
	deadline := time.Now().Add(patience)
	for pause := 10*time.Millisecond + 1; !w.failed() && !holds(); pause = min(2*pause, 2*time.Second+1) {
		if time.Now().After(deadline) {
			w.fail("it never came about that %s\n%s", what, w.describe())
		}
		w.sleep(pause)
	}
	return !w.failed()
}

// patience is how long the product may take over anything once no fault is left.
const patience = 4 * time.Minute

// dice is a source of numbers that belongs to one event.
type dice uint64

// event adds an event to the trace, and returns its dice. The trace is a sum, so that the order of
// events within one instant does not count.
func (w *world) event(who, what, object string, detail uint64) *dice {
	d := dice(w.seed)
	for _, word := range [...]uint64{uint64(time.Since(w.start)), hashText(who), hashText(what), hashText(object), detail} {
		d = dice(d.next() ^ word)
	}
	if w.life.Err() == nil {
		w.result.trace += d.next()
	}
	if w.output.everyEvent {
		w.logf("    %s %s %s %d", who, what, object, detail)
	}
	return &d
}

func hashText(s string) (h uint64) {
	for i := range len(s) {
		h = h*131 + uint64(s[i])
	}
	return h
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// hashMessage tells messages apart by their length and their start.
func hashMessage(b []byte) uint64 {
	return uint64(len(b))<<32 | uint64(crc32.Checksum(b[:min(len(b), 256)], castagnoli))
}

// next is SplitMix64.
func (d *dice) next() uint64 {
	*d += 0x9e3779b97f4a7c15
	x := uint64(*d)
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func (d *dice) below(n int) int  { return int(d.next() % uint64(n)) }
func (d *dice) oneIn(n int) bool { return d.below(n) == 0 }

// between returns a duration that is about as likely to fall in each doubling from least to most.
func (d *dice) between(least, most time.Duration) time.Duration {
	doublings := 1
	for least<<(doublings+1) <= most {
		doublings++
	}
	base := least << d.below(doublings)
	return base + time.Duration(d.next()%uint64(base))
}

func (w *world) between(least, most time.Duration) time.Duration {
	d := dice(w.random.Uint64())
	return d.between(least, most)
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func pick[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }

func active(until time.Time) bool { return time.Now().Before(until) }

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// until returns the end of a fault that starts now.
func (w *world) until(d time.Duration) time.Time {
	end := time.Now().Add(d)
	w.calm = later(w.calm, end)
	return end
}

func (w *world) allShards() format.ShardSet { return 1<<w.volume.Shards() - 1 }

// call calls the product, with a deadline.
func (w *world) call(timeout time.Duration, do func(context.Context) error) (err error) {
	ctx, cancel := context.WithTimeout(w.life, timeout)
	defer cancel()
	w.outside(func() { err = do(ctx) })
	return err
}
