// Package gf provides the finite fields of up to 256 elements, and matrices
// over them. It is for working out coefficients; package kernel applies them
// to data.
package gf

import (
	"fmt"
	"sync"
)

// MaxOrder is the size of the largest field, whose elements just fit a byte.
const MaxOrder = 256

// Field is GF(pⁿ). An element is a polynomial over GF(p), held as the number
// whose base-p digits are its coefficients. The modulus is the least primitive
// polynomial in that numbering, and the generator is x.
type Field struct {
	order, characteristic int

	power      []byte // of the generator
	sum        [][MaxOrder]byte
	product    [][MaxOrder]byte
	negative   [MaxOrder]byte
	reciprocal [MaxOrder]byte
}

var byteField = sync.OnceValue(func() *Field { return newField(MaxOrder, 2) })

// Bytes returns GF(256), with modulus 0x11d and generator 2.
func Bytes() *Field { return byteField() }

// New returns the field of q elements.
func New(q int) (*Field, error) {
	if q < 2 || q > MaxOrder {
		return nil, fmt.Errorf("field size %d is not from 2 to %d", q, MaxOrder)
	}
	p := 2
	for q%p != 0 {
		p++
	}
	rest := q
	for rest%p == 0 {
		rest /= p
	}
	if rest != 1 {
		return nil, fmt.Errorf("no field has %d elements: that is not a power of a prime", q)
	}
	return newField(q, p), nil
}

func newField(q, p int) *Field {
	f := &Field{
		order: q, characteristic: p,
		sum: make([][MaxOrder]byte, q), product: make([][MaxOrder]byte, q),
	}
	for a := range q {
		for b := range q {
			f.sum[a][b] = byte(int(f.sum[a/p][b/p])*p + (a+b)%p)
			if f.sum[a][b] == 0 {
				f.negative[a] = byte(b)
			}
		}
	}
	for low := 1; len(f.power) != q-1; low++ {
		f.power = f.powersOfX(byte(low))
	}
	for i, a := range f.power {
		f.reciprocal[a] = f.Exp(q - 1 - i)
		for j, b := range f.power {
			f.product[a][b] = f.Exp(i + j)
		}
	}
	return f
}

// powersOfX lists 1, x, x², … modulo xⁿ + low, up to the return to 1. It
// returns nil if x is not invertible.
func (f *Field) powersOfX(low byte) []byte {
	var powers []byte
	for a := byte(1); len(powers) < f.order; {
		powers = append(powers, a)
		shifted := int(a) * f.characteristic
		a = byte(shifted % f.order)
		for range shifted / f.order {
			a = f.Sub(a, low)
		}
		if a == 1 {
			return powers
		}
	}
	return nil
}

// Order returns the number of elements, q.
func (f *Field) Order() int { return f.order }

// Characteristic returns the prime of which q is a power.
func (f *Field) Characteristic() int { return f.characteristic }

// String names the field, as in "GF(256)".
func (f *Field) String() string { return fmt.Sprintf("GF(%d)", f.order) }

// Add returns a + b.
func (f *Field) Add(a, b byte) byte { return f.sum[a][b] }

// Sub returns a − b.
func (f *Field) Sub(a, b byte) byte { return f.sum[a][f.negative[b]] }

// Neg returns −a.
func (f *Field) Neg(a byte) byte { return f.negative[a] }

// Mul returns a·b.
func (f *Field) Mul(a, b byte) byte { return f.product[a][b] }

// Div returns a/b. It panics if b is 0.
func (f *Field) Div(a, b byte) byte {
	if b == 0 {
		panic("gf: division by zero")
	}
	return f.product[a][f.reciprocal[b]]
}

// Exp returns the generator to the power n ≥ 0.
func (f *Field) Exp(n int) byte { return f.power[n%(f.order-1)] }

// Pow returns a to the power n ≥ 0.
func (f *Field) Pow(a byte, n int) byte {
	result := byte(1)
	for range n {
		result = f.Mul(result, a)
	}
	return result
}

// HalfByteProducts returns 32 bytes for each factor of GF(256): its products
// with the 16 values of a byte's low half, then with those of its high half.
func (f *Field) HalfByteProducts() []byte {
	tables := make([]byte, 0, 256*32)
	for factor := range 256 {
		for _, shift := range []int{0, 4} {
			for half := range byte(16) {
				tables = append(tables, f.Mul(byte(factor), half<<shift))
			}
		}
	}
	return tables
}
