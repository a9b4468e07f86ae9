package msrcode

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/klauspost/reedsolomon"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

func must(tb testing.TB, err error) {
	if err != nil {
		tb.Helper()
		tb.Fatal(err)
	}
}

func fill(b []byte, seed uint64) {
	random := rand.NewPCG(seed, 0)
	for i := range b {
		b[i] = byte(random.Uint64())
	}
}

// allShapes lists every code that Validate allows.
func allShapes() []Params {
	var shapes []Params
	for _, c := range []Construction{AccessOptimal, Long, ReedSolomon} {
		for _, repair := range []ParityRepair{Optimal, Decode} {
			for i := range 6 * 20 {
				p := Params{K: i % 20, R: i / 20, Construction: c, ParityRepair: repair}
				if p.Validate() == nil && (c != ReedSolomon || repair == Optimal) {
					shapes = append(shapes, p)
				}
			}
		}
	}
	return shapes
}

func name(p Params) string {
	return fmt.Sprintf("%s-%d+%d-%s", p.Construction, p.K, p.R, p.ParityRepair)
}

// stripe is an encoded set of shards, and the seeded source of a test's choices.
type stripe struct {
	*Code

	random *rand.Rand
	width  int
	whole  [][]byte
}

func newStripe(tb testing.TB, p Params, k *kernel.Kernel, width int) *stripe {
	tb.Helper()
	code, err := newCode(p.withDefaults(), k)
	must(tb, err)
	s := &stripe{Code: code, random: rand.New(rand.NewPCG(uint64(p.K), uint64(p.R)))}
	s.refill(tb, width)
	return s
}

func (s *stripe) refill(tb testing.TB, width int) {
	tb.Helper()
	s.width, s.whole = width, make([][]byte, s.shards())
	for i := range s.whole {
		s.whole[i] = s.junk(width * s.SubChunks())
	}
	data := slices.Concat(s.whole[:s.params.K]...)
	must(tb, s.Encode(s.whole))
	if !bytes.Equal(data, slices.Concat(s.whole[:s.params.K]...)) {
		tb.Fatal("Encode changed the data")
	}
}

// junk returns random bytes at a random alignment.
func (s *stripe) junk(size int) []byte {
	skip := s.random.IntN(64)
	b := make([]byte, skip+size)[skip:]
	fill(b, s.random.Uint64())
	return b
}

func (s *stripe) subChunk(c SubChunk) []byte { return s.whole[c.Shard][c.Index*s.width:][:s.width] }

func (s *stripe) randomLoss(count int) (lost shardSet) {
	for _, i := range s.random.Perm(s.shards())[:count] {
		lost |= 1 << i
	}
	return lost
}

func (s *stripe) available(lost shardSet) []bool {
	available := make([]bool, s.shards())
	for i := range available {
		available[i] = !lost.has(i)
	}
	return available
}

func (s *stripe) checkDecode(tb testing.TB, lost shardSet) {
	tb.Helper()
	shards := slices.Clone(s.whole)
	for _, i := range lost.within(0, len(shards)) {
		shards[i] = s.junk(len(shards[i]))[:0]
	}
	if err := s.Reconstruct(shards); err != nil || !slices.EqualFunc(shards, s.whole, bytes.Equal) {
		tb.Errorf("width %d, lost %b: Reconstruct gave wrong shards, error %v", s.width, lost, err)
	}
}

func (s *stripe) checkRead(tb testing.TB, want SubChunk, lost shardSet) []SubChunk {
	tb.Helper()
	plan, err := s.PlanRead(want, s.available(lost))
	if err != nil {
		tb.Errorf("lost %b: %v", lost, err)
		return nil
	}
	from := s.random.IntN(s.width)
	to := from + 1 + s.random.IntN(s.width-from)
	var sources [][]byte
	for _, source := range plan.Sources() {
		if lost.has(source.Shard) {
			tb.Errorf("lost %b: the plan for %v reads %v", lost, want, source)
		}
		sources = append(sources, s.subChunk(source)[from:to])
	}
	out := s.junk(to - from)
	if err := plan.Decode(sources, out); err != nil || !bytes.Equal(out, s.subChunk(want)[from:to]) {
		tb.Errorf("lost %b: wrong bytes %d to %d of %v, error %v", lost, from, to, want, err)
	}
	return plan.Sources()
}

func (s *stripe) checkReadOfEach(tb testing.TB, lost shardSet) {
	tb.Helper()
	for _, i := range lost.within(0, s.shards()) {
		s.checkRead(tb, SubChunk{i, s.random.IntN(s.SubChunks())}, lost)
	}
}

// checkRepair gives each helper only the sub-chunks that the code asks for.
func (s *stripe) checkRepair(tb testing.TB, lost int) {
	tb.Helper()
	size := len(s.whole[0])
	projections, partial := make([][]byte, s.shards()), s.junk(size)
	for i := range projections {
		if i == lost {
			continue
		}
		for _, x := range s.ProjectionSubChunks(lost) {
			copy(partial[x*s.width:], s.subChunk(SubChunk{i, x}))
		}
		projections[i] = s.junk(size / s.params.R)
		if err := s.Project(lost, partial, projections[i]); err != nil {
			tb.Error(err)
		}
	}
	out := s.junk(size)
	if err := s.Repair(lost, projections, out); err != nil || !bytes.Equal(out, s.whole[lost]) {
		tb.Errorf("width %d: Repair gave a wrong shard %d, error %v", s.width, lost, err)
	}
}

func TestEveryLossOfEveryShapeDecodes(t *testing.T) {
	for _, p := range allShapes() {
		t.Run(name(p), func(t *testing.T) {
			t.Parallel()
			s := newStripe(t, p, kernel.Best(), 3)
			for lost := range shardSet(1) << s.shards() {
				if bits.OnesCount32(uint32(lost)) <= p.R {
					s.checkDecode(t, lost)
				}
			}
		})
	}
}

func TestEveryShardIsRepairedWherePromised(t *testing.T) {
	for _, p := range allShapes() {
		t.Run(name(p), func(t *testing.T) {
			s := newStripe(t, p, kernel.Best(), 5)
			for lost := range s.shards() {
				promised := p.Construction != ReedSolomon && (lost < p.K || p.ParityRepair == Optimal)
				wantReads := 0
				if promised {
					s.checkRepair(t, lost)
					wantReads = s.SubChunks() / p.R
				}
				if p.Construction == Long && lost < p.K && lost%4 == 3 {
					wantReads = s.SubChunks()
				}
				reads := s.ProjectionSubChunks(lost)
				if s.CanRepair(lost) != promised || len(reads) != wantReads || !slices.IsSorted(reads) {
					t.Errorf("shard %d: CanRepair is %v and helpers read %v, want %v and %d ascending",
						lost, s.CanRepair(lost), reads, promised, wantReads)
				}
			}
		})
	}
}

func TestDegradedReadsOfEveryShape(t *testing.T) {
	for _, p := range allShapes() {
		t.Run(name(p), func(t *testing.T) {
			s := newStripe(t, p, kernel.Best(), 9)
			for i := range 12 {
				s.checkReadOfEach(t, s.randomLoss(1+i%p.R))
			}
			lost := s.random.IntN(p.K)
			for x := range s.SubChunks() {
				if sources := s.checkRead(t, SubChunk{lost, x}, 1<<lost); len(sources) > p.K+1 {
					t.Errorf("with only shard %d lost, sub-chunk %d needs %d sources", lost, x, len(sources))
				}
			}
			want, allButFirst := SubChunk{0, s.SubChunks() - 1}, ^shardSet(1)
			if sources := s.checkRead(t, want, allButFirst); !slices.Equal(sources, []SubChunk{want}) {
				t.Errorf("an available sub-chunk is read from %v", sources)
			}
		})
	}
}

