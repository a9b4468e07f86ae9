package kernel

import (
	"crypto/subtle"
	"sync"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

var portable = &Kernel{
	name:     "portable",
	costs:    costs{load: 1, store: 1, multiply: 16},
	minWidth: 1,
	run:      runPortable,
}

var multiples = sync.OnceValue(func() *[256][256]byte {
	var table [256][256]byte
	for factor := range table {
		for x := range table[factor] {
			table[factor][x] = gf.Bytes().Mul(byte(factor), byte(x))
		}
	}
	return &table
})

func runPortable(code []uint16, slots [][]byte, strides []int, width int) {
	var block [1024]byte
	for code[0] != 0 {
		outputs, references := int(code[0]), int(code[1])
		counts := code[2:][:len(classes[outputs])]
		refs := code[2+len(counts):][:2*references]
		products := code[2+len(counts)+len(refs):]
		for start := 0; start < width; start += len(block) {
			size := min(len(block), width-start)
			subChunk := func(i int) []byte {
				slot := refs[2*i]
				return slots[slot][int(refs[2*i+1])*strides[slot]+start:][:size]
			}
			for o := range outputs {
				clear(subChunk(o))
			}
			code = products
			for next := outputs; next < references; code = code[productWords:] {
				in := subChunk(next)
				for i := 1; i < int(code[0]); i++ {
					subtle.XORBytes(block[:], in, subChunk(next+i))
					in = block[:size]
				}
				next += int(code[0])
				for o := range outputs {
					addMultiple(subChunk(o), in, byte(code[1+o]/factorScale))
				}
			}
		}
	}
}

func addMultiple(sum, in []byte, factor byte) {
	switch factor {
	case 0:
	case 1:
		subtle.XORBytes(sum, sum, in)
	default:
		times := &multiples()[factor]
		sum = sum[:len(in)]
		for i, x := range in {
			sum[i] ^= times[x]
		}
	}
}
