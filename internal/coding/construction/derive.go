package construction

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// twoParities builds C ("Construction of an MSR Code with Two Parities").
func twoParities(f *gf.Field, size, m int) []Pair {
	// A(1) is A with its second half negated.
	a := companions(2, size)
	for i := (size + 3) / 4 * 2; i < size; i++ {
		a[i][i^1] = f.Neg(1)
	}
	var pairs []Pair
	for i := range m {
		// Any distinct λ serve an even q. An odd q gives λ and −λ to the
		// matchings 2t and 2t+1, which are ordered to tolerate that.
		lambda := f.Exp(i)
		if f.Characteristic() != 2 {
			lambda = f.Mul(f.Exp(i/2), f.Pow(f.Neg(1), i))
		}
		z := binaryMatching(size, m, i)
		pairs = append(pairs,
			z.pair(f, lambda, a, gf.Matrix{{1, 0}, {f.Neg(1), 1}}, []byte{1, 0}),
			z.pair(f, lambda, a, gf.Matrix{{0, 1}, {1, 1}}, []byte{0, 1}))
	}
	return pairs
}

func cubeRoots(f *gf.Field) (gamma1, gamma2 byte) {
	gamma1 = f.Exp((f.Order() - 1) / 3)
	return gamma1, f.Mul(gamma1, gamma1)
}

// threeParities builds C₁ ("Construction of an MSR Code with Three Parities").
func threeParities(f *gf.Field, size, m int) []Pair {
	gamma1, gamma2 := cubeRoots(f)
	alpha, beta := [3]byte{1, 1, 1}, [3]byte{1, 1, 1}
	switch f.Characteristic() {
	case 2:
		alpha, beta = [3]byte{1, gamma1, gamma1}, [3]byte{1, gamma2, 1}
	case 7:
		alpha, beta = [3]byte{gamma2, 1, 1}, [3]byte{1, gamma1, 1}
	}
	a, unit := companions(3, size), gf.Identity(3)
	var pairs []Pair
	for i := range m {
		z := digitMatching(3, size, i)
		for c := range 3 {
			x, y := f.Div(alpha[c], f.Sub(gamma1, 1)), f.Div(beta[c], f.Sub(gamma1, 1))
			n := gf.Matrix{{1, 0, 0}, {1, f.Neg(f.Mul(x, gamma1)), y}, {1, x, f.Neg(f.Mul(y, gamma1))}}
			change := f.Product(n, gf.Matrix{unit[c], unit[(c+1)%3], unit[(c+2)%3]})
			// Within the bound on q, the first m powers have distinct sixth powers.
			pairs = append(pairs, z.pair(f, f.Exp(i), a, change, unit[c]))
		}
	}
	return pairs
}

// long builds C₂ ("An Improved Construction over a Larger Field"), with one
// matching for each λ.
func long(f *gf.Field, size int, h byte, lambdas []byte) []Pair {
	gamma1, gamma2 := cubeRoots(f)
	n := gf.Matrix{{1, 1, 1}, {1, gamma2, gamma1}, {1, gamma1, gamma2}}
	a, unit, sum := companions(3, size), gf.Identity(3), []byte{1, 1, 1}
	minus := f.Scale(f.Neg(1), unit)
	// The eigenvectors for 1, γ₁ and γ₂, and the repair subspace, of Z, Z′, Z″ and Z*.
	eigenvectors := []gf.Matrix{
		{sum, minus[1], minus[2]},
		{minus[2], minus[0], sum},
		{minus[1], sum, minus[0]},
		{unit[0], unit[2], unit[1]},
	}
	repair := gf.Matrix{unit[0], unit[1], unit[2], sum}
	var pairs []Pair
	for i, lambda := range lambdas {
		z := digitMatching(3, size, i)
		for c, vectors := range eigenvectors {
			pairs = append(pairs, z.pair(f, f.Mul(lambda, f.Pow(h, c)), a, f.Product(n, vectors), repair[c]))
		}
	}
	return pairs
}

// searchLongScalars finds C₂'s h and its m λ, trying the generator's powers in
// order. That order decides the bytes on disk.
func searchLongScalars(f *gf.Field, m int) (h byte, lambdas []byte, ok bool) {
	for i := range f.Order() - 1 {
		h = f.Exp(i)
		if !servesOneMatching(f, h) {
			continue
		}
		if lambdas = spreadLambdas(f, h); len(lambdas) >= m {
			return h, lambdas[:m], true
		}
	}
	return 0, nil, false
}

// servesOneMatching stands for the paper's test that Q(h) ≠ 0.
func servesOneMatching(f *gf.Field, h byte) bool {
	return Set{Field: f, Parities: 3, Pairs: long(f, 3, h, []byte{1})}.Check() == nil
}

// spreadLambdas greedily picks λ so that no two matchings share a value of
// (λhᶜ)⁶, as the last theorem's proof does.
func spreadLambdas(f *gf.Field, h byte) []byte {
	var (
		lambdas []byte
		taken   [gf.MaxOrder]bool
	)
	for i := range f.Order() - 1 {
		var sixths [4]byte
		for c := range sixths {
			sixths[c] = f.Pow(f.Mul(f.Exp(i), f.Pow(h, c)), 6)
		}
		if slices.ContainsFunc(sixths[:], func(s byte) bool { return taken[s] }) {
			continue
		}
		for _, s := range sixths {
			taken[s] = true
		}
		lambdas = append(lambdas, f.Exp(i))
	}
	return lambdas
}
