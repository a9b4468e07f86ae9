package kernel

import (
	"sync"
	"unsafe"
)

const (
	cacheLine = 64
	pageBytes = 4096
)

// defaultTileBytes is how much of each sub-chunk all passes finish before the
// next part is begun. It bounds the temporaries, and keeps what a later pass
// reads again in the caches. Shorter tiles starve the processor's prefetchers.
const defaultTileBytes = 16 << 10

// Sub-chunks of whole pages all use one set of the first-level cache at a time,
// and the next few sets for prefetching. Temporaries start tempOffset further
// into a page, to be clear of them, and tempGap apart, to be clear of each other.
// The gap also lets the last tile take in a remainder too narrow for the kernel.
const (
	tempOffset = 24 * cacheLine
	tempGap    = 3 * cacheLine
)

// executable is one form of a program.
type executable struct {
	code []uint16
	// run and minWidth are as in Kernel.
	run      func(code []uint16, slots [][]byte, strides []int, width int)
	minWidth int
	// extents is how many sub-chunks each slot must hold.
	extents []int
	// uses says what is done with each sub-chunk of each slot but Temp's.
	uses [][]use
	// dense marks the slots whose sub-chunks are all inputs.
	dense     []bool
	tileBytes int
}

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
	e := p.interpreted
	if width >= cacheLine {
		e = p.wide()
	}
	e.execute(width, buffers, out)
}

// Assembled reports whether the program has machine code of its own.
func (p *Program) Assembled() bool { return p.wide() != p.interpreted }

func (e *executable) execute(width int, buffers [][]byte, out []byte) {
	w := workspaces.Get().(*workspace)
	w.slots = append(append(w.slots[:0], nil, out), buffers[:len(e.extents)-firstBufferSlot]...)
	w.strides = w.strides[:0]
	for slot, extent := range e.extents {
		if slot != tempSlot && len(w.slots[slot]) < extent*width {
			panic("kernel: a buffer is too short for the program")
		}
		w.strides = append(w.strides, width)
	}
	if width < e.minWidth {
		e.runPadded(w, width)
	} else {
		e.runTiles(w, width)
	}
	clear(w.slots)
	workspaces.Put(w)
}

func (e *executable) runTiles(w *workspace, width int) {
	stride := min(e.tileBytes, width&^(cacheLine-1)) + tempGap
	w.slots[tempSlot], w.strides[tempSlot] = w.reserve(e.extents[tempSlot]*stride), stride
	for ; width > stride; width -= e.tileBytes {
		e.run(e.code, w.slots, w.strides, e.tileBytes)
		for slot := tempSlot + 1; slot < len(w.slots); slot++ {
			if e.extents[slot] > 0 {
				w.slots[slot] = w.slots[slot][e.tileBytes:]
			}
		}
	}
	e.run(e.code, w.slots, w.strides, width)
}

// runPadded works on copies of sub-chunks that are narrower than the kernel's
// vectors. Those that are written get a whole vector each. A slot that is only
// read stays packed: what a vector takes in past a sub-chunk's end is discarded.
func (e *executable) runPadded(w *workspace, width int) {
	padded, total := e.minWidth, 0
	for _, extent := range e.extents {
		total += extent
	}
	rest := w.reserve(total * padded)
	for _, extent := range e.extents {
		w.slots, rest = append(w.slots, rest), rest[extent*padded:]
	}
	given, copies := w.slots[:len(e.extents)], w.slots[len(e.extents):]
	w.strides[tempSlot] = padded
	for slot := tempSlot + 1; slot < len(given); slot++ {
		if e.dense[slot] {
			copy(copies[slot], given[slot][:e.extents[slot]*width])
			continue
		}
		w.strides[slot] = padded
		for i, u := range e.uses[slot] {
			if u == input {
				copy(copies[slot][i*padded:], given[slot][i*width:][:width])
			}
		}
	}
	e.run(e.code, copies, w.strides, padded)
	for slot, uses := range e.uses {
		for i := 0; i < len(uses) && !e.dense[slot]; i++ {
			if uses[i] == output {
				copy(given[slot][i*width:][:width], copies[slot][i*padded:])
			}
		}
	}
}

// reserve returns scratch memory that starts on a cache line, about tempOffset
// further into a page than the last slot does.
func (w *workspace) reserve(size int) []byte {
	if len(w.scratch) < size+pageBytes {
		w.scratch = make([]byte, size+pageBytes)
	}
	want := (address(w.slots[len(w.slots)-1]) + tempOffset) &^ (cacheLine - 1)
	return w.scratch[(want-address(w.scratch))%pageBytes:][:size]
}

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }
