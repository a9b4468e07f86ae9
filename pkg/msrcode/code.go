package msrcode

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// ErrTooFewShards is wrapped by the error for fewer than k available shards.
var ErrTooFewShards = errors.New("too few shards")

// A Code keeps the plans that it used last. A cluster has few patterns of loss
// at a time, and degraded reads need a plan for each sub-chunk of a lost shard.
const (
	cachedPatterns = 32
	cachedReads    = 2048
)

// maxAssembledDecoding is the largest ℓ at which a pattern of loss gets machine
// code. Making it for more would hold up a first decode for tens of milliseconds.
const maxAssembledDecoding = 81

// Code encodes, decodes and repairs shards. It is safe for concurrent use.
//
// No slice that a method writes may overlap another slice of the same call.
// A method that returns an error has changed nothing.
type Code struct {
	params    Params
	generator *generator
	kernel    *kernel.Kernel

	encoder  func() *kernel.Program
	repairs  []repairPlan // for the shards that have one
	patterns *lru.Cache[shardSet, *pattern]
	reads    *lru.Cache[readKey, *ReadPlan]
}

// codes holds every Code made. Validate allows only a few hundred.
var codes = struct {
	sync.Mutex

	byParams map[Params]*Code
}{byParams: map[Params]*Code{}}

// New returns the code that p names. Equal parameters share one Code and its
// plans, so calling New again is cheap.
func New(p Params) (*Code, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	p = p.withDefaults()
	codes.Lock()
	defer codes.Unlock()
	if c := codes.byParams[p]; c != nil {
		return c, nil
	}
	c, err := newCode(p, kernel.Best())
	if err != nil {
		return nil, err
	}
	codes.byParams[p] = c
	return c, nil
}

func newCode(p Params, k *kernel.Kernel) (*Code, error) {
	g, err := newGenerator(p)
	if err != nil {
		return nil, err
	}
	c := &Code{params: p, generator: g, kernel: k}
	if c.patterns, err = lru.New[shardSet, *pattern](cachedPatterns); err != nil {
		return nil, fmt.Errorf("cache patterns of loss: %w", err)
	}
	if c.reads, err = lru.New[readKey, *ReadPlan](cachedReads); err != nil {
		return nil, fmt.Errorf("cache read plans: %w", err)
	}
	c.encoder = c.compileOnce(k, func(pl *planner) []kernel.Step { return pl.reconstruct((1<<p.R - 1) << p.K) })
	c.repairs = c.repairPlans()
	return c, nil
}

func (c *Code) planner(k *kernel.Kernel) *planner {
	return &planner{generator: c.generator, kernel: k, chosen: map[stageKind]int{}}
}

// compileOnce puts off planning until the program is first needed.
func (c *Code) compileOnce(k *kernel.Kernel, plan func(*planner) []kernel.Step) func() *kernel.Program {
	return sync.OnceValue(func() *kernel.Program { return k.Compile(plan(c.planner(k))) })
}

// Params returns the code's parameters, with defaults filled in.
func (c *Code) Params() Params { return c.params }

// SubChunks returns ℓ. A shard's length is any positive multiple of it, and the
// shard is ℓ sub-chunks of equal length, one after another.
func (c *Code) SubChunks() int { return c.generator.instances * c.generator.positions }

func (c *Code) shards() int { return c.params.K + c.params.R }

// Encode fills the last r shards from the first k. All have the same length.
func (c *Code) Encode(shards [][]byte) error {
	size, lost, err := c.measure(shards)
	if err != nil {
		return err
	}
	if lost != 0 {
		return fmt.Errorf("shard %d is empty: encoding needs all %d at the same length", bits.TrailingZeros32(uint32(lost)), len(shards))
	}
	c.encoder().Run(size/c.SubChunks(), shards, nil)
	return nil
}

// Reconstruct fills the shards of length 0 from any k others. It reuses their
// capacity if that suffices.
func (c *Code) Reconstruct(shards [][]byte) error {
	size, lost, err := c.measure(shards)
	if err != nil || lost == 0 {
		return err
	}
	pattern, err := c.pattern(lost)
	if err != nil {
		return err
	}
	for i, shard := range shards {
		if cap(shard) < size {
			shard = make([]byte, size)
		}
		shards[i] = shard[:size]
	}
	pattern.program().Run(size/c.SubChunks(), shards, nil)
	return nil
}

// measure returns the length of the shards that are not empty, and those that are.
func (c *Code) measure(shards [][]byte) (size int, empty shardSet, err error) {
	if len(shards) != c.shards() {
		return 0, 0, fmt.Errorf("got %d shards, and the code has %d", len(shards), c.shards())
	}
	for i, shard := range shards {
		switch {
		case len(shard) == 0:
			empty |= 1 << i
		case size == 0:
			size = len(shard)
		case len(shard) != size:
			return 0, 0, fmt.Errorf("shard %d has %d bytes, and those before it have %d", i, len(shard), size)
		}
	}
	if size%c.SubChunks() != 0 {
		return 0, 0, c.sizeError(size)
	}
	return size, empty, nil
}

func (c *Code) sizeError(size int) error {
	return fmt.Errorf("a shard of %d bytes is not a positive multiple of the code's %d sub-chunks", size, c.SubChunks())
}

// pattern holds the plans for one set of lost shards.
type pattern struct {
	program func() *kernel.Program
	// assignments is a plan too, for reads to trace back.
	assignments func() []kernel.Assignment
}

func (c *Code) pattern(lost shardSet) (*pattern, error) {
	if have := c.shards() - bits.OnesCount32(uint32(lost)); have < c.params.K {
		return nil, fmt.Errorf("%w: %d of %d are available, and decoding needs %d", ErrTooFewShards, have, c.shards(), c.params.K)
	}
	if p, ok := c.patterns.Get(lost); ok {
		return p, nil
	}
	interpreter, k := c.kernel.Interpreting(), c.kernel
	if c.SubChunks() > maxAssembledDecoding {
		k = interpreter
	}
	p := &pattern{
		program:     c.compileOnce(k, func(pl *planner) []kernel.Step { return pl.reconstruct(lost) }),
		assignments: sync.OnceValue(func() []kernel.Assignment { return slices.Concat(c.planner(interpreter).reconstruct(lost)...) }),
	}
	c.patterns.Add(lost, p)
	return p, nil
}

// shardSet has a bit for each shard.
type shardSet uint32

func (s shardSet) has(shard int) bool { return s>>shard&1 != 0 }

// within lists the members among count shards from first on, numbered from 0.
func (s shardSet) within(first, count int) []int {
	var members []int
	for i := range count {
		if s.has(first + i) {
			members = append(members, i)
		}
	}
	return members
}
