//go:build linux

package msrcode

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/klauspost/reedsolomon"
	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

var benchShapes = []Params{
	{K: 4, R: 2, Construction: AccessOptimal, ParityRepair: Optimal},
	{K: 6, R: 3, Construction: AccessOptimal, ParityRepair: Optimal},
	{K: 8, R: 3, Construction: Long, ParityRepair: Optimal},
	{K: 12, R: 3, Construction: Long, ParityRepair: Optimal},
}

// operation is a row of the table. Where it has several cases, the worst counts.
type operation struct {
	name  string
	least []float64 // by benchShapes, with large shards
	cases func(*rig) []contest
}

var operations = []operation{
	{"encode", []float64{1, 0.8, 0.8, 0.7}, (*rig).encode},
	{"rebuild data", []float64{1, 1, 1, 1}, func(r *rig) []contest { return r.rebuild(0, r.K) }},
	{"rebuild parity", []float64{1, 1, 1, 1}, func(r *rig) []contest { return r.rebuild(r.K, r.K+r.R) }},
	{"decode r data", []float64{0.5, 0.4, 0.4, 0.3}, (*rig).decode},
	{"memory copy", nil, (*rig).copy},
}

// workload gives the length of a sub-chunk. Both codecs get the same shards.
type workload struct {
	name  string
	held  bool // to the least ratios
	width func(k, subChunks int) int
}

var workloads = []workload{
	// As in a full record, sub-chunks are whole pages.
	{"1MiB-shards", true, func(_, l int) int { return int(math.Round(256/float64(l))) * 4096 }},
	{"64KiB-records", false, func(k, l int) int { return (64<<10-1)/(k*l) + 1 }},
	{"4KiB-records", false, func(k, l int) int { return (4<<10-1)/(k*l) + 1 }},
}

// BenchmarkRatios prints our speed as a multiple of klauspost/reedsolomon's, on
// one thread and with the same instruction sets, and marks those that miss
// their goal. Run it with -benchtime 1x.
func BenchmarkRatios(b *testing.B) {
	for _, k := range kernel.Supported() {
		if k.String() == "portable" && len(kernel.Supported()) > 1 {
			continue
		}
		for _, w := range workloads {
			b.Run(k.String()+"/"+w.name, func(b *testing.B) {
				for b.Loop() {
					printRatios(b, k, w)
				}
			})
		}
	}
}

func printRatios(b *testing.B, k *kernel.Kernel, w workload) {
	b.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	rows := []string{fmt.Sprintf("\n%v, %s: ratio (our GB/s, theirs)", k, w.name)}
	for _, op := range operations {
		rows = append(rows, op.name)
	}
	for s, p := range benchShapes {
		rows[0] += fmt.Sprintf("\t%s %d+%d", p.Construction, p.K, p.R)
		r := newRig(b, p, k, w)
		for i, op := range operations {
			worst := result{ratio: math.Inf(1)}
			for _, c := range op.cases(r) {
				if got := c.run(b); got.ratio < worst.ratio {
					worst = got
				}
			}
			if op.least == nil {
				rows[i+1] += fmt.Sprintf("\t     (%.1f)", worst.ours)
				continue
			}
			rows[i+1] += fmt.Sprintf("\t%.2f (%.1f, %.1f)", worst.ratio, worst.ours, worst.theirs)
			if w.held && worst.ratio < op.least[s] {
				rows[i+1] += fmt.Sprintf(" MISSES %.1f", op.least[s])
			}
		}
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	_, err := fmt.Fprintln(table, strings.Join(rows, "\n"))
	must(b, err)
	must(b, table.Flush())
}

// BenchmarkPlanning prints the longest first decode of a pattern of loss, over
// samples of every shape, and fails above 50 ms. Sub-chunks are just wide enough
// for machine code to be made, so nearly all the time is planning.
func BenchmarkPlanning(b *testing.B) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for b.Loop() {
		var longest time.Duration
		var shape Params
		for _, p := range allShapes() {
			s := newStripe(b, p, kernel.Best(), 64)
			for _, lost := range []shardSet{1<<p.R - 1, (1<<p.R - 1) << (p.K - 1), s.randomLoss(p.R), s.randomLoss(p.R)} {
				var times [3]float64
				for i := range times {
					s.patterns.Purge()
					start := threadNanoseconds(b)
					s.checkDecode(b, lost)
					times[i] = float64(threadNanoseconds(b) - start)
				}
				if took := time.Duration(median(times[:])); took > longest {
					longest, shape = took, p
				}
			}
		}
		b.Logf("the longest planning took %v, for %s", longest, name(shape))
		if longest > 50*time.Millisecond {
			b.Fail()
		}
	}
}

