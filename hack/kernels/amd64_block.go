package main

import (
	op "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// block emits the work on a few vectors of each sub-chunk.
type block struct {
	*x86

	label  string
	masked bool
	// sums is by output. AVX2 has registers for only two wide ones, so the first
	// of three, which is seldom multiplied, is then on the stack.
	sums   [][]op.Op
	in     []op.Op
	tables []op.Op
	half   op.Op // of each byte of an input
	spare  op.Op
}

func (g *x86) newBlock(label string, outputs, vectors int, masked bool) block {
	spec, registers := reg.S256, 16
	if g.vectorBytes == 64 {
		spec, registers = reg.S512, 31 // and lowHalves
	}
	take := func(n int) (taken []op.Op) {
		for range n {
			registers--
			taken = append(taken, reg.Vector.Lookup(reg.Index(registers), spec))
		}
		return taken
	}
	b := block{x86: g, label: label, masked: masked, in: take(vectors), half: take(1)[0], spare: take(1)[0]}
	for o := range outputs {
		if (outputs-o)*vectors+2 <= registers {
			b.sums = append(b.sums, take(vectors))
			continue
		}
		b.sums = append(b.sums, nil)
		for v := range vectors {
			b.sums[o] = append(b.sums[o], g.spill.Offset(v*g.vectorBytes))
		}
	}
	b.tables = take(min(registers, outputs))
	return b
}

func (b block) emit() {
	b.xor(b.spare, b.spare, b.spare)
	for _, sums := range b.sums {
		for _, sum := range sums {
			b.move(b.spare, sum)
		}
	}
	b.MOVQ(b.products, b.product)
	b.LEAQ(b.addresses.Offset(8*len(b.sums)), b.source)
	for i, class := range classes[len(b.sums)] {
		b.class(i, class)
	}
	for o, sums := range b.sums {
		address := b.GP64()
		b.MOVQ(b.addresses.Offset(8*o), address)
		for v, sum := range sums {
			if op.IsMem(sum) {
				b.move(sum, b.spare)
				sum = b.spare
			}
			if b.masked {
				b.VMOVDQU8(sum, reg.K1, b.at(address, v))
			} else {
				b.move(sum, b.at(address, v))
			}
		}
	}
}

// class emits the loop over the products of one class.
func (b block) class(i int, class string) {
	name, left := b.label+"_"+class, b.GP64()
	b.MOVWQZX(op.Mem{Base: b.pass, Disp: countsOffset + 2*i}, left)
	b.TESTQ(left, left)
	b.JZ(op.LabelRef(name + "_done"))
	b.Label(name)
	b.addSources(name)
	var multiplied []int
	for o, action := range class {
		switch action {
		case '1':
			for v, sum := range b.sums[o] {
				b.accumulate(b.in[v], sum)
			}
		case 'm':
			multiplied = append(multiplied, o)
		}
	}
	if b.affine {
		b.transform(multiplied)
	} else {
		first := max(0, len(multiplied)-len(b.tables))
		b.lookUp(multiplied[:first])
		b.lookUp(multiplied[first:])
	}
	b.ADDQ(op.U8(productBytes), b.product)
	b.DECQ(left)
	b.JNZ(op.LabelRef(name))
	b.Label(name + "_done")
}

// addSources sets in to the XOR of the product's sources.
func (b block) addSources(name string) {
	left, address := b.GP64(), b.GP64()
	b.MOVQ(op.Mem{Base: b.source}, address)
	b.ADDQ(op.U8(8), b.source)
	for v, in := range b.in {
		b.load(b.at(address, v), in)
	}
	b.MOVWQZX(op.Mem{Base: b.product}, left)
	b.DECQ(left)
	b.JZ(op.LabelRef(name + "_apply"))
	b.Label(name + "_source")
	b.MOVQ(op.Mem{Base: b.source}, address)
	b.ADDQ(op.U8(8), b.source)
	for v, in := range b.in {
		if b.masked {
			b.load(b.at(address, v), b.spare)
			b.xor(b.spare, in, in)
		} else {
			b.xor(b.at(address, v), in, in)
		}
	}
	b.DECQ(left)
	b.JNZ(op.LabelRef(name + "_source"))
	b.Label(name + "_apply")
}

// factor loads four times the product's factor for output o.
func (b block) factor(o int) reg.Register {
	factor := b.GP64()
	b.MOVWQZX(op.Mem{Base: b.product, Disp: 2 + 2*o}, factor)
	return factor
}

// transform adds multiples of in to outputs, with GFNI.
func (b block) transform(outputs []int) {
	for i, o := range outputs {
		b.VPBROADCASTQ(op.Mem{Base: b.x86.tables, Index: b.factor(o), Scale: 2}, b.tables[i])
		for v, sum := range b.sums[o] {
			b.VGF2P8AFFINEQB(op.U8(0), b.tables[i], b.in[v], b.spare)
			b.accumulate(b.spare, sum)
		}
	}
}

// lookUp adds multiples of in to outputs: for the low half of each byte, then
// for the high half.
func (b block) lookUp(outputs []int) {
	if len(outputs) == 0 {
		return
	}
	broadcast, and := b.VBROADCASTI128, b.VPAND
	if b.vectorBytes == 64 {
		broadcast = func(from, to op.Op) { b.VBROADCASTI32X4(from, to) }
		and = func(x, y, to op.Op) { b.VPANDQ(x, y, to) }
	}
	var factors []reg.Register
	for _, o := range outputs {
		factors = append(factors, b.factor(o))
	}
	for high := range 2 {
		for i, factor := range factors {
			broadcast(op.Mem{Base: b.x86.tables, Index: factor, Scale: 8, Disp: 16 * high}, b.tables[i])
		}
		for v, in := range b.in {
			if high == 1 {
				b.VPSRLQ(op.U8(4), in, b.half)
				in = b.half
			}
			and(b.lowHalves, in, b.half)
			for i, o := range outputs {
				b.VPSHUFB(b.half, b.tables[i], b.spare)
				b.accumulate(b.spare, b.sums[o][v])
			}
		}
	}
}

// accumulate adds a register to a sum. It may change spare.
func (b block) accumulate(value, sum op.Op) {
	if op.IsMem(sum) {
		b.xor(sum, value, b.spare)
		b.move(b.spare, sum)
	} else {
		b.xor(value, sum, sum)
	}
}

func (b block) at(address reg.Register, vector int) op.Mem {
	return op.Mem{Base: address, Index: b.offset, Scale: 1, Disp: vector * b.vectorBytes}
}

func (b block) load(from op.Mem, to op.Op) {
	if b.masked {
		b.VMOVDQU8_Z(from, reg.K1, to)
	} else {
		b.move(from, to)
	}
}

func (b block) move(from, to op.Op) {
	if b.vectorBytes == 64 {
		b.VMOVDQU64(from, to)
	} else {
		b.VMOVDQU(from, to)
	}
}

func (b block) xor(x, y, to op.Op) {
	if b.vectorBytes == 64 {
		b.VPXORQ(x, y, to)
	} else {
		b.VPXOR(x, y, to)
	}
}
