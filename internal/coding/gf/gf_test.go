package gf

import (
	"math/rand/v2"
	"reflect"
	"testing"
)

func allFields() []*Field {
	var fields []*Field
	for q := -1; q <= MaxOrder+1; q++ {
		if f, err := New(q); err == nil {
			fields = append(fields, f)
		}
	}
	return fields
}

func TestFieldAxioms(t *testing.T) {
	fields := allFields()
	if len(fields) != 70 {
		t.Errorf("there are %d fields, want one for each of the 70 prime powers", len(fields))
	}
	random := rand.New(rand.NewPCG(1, 2))
	for _, f := range fields {
		for i := range f.Order() * f.Order() {
			a, b, c := byte(i/f.Order()), byte(i%f.Order()), byte(random.IntN(f.Order()))
			for law, holds := range []bool{
				f.Add(a, 0) == a && f.Mul(a, 1) == a && f.Add(a, f.Neg(a)) == 0,
				f.Add(a, b) == f.Add(b, a) && f.Mul(a, b) == f.Mul(b, a),
				f.Add(f.Add(a, b), c) == f.Add(a, f.Add(b, c)),
				f.Mul(f.Mul(a, b), c) == f.Mul(a, f.Mul(b, c)),
				f.Mul(a, f.Add(b, c)) == f.Add(f.Mul(a, b), f.Mul(a, c)),
				f.Sub(f.Add(a, b), b) == a,
				b == 0 || f.Div(f.Mul(a, b), b) == a,
			} {
				if !holds {
					t.Fatalf("%v breaks law %d for %d, %d, %d", f, law, a, b, c)
				}
			}
		}
	}
}

func TestBytesIsTheFieldOnDisk(t *testing.T) {
	if f := Bytes(); f.Exp(1) != 2 || f.Exp(8) != 0x1d || f.Exp(85) != 214 || f.Pow(214, 2) != 215 {
		t.Errorf("x = %d, x⁸ = %#x, γ₁ = %d", f.Exp(1), f.Exp(8), f.Exp(85))
	}
}

func TestRankAndInverse(t *testing.T) {
	const n = 6
	random := rand.New(rand.NewPCG(3, 4))
	for _, f := range allFields() {
		for rank := range n + 1 {
			// Unit triangular matrices are invertible, so the product has middle's rank.
			lower, upper, middle := Identity(n), Identity(n), NewMatrix(n, n)
			for i, column := range random.Perm(n) {
				for j := range i {
					lower[i][j], upper[j][i] = byte(random.IntN(f.Order())), byte(random.IntN(f.Order()))
				}
				if i < rank {
					middle[i][column] = 1
				}
			}
			m := f.Product(lower, f.Product(middle, upper))
			inverse, ok := f.Inverse(m)
			if f.Rank(m) != rank || ok != (rank == n) || ok && !reflect.DeepEqual(f.Product(m, inverse), Identity(n)) {
				t.Errorf("%v: %v has rank %d, want %d, and inverse %v", f, m, f.Rank(m), rank, inverse)
			}
		}
	}
}
