package kernel

import (
	"encoding/binary"
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/circuit"
)

const (
	// maxStreams bounds the sub-chunks that one loop reads and writes.
	maxStreams = maxInputs + 4*maxOutputs
	// maxJoining bounds the inputs from buffers that a part may bring to a loop.
	maxJoining = 4
	// Sub-chunks of whole pages all fall in one set of the first-level cache,
	// which has cacheWays lines. Each one past that costs about as much as
	// crowdingCost vector instructions.
	cacheWays, crowdingCost = 8, 5
)

// loop is a run of parts that go through their sub-chunks together, and hand
// temporaries on in registers.
type loop struct {
	traffic

	parts []part
}

// loops joins each part to the one before, if it reads a temporary of that one's loop.
func loops(parts []part) []loop {
	var all []loop
	lastUse, madeIn := map[Ref]int{}, map[Ref]int{} // by loop, counted from 1
	for _, p := range parts {
		continues := func(in column) bool { return in.ref.Buffer == Temp && madeIn[in.ref] == len(all) }
		if len(all) == 0 || !slices.ContainsFunc(p.inputs, continues) || !all[len(all)-1].fits(p) {
			all = append(all, loop{})
		}
		all[len(all)-1].add(p)
		for _, in := range p.inputs {
			if in.ref.Buffer == Temp {
				lastUse[in.ref] = len(all)
			}
		}
		for _, ref := range p.outputs {
			if ref.Buffer == Temp {
				madeIn[ref] = len(all)
			}
		}
	}
	for i := range all {
		all[i].outputs = slices.DeleteFunc(all[i].outputs, func(ref Ref) bool { return lastUse[ref] == i+1 })
	}
	return all
}

func (l *loop) lacks(ref Ref) bool {
	return !slices.Contains(l.outputs, ref) && !slices.Contains(l.inputs, ref)
}

func (l *loop) fits(p part) bool {
	var joining []Ref
	for _, in := range p.inputs {
		if l.lacks(in.ref) {
			joining = append(joining, in.ref)
		}
	}
	return inBuffers(joining) <= maxJoining && len(l.outputs)+len(l.inputs)+len(p.outputs)+len(joining) <= maxStreams
}

func inBuffers(refs []Ref) (count int) {
	for _, ref := range refs {
		if ref.Buffer != Temp {
			count++
		}
	}
	return count
}

func (l *loop) cost() int {
	return l.circuit().Cost() + crowdingCost*max(0, inBuffers(l.outputs)+inBuffers(l.inputs)-cacheWays)
}

func (l *loop) add(p part) {
	for _, in := range p.inputs {
		if len(l.parts) == 0 || l.lacks(in.ref) {
			l.inputs = append(l.inputs, in.ref)
		}
	}
	l.parts, l.outputs = append(l.parts, p), append(l.outputs, p.outputs...)
}

// wiring appends a key that is equal for loops whose circuits are.
func (l *loop) wiring(key []byte) []byte {
	known := slices.Clone(l.inputs)
	for _, p := range l.parts {
		key = append(key, byte(len(p.inputs)), byte(len(p.outputs)))
		for _, in := range p.inputs {
			key = binary.LittleEndian.AppendUint32(append(key, byte(slices.Index(known, in.ref))), uint32(in.factors))
		}
		for _, ref := range p.outputs {
			key, known = append(key, byte(slices.Index(l.outputs, ref))), append(known, ref)
		}
	}
	return append(key, byte(len(l.inputs)))
}

// circuit numbers the loop's streams: its outputs, then its inputs.
func (l *loop) circuit() *circuit.Circuit {
	c, values := new(circuit.Circuit), map[Ref]circuit.Value{}
	for i, ref := range l.inputs {
		values[ref] = c.Load(len(l.outputs) + i)
	}
	for _, p := range l.parts {
		columns := make([]circuit.Column, len(p.inputs))
		for i, in := range p.inputs {
			columns[i] = circuit.Column{Value: values[in.ref], Factors: in.factors}
		}
		for o, v := range c.Sums(len(p.outputs), columns) {
			values[p.outputs[o]] = v
		}
	}
	// Stores come last. A processor holds up a load behind a store to the same offset of any page.
	for stream, ref := range l.outputs {
		c.Store(stream, values[ref])
	}
	return c
}
