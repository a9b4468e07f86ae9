package circuit

// MaxOutputs is how many sums are computed together.
const MaxOutputs = 3

// Factors holds an input's factor for each output, output 0 in the low byte.
type Factors uint32

// Plain covers the factors that need no multiplication.
const Plain Factors = 0x010101

// At returns the factor for an output.
func (v Factors) At(output int) byte { return byte(v >> (8 * output)) }

// byDoubling reports whether doubling twice gives every factor.
func (v Factors) byDoubling() bool { return v&^(7*Plain) == 0 }

// applied returns the factors that a product really multiplies by, to serve v.
// They differ from v by ones alone, so that γ and γ+1 take one multiplication.
func (v Factors) applied() Factors {
	if v.byDoubling() {
		return v &^ Plain
	}
	var result Factors
	for o := range MaxOutputs {
		first := 0
		for v.At(first)>>1 != v.At(o)>>1 {
			first++
		}
		if v.At(o) > 1 {
			result |= Factors(v.At(first)) << (8 * o)
		}
	}
	return result
}

// outputsWith returns the outputs whose factor matches want in the bits of mask.
func (v Factors) outputsWith(mask, want byte) (outputs sumSet) {
	for o := range MaxOutputs {
		if v.At(o)&mask == want {
			outputs |= 1 << o
		}
	}
	return outputs
}

// cost is that of multiplying one value by v, and adding it to the outputs.
func (v Factors) cost() int {
	v = v.applied()
	total := splitCost
	if v.byDoubling() {
		total = doubleCost
		if v&(4*Plain) != 0 {
			total += doubleCost
		}
	}
	for o := range MaxOutputs {
		if v.At(o) == 0 {
			continue
		}
		total++
		if !v.byDoubling() && v.outputsWith(0xff, v.At(o)).first() == o {
			total += lookUpCost
		}
	}
	return total
}
