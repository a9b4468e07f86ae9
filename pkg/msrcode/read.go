package msrcode

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// SubChunk names one sub-chunk of one shard. In a shard of ℓ·w bytes, it is the
// w bytes from Index·w on.
type SubChunk struct{ Shard, Index int }

// ReadPlan computes any byte range of one sub-chunk from the same range of a
// few others. It is safe for concurrent use.
type ReadPlan struct {
	sources []SubChunk
	program *kernel.Program
}

type readKey struct {
	want SubChunk
	lost shardSet
}

// PlanRead plans a read of want from the shards marked available, of which it
// needs k. With one data shard lost, the sources are k−1 data sub-chunks and at
// most two of parity. If want's own shard is available, want is the only source.
// Recent plans are cached.
func (c *Code) PlanRead(want SubChunk, available []bool) (*ReadPlan, error) {
	if len(available) != c.shards() {
		return nil, fmt.Errorf("got the availability of %d shards, and the code has %d", len(available), c.shards())
	}
	if want.Shard < 0 || want.Shard >= c.shards() || want.Index < 0 || want.Index >= c.SubChunks() {
		return nil, fmt.Errorf("there is no sub-chunk %d of shard %d: the code has %d shards of %d sub-chunks",
			want.Index, want.Shard, c.shards(), c.SubChunks())
	}
	key := readKey{want: want}
	for i, ok := range available {
		if !ok && !available[want.Shard] {
			key.lost |= 1 << i
		}
	}
	if plan, ok := c.reads.Get(key); ok {
		return plan, nil
	}
	pattern, err := c.pattern(key.lost)
	if err != nil {
		return nil, err
	}
	plan := c.newReadPlan(trace(kernel.Ref{Buffer: want.Shard, Index: want.Index}, pattern.assignments()))
	c.reads.Add(key, plan)
	return plan, nil
}

// trace writes want in terms of the inputs of a plan, by undoing its
// assignments from the last to the first.
func trace(want kernel.Ref, plan []kernel.Assignment) map[kernel.Ref]byte {
	f, factors := gf.Bytes(), map[kernel.Ref]byte{want: 1}
	for _, a := range slices.Backward(plan) {
		if factor := factors[a.To]; factor != 0 {
			delete(factors, a.To)
			for _, term := range a.Sum {
				factors[term.Ref] ^= f.Mul(factor, term.Factor)
			}
		}
	}
	maps.DeleteFunc(factors, func(_ kernel.Ref, factor byte) bool { return factor == 0 })
	return factors
}

func (c *Code) newReadPlan(factors map[kernel.Ref]byte) *ReadPlan {
	refs := slices.SortedFunc(maps.Keys(factors), func(a, b kernel.Ref) int {
		return cmp.Or(a.Buffer-b.Buffer, a.Index-b.Index)
	})
	sources, sum := make([]SubChunk, len(refs)), make(kernel.Sum, len(refs))
	for i, ref := range refs {
		sources[i] = SubChunk{Shard: ref.Buffer, Index: ref.Index}
		sum[i] = kernel.Term{Ref: kernel.Ref{Buffer: i}, Factor: factors[ref]}
	}
	return &ReadPlan{sources, c.kernel.Compile([]kernel.Step{{{To: kernel.Ref{Buffer: kernel.Out}, Sum: sum}}})}
}

// Sources lists the sub-chunks that [ReadPlan.Decode] needs, by shard and then
// by index. The list is shared: the caller must not change it.
func (p *ReadPlan) Sources() []SubChunk { return p.sources }

// Decode computes out from sources, in the order of [ReadPlan.Sources]. Each is
// the same byte range of its sub-chunk that out is of the wanted one, and none
// may overlap out.
func (p *ReadPlan) Decode(sources [][]byte, out []byte) error {
	if len(sources) != len(p.sources) {
		return fmt.Errorf("got %d sources, and the plan has %d", len(sources), len(p.sources))
	}
	for i, source := range sources {
		if len(source) != len(out) {
			return fmt.Errorf("source %d has %d bytes, and out has %d", i, len(source), len(out))
		}
	}
	p.program.Run(len(out), sources, out)
	return nil
}
