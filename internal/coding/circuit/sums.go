package circuit

import (
	"math/bits"
	"slices"
)

// Column is an input of some sums.
type Column struct {
	Value   Value
	Factors Factors
}

// sumSet has a bit for each output, then one for the input of each product.
type sumSet uint32

func (s sumSet) first() int { return bits.TrailingZeros32(uint32(s)) }
func (s sumSet) size() int  { return bits.OnesCount32(uint32(s)) }

// addend is a column, a multiple of a product's input, or two earlier addends.
type addend struct {
	value Value // once it is computed
	sums  sumSet
	pair  [2]*addend
}

// multiple is a product's input times a factor.
type multiple struct {
	factor byte
	// shared is nil if the multiple goes straight into one output.
	shared *addend
	output int
}

// summer emits the gates of one call of Sums.
type summer struct {
	*Circuit

	addends []*addend
	outputs [MaxOutputs]Value
}

// Sums returns, for each output, the sum of the columns times their factors.
// It takes at most 64 columns.
func (c *Circuit) Sums(outputs int, columns []Column) []Value {
	s, b := summer{Circuit: c}, cheapestBasis(columns)
	c.Gates = slices.Grow(c.Gates, 3*len(columns))
	for i, column := range columns {
		rest := column.Factors
		for p, factors := range b.products {
			rest ^= factors * Factors(b.parts[i]>>p&1)
		}
		s.newAddend(sumSet(b.parts[i])<<MaxOutputs | rest.outputsWith(1, 1)).value = column.Value
	}
	multiples := make([][]multiple, len(b.products))
	for p, factors := range b.products {
		multiples[p] = s.multiplesOf(factors)
	}
	s.sharePairs()

	for p, factors := range b.products {
		var in Value
		for _, a := range s.addends {
			if a.sums>>(MaxOutputs+p)&1 != 0 {
				in = c.add(in, s.compute(a))
			}
		}
		if factors.byDoubling() {
			s.double(in, multiples[p])
		} else {
			s.multiply(in, multiples[p])
		}
	}
	for _, a := range s.addends {
		s.compute(a)
	}
	for o := range outputs {
		if s.outputs[o] == 0 {
			s.outputs[o] = c.emit(Gate{Op: Zero})
		}
	}
	return s.outputs[:outputs]
}

func (s *summer) newAddend(sums sumSet) *addend {
	s.addends = append(s.addends, &addend{sums: sums})
	return s.addends[len(s.addends)-1]
}

func (s *summer) multiplesOf(v Factors) (multiples []multiple) {
	if v.byDoubling() {
		for factor := byte(2); v&^(Factors(factor-1)*Plain) != 0; factor *= 2 {
			multiples = append(multiples, multiple{factor: factor, shared: s.newAddend(v.outputsWith(factor, factor))})
		}
		return multiples
	}
	for o := range MaxOutputs {
		switch outputs := v.outputsWith(0xff, v.At(o)); {
		case v.At(o) == 0 || outputs.first() != o:
		case outputs.size() == 1:
			multiples = append(multiples, multiple{factor: v.At(o), output: o})
		default:
			multiples = append(multiples, multiple{factor: v.At(o), shared: s.newAddend(outputs)})
		}
	}
	return multiples
}

// sharePairs adds just once any two addends that meet in several sums, the
// commonest first. It is Paar's algorithm.
func (s *summer) sharePairs() {
	for {
		var pair [2]*addend
		most := 1
		for i, a := range s.addends {
			if a.sums.size() <= most {
				continue
			}
			for _, b := range s.addends[:i] {
				if n := (a.sums & b.sums).size(); n > most {
					pair, most = [2]*addend{b, a}, n
				}
			}
		}
		if most == 1 {
			return
		}
		common := pair[0].sums & pair[1].sums
		pair[0].sums, pair[1].sums = pair[0].sums^common, pair[1].sums^common
		s.newAddend(common).pair = pair
	}
}

// compute returns a's value. It adds it to the outputs at once, so that the
// value need not be held for them.
func (s *summer) compute(a *addend) Value {
	if a.value == 0 {
		a.value = s.add(s.compute(a.pair[0]), s.compute(a.pair[1]))
	}
	for o := range s.outputs {
		if a.sums>>o&1 != 0 {
			s.outputs[o] = s.add(s.outputs[o], a.value)
			a.sums ^= 1 << o
		}
	}
	return a.value
}

func (s *summer) double(in Value, multiples []multiple) {
	for _, m := range multiples {
		in = s.emit(Gate{Op: Double, A: in})
		m.shared.value = in
		s.compute(m.shared)
	}
}

func (s *summer) multiply(in Value, multiples []multiple) {
	g := Gate{Op: Multiply, A: in}
	for _, m := range multiples {
		result := Multiple{Factor: m.factor, Out: s.newValue()}
		if m.shared != nil {
			m.shared.value = result.Out
		} else {
			result.Plus, s.outputs[m.output] = s.outputs[m.output], result.Out
		}
		g.Multiples = append(g.Multiples, result)
	}
	s.Gates = append(s.Gates, g)
	for _, m := range multiples {
		if m.shared != nil {
			s.compute(m.shared)
		}
	}
}