// rig holds both codecs, and the memory that both work on.
type rig struct {
	Params

	code   *Code
	peer   reedsolomon.Encoder
	shards [][]byte
}

func newRig(b *testing.B, p Params, k *kernel.Kernel, w workload) *rig {
	b.Helper()
	options := []reedsolomon.Option{reedsolomon.WithMaxGoroutines(1)}
	if k.String() != "GFNI" {
		options = append(options, reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false))
	}
	if strings.HasPrefix(k.String(), "AVX2") {
		options = append(options, reedsolomon.WithAVX512(false))
	}
	peer, err := reedsolomon.New(p.K, p.R, options...)
	must(b, err)
	code, err := newCode(p, k)
	must(b, err)
	r := &rig{p, code, peer, reedsolomon.AllocAligned(p.K+p.R, w.width(p.K, code.SubChunks())*code.SubChunks())}
	for i, shard := range r.shards {
		fill(shard, uint64(i))
	}
	return r
}

// without returns a function that gives the shards, with some emptied.
func (r *rig) without(lost ...int) func() [][]byte {
	shards := slices.Clone(r.shards)
	return func() [][]byte {
		for _, i := range lost {
			shards[i] = shards[i][:0]
		}
		return shards
	}
}

func (r *rig) encode() []contest {
	return []contest{{
		r.K * len(r.shards[0]),
		func() error { return r.code.Encode(r.shards) },
		func() error { return r.peer.Encode(r.shards) },
	}}
}

// rebuild counts the bytes rebuilt. Speed does not depend on the bytes' values,
// so the start of each shard stands for its projection.
func (r *rig) rebuild(first, end int) []contest {
	var contests []contest
	for lost := first; lost < end; lost++ {
		projections, damaged := make([][]byte, len(r.shards)), r.without(lost)
		for i, shard := range r.shards {
			if i != lost {
				projections[i] = shard[:len(shard)/r.R]
			}
		}
		contests = append(contests, contest{
			len(r.shards[0]),
			func() error { return r.code.Repair(lost, projections, r.shards[lost]) },
			func() error { return r.peer.Reconstruct(damaged()) },
		})
	}
	return contests
}

// decode loses the first shards, the last ones, and shards spread over the groups.
func (r *rig) decode() []contest {
	var contests []contest
	for _, lost := range [][]int{{0, 1, 2}, {r.K - 1, r.K - 2, r.K - 3}, {0, r.K / 2, r.K - 2}} {
		damaged := r.without(lost[:r.R]...)
		contests = append(contests, contest{
			r.K * len(r.shards[0]),
			func() error { return r.code.Reconstruct(damaged()) },
			func() error { return r.peer.Reconstruct(damaged()) },
		})
	}
	return contests
}

// copy moves as many bytes as encoding reads.
func (r *rig) copy() []contest {
	run := func() error {
		for i, shard := range r.shards[:r.K] {
			copy(r.shards[r.K+i%r.R], shard)
		}
		return nil
	}
	return []contest{{r.K * len(r.shards[0]), run, run}}
}

type contest struct {
	bytes        int
	ours, theirs func() error
}

// result has speeds in GB/s.
type result struct{ ratio, ours, theirs float64 }

// run alternates the two sides in short rounds, timed by the thread's own CPU
// clock, and takes medians. Other work on the machine then hurts both alike.
func (c contest) run(b *testing.B) result {
	b.Helper()
	const rounds, bytesPerRound, maxCalls = 31, 4 << 20, 200
	calls := min(bytesPerRound/c.bytes+1, maxCalls)
	speed := func(call func() error) float64 {
		must(b, call()) // to plan, and to warm the caches
		start := threadNanoseconds(b)
		for range calls {
			if err := call(); err != nil {
				b.Fatal(err)
			}
		}
		return float64(calls*c.bytes) / float64(threadNanoseconds(b)-start)
	}
	var ratios, ours, theirs [rounds]float64
	for i := range rounds {
		ours[i], theirs[i] = speed(c.ours), speed(c.theirs)
		ratios[i] = ours[i] / theirs[i]
	}
	return result{median(ratios[:]), median(ours[:]), median(theirs[:])}
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

func threadNanoseconds(b *testing.B) int64 {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now); err != nil {
		b.Fatal(err)
	}
	return now.Nano()
}
