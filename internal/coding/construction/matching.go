package construction

import (
	"cmp"
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// matching is a perfect coloured matching of the unit vectors e₀ … e_{ℓ−1}:
// an ordered list of edges, each listing its r vertices by colour.
type matching [][]int

// digitMatching joins the indices that differ only in one base-r digit, and
// colours each by that digit. Digit 0 is the most significant. The colour sets
// are the paper's cubes, and any two such matchings meet the pairing condition.
func digitMatching(r, size, digit int) matching {
	stride := size / r
	for range digit {
		stride /= r
	}
	var z matching
	for first := range size {
		if first/stride%r != 0 {
			continue
		}
		edge := make([]int, r)
		for colour := range edge {
			edge[colour] = first + colour*stride
		}
		z = append(z, edge)
	}
	return z
}

// binaryMatching is the two-parity matching Xᵢ. Matchings 2t and 2t+1 each list
// first the edges on which the other's digit is 0, as condition B3 requires.
func binaryMatching(size, m, i int) matching {
	z := digitMatching(2, size, i)
	if partner := i ^ 1; partner < m {
		bit := size >> (partner + 1)
		slices.SortStableFunc(z, func(a, b []int) int { return cmp.Compare(a[0]&bit, b[0]&bit) })
	}
	return z
}

// stack repeats block for each edge in turn, with its columns standing for the
// edge's vertices. It gives both the change matrices P and the subspaces S.
func (z matching) stack(block gf.Matrix) gf.Matrix {
	m := gf.NewMatrix(len(z)*len(block), len(z)*len(z[0]))
	for e, edge := range z {
		for i, row := range block {
			for colour, vertex := range edge {
				m[e*len(block)+i][vertex] = row[colour]
			}
		}
	}
	return m
}

// pair returns λ·P⁻¹·a·P and S, where P stacks change and S stacks repair.
func (z matching) pair(f *gf.Field, lambda byte, a, change gf.Matrix, repair []byte) Pair {
	p := z.stack(change)
	inverse, ok := f.Inverse(p)
	if !ok {
		panic("construction: a change matrix is singular")
	}
	return Pair{A: f.Scale(lambda, f.Product(inverse, f.Product(a, p))), S: z.stack(gf.Matrix{repair})}
}

// companions is the paper's A: along its diagonal, the companion matrix of xʳ−1.
func companions(r, size int) gf.Matrix {
	a := gf.NewMatrix(size, size)
	for i := range a {
		a[i][i-i%r+(i+r-1)%r] = 1
	}
	return a
}
