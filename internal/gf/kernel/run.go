package kernel

import (
	"sync"
	"unsafe"
)

const cacheLine = 64

// defaultTileBytes is how much of each sub-chunk all passes finish before the
// next part is begun. It bounds the temporaries, and keeps what a later pass
// reads again in the caches. Shorter tiles starve the processor's prefetchers.
const defaultTileBytes = 16 << 10

// workspace says where a kernel finds each slot, and holds the temporaries.
type workspace struct {
	slots   [][]byte // each from the start of the tile in its sub-chunk 0
	strides []int
	scratch []byte
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// Run executes the program. Each buffer is a row of sub-chunks of width bytes,
// and those that are written overlap no other. Run touches only the sub-chunks
// that the steps name, and panics if a buffer lacks one. Once warm, it does not
// allocate.
func (p *Program) Run(width int, buffers [][]byte, out []byte) {
	if width <= 0 {
		return
	}
	w := workspaces.Get().(*workspace)
	w.slots = append(append(w.slots[:0], nil, out), buffers[:len(p.extents)-firstBufferSlot]...)
	w.strides = w.strides[:0]
	for slot, extent := range p.extents {
		if slot != tempSlot && len(w.slots[slot]) < extent*width {
			panic("kernel: a buffer is too short for the program")
		}
		w.strides = append(w.strides, width)
	}
	if width < p.kernel.minWidth {
		p.runPadded(w, width)
	} else {
		p.runTiles(w, width)
	}
	clear(w.slots)
	workspaces.Put(w)
}

func (p *Program) runTiles(w *workspace, width int) {
	// The spare line lets the last tile take in a remainder that is too narrow
	// for the kernel, and keeps temporaries out of each other's cache sets.
	stride := min(p.tileBytes, width&^(cacheLine-1)) + cacheLine
	w.slots[tempSlot], w.strides[tempSlot] = w.reserve(p.extents[tempSlot]*stride), stride
	for ; width > stride; width -= p.tileBytes {
		p.kernel.run(p.code, w.slots, w.strides, p.tileBytes)
		for slot := tempSlot + 1; slot < len(w.slots); slot++ {
			if p.extents[slot] > 0 {
				w.slots[slot] = w.slots[slot][p.tileBytes:]
			}
		}
	}
	p.kernel.run(p.code, w.slots, w.strides, width)
}

// runPadded works on copies of sub-chunks that are narrower than the kernel's
// vectors. Those that are written get a whole vector each. A slot that is only
// read stays packed: what a vector takes in past a sub-chunk's end is discarded.
func (p *Program) runPadded(w *workspace, width int) {
	padded, total := p.kernel.minWidth, 0
	for _, extent := range p.extents {
		total += extent
	}
	rest := w.reserve(total * padded)
	for _, extent := range p.extents {
		w.slots, rest = append(w.slots, rest), rest[extent*padded:]
	}
	given, copies := w.slots[:len(p.extents)], w.slots[len(p.extents):]
	w.strides[tempSlot] = padded
	for slot := tempSlot + 1; slot < len(given); slot++ {
		if p.dense[slot] {
			copy(copies[slot], given[slot][:p.extents[slot]*width])
			continue
		}
		w.strides[slot] = padded
		for i, u := range p.uses[slot] {
			if u == input {
				copy(copies[slot][i*padded:], given[slot][i*width:][:width])
			}
		}
	}
	p.kernel.run(p.code, copies, w.strides, padded)
	for slot, uses := range p.uses {
		for i := 0; i < len(uses) && !p.dense[slot]; i++ {
			if uses[i] == output {
				copy(given[slot][i*width:][:width], copies[slot][i*padded:])
			}
		}
	}
}

// reserve returns scratch memory that starts on a cache line.
func (w *workspace) reserve(size int) []byte {
	if len(w.scratch) < size+cacheLine {
		w.scratch = make([]byte, size+cacheLine)
	}
	return w.scratch[-uintptr(unsafe.Pointer(&w.scratch[0]))%cacheLine:][:size]
}
