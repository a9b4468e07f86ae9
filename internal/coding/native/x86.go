//go:build linux && amd64 && !purego

package native

import "encoding/binary"

// This file encodes the few x86-64 instructions that routines use, as volume 2
// of Intel's Software Developer's Manual defines them.

// general is a general-purpose register, by its number.
type general byte

const (
	ax general = 0
	cx general = 1
	dx general = 2
	bx general = 3
	si general = 6
	di general = 7
)

// vector is a 256-bit register, by its number.
type vector byte

// operand is a vector or a memory.
type operand interface {
	// extended reports whether the operand needs the prefix bit for registers 8 to 15.
	extended() bool
	// appendTo appends the ModRM byte, with reg in its middle field, and what follows it.
	appendTo(code []byte, reg byte) []byte
}

func (v vector) extended() bool { return v >= 8 }

func (v vector) appendTo(code []byte, reg byte) []byte {
	return append(code, 0xc0|reg&7<<3|byte(v)&7)
}

// memory is base + offset, plus CX if it is indexed.
type memory struct {
	base    general
	indexed bool
	offset  int
}

func (memory) extended() bool { return false }

func (m memory) appendTo(code []byte, reg byte) []byte {
	short, modRM := m.offset == int(int8(m.offset)), 0x80|reg&7<<3
	if short {
		modRM ^= 0xc0
	}
	if m.indexed {
		code = append(code, modRM|4, byte(cx)<<3|byte(m.base))
	} else {
		code = append(code, modRM|byte(m.base))
	}
	if short {
		return append(code, byte(m.offset))
	}
	return binary.LittleEndian.AppendUint32(code, uint32(m.offset))
}

// opcode is a VEX.256.W0 instruction.
type opcode struct{ prefix, table, code byte }

const (
	prefix66, prefixF3            = 1, 2
	table0F, table0F38, table0F3A = 1, 2, 3
)

var (
	vmovdquLoad    = opcode{prefixF3, table0F, 0x6f}
	vmovdquStore   = opcode{prefixF3, table0F, 0x7f}
	vbroadcasti128 = opcode{prefix66, table0F38, 0x5a}
	vpaddb         = opcode{prefix66, table0F, 0xfc}
	vpand          = opcode{prefix66, table0F, 0xdb}
	vpblendvb      = opcode{prefix66, table0F3A, 0x4c}
	vpshufb        = opcode{prefix66, table0F38, 0x00}
	vpsrlq         = opcode{prefix66, table0F, 0x73}
	vpxor          = opcode{prefix66, table0F, 0xef}
)

// assembler collects machine code.
type assembler struct{ code []byte }

func (a *assembler) bytes(code ...byte) { a.code = append(a.code, code...) }

// vex emits an instruction. Its operands are in Intel's order, and second is 0
// for an instruction that has none.
func (a *assembler) vex(op opcode, first, second vector, third operand) {
	inverted := 0xe0 ^ byte(first)>>3<<7
	if third.extended() {
		inverted ^= 0x20
	}
	a.bytes(0xc4, inverted|op.table, (15-byte(second))<<3|4|op.prefix, op.code)
	a.code = third.appendTo(a.code, byte(first))
}

func (a *assembler) load(to vector, from operand) { a.vex(vmovdquLoad, to, 0, from) }
func (a *assembler) store(to memory, from vector) { a.vex(vmovdquStore, from, 0, to) }

func (a *assembler) shiftRight(to, from vector, count byte) {
	const logicalRight = 2 // the rest of the opcode, in the first operand's place
	a.vex(vpsrlq, logicalRight, to, from)
	a.bytes(count)
}

// blend takes each byte from ifSet where sign's has its top bit set.
func (a *assembler) blend(to, ifClear, ifSet, sign vector) {
	a.vex(vpblendvb, to, ifClear, ifSet)
	a.bytes(byte(sign) << 4)
}

func (a *assembler) loadPointer(to general, from memory) {
	a.code = from.appendTo(append(a.code, 0x48, 0x8b), byte(to))
}

// loop runs body for CX = 0, Block, 2·Block and so on, and last for CX = DX. Then it returns.
func (a *assembler) loop(body func()) {
	a.bytes(0x31, 0xc9) // xor ecx, ecx
	top := len(a.code)
	body()
	a.bytes(
		0x48, 0x89, 0xc8, // mov rax, rcx
		0x48, 0x83, 0xc1, Block, // add rcx, Block
		0x48, 0x39, 0xd1, // cmp rcx, rdx
		0x48, 0x0f, 0x4f, 0xca, // cmovg rcx, rdx
		0x48, 0x39, 0xd0, // cmp rax, rdx
		0x0f, 0x8c, // jl top
	)
	a.code = binary.LittleEndian.AppendUint32(a.code, uint32(top-len(a.code)-4))
	a.bytes(0xc3) // ret
}