func TestDegradedReadsUnderEveryLoss(t *testing.T) {
	for _, p := range []Params{{K: 4, R: 2}, {K: 6, R: 3}, {K: 8, R: 3, Construction: Long}, {K: 5, R: 4, Construction: ReedSolomon}} {
		s := newStripe(t, p, kernel.Best(), 40)
		for lost := range shardSet(1) << s.shards() {
			for i := 0; i < 4 && bits.OnesCount32(uint32(lost)) <= p.R; i++ {
				s.checkReadOfEach(t, lost)
			}
		}
	}
}

// Kernels are planned for differently, so each must give the portable one's bytes.
func TestEveryKernelAtAnyWidth(t *testing.T) {
	kernels := kernel.Supported()
	for _, k := range kernels {
		t.Run(k.String(), func(t *testing.T) {
			for _, p := range allShapes() {
				s := newStripe(t, p, k, 1)
				reference, err := newCode(p, kernels[len(kernels)-1])
				must(t, err)
				for _, limit := range []int{1, 64, min(700, 8<<10/s.SubChunks()), 32 << 10 / s.SubChunks()} {
					s.refill(t, 1+s.random.IntN(limit))
					s.checkAgainst(t, reference)
				}
				if t.Failed() {
					t.Fatal("in", name(p))
				}
			}
		})
	}
}

func (s *stripe) checkAgainst(t *testing.T, reference *Code) {
	t.Helper()
	want := slices.Clone(s.whole)
	for j := s.params.K; j < len(want); j++ {
		want[j] = s.junk(len(want[j]))
	}
	if err := reference.Encode(want); err != nil || !slices.EqualFunc(want, s.whole, bytes.Equal) {
		t.Errorf("width %d: parity differs from the portable kernel's, error %v", s.width, err)
	}
	s.checkDecode(t, s.randomLoss(s.params.R))
	if lost := s.random.IntN(s.shards()); s.CanRepair(lost) {
		s.checkRepair(t, lost)
	}
}

func TestSubChunksOfManyTiles(t *testing.T) {
	for _, p := range []Params{{K: 4, R: 2}, {K: 6, R: 3}, {K: 4, R: 3, Construction: Long}} {
		s := newStripe(t, p, kernel.Best(), 128<<10+1)
		s.checkDecode(t, 1<<p.R-1)
		s.checkRepair(t, 3)
		s.checkRepair(t, p.K)
	}
}

func TestReedSolomonIsKlauspostsCode(t *testing.T) {
	for _, p := range allShapes() {
		if p.Construction != ReedSolomon {
			continue
		}
		peer, err := reedsolomon.New(p.K, p.R)
		must(t, err)
		if ok, err := peer.Verify(newStripe(t, p, kernel.Best(), 333).whole); !ok {
			t.Errorf("%s: the library rejects our parity, error %v", name(p), err)
		}
	}
}

func TestReconstructReusesCapacity(t *testing.T) {
	s := newStripe(t, Params{K: 4, R: 2}, kernel.Best(), 10)
	size := len(s.whole[0])
	roomy, cramped := make([]byte, size+1), make([]byte, size-1)
	shards := slices.Clone(s.whole)
	shards[0], shards[5] = roomy[:0], cramped[:0]
	must(t, s.Reconstruct(shards))
	if !slices.EqualFunc(shards, s.whole, bytes.Equal) || &shards[0][0] != &roomy[0] || roomy[size] != 0 {
		t.Error("the shards are wrong, or the first is not exactly in the space given")
	}
}

