package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
	op "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/pass"
	"github.com/mmcloughlin/avo/printer"
	"github.com/mmcloughlin/avo/reg"
)

// instructionSet is what differs between the x86 kernels.
type instructionSet struct {
	name        string
	vectorBytes int
	affine      bool // multiply with GFNI, not by table look-up
}

func generateAMD64() (assembly, stubs []byte, err error) {
	c := build.NewContext()
	c.ConstraintExpr("!purego")
	for _, set := range []instructionSet{
		{"AVX2", 32, false},
		{"AVX512", 64, false},
		{"GFNI", 64, true},
	} {
		(&x86{Context: c, instructionSet: set}).function()
	}
	file, err := c.Result()
	if err != nil {
		return nil, nil, err
	}
	if err := pass.Compile.Execute(file); err != nil {
		return nil, nil, err
	}
	config := printer.Config{Name: "hack/kernels", Pkg: "kernel"}
	if assembly, err = printer.NewGoAsm(config).Print(file); err != nil {
		return nil, nil, err
	}
	stubs, err = printer.NewStubs(config).Print(file)
	return assembly, stubs, err
}

// x86 emits one kernel.
type x86 struct {
	*build.Context
	instructionSet

	addresses op.Mem // the pass's, outputs first
	classEnds op.Mem // where the products of each class end
	lowHalves op.Op  // a vector with 0x0f in every byte
	spill     op.Mem // for AVX2, unroll aligned vectors on the stack

	tables, width reg.Register
	pass          reg.Register // the start of the pass's code
	products      reg.Register // its first product
	product       reg.Register // the current one
	source        reg.Register // its place in addresses
	offset        reg.Register // of the block within each sub-chunk
}

func (g *x86) function() {
	g.Function("run" + g.name)
	g.Pragma("noescape")
	g.SignatureExpr("func(code *uint16, slots *[]byte, strides *int, tables *byte, width int)")
	g.addresses = g.AllocLocal(8 * maxAddresses)
	g.classEnds = g.AllocLocal(8 * len(classes[maxOutputs]))
	g.pass = g.Load(g.Param("code"), g.GP64())
	g.tables = g.Load(g.Param("tables"), g.GP64())
	g.width = g.Load(g.Param("width"), g.GP64())
	g.products, g.product, g.source, g.offset = g.GP64(), g.GP64(), g.GP64(), g.GP64()
	if !g.affine {
		g.prepareLookups()
	}

	g.Label("next_pass")
	for outputs := maxOutputs; outputs > 0; outputs-- {
		g.CMPW(op.Mem{Base: g.pass}, op.U8(outputs))
		g.JEQ(op.LabelRef(fmt.Sprint("outputs", outputs)))
	}
	g.VZEROUPPER()
	g.RET()

	for outputs := 1; outputs <= maxOutputs; outputs++ {
		name := fmt.Sprint("outputs", outputs)
		g.Label(name)
		g.resolve(name, outputs)
		g.XORQ(g.offset, g.offset)
		g.wideBlocks(name+"_wide", outputs)
		g.narrowBlocks(name+"_narrow", outputs)
		g.MOVQ(g.product, g.pass)
		g.JMP(op.LabelRef("next_pass"))
	}
}

// prepareLookups sets lowHalves. AVX2 has no register to spare for it.
func (g *x86) prepareLookups() {
	mask := g.GP32()
	g.MOVL(op.U32(0x0f), mask)
	g.VMOVD(mask, reg.X0)
	if g.vectorBytes == 64 {
		g.lowHalves = reg.Z31
		g.VPBROADCASTB(reg.X0, g.lowHalves)
		return
	}
	aligned := g.GP64()
	g.LEAQ(g.AllocLocal((unroll+2)*g.vectorBytes).Offset(g.vectorBytes-1), aligned)
	g.ANDQ(op.I8(-g.vectorBytes), aligned)
	g.lowHalves, g.spill = op.Mem{Base: aligned}, op.Mem{Base: aligned, Disp: g.vectorBytes}
	g.VPBROADCASTB(reg.X0, reg.Y0)
	g.VMOVDQU(reg.Y0, g.lowHalves)
}

// resolve fills addresses and classEnds, and finds the products, which follow the references.
func (g *x86) resolve(name string, outputs int) {
	g.Comment("Turn references into addresses.")
	slots, strides := g.Load(g.Param("slots"), g.GP64()), g.Load(g.Param("strides"), g.GP64())
	left, slot, address := g.GP64(), g.GP64(), g.GP64()
	g.MOVWQZX(op.Mem{Base: g.pass, Disp: 2}, left)
	g.LEAQ(op.Mem{Base: g.pass, Disp: countsOffset + 2*len(classes[outputs])}, g.products)
	g.LEAQ(g.addresses, g.source)
	g.Label(name + "_resolve")
	g.MOVWQZX(op.Mem{Base: g.products}, slot)
	g.MOVWQZX(op.Mem{Base: g.products, Disp: 2}, address)
	g.IMULQ(op.Mem{Base: strides, Index: slot, Scale: 8}, address)
	g.LEAQ(op.Mem{Base: slot, Index: slot, Scale: 2}, slot) // a slice is three words
	g.ADDQ(op.Mem{Base: slots, Index: slot, Scale: 8}, address)
	g.MOVQ(address, op.Mem{Base: g.source})
	g.ADDQ(op.U8(4), g.products)
	g.ADDQ(op.U8(8), g.source)
	g.DECQ(left)
	g.JNZ(op.LabelRef(name + "_resolve"))
	g.MOVQ(g.products, g.product)
	for i := range classes[outputs] {
		g.MOVWQZX(op.Mem{Base: g.pass, Disp: countsOffset + 2*i}, left)
		g.LEAQ(op.Mem{Base: g.product, Index: left, Scale: productBytes}, g.product)
		g.MOVQ(g.product, g.classEnds.Offset(8*i))
	}
}

func (g *x86) wideBlocks(name string, outputs int) {
	size, end := unroll*g.vectorBytes, g.GP64()
	g.JMP(op.LabelRef(name + "_test"))
	g.Label(name)
	g.newBlock(name, outputs, unroll, false).emit()
	g.ADDQ(op.U32(size), g.offset)
	g.Label(name + "_test")
	g.LEAQ(op.Mem{Base: g.offset, Disp: size}, end)
	g.CMPQ(end, g.width)
	g.JLE(op.LabelRef(name))
}

// narrowBlocks finishes a vector at a time. AVX-512 masks off the bytes past
// the end. AVX2 moves its last vector back, and computes some bytes twice.
func (g *x86) narrowBlocks(name string, outputs int) {
	masked := g.vectorBytes == 64
	g.JMP(op.LabelRef(name + "_test"))
	g.Label(name)
	if masked {
		left, bits := g.GP64(), g.GP64()
		g.MOVQ(g.width, left)
		g.SUBQ(g.offset, left) // below 256, as BZHI needs
		g.MOVQ(op.I32(-1), bits)
		g.BZHIQ(left, bits, bits)
		g.KMOVQ(bits, reg.K1)
	} else {
		last := g.GP64()
		g.LEAQ(op.Mem{Base: g.width, Disp: -g.vectorBytes}, last)
		g.CMPQ(g.offset, last)
		g.CMOVQGT(last, g.offset)
	}
	g.newBlock(name, outputs, 1, masked).emit()
	g.ADDQ(op.U8(g.vectorBytes), g.offset)
	g.Label(name + "_test")
	g.CMPQ(g.offset, g.width)
	g.JLT(op.LabelRef(name))
}
