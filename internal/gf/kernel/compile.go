package kernel

import "slices"

// Program is a compiled list of steps. It is safe for concurrent use.
type Program struct {
	kernel *Kernel
	// code is, for each pass:
	//
	//	the number of outputs, or 0 after the last pass
	//	the number of references
	//	the number of products in each class
	//	the references, as slot and index: the outputs, then each product's sources
	//	the products, as the number of sources and maxOutputs factors times factorScale
	//
	// Slot 0 is Temp, slot 1 is Out, and the buffers follow.
	code []uint16
	// extents is how many sub-chunks each slot must hold.
	extents []int
	// uses says what is done with each sub-chunk of each slot but Temp's.
	uses [][]use
	// dense marks the slots whose sub-chunks are all inputs.
	dense     []bool
	tileBytes int
}

type use byte

const (
	unused use = iota
	input
	output // later passes may read it
)

const (
	tempSlot        = 0
	firstBufferSlot = -Temp
	productWords    = 1 + maxOutputs
	// factorScale lets an x86 address reach table entries of up to 32 bytes.
	factorScale = 4
)

// Cost estimates the time that steps take, to compare ways of computing the
// same thing.
func (k *Kernel) Cost(steps []Step) int {
	total := 0
	for _, p := range k.costs.passes(steps) {
		total += p.cost
	}
	return total
}

// Compile prepares steps to be run in order. Indices must be below 65536.
func (k *Kernel) Compile(steps []Step) *Program {
	passes := k.costs.passes(steps)
	c := compiler{
		Program: &Program{kernel: k, uses: make([][]use, firstBufferSlot), tileBytes: defaultTileBytes},
		lastUse: map[int]int{},
		placed:  map[int]uint16{},
	}
	for i, p := range passes {
		for _, q := range p.products {
			for _, ref := range q.sources {
				if ref.Buffer == Temp {
					c.lastUse[ref.Index] = i
				}
			}
		}
	}
	for i, p := range passes {
		c.emit(p)
		c.release(p, i)
	}
	c.code = slices.Clone(append(c.code, 0))
	for _, uses := range c.uses {
		c.extents = append(c.extents, len(uses))
		c.dense = append(c.dense, !slices.Contains(uses, unused) && !slices.Contains(uses, output))
	}
	c.extents[tempSlot] = c.temps
	return c.Program
}

// compiler gives each temporary a place in Temp's slot while it is needed.
type compiler struct {
	*Program

	lastUse map[int]int // as a pass's number
	placed  map[int]uint16
	free    []uint16 // the last is the likeliest to be cached
	temps   int      // places ever taken
}

func (c *compiler) emit(p pass) {
	c.code = append(c.code, uint16(len(p.outputs)), 0)
	counts := len(c.code)
	c.code = append(c.code, make([]uint16, len(classes[len(p.outputs)]))...)
	refs := len(c.code)
	for _, ref := range p.outputs {
		c.refer(ref, output)
	}
	products := make([]uint16, 0, len(p.products)*productWords)
	for class := range classes[len(p.outputs)] {
		for _, q := range p.products {
			if q.class != class {
				continue
			}
			c.code[counts+class]++
			for _, ref := range q.sources {
				c.refer(ref, input)
			}
			products = append(products, uint16(len(q.sources)))
			for o := range maxOutputs {
				products = append(products, uint16(q.factors.at(o))*factorScale)
			}
		}
	}
	c.code[counts-1] = uint16((len(c.code) - refs) / 2)
	c.code = append(c.code, products...)
}

// refer emits a reference.
func (c *compiler) refer(ref Ref, u use) {
	if ref.Buffer == Temp {
		if u == output {
			c.placed[ref.Index] = c.take()
		}
		c.code = append(c.code, tempSlot, c.placed[ref.Index])
		return
	}
	slot := firstBufferSlot + ref.Buffer
	for len(c.uses) <= slot {
		c.uses = append(c.uses, nil)
	}
	for len(c.uses[slot]) <= ref.Index {
		c.uses[slot] = append(c.uses[slot], unused)
	}
	c.uses[slot][ref.Index] = max(c.uses[slot][ref.Index], u)
	c.code = append(c.code, uint16(slot), uint16(ref.Index))
}

func (c *compiler) take() uint16 {
	if len(c.free) == 0 {
		c.temps++
		return uint16(c.temps - 1)
	}
	place := c.free[len(c.free)-1]
	c.free = c.free[:len(c.free)-1]
	return place
}

// release frees the temporaries that pass i was the last to read. A pass never
// writes over its own input, since kernels may compute a byte twice.
func (c *compiler) release(p pass, i int) {
	for _, q := range p.products {
		for _, ref := range q.sources {
			if ref.Buffer == Temp && c.lastUse[ref.Index] == i {
				c.free = append(c.free, c.placed[ref.Index])
				c.lastUse[ref.Index] = -1
			}
		}
	}
}