func TestWarmCallsDoNotAllocate(t *testing.T) {
	for _, k := range kernel.Supported() {
		for _, width := range []int{7, 1000} {
			s := newStripe(t, Params{K: 6, R: 3}, k, width)
			projections := slices.Repeat([][]byte{s.junk(width * 9)}, 9)
			projections[1] = nil
			available := s.available(2)
			plan, err := s.PlanRead(SubChunk{1, 20}, available)
			must(t, err)
			sources := slices.Repeat([][]byte{s.junk(width)}, len(plan.Sources()))
			for method, call := range map[string]func() error{
				"Encode":      func() error { return s.Encode(s.whole) },
				"Project":     func() error { return s.Project(1, s.whole[0], projections[0]) },
				"Repair":      func() error { return s.Repair(1, projections, s.whole[1]) },
				"Reconstruct": func() error { s.whole[1] = s.whole[1][:0]; return s.Reconstruct(s.whole) },
				"PlanRead":    func() error { _, err := s.PlanRead(SubChunk{1, 20}, available); return err },
				"Decode":      func() error { return plan.Decode(sources, s.whole[1][:width]) },
			} {
				if n := testing.AllocsPerRun(20, func() { must(t, call()) }); n != 0 {
					t.Errorf("%s allocates %v times with %v at width %d", method, n, k, width)
				}
			}
		}
	}
}

func TestConcurrentUse(t *testing.T) {
	p := Params{K: 7, R: 3, Construction: Long}
	var group sync.WaitGroup
	for worker := range 8 {
		s := newStripe(t, p, kernel.Best(), 20+50*worker)
		s.random = rand.New(rand.NewPCG(uint64(worker), 1))
		group.Go(func() {
			var err error
			if s.Code, err = New(p); err != nil {
				t.Error(err)
				return
			}
			for i := range 30 {
				if err := s.Encode(s.whole); err != nil {
					t.Error(err)
				}
				s.checkDecode(t, s.randomLoss(3))
				s.checkReadOfEach(t, s.randomLoss(2))
				s.checkRepair(t, i%s.shards())
			}
		})
	}
	group.Wait()
}

func TestCachesAreBounded(t *testing.T) {
	s := newStripe(t, Params{K: 6, R: 3}, kernel.Best(), 1)
	for range 100 {
		lost := s.randomLoss(3)
		for _, i := range lost.within(0, s.shards()) {
			for x := range s.SubChunks() {
				s.checkRead(t, SubChunk{i, x}, lost)
			}
		}
	}
	if s.patterns.Len() != cachedPatterns || s.reads.Len() != cachedReads {
		t.Errorf("%d patterns and %d reads are cached", s.patterns.Len(), s.reads.Len())
	}
}

func TestParams(t *testing.T) {
	if got, want := len(allShapes()), 2*(13+11+15)+4*16; got != want {
		t.Errorf("%d shapes are allowed, want %d", got, want)
	}
	short, err := New(Params{K: 4, R: 2})
	must(t, err)
	full, err := New(Params{K: 4, R: 2, Construction: AccessOptimal, ParityRepair: Optimal})
	must(t, err)
	if short != full || short.Params().Construction != AccessOptimal || short.Params().ParityRepair != Optimal {
		t.Errorf("the defaults give %v, or a Code of their own", short.Params())
	}
	for p, want := range map[Params]string{
		{}:                                       allowedShapes,
		{K: 1, R: 2}:                             allowedShapes,
		{K: 15, R: 2}:                            allowedShapes,
		{K: 13, R: 3}:                            allowedShapes,
		{K: 4, R: 4}:                             allowedShapes,
		{K: 8, R: 2, Construction: Long}:         allowedShapes,
		{K: 17, R: 3, Construction: Long}:        allowedShapes,
		{K: -1, R: 1, Construction: ReedSolomon}: allowedShapes,
		{K: 4, R: 2, Construction: "Clay"}:       `unknown construction "Clay"`,
		{K: 4, R: 2, ParityRepair: "optimal"}:    "use Optimal or Decode",
	} {
		if _, err := New(p); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("New(%v) gave error %v, want %q in it", p, err, want)
		}
	}
}

