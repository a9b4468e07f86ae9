package kernel

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// selfTest runs every loop of the kernel, and compares with sums taken a byte
// at a time. No one machine can test all kernels, so each tests its own.
func (k *Kernel) selfTest() error {
	const width = 2*256 + 64 + 7 // wide blocks, a single vector and a remainder
	f := gf.Bytes()
	for outputs := 1; outputs <= maxOutputs; outputs++ {
		step, inputs := everyClass(outputs)
		in := make([]byte, inputs*width)
		for i := range in {
			in[i] = byte(i*167 + i>>8)
		}
		want := make([]byte, outputs*width)
		for o, a := range step {
			for _, t := range a.Sum {
				for i := range width {
					want[o*width+i] ^= f.Mul(t.Factor, in[t.Index*width+i])
				}
			}
		}
		program := k.Compile([]Step{step})
		if k.assemble != nil && !program.Assembled() {
			return fmt.Errorf("the %v kernel cannot assemble sums for %d outputs", k, outputs)
		}
		for _, e := range []*executable{program.interpreted, program.wide()} {
			got := bytes.Repeat([]byte{0xa5}, len(want))
			if e.execute(width, [][]byte{in}, got); !slices.Equal(got, want) {
				return fmt.Errorf("the %v kernel gives wrong sums for %d outputs", k, outputs)
			}
		}
	}
	return nil
}

// agree reports whether two forms of a program give the same bytes from random
// input. One wrong factor would have to meet 64 zeros to get through.
func agree(a, b *executable) bool {
	results := func(e *executable) [][]byte {
		random, slots := rand.NewChaCha8([32]byte{}), make([][]byte, len(e.extents))
		for slot := tempSlot + 1; slot < len(slots); slot++ {
			slots[slot] = make([]byte, cacheLine*e.extents[slot])
			_, _ = random.Read(slots[slot]) // it never fails
		}
		e.execute(cacheLine, slots[firstBufferSlot:], slots[firstBufferSlot+Out])
		return slots
	}
	return slices.Equal(a.extents[tempSlot+1:], b.extents[tempSlot+1:]) && slices.EqualFunc(results(a), results(b), bytes.Equal)
}

// everyClass returns a step with a product of two sources in each class.
func everyClass(outputs int) (step Step, inputs int) {
	step = make(Step, outputs)
	for c, pattern := range classes[outputs] {
		for o := range step {
			step[o].To = Ref{Out, o}
			factor := pattern[o] - '0'
			if pattern[o] == 'm' {
				factor = gf.Bytes().Exp(11 + 29*c + 71*o)
			}
			step[o].Sum = step[o].Sum.Plus(factor, Sum{{Ref{0, inputs}, 1}, {Ref{0, inputs + 1}, 1}})
		}
		inputs += 2
	}
	return step, inputs
}
