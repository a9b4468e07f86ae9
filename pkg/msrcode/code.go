// Package msrcode implements minimum storage regenerating codes.
package msrcode

import (
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// ErrTooFewShards is wrapped by the error for fewer than k available shards.
var ErrTooFewShards = errors.New("too few shards")

// Code encodes, decodes and repairs shards. It is safe for concurrent use.
type Code struct {
	params  Params
	l, base int
	parity  [][]byte // by parity sub-chunk, over the data sub-chunks
	encode  [][]term
	mu      sync.Mutex
	solvers map[uint32]*solver
	repairs map[int][][]term
}

var codes sync.Map

// New returns the code that p names. Equal parameters share one Code.
func New(p Params) (*Code, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	p = p.withDefaults()
	if c, ok := codes.Load(p); ok {
		return c.(*Code), nil
	}
	c := &Code{params: p, solvers: map[uint32]*solver{}, repairs: map[int][][]term{}}
	if err := c.generate(); err != nil {
		return nil, err
	}
	for _, row := range c.parity {
		c.encode = append(c.encode, sparse(row))
	}
	codes.Store(p, c)
	return c, nil
}

// Params returns the code's parameters, with defaults filled in.
func (c *Code) Params() Params { return c.params }

// SubChunks returns ℓ. A shard's length is any positive multiple of it.
func (c *Code) SubChunks() int { return c.l }

func (c *Code) n() int { return c.params.K + c.params.R }

func (c *Code) check(shards [][]byte) (size int, present uint32, err error) {
	if len(shards) != c.n() {
		return 0, 0, fmt.Errorf("got %d shards, want %d", len(shards), c.n())
	}
	for i, s := range shards {
		if len(s) == 0 {
			continue
		}
		if size != 0 && len(s) != size {
			return 0, 0, fmt.Errorf("shard %d has %d bytes, want %d", i, len(s), size)
		}
		size = len(s)
		present |= 1 << i
	}
	return size, present, nil
}

// Encode fills the last r shards from the first k. All have the same length.
func (c *Code) Encode(shards [][]byte) error {
	size, present, err := c.check(shards)
	if err != nil {
		return err
	}
	if present != 1<<c.n()-1 || size%c.l != 0 {
		return fmt.Errorf("every shard needs the same positive multiple of %d bytes", c.l)
	}
	w := size / c.l
	for i, terms := range c.encode {
		dot(shards[c.params.K+i/c.l][i%c.l*w:][:w], terms, shards, c.l)
	}
	return nil
}

// Reconstruct fills the shards of length 0, reusing their capacity if it suffices.
func (c *Code) Reconstruct(shards [][]byte) error {
	size, present, err := c.check(shards)
	if err != nil {
		return err
	}
	if size%c.l != 0 {
		return fmt.Errorf("shards have %d bytes, want a multiple of %d", size, c.l)
	}
	s, err := c.solver(present)
	if err != nil {
		return err
	}
	w := size / c.l
	for i := range shards {
		if len(shards[i]) != 0 {
			continue
		}
		if cap(shards[i]) < size {
			shards[i] = make([]byte, size)
		}
		shards[i] = shards[i][:size]
		for x := range c.l {
			dot(shards[i][x*w:][:w], c.express(s, i, x), shards, c.l)
		}
	}
	return nil
}

// CanRepair reports whether Project and Repair can rebuild shard lost.
func (c *Code) CanRepair(lost int) bool {
	p := c.params
	return p.Construction != ReedSolomon && lost >= 0 && (lost < p.K || lost < c.n() && p.ParityRepair == Optimal)
}

// ProjectionSubChunks lists, ascending, the sub-chunks that Project reads.
// It returns nil unless CanRepair(lost).
func (c *Code) ProjectionSubChunks(lost int) []int {
	if !c.CanRepair(lost) {
		return nil
	}
	used := make([]bool, c.l)
	for _, terms := range c.projection(lost) {
		for _, t := range terms {
			used[t.index] = true
		}
	}
	var list []int
	for x, u := range used {
		if u {
			list = append(list, x)
		}
	}
	return list
}

// Project writes to out, which is 1/r of shard, what a helper sends to rebuild shard lost.
func (c *Code) Project(lost int, shard, out []byte) error {
	if !c.CanRepair(lost) {
		return fmt.Errorf("shard %d cannot be rebuilt from projections", lost)
	}
	if len(shard) == 0 || len(shard)%c.l != 0 || len(out)*c.params.R != len(shard) {
		return fmt.Errorf("cannot project %d bytes into %d", len(shard), len(out))
	}
	w := len(shard) / c.l
	for x, terms := range c.projection(lost) {
		dot(out[x*w:][:w], terms, [][]byte{shard}, c.l)
	}
	return nil
}

// Repair rebuilds shard lost into out from projections, by shard number, nil at lost.
func (c *Code) Repair(lost int, projections [][]byte, out []byte) error {
	if !c.CanRepair(lost) {
		return fmt.Errorf("shard %d cannot be rebuilt from projections", lost)
	}
	size, present, err := c.check(projections)
	if err != nil {
		return err
	}
	if present^1<<lost != 1<<c.n()-1 || len(out)%c.l != 0 || size*c.params.R != len(out) {
		return fmt.Errorf("every shard but %d must give a projection of 1/%d of %d bytes", lost, c.params.R, len(out))
	}
	c.mu.Lock()
	plan := c.repairs[lost]
	if plan == nil {
		part := c.l / c.params.R
		s := newSolver(c.params.K*c.l, c.n()*part)
		for i := range c.n() {
			for x, terms := range c.projection(lost) {
				if i == lost {
					continue
				}
				row := make([]byte, c.params.K*c.l)
				for _, t := range terms {
					lowLevel.GalMulSliceXor(t.factor, c.row(i, t.index), row)
				}
				s.add(row, i*part+x)
			}
		}
		for x := range c.l {
			plan = append(plan, s.express(c.row(lost, x)))
		}
		c.repairs[lost] = plan
	}
	c.mu.Unlock()
	w := len(out) / c.l
	for x, terms := range plan {
		dot(out[x*w:][:w], terms, projections, c.l/c.params.R)
	}
	return nil
}

// SubChunk names one sub-chunk of one shard.
type SubChunk struct{ Shard, Index int }

// ReadPlan computes one sub-chunk, or any byte range of it, from a few others.
type ReadPlan struct {
	sources []SubChunk
	terms   []term
}

// PlanRead plans a read of want from the shards marked available.
func (c *Code) PlanRead(want SubChunk, available []bool) (*ReadPlan, error) {
	if len(available) != c.n() || want.Shard < 0 || want.Shard >= c.n() || want.Index < 0 || want.Index >= c.l {
		return nil, fmt.Errorf("no sub-chunk %v among %d shards", want, len(available))
	}
	if available[want.Shard] {
		return &ReadPlan{[]SubChunk{want}, []term{{0, 1}}}, nil
	}
	var present uint32
	for i, ok := range available {
		if ok {
			present |= 1 << i
		}
	}
	s, err := c.solver(present)
	if err != nil {
		return nil, err
	}
	plan := &ReadPlan{}
	for i, t := range c.express(s, want.Shard, want.Index) {
		plan.sources = append(plan.sources, SubChunk{t.index / c.l, t.index % c.l})
		plan.terms = append(plan.terms, term{i, t.factor})
	}
	return plan, nil
}

// Sources lists the sub-chunks that Decode needs. The caller must not change it.
func (p *ReadPlan) Sources() []SubChunk { return p.sources }

// Decode computes out from the same byte range of each source.
func (p *ReadPlan) Decode(sources [][]byte, out []byte) error {
	if len(sources) != len(p.sources) {
		return fmt.Errorf("got %d sources, want %d", len(sources), len(p.sources))
	}
	for i, s := range sources {
		if len(s) != len(out) {
			return fmt.Errorf("source %d has %d bytes, want %d", i, len(s), len(out))
		}
	}
	dot(out, p.terms, sources, 1)
	return nil
}

var lowLevel = func() *reedsolomon.LowLevel { l := &reedsolomon.LowLevel{}; l.WithOptions(); return l }()
