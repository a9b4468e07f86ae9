package msrcode

import (
	"fmt"
	"math/bits"

	"github.com/klauspost/reedsolomon"
)

type term struct {
	index  int
	factor byte
}

func sparse(row []byte) (terms []term) {
	for i, f := range row {
		if f != 0 {
			terms = append(terms, term{i, f})
		}
	}
	return terms
}

func dot(out []byte, terms []term, shards [][]byte, l int) {
	clear(out)
	for _, t := range terms {
		lowLevel.GalMulSliceXor(t.factor, shards[t.index/l][t.index%l*len(out):][:len(out)], out)
	}
}

func mul(a, b byte) (p byte) {
	for ; b != 0; b >>= 1 {
		p ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return p
}

func (c *Code) blocks() (blocks [][][]byte, step byte) {
	switch {
	case c.params.R == 2:
		return [][][]byte{{{1, 1}, {0, 1}}, {{1, 0}, {1, 1}}}, 2
	case c.params.Construction == AccessOptimal:
		return [][][]byte{{{1, 214, 215}, {0, 215, 0}, {0, 0, 214}}, {{214, 0, 0}, {214, 1, 215}, {0, 0, 215}}, {{215, 0, 0}, {0, 214, 0}, {215, 215, 1}}}, 2
	}
	return [][][]byte{{{1, 215, 214}, {0, 214, 0}, {0, 0, 215}}, {{177, 0, 0}, {2, 179, 177}, {0, 0, 2}}, {{123, 0, 0}, {0, 4, 0}, {4, 123, 127}}, {{8, 0, 0}, {0, 246, 0}, {0, 0, 254}}}, 16
}

func (c *Code) generate() error {
	k, r := c.params.K, c.params.R
	if c.params.Construction == ReedSolomon {
		c.l = 1
		rs, err := reedsolomon.New(k, r)
		if err != nil {
			return err
		}
		shards := make([][]byte, k+r)
		for i := range shards {
			shards[i] = make([]byte, k)
			if i < k {
				shards[i][i] = 1
			}
		}
		c.parity = shards[k:]
		return rs.Encode(shards)
	}
	blocks, step := c.blocks()
	c.base = 1
	for range (k + len(blocks) - 1) / len(blocks) {
		c.base *= r
	}
	c.l = c.base
	if c.params.ParityRepair == Optimal {
		c.l *= r
	}
	add := func(row []byte, j, t, x int, f byte) {
		lambda, stride := byte(1), c.base
		for i := range k {
			if i%len(blocks) == 0 {
				stride /= r
				if i > 0 {
					lambda = mul(lambda, step)
				}
			}
			d := x / stride % r
			var v [3]byte
			v[d] = f
			for range j {
				var w [3]byte
				for a := range r {
					for b := range r {
						w[b] ^= mul(v[a], mul(lambda, blocks[i%len(blocks)][a][b]))
					}
				}
				v = w
			}
			for b := range r {
				row[i*c.l+t*c.base+x+(b-d)*stride] ^= v[b]
			}
		}
	}
	for j := range r {
		for y := range c.l {
			t, x := y/c.base, y%c.base
			row := make([]byte, k*c.l)
			f := byte(1)
			if c.l != c.base && j != t {
				add(row, t, j, x, 1)
				if j < t {
					f = 2
				}
			}
			add(row, j, t, x, f)
			c.parity = append(c.parity, row)
		}
	}
	return nil
}

func (c *Code) row(shard, x int) []byte {
	if shard >= c.params.K {
		return c.parity[(shard-c.params.K)*c.l+x]
	}
	row := make([]byte, c.params.K*c.l)
	row[shard*c.l+x] = 1
	return row
}

func (c *Code) projection(lost int) (rows [][]term) {
	k, r := c.params.K, c.params.R
	if lost >= k {
		for x := range c.base {
			rows = append(rows, []term{{(lost-k)*c.base + x, 1}})
		}
		return rows
	}
	blocks, _ := c.blocks()
	stride, place := c.base/r, lost%len(blocks)
	for range lost / len(blocks) {
		stride /= r
	}
	for x := range c.l {
		switch {
		case x/stride%r != 0:
		case place < r:
			rows = append(rows, []term{{x + place*stride, 1}})
		default:
			rows = append(rows, []term{{x, 1}, {x + stride, 1}, {x + 2*stride, 1}})
		}
	}
	return rows
}

type solver struct {
	width, sources int
	basis          [][]byte
	expressed      map[SubChunk][]term
}

func newSolver(width, sources int) *solver {
	return &solver{width, sources, make([][]byte, width), map[SubChunk][]term{}}
}

func (s *solver) reduce(row []byte) (v []byte, pivot int) {
	v = make([]byte, s.width+s.sources)
	copy(v, row)
	pivot = -1
	for i, b := range s.basis {
		if v[i] != 0 && b != nil {
			lowLevel.GalMulSliceXor(v[i], b, v)
		}
	}
	for i := range s.basis {
		if v[i] != 0 {
			return v, i
		}
	}
	return v, pivot
}

func (s *solver) add(row []byte, source int) {
	if v, pivot := s.reduce(row); pivot >= 0 {
		v[s.width+source] ^= 1
		s.basis[pivot] = make([]byte, len(v))
		lowLevel.GalMulSliceXor(reedsolomon.Inv(v[pivot]), v, s.basis[pivot])
	}
}

func (s *solver) express(row []byte) []term {
	v, _ := s.reduce(row)
	return sparse(v[s.width:])
}

func (c *Code) express(s *solver, shard, x int) []term {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := SubChunk{shard, x}
	if s.expressed[key] == nil {
		s.expressed[key] = s.express(c.row(shard, x))
	}
	return s.expressed[key]
}

func (c *Code) solver(present uint32) (*solver, error) {
	if have := bits.OnesCount32(present); have < c.params.K {
		return nil, fmt.Errorf("%w: have %d, need %d", ErrTooFewShards, have, c.params.K)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.solvers[present]; s != nil {
		return s, nil
	}
	s := newSolver(c.params.K*c.l, c.n()*c.l)
	for i := range c.n() {
		for x := 0; x < c.l && present>>i&1 != 0; x++ {
			s.add(c.row(i, x), i*c.l+x)
		}
	}
	if len(c.solvers) >= 32 {
		clear(c.solvers)
	}
	c.solvers[present] = s
	return s, nil
}