func TestBadArgumentsAreRefused(t *testing.T) {
	s := newStripe(t, Params{K: 4, R: 2, ParityRepair: Decode}, kernel.Best(), 2)
	rs := newStripe(t, Params{K: 2, R: 1, Construction: ReedSolomon}, kernel.Best(), 8)
	sized := func(sizes ...int) (list [][]byte) {
		for _, size := range sizes {
			list = append(list, make([]byte, size))
		}
		return list
	}
	of := func(size int) []byte { return make([]byte, size) }
	planError := func(want SubChunk, available []bool) error { _, err := s.PlanRead(want, available); return err }
	plan, err := s.PlanRead(SubChunk{0, 0}, s.available(1))
	must(t, err)
	for i, c := range []struct {
		err  error
		want string
	}{
		{s.Encode(nil), "got 0 shards"},
		{s.Encode(sized(8, 8, 8, 8, 8, 8, 8)), "got 7 shards"},
		{s.Encode(sized(8, 8, 8, 8, 8, 0)), "shard 5 is empty"},
		{s.Encode(sized(0, 0, 0, 0, 0, 0)), "shard 0 is empty"},
		{s.Encode(sized(8, 8, 4, 8, 8, 8)), "shard 2 has 4 bytes"},
		{s.Encode(sized(6, 6, 6, 6, 6, 6)), "multiple of the code's 4"},
		{s.Reconstruct(sized(8, 8)), "got 2 shards"},
		{s.Reconstruct(sized(0, 8, 12, 8, 8, 8)), "shard 2 has 12 bytes"},
		{s.Reconstruct(sized(0, 3, 3, 3, 3, 3)), "multiple"},
		{s.Reconstruct(sized(0, 0, 0, 0, 0, 0)), "0 of 6 are available"},
		{s.Project(-1, of(8), of(4)), "no shard -1"},
		{s.Project(6, of(8), of(4)), "no shard 6"},
		{s.Project(4, of(8), of(4)), "parity shard 4"},
		{s.Project(0, nil, nil), "multiple"},
		{s.Project(0, of(6), of(3)), "multiple"},
		{s.Project(0, of(8), of(8)), "out has 8"},
		{rs.Project(0, of(8), of(8)), "ReedSolomon has no projections"},
		{rs.Repair(0, sized(0, 8, 8), of(8)), "ReedSolomon has no projections"},
		{s.Repair(5, sized(4, 4, 4, 4, 4, 0), of(8)), "parity shard 5"},
		{s.Repair(0, sized(4, 4, 4, 4, 4), of(8)), "got 5 projections"},
		{s.Repair(0, sized(4, 4, 4, 4, 4, 4), of(8)), "the lost one"},
		{s.Repair(0, sized(0, 4, 0, 4, 4, 4), of(8)), "shard 2 has 0 bytes"},
		{s.Repair(0, sized(0, 4, 4, 4, 4, 4), of(16)), "needs 8"},
		{s.Repair(0, sized(0, 0, 0, 0, 0, 0), nil), "multiple"},
		{planError(SubChunk{0, 0}, nil), "of 0 shards"},
		{planError(SubChunk{6, 0}, s.available(0)), "no sub-chunk"},
		{planError(SubChunk{-1, 0}, s.available(0)), "no sub-chunk"},
		{planError(SubChunk{0, 4}, s.available(0)), "no sub-chunk"},
		{planError(SubChunk{0, -1}, s.available(0)), "no sub-chunk"},
		{planError(SubChunk{0, 0}, s.available(7)), "too few shards"},
		{plan.Decode(sized(2, 2, 2), of(2)), "got 3 sources"},
		{plan.Decode(sized(2, 2, 1, 2), of(2)), "source 2 has 1"},
	} {
		if c.err == nil || !strings.Contains(c.err.Error(), c.want) {
			t.Errorf("case %d gave error %v, want %q in it", i, c.err, c.want)
		}
	}
	shards := sized(0, 0, 0, 8, 8, 8)
	if err := s.Reconstruct(shards); !errors.Is(err, ErrTooFewShards) || len(shards[0]) != 0 {
		t.Errorf("three losses gave error %v, and a shard of %d bytes", err, len(shards[0]))
	}
}
