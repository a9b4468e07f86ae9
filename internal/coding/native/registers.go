//go:build linux && amd64 && !purego

package native

import (
	"github.com/codedvolume/codedvolume/internal/coding/circuit"
)

// A value is a Block of bytes, and so takes a pair of vector registers.
const (
	lanes       = 2
	vectorBytes = Block / lanes
	pairs       = 6
)

// pair is registers 2·pair and 2·pair + 1.
type pair int

const noPair pair = -1

func (p pair) lane(i int) vector { return vector(lanes*int(p) + i) }

// place is where a value is, and when it is needed.
type place struct {
	pair   pair
	stream int // or -1
	spill  int // its offset in the spill area, or -1
	// uses lists the gates still to read it, once for each operand that it is.
	uses []int
}

// allocator keeps values in registers. When those run out, it spills the value
// that is needed last.
type allocator struct {
	*assembler

	places  []place
	holders [pairs]circuit.Value
	pinned  [pairs]bool // by the current gate
	// pointed is the stream whose address is in AX, or -1.
	pointed    int
	freeSpills []int
	spillBytes int
}

// operands lists what g reads, padded with none.
func operands(g circuit.Gate) [1 + circuit.MaxOutputs]circuit.Value {
	all := [1 + circuit.MaxOutputs]circuit.Value{g.A, g.B}
	for i, m := range g.Multiples {
		all[1+i] = m.Plus
	}
	return all
}

func newAllocator(a *assembler, c *circuit.Circuit) *allocator {
	r := &allocator{assembler: a, places: make([]place, c.Last+1), pointed: -1}
	for i := range r.places {
		r.places[i] = place{pair: noPair, stream: -1, spill: -1}
	}
	for i, g := range c.Gates {
		for _, v := range operands(g) {
			if v != 0 {
				r.places[v].uses = append(r.places[v].uses, i)
			}
		}
	}
	return r
}

// inStream returns a lane of a stream's current block. It holds until another stream is asked for.
func (r *allocator) inStream(stream, lane int) memory {
	if r.pointed != stream {
		r.loadPointer(ax, memory{base: di, offset: 8 * stream})
		r.pointed = stream
	}
	return memory{base: ax, indexed: true, offset: lane * vectorBytes}
}

// operand returns a lane of v, wherever it is.
func (r *allocator) operand(v circuit.Value, lane int) operand {
	switch p := r.places[v]; {
	case p.pair != noPair:
		return p.pair.lane(lane)
	case p.spill >= 0:
		return memory{base: bx, offset: p.spill + lane*vectorBytes}
	default:
		return r.inStream(p.stream, lane)
	}
}

// inRegisters brings v into registers, where it stays until the gate is done.
func (r *allocator) inRegisters(v circuit.Value) pair {
	p := &r.places[v]
	if p.pair == noPair {
		to := r.take()
		for lane := range lanes {
			r.load(to.lane(lane), r.operand(v, lane))
		}
		p.pair, r.holders[to] = to, v
	}
	r.pinned[p.pair] = true
	return p.pair
}

// result returns registers for out: those of a value that this gate is the
// last to read, if one of reusable is such.
func (r *allocator) result(out circuit.Value, reusable ...circuit.Value) pair {
	to := noPair
	for _, v := range reusable {
		if p := r.places[v]; len(p.uses) == 1 && p.pair != noPair {
			to = p.pair
		}
	}
	if to == noPair {
		to = r.take()
	}
	r.places[out].pair, r.holders[to], r.pinned[to] = to, out, true
	return to
}

// take returns registers that hold nothing.
func (r *allocator) take() pair {
	victim := noPair
	for p, v := range r.holders {
		switch {
		case v == 0:
			return pair(p)
		case r.pinned[p]:
		case victim == noPair || r.places[v].uses[0] > r.places[r.holders[victim]].uses[0]:
			victim = pair(p)
		}
	}
	// A stream's line may have left the cache by the time that it is needed again, so that is spilled too.
	p := &r.places[r.holders[victim]]
	if p.spill < 0 {
		if n := len(r.freeSpills); n > 0 {
			p.spill, r.freeSpills = r.freeSpills[n-1], r.freeSpills[:n-1]
		} else {
			p.spill, r.spillBytes = r.spillBytes, r.spillBytes+Block
		}
		for lane := range lanes {
			r.store(memory{base: bx, offset: p.spill + lane*vectorBytes}, victim.lane(lane))
		}
	}
	p.pair, r.holders[victim] = noPair, 0
	return victim
}

// finish frees what no later gate reads.
func (r *allocator) finish(g circuit.Gate) {
	for _, v := range operands(g) {
		if v == 0 {
			continue
		}
		p := &r.places[v]
		if p.uses = p.uses[1:]; len(p.uses) == 0 && p.spill >= 0 {
			r.freeSpills = append(r.freeSpills, p.spill)
		}
	}
	for p, v := range r.holders {
		if len(r.places[v].uses) == 0 {
			r.holders[p] = 0
		}
	}
	r.pinned = [pairs]bool{}
}
