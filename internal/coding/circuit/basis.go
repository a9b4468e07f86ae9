package circuit

import (
	"cmp"
	"math/bits"
	"slices"
)

// basis writes each column's factors as an XOR of those of a few products.
//
// Multiplication distributes over XOR in the factor as well as in the input. So
// a column that depends on others, as a vector of bits, is added to their
// inputs and needs no multiplication of its own. Squaring is linear too, so the
// columns (1, a, a²) of a code with three parities take at most seven products.
type basis struct {
	products []Factors
	// parts has for each column a bit for each product. The rest of it is Plain.
	parts []uint32
}

// cost estimates twice the vector instructions that b takes. It supposes that
// half of the additions will be shared.
func (b basis) cost() (total int) {
	for _, factors := range b.products {
		total += 2 * factors.cost()
	}
	for _, parts := range b.parts {
		total += bits.OnesCount32(parts)
	}
	return total
}

// cheapestBasis takes the better of the two kinds.
func cheapestBasis(columns []Column) basis {
	joint, separate := jointBasis(columns), separateBasis(columns)
	if separate.cost() < joint.cost() {
		return separate
	}
	return joint
}

// separateBasis takes a basis for each output by itself, and joins the products
// that turn out to have the same input. It suits columns whose factors for one
// output say little about those for the next.
func separateBasis(columns []Column) basis {
	b := basis{parts: make([]uint32, len(columns))}
	var inputs []uint64 // of each product, with a bit for each column
	for o := range MaxOutputs {
		alone := slices.Clone(columns)
		for i := range alone {
			alone[i].Factors &= 0xff << (8 * o)
		}
		one := jointBasis(alone)
		for p, factors := range one.products {
			var input uint64
			for i, parts := range one.parts {
				input |= uint64(parts>>p&1) << i
			}
			if same := slices.Index(inputs, input); same >= 0 {
				b.products[same] = (b.products[same] ^ factors).applied()
				continue
			}
			for i, parts := range one.parts {
				b.parts[i] |= parts >> p & 1 << len(b.products)
			}
			b.products, inputs = append(b.products, factors), append(inputs, input)
		}
	}
	return b
}

// jointBasis takes whole columns as its products.
func jointBasis(columns []Column) basis {
	b := basis{parts: make([]uint32, len(columns))}
	costs, cheapestFirst := make([]int, len(columns)), make([]int, len(columns))
	for i, column := range columns {
		costs[i], cheapestFirst[i] = column.Factors.cost(), i
	}
	slices.SortStableFunc(cheapestFirst, func(i, j int) int { return cmp.Compare(costs[i], costs[j]) })

	var chosen []int // the column of each product
	var echelon [32]struct {
		row   Factors
		parts uint32
	}
	for _, i := range cheapestFirst {
		for rest := columns[i].Factors &^ Plain; rest != 0; {
			pivot := &echelon[bits.TrailingZeros32(uint32(rest))]
			if pivot.row == 0 {
				pivot.row, pivot.parts = rest, b.parts[i]|1<<len(chosen)
				chosen = append(chosen, i)
			}
			rest, b.parts[i] = rest^pivot.row, b.parts[i]^pivot.parts
		}
	}
	for b.exchange(chosen, costs) {
	}
	for _, i := range chosen {
		b.products = append(b.products, columns[i].Factors.applied())
	}
	return b
}

// exchange makes a column a product in another's place, if that saves work.
func (b basis) exchange(chosen, costs []int) bool {
	best, column, product := 0, 0, 0
	for i, parts := range b.parts {
		if parts&(parts-1) == 0 {
			continue
		}
		var fewer [32]int // additions, by the product that goes
		for _, other := range b.parts {
			change := bits.OnesCount32(other) - bits.OnesCount32(other^parts) - 1
			for common := other & parts; common != 0; common &= common - 1 {
				fewer[bits.TrailingZeros32(common)] += change
			}
		}
		for left := parts; left != 0; left &= left - 1 {
			p := bits.TrailingZeros32(left)
			if saved := fewer[p] + costs[chosen[p]] - costs[i]; saved > best {
				best, column, product = saved, i, p
			}
		}
	}
	if best == 0 {
		return false
	}
	others := b.parts[column] ^ 1<<product
	for i, parts := range b.parts {
		if parts>>product&1 != 0 {
			b.parts[i] ^= others
		}
	}
	chosen[product] = column
	return true
}
