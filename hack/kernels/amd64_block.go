package main

import (
	"slices"
	"strings"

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

// emit spends few scalar instructions, since with four vectors to a step they are what a kernel loses to
// straight-line code.
func (b block) emit() {
	b.MOVQ(b.products, b.product)
	b.LEAQ(b.addresses.Offset(8*len(b.sums)), b.source)
	// A sum on the stack stays in registers while in is free.
	held := slices.Clone(b.sums)
	if op.IsMem(held[0][0]) {
		held[0] = b.in
	}
	b.startSums(held)
	for i, class := range classes[len(b.sums)] {
		switch o := strings.IndexByte(class, '1'); {
		case i == 0:
		case !strings.Contains(class, "m"):
			b.whileInClass(i, false, func(name string) { b.addSources(name, held[o], false) })
			if o == 0 && op.IsMem(b.sums[0][0]) {
				b.copy(held[0], b.sums[0])
			}
		default:
			b.whileInClass(i, true, func(name string) { b.multiply(name, class) })
		}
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

// startSums sets every sum to the product of the first class, which is for all outputs, or else to zero.
func (b block) startSums(sums [][]op.Op) {
	started := b.label + "_started"
	b.whileInClass(0, false, func(name string) {
		b.addSources(name, sums[0], true)
		for _, sum := range sums[1:] {
			b.copy(sums[0], sum)
		}
		b.JMP(op.LabelRef(started))
	})
	for _, sum := range slices.Concat(sums...) {
		b.xor(sum, sum, sum)
	}
	b.Label(started)
}

// whileInClass emits the work on the products of a class. One with no multiplication has at most one.
func (b block) whileInClass(i int, many bool, product func(name string)) {
	name := b.label + "_" + classes[len(b.sums)][i]
	b.CMPQ(b.product, b.classEnds.Offset(8*i))
	b.JEQ(op.LabelRef(name + "_done"))
	b.Label(name)
	product(name)
	if many {
		b.CMPQ(b.product, b.classEnds.Offset(8*i))
		b.JNE(op.LabelRef(name))
	}
	b.Label(name + "_done")
}

// multiply applies one product of a class that has a multiplication.
func (b block) multiply(name, class string) {
	b.addSources(name, b.in, true)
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
}

// addSources XORs the product's sources into registers, which it first clears if asked to. It moves on to
// the next product.
func (b block) addSources(name string, into []op.Op, first bool) {
	count, next, address := b.GP64(), b.GP64(), b.GP64()
	add := func(source op.Mem) {
		b.MOVQ(source, address)
		for v, sum := range into {
			switch {
			case first:
				b.load(b.at(address, v), sum)
			case b.masked:
				b.load(b.at(address, v), b.spare)
				b.xor(b.spare, sum, sum)
			default:
				b.xor(b.at(address, v), sum, sum)
			}
		}
		first = false
	}
	b.MOVWQZX(op.Mem{Base: b.product}, count)
	// Few products have more sources than a wide block has vectors.
	for i := range into {
		add(op.Mem{Base: b.source, Disp: 8 * i})
		b.CMPQ(count, op.U8(i+1))
		b.JEQ(op.LabelRef(name + "_apply"))
	}
	b.MOVQ(op.U32(len(into)), next)
	b.Label(name + "_source")
	add(op.Mem{Base: b.source, Index: next, Scale: 8})
	b.INCQ(next)
	b.CMPQ(next, count)
	b.JNE(op.LabelRef(name + "_source"))
	b.Label(name + "_apply")
	b.LEAQ(op.Mem{Base: b.source, Index: count, Scale: 8}, b.source)
	b.ADDQ(op.U8(productBytes), b.product)
}

// factor loads four times the last product's factor for output o.
func (b block) factor(o int) reg.Register {
	factor := b.GP64()
	b.MOVWQZX(op.Mem{Base: b.product, Disp: 2 + 2*o - productBytes}, factor)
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

func (b block) copy(from, to []op.Op) {
	for v := range from {
		b.move(from[v], to[v])
	}
}

func (b block) xor(x, y, to op.Op) {
	if b.vectorBytes == 64 {
		b.VPXORQ(x, y, to)
	} else {
		b.VPXOR(x, y, to)
	}
}
