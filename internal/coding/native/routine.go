//go:build linux && amd64 && !purego

package native

import "github.com/codedvolume/codedvolume/internal/coding/circuit"

// The registers that hold no value.
const (
	half0 vector = lanes*pairs + iota // half of each byte of a multiplicand, for each lane
	half1
	table
	spare
)

// routine emits a loop that runs c on each block of its streams.
//
// It takes the streams' addresses at DI, constants at SI, a spill area at BX,
// and the offset of the last block in DX. It changes AX, CX and every vector register.
func (a *assembler) routine(c *circuit.Circuit) (spillBytes int) {
	r := newAllocator(a, c)
	a.loop(func() {
		for _, g := range c.Gates {
			r.gate(g)
			r.finish(g)
		}
	})
	return r.spillBytes
}

func (r *allocator) gate(g circuit.Gate) {
	switch g.Op {
	case circuit.Load:
		r.places[g.Out].stream = g.Stream
	case circuit.Store:
		from := r.inRegisters(g.A)
		for lane := range lanes {
			r.store(r.inStream(g.Stream, lane), from.lane(lane))
		}
	case circuit.Zero:
		to := r.result(g.Out)
		for lane := range lanes {
			r.vex(vpxor, to.lane(lane), to.lane(lane), to.lane(lane))
		}
	case circuit.Add:
		r.add(g.Out, g.A, g.B)
	case circuit.Double:
		from := r.inRegisters(g.A)
		to := r.result(g.Out, g.A)
		for lane := range lanes {
			r.vex(vpaddb, table, from.lane(lane), from.lane(lane))
			r.vex(vpxor, spare, table, memory{base: si, offset: overflowOffset})
			r.blend(to.lane(lane), table, spare, from.lane(lane))
		}
	case circuit.Multiply:
		r.multiply(g)
	}
}

// keep loads v if it is in a stream and will be needed again.
func (r *allocator) keep(v circuit.Value) {
	if p := r.places[v]; p.pair != noPair || p.spill < 0 && len(p.uses) > 1 {
		r.inRegisters(v)
	}
}

func (r *allocator) add(out, a, b circuit.Value) {
	if r.places[a].pair == noPair {
		a, b = b, a
	}
	if r.places[b].pair != noPair {
		r.inRegisters(b)
	}
	first := r.inRegisters(a)
	r.keep(b)
	to := r.result(out, a, b)
	for lane := range lanes {
		r.vex(vpxor, to.lane(lane), first.lane(lane), r.operand(b, lane))
	}
}

// multiply looks up the low half of each byte, and then the high half.
func (r *allocator) multiply(g circuit.Gate) {
	in := r.inRegisters(g.A)
	var sums [circuit.MaxOutputs]pair
	for _, m := range g.Multiples {
		if p := r.places[m.Plus].pair; p != noPair && len(r.places[m.Plus].uses) == 1 {
			r.pinned[p] = true
		}
	}
	for i, m := range g.Multiples {
		sums[i] = r.result(m.Out, m.Plus)
	}
	halves, lowHalves := [lanes]vector{half0, half1}, memory{base: si, offset: lowHalvesOffset}
	for high := range 2 {
		for lane, half := range halves {
			from := in.lane(lane)
			if high == 1 {
				r.shiftRight(half, from, 4)
				from = half
			}
			r.vex(vpand, half, from, lowHalves)
		}
		for i, m := range g.Multiples {
			r.vex(vbroadcasti128, table, 0, memory{base: si, offset: tableBytes*int(m.Factor) + tableBytes/2*high})
			for lane, half := range halves {
				sum := sums[i].lane(lane)
				switch {
				case high == 1:
					r.vex(vpshufb, spare, table, half)
					r.vex(vpxor, sum, sum, spare)
				case m.Plus == 0:
					r.vex(vpshufb, sum, table, half)
				default:
					r.vex(vpshufb, spare, table, half)
					r.vex(vpxor, sum, spare, r.operand(m.Plus, lane))
				}
			}
		}
	}
}
