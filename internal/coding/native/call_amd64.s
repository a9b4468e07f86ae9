//go:build linux && amd64 && !purego

#include "textflag.h"

// func call(calls *uint16, slots *[]byte, strides *int, constants *byte, width int, text *byte, entries *uint32)
// The frame has MaxStreams addresses, then maxSpillBytes and room to align them.
TEXT ·call(SB), 0, $4672-56
	MOVQ calls+0(FP), R8
	MOVQ slots+8(FP), R9
	MOVQ strides+16(FP), R10
	MOVQ constants+24(FP), SI
	MOVQ width+32(FP), DX
	SUBQ $64, DX
	MOVQ SP, DI
	LEAQ 575(SP), BX
	ANDQ $-64, BX

next:
	MOVWQZX (R8), R11
	TESTQ   R11, R11
	JZ      done
	MOVWQZX 2(R8), R12
	ADDQ    $4, R8
	XORL    R13, R13

resolve:
	MOVWQZX (R8), CX
	MOVWQZX 2(R8), AX
	IMULQ   (R10)(CX*8), AX
	LEAQ    (CX)(CX*2), CX // a slice is three words
	ADDQ    (R9)(CX*8), AX
	MOVQ    AX, (DI)(R13*8)
	ADDQ    $4, R8
	INCQ    R13
	CMPQ    R13, R11
	JNE     resolve

	MOVQ entries+48(FP), AX
	MOVL (AX)(R12*4), AX
	ADDQ text+40(FP), AX
	CALL AX
	JMP  next

done:
	VZEROUPPER
	RET
