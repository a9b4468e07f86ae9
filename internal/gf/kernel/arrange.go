package kernel

import (
	"math"
	"slices"
)

const (
	// maxOutputs is how many sums a kernel accumulates in registers.
	maxOutputs = 3
	// maxInputs bounds the distinct sub-chunks that one pass reads.
	maxInputs = 32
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

// factors holds an input's factor for each output, output 0 in the low byte.
type factors uint32

// lowBits covers the factors that need no multiplication.
const lowBits factors = 0x010101

func (v factors) at(output int) byte { return byte(v >> (8 * output)) }

// product adds up its sources, then adds multiples of that to the outputs.
type product struct {
	sources []Ref
	factors factors
	class   int
}

// pass is a step in the form that kernels run.
type pass struct {
	outputs  []Ref
	products []product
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
				total, fits = total+1, fits && v.at(o) == 1
			default:
				fits = fits && v.at(o) == 0
			}
		}
		if fits && total+split < cost {
			class, cost = i, total+split
		}
	}
	return class, cost
}

// arrange turns a step of at most maxOutputs sums into a pass.
//
// Multiplication distributes over XOR, in the factor as well as in the input.
// So an input whose factors are the XOR of those of other products, up to ones
// and zeros, can join their sources and need no multiplication of its own. This
// one rule finds what the codes offer: a group's λ applied once to the group's
// sum, and γ₂ = γ₁ + 1.
func (c costs) arrange(step Step, inputs []column) pass {
	p := pass{make([]Ref, len(step)), make([]product, 0, len(inputs)), len(step) * c.store}
	for o, a := range step {
		p.outputs[o] = a.To
	}
	for _, in := range inputs {
		for _, v := range c.cheapestParts(&p, in.factors) {
			if v == 0 {
				continue
			}
			if i := p.find(v); i >= 0 {
				p.products[i].sources = append(p.products[i].sources, in.ref)
				p.cost += c.load
				continue
			}
			class, cost := c.cheapestClass(len(step), v)
			p.products = append(p.products, product{[]Ref{in.ref}, v, class})
			p.cost += cost
		}
	}
	return p
}

func (p *pass) find(v factors) int {
	return slices.IndexFunc(p.products, func(q product) bool { return q.factors == v })
}

// parts are factors to be XORed: two of earlier products, then up to maxOutputs
// that need no multiplication. Those not used are zero.
type parts [2 + maxOutputs]factors

// cheapestParts writes v as an XOR of factors that are cheap to add to p.
func (c costs) cheapestParts(p *pass, v factors) parts {
	best := parts{v}
	if p.find(v) >= 0 {
		return best
	}
	_, least := c.cheapestClass(len(p.outputs), v)
	try := func(a, b factors) {
		if (v^a^b)&^lowBits != 0 {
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
func splitPlain(outputs int, a, b, plain factors) (split parts, loads int) {
	split = parts{a, b, plain}
	if plain != lowBits>>(8*(maxOutputs-outputs)) {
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

type column struct {
	ref     Ref
	factors factors
}

// columns appends a step's inputs to the empty list inputs, each once.
func columns(inputs []column, step Step) []column {
	for o, a := range step {
		for n, t := range a.Sum {
			i := min(n, len(inputs)) // the sums of a step tend to be in one order
			if i == len(inputs) || inputs[i].ref != t.Ref {
				i = slices.IndexFunc(inputs, func(in column) bool { return in.ref == t.Ref })
			}
			if i < 0 {
				i, inputs = len(inputs), append(inputs, column{ref: t.Ref})
			}
			inputs[i].factors ^= factors(t.Factor) << (8 * o)
		}
	}
	return inputs
}

// passes arranges steps of any size. A step with too many inputs is summed in
// parts, through temporaries with negative indices, which callers never use.
func (c costs) passes(steps []Step) []pass {
	var inputs []column
	all := make([]pass, 0, len(steps))
	partial := Ref{Temp, 0}
	for _, whole := range steps {
		for step := range slices.Chunk(whole, maxOutputs) {
			for inputs = columns(inputs[:0], step); len(inputs) > maxInputs; inputs = columns(inputs[:0], step) {
				first, rest := make(Step, len(step)), make(Step, len(step))
				for o, a := range step {
					partial.Index--
					first[o] = Assignment{partial, sumOf(inputs[:maxInputs], o)}
					rest[o] = Assignment{a.To, append(Of(partial), sumOf(inputs[maxInputs:], o)...)}
				}
				all, step = append(all, c.arrange(first, inputs[:maxInputs])), rest
			}
			all = append(all, c.arrange(step, inputs))
		}
	}
	return all
}

func sumOf(inputs []column, output int) Sum {
	var s Sum
	for _, in := range inputs {
		if factor := in.factors.at(output); factor != 0 {
			s = append(s, Term{in.ref, factor})
		}
	}
	return s
}
