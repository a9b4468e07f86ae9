package kernel

import "slices"

// Slot 0 is Temp, slot 1 is Out, and the buffers follow.
const (
	tempSlot        = 0
	firstBufferSlot = -Temp
)

type use byte

const (
	unused use = iota
	input
	output // later passes may read it
)

// traffic is what one pass over the sub-chunks writes and reads.
type traffic struct{ outputs, inputs []Ref }

// placer gives each temporary a place in Temp's slot while it is needed.
type placer struct {
	*executable

	lastUse map[int]int // as a pass's number
	placed  map[int]uint16
	free    []uint16 // the last is the likeliest to be cached
	temps   int      // places ever taken
}

// place returns an executable that lacks only its code and what runs it. It
// also returns a slot and an index for each output, then each input, of each pass.
func place(passes []traffic) (*executable, [][]uint16) {
	p := placer{
		executable: &executable{uses: make([][]use, firstBufferSlot), tileBytes: defaultTileBytes},
		lastUse:    map[int]int{},
		placed:     map[int]uint16{},
	}
	for i, pass := range passes {
		for _, ref := range pass.inputs {
			if ref.Buffer == Temp {
				p.lastUse[ref.Index] = i
			}
		}
	}
	refs := make([][]uint16, len(passes))
	for i, pass := range passes {
		refs[i] = make([]uint16, 0, 2*(len(pass.outputs)+len(pass.inputs)))
		for _, ref := range pass.outputs {
			refs[i] = p.refer(refs[i], ref, output)
		}
		for _, ref := range pass.inputs {
			refs[i] = p.refer(refs[i], ref, input)
		}
		p.release(pass.inputs, i)
	}
	for _, uses := range p.uses {
		p.extents = append(p.extents, len(uses))
		p.dense = append(p.dense, !slices.Contains(uses, unused) && !slices.Contains(uses, output))
	}
	p.extents[tempSlot] = p.temps
	return p.executable, refs
}

// refer appends a reference.
func (p *placer) refer(refs []uint16, ref Ref, u use) []uint16 {
	if ref.Buffer == Temp {
		if u == output {
			p.placed[ref.Index] = p.take()
		}
		return append(refs, tempSlot, p.placed[ref.Index])
	}
	slot := firstBufferSlot + ref.Buffer
	for len(p.uses) <= slot {
		p.uses = append(p.uses, nil)
	}
	for len(p.uses[slot]) <= ref.Index {
		p.uses[slot] = append(p.uses[slot], unused)
	}
	p.uses[slot][ref.Index] = max(p.uses[slot][ref.Index], u)
	return append(refs, uint16(slot), uint16(ref.Index))
}

func (p *placer) take() uint16 {
	if len(p.free) == 0 {
		p.temps++
		return uint16(p.temps - 1)
	}
	place := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	return place
}

// release frees the temporaries that pass i was the last to read. A pass never
// writes over its own input, since kernels may compute a byte twice.
func (p *placer) release(inputs []Ref, i int) {
	for _, ref := range inputs {
		if ref.Buffer == Temp && p.lastUse[ref.Index] == i {
			p.free = append(p.free, p.placed[ref.Index])
			p.lastUse[ref.Index] = -1
		}
	}
}
