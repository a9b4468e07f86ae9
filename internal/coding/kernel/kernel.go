// Package kernel computes linear combinations of sub-chunks over GF(256), with
// the vector instructions that the processor has.
//
// A caller describes its work as steps, each setting a few sub-chunks to sums
// of others, and compiles them once. A kernel then runs the whole program in
// one call: for each pass it keeps up to three sums in registers while it
// streams through the inputs, and multiplies only where a factor is not 0 or 1.
//
// The kernels interpret their programs, and the module in hack/kernels
// generates their assembly. With AVX2 on Linux, each program is also turned into
// machine code of its own, by packages circuit and native.
package kernel

import "sync"

// Kernel runs programs with one instruction set.
type Kernel struct {
	name  string
	costs costs
	// minWidth is the least width that run takes.
	minWidth int
	// run executes code on width bytes of each sub-chunk. Sub-chunk i of slot s
	// starts at slots[s][i*strides[s]].
	run func(code []uint16, slots [][]byte, strides []int, width int)
	// assemble, if there is one, turns a program into machine code of its own.
	assemble func([]loop) (*executable, error)
}

// String names the instruction set.
func (k *Kernel) String() string { return k.name }

// Interpreting returns k without the making of machine code, which takes time.
func (k *Kernel) Interpreting() *Kernel {
	interpreter := *k
	interpreter.assemble = nil
	return &interpreter
}

// Supported lists the kernels that this processor can run, the fastest first
// and the portable one last. GODEBUG=cpu.avx512f=off and the like remove some.
func Supported() []*Kernel { return append(accelerated(), portable) }

var best = sync.OnceValue(func() *Kernel { return firstSound(accelerated()) })

// Best returns the fastest kernel that gives known answers on this processor.
func Best() *Kernel { return best() }

func firstSound(kernels []*Kernel) *Kernel {
	for _, k := range kernels {
		if k.selfTest() == nil {
			return k
		}
	}
	return portable
}
