package kernel

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/circuit"
)

const (
	// maxOutputs is how many sums a kernel accumulates in registers.
	maxOutputs = circuit.MaxOutputs
	// maxInputs bounds the distinct sub-chunks that one part reads.
	maxInputs = 32
)

type factors = circuit.Factors

type column struct {
	ref     Ref
	factors factors
}

// part is a step within maxOutputs and maxInputs, listed by input.
type part struct {
	outputs []Ref
	inputs  []column
}

// split takes steps of any size. One with too many inputs is summed in turns,
// through temporaries with negative indices, which callers never use.
func split(steps []Step) []part {
	all := make([]part, 0, len(steps))
	partial := Ref{Temp, 0}
	for _, whole := range steps {
		for step := range slices.Chunk(whole, maxOutputs) {
			inputs := columns(step)
			for len(inputs) > maxInputs {
				first, rest := part{inputs: inputs[:maxInputs]}, []column{}
				for o := range step {
					partial.Index--
					first.outputs, rest = append(first.outputs, partial), append(rest, column{partial, 1 << (8 * o)})
				}
				all, inputs = append(all, first), append(rest, inputs[maxInputs:]...)
			}
			last := part{make([]Ref, len(step)), inputs}
			for o, a := range step {
				last.outputs[o] = a.To
			}
			all = append(all, last)
		}
	}
	return all
}

// columns lists a step's inputs, each once.
func columns(step Step) []column {
	inputs := make([]column, 0, len(step[len(step)-1].Sum)+maxOutputs)
	for o, a := range step {
		for n, t := range a.Sum {
			i := min(n, len(inputs)) // the sums of a step tend to be in one order
			if i == len(inputs) || inputs[i].ref != t.Ref {
				i = slices.IndexFunc(inputs, func(in column) bool { return in.ref == t.Ref })
			}
			if i < 0 {
				i, inputs = len(inputs), append(inputs, column{ref: t.Ref})
			}
			inputs[i].factors ^= factors(t.Factor) << (8 * o)
		}
	}
	return inputs
}
