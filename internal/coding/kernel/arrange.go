package kernel

import (
	"math"
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/circuit"
)

// classes lists, for each number of outputs, the loops that a kernel has, in
// the order that it runs them. A class says what is done to an input for each
// output: nothing (0), add it (1), or multiply and add it (m). The generator in
// hack/kernels has the same list.
var classes = [maxOutputs + 1][]string{
	1: {"1", "m"},
	2: {"11", "10", "01", "m0", "0m", "1m", "mm"},
	3: {"111", "100", "010", "001", "0m0", "00m", "0mm", "1mm", "mmm"},
}

// product adds up its sources, then adds multiples of that to the outputs.
type product struct {
	sources []Ref
	factors factors
	class   int
}

// arranged is a pass: a part in the form that kernels interpret.
type arranged struct {
	outputs  []Ref
	products []product // by class
	cost     int
}

// costs estimates a kernel's work on one vector, in vector instructions.
type costs struct{ load, store, split, multiply int }

var (
	// Multiplying by table look-up splits each byte in two, and looks up both halves.
	lookupCosts = costs{load: 2, store: 3, split: 3, multiply: 4}
	// With GFNI, a multiplication is cheaper than loading an input again.
	affineCosts = costs{load: 3, store: 5, multiply: 1}
)

// cheapestClass returns the class that applies v at the least cost.
func (c costs) cheapestClass(outputs int, v factors) (class, cost int) {
	cost = math.MaxInt
	for i, pattern := range classes[outputs] {
		total, split, fits := c.load, 0, true
		for o := range outputs {
			switch pattern[o] {
			case 'm':
				total, split = total+c.multiply, c.split
			case '1':
				total, fits = total+1, fits && v.At(o) == 1
			default:
				fits = fits && v.At(o) == 0
			}
		}
		if fits && total+split < cost {
			class, cost = i, total+split
		}
	}
	return class, cost
}

// arrange turns a part into a pass.
//
// Multiplication distributes over XOR, in the factor as well as in the input.
// So an input whose factors are the XOR of those of other products, up to ones
// and zeros, can join their sources and need no multiplication of its own. This
// one rule finds what the codes offer: a group's λ applied once to the group's
// sum, and γ₂ = γ₁ + 1.
func (c costs) arrange(whole part) arranged {
	p := arranged{whole.outputs, make([]product, 0, len(whole.inputs)), len(whole.outputs) * c.store}
	for _, in := range whole.inputs {
		for _, v := range c.cheapestAddends(&p, in.factors) {
			if v == 0 {
				continue
			}
			if i := p.find(v); i >= 0 {
				p.products[i].sources = append(p.products[i].sources, in.ref)
				p.cost += c.load
				continue
			}
			class, cost := c.cheapestClass(len(p.outputs), v)
			p.products = append(p.products, product{[]Ref{in.ref}, v, class})
			p.cost += cost
		}
	}
	slices.SortStableFunc(p.products, func(a, b product) int { return a.class - b.class })
	return p
}

func (p *arranged) traffic() traffic {
	t := traffic{outputs: p.outputs}
	for _, q := range p.products {
		t.inputs = append(t.inputs, q.sources...)
	}
	return t
}

func (p *arranged) find(v factors) int {
	return slices.IndexFunc(p.products, func(q product) bool { return q.factors == v })
}

// addends are factors to be XORed: two of earlier products, then up to maxOutputs
// that need no multiplication. Those not used are zero.
type addends [2 + maxOutputs]factors

// cheapestAddends writes v as an XOR of factors that are cheap to add to p.
func (c costs) cheapestAddends(p *arranged, v factors) addends {
	best := addends{v}
	if p.find(v) >= 0 {
		return best
	}
	_, least := c.cheapestClass(len(p.outputs), v)
	try := func(a, b factors) {
		if (v^a^b)&^circuit.Plain != 0 {
			return
		}
		if split, loads := splitPlain(len(p.outputs), a, b, v^a^b); loads*c.load < least {
			best, least = split, loads*c.load
		}
	}
	try(0, 0)
	for i := range p.products {
		try(p.products[i].factors, 0)
		for j := range i {
			try(p.products[i].factors, p.products[j].factors)
		}
	}
	return best
}

// splitPlain lists a, b and the factors plain, which are ones and zeros. A class
// with no multiplication serves either all the outputs or one.
func splitPlain(outputs int, a, b, plain factors) (split addends, loads int) {
	split = addends{a, b, plain}
	if plain != circuit.Plain>>(8*(maxOutputs-outputs)) {
		for o := range outputs {
			split[2+o] = plain & (1 << (8 * o))
		}
	}
	for _, v := range split {
		if v != 0 {
			loads++
		}
	}
	return split, loads
}
