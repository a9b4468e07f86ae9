package msrcode

import (
	"fmt"

	"github.com/klauspost/reedsolomon"

	"github.com/codedvolume/codedvolume/internal/coding/construction"
	"github.com/codedvolume/codedvolume/internal/coding/gf"
	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// generator holds a code's coefficients.
//
// A shard is one or more instances, each a codeword of the paper's code, whose
// sub-chunks are numbered by position. Write h(j,t) for parity j of instance t.
// With one instance, parity shard j stores h(j,0). With r of them, as its
// instance t it stores
//
//	p(j,t) = h(j,j)                          if t = j
//	p(j,t) = coupling(j,t)·h(j,t) + h(t,j)   otherwise
//
// so instance j of the other shards determines all of parity shard j.
type generator struct {
	k, r      int
	positions int // sub-chunks in an instance
	instances int
	groupSize int // in data shards
	// parities[j][x] gives position x of h(j,0) in terms of the data shards.
	parities [][]kernel.Sum
	// subspaces[i] has the rows of data shard i's S, as sums over buffer 0.
	// No two share a position, and each starts with a factor of 1.
	subspaces [][]kernel.Sum
}

func coupling(j, t int) byte {
	if j < t {
		return 2
	}
	return 1
}

// couplingDeterminant is coupling(j,t)·coupling(t,j) + 1, for any j ≠ t.
const couplingDeterminant = 3

func newGenerator(p Params) (*generator, error) {
	if p.Construction == ReedSolomon {
		return reedSolomonGenerator(p.K, p.R)
	}
	kind := construction.KindOf(p.R, p.Construction == Long)
	set, err := construction.Derive(kind, gf.Bytes(), kind.Groups(p.K))
	if err != nil {
		return nil, fmt.Errorf("derive %s %d+%d: %w", p.Construction, p.K, p.R, err)
	}
	g := &generator{k: p.K, r: p.R, positions: len(set.Pairs[0].A), instances: 1, groupSize: kind.GroupSize()}
	if p.ParityRepair == Optimal {
		g.instances = p.R
	}
	for range p.R {
		g.parities = append(g.parities, make([]kernel.Sum, g.positions))
	}
	for i, pair := range set.Pairs[:p.K] {
		for j, power := range set.Field.Powers(pair.A, p.R) {
			for x, row := range power {
				g.parities[j][x] = appendRow(g.parities[j][x], i, row)
			}
		}
		var rows []kernel.Sum
		for _, row := range pair.S {
			rows = append(rows, appendRow(nil, 0, row))
		}
		g.subspaces = append(g.subspaces, rows)
	}
	return g, nil
}

// reedSolomonGenerator reads the library's matrix by encoding the identity.
func reedSolomonGenerator(k, r int) (*generator, error) {
	shards := append(gf.Identity(k), gf.NewMatrix(r, k)...)
	encoder, err := reedsolomon.New(k, r)
	if err == nil {
		err = encoder.Encode(shards)
	}
	if err != nil {
		return nil, fmt.Errorf("derive %s %d+%d: %w", ReedSolomon, k, r, err)
	}
	g := &generator{k: k, r: r, positions: 1, instances: 1, groupSize: k}
	for _, row := range shards[k:] {
		var sum kernel.Sum
		for i := range row {
			sum = appendRow(sum, i, row[i:i+1])
		}
		g.parities = append(g.parities, []kernel.Sum{sum})
	}
	return g, nil
}

func appendRow(sum kernel.Sum, shard int, row []byte) kernel.Sum {
	for x, factor := range row {
		if factor != 0 {
			sum = append(sum, kernel.Term{Ref: kernel.Ref{Buffer: shard, Index: x}, Factor: factor})
		}
	}
	return sum
}

// at names position x of a shard's instance t.
func (g *generator) at(shard, t, x int) kernel.Ref {
	return kernel.Ref{Buffer: shard, Index: t*g.positions + x}
}

// stored returns position x of p(j,t).
func (g *generator) stored(j, t, x int) kernel.Sum { return kernel.Of(g.at(g.k+j, t, x)) }

// fromData returns position x of h(j,t), in terms of the data shards.
func (g *generator) fromData(j, t, x int) kernel.Sum {
	sum := make(kernel.Sum, len(g.parities[j][x]), len(g.parities[j][x])+2) // with room for equation
	for i, term := range g.parities[j][x] {
		sum[i] = kernel.Term{Ref: g.at(term.Buffer, t, term.Index), Factor: term.Factor}
	}
	return sum
}

// equation returns a sum that is zero in every codeword: position x of h(j,t)
// from the data, plus the same from parity shard j. If parity shard t is lost,
// it also takes in instance j of the data.
func (g *generator) equation(j, t, x int, lost shardSet) kernel.Sum {
	f, sum := gf.Bytes(), g.fromData(j, t, x)
	switch {
	case g.instances == 1 || j == t:
		return sum.Plus(1, g.stored(j, t, x))
	case lost.has(g.k + t):
		return sum.Plus(f.Div(1, coupling(j, t)), g.stored(j, t, x).Plus(1, g.fromData(t, j, x)))
	default:
		return sum.Plus(f.Div(1, couplingDeterminant), g.stored(t, j, x).Plus(coupling(t, j), g.stored(j, t, x)))
	}
}

// projection returns the sub-chunks that a helper sends to rebuild shard lost,
// as sums over buffer 0.
func (g *generator) projection(lost int) []kernel.Sum {
	var rows []kernel.Sum
	if lost >= g.k {
		for x := range g.positions {
			rows = append(rows, kernel.Of(g.at(0, lost-g.k, x)))
		}
		return rows
	}
	for t := range g.instances {
		for _, row := range g.subspaces[lost] {
			var sum kernel.Sum
			for _, term := range row {
				sum = sum.Plus(term.Factor, kernel.Of(g.at(0, t, term.Index)))
			}
			rows = append(rows, sum)
		}
	}
	return rows
}
