package kernel

import "sync"

// Program is a compiled list of steps. It is safe for concurrent use.
type Program struct {
	interpreted *executable
	// wide returns the form for sub-chunks of a cache line or more. That is
	// machine code, if the kernel can make it and it gives the same bytes.
	wide func() *executable
}

const (
	productWords = 1 + maxOutputs
	// factorScale lets an x86 address reach table entries of up to 32 bytes.
	factorScale = 4
)

// Cost estimates the time that steps take, to compare ways of computing the
// same thing.
func (k *Kernel) Cost(steps []Step) int {
	parts, total := split(steps), 0
	if k.assemble != nil {
		for _, l := range loops(parts) {
			total += l.cost()
		}
		return total
	}
	for _, p := range parts {
		total += k.costs.arrange(p).cost
	}
	return total
}

// Compile prepares steps to be run in order. Indices must be below 65536.
func (k *Kernel) Compile(steps []Step) *Program {
	parts := split(steps)
	p := &Program{interpreted: k.interpret(parts)}
	p.wide = func() *executable { return p.interpreted }
	if k.assemble != nil {
		p.wide = sync.OnceValue(func() *executable {
			if e, err := k.assemble(loops(parts)); err == nil && agree(e, p.interpreted) {
				return e
			}
			return p.interpreted
		})
	}
	return p
}

// interpret writes the code that Kernel.run takes. For each pass it has:
//
//	the number of outputs, or 0 after the last pass
//	the number of references
//	the number of products in each class
//	the references, as slot and index: the outputs, then each product's sources
//	the products, as the number of sources and maxOutputs factors times factorScale
func (k *Kernel) interpret(parts []part) *executable {
	passes, all := make([]arranged, len(parts)), make([]traffic, len(parts))
	for i, p := range parts {
		passes[i] = k.costs.arrange(p)
		all[i] = passes[i].traffic()
	}
	e, refs := place(all)
	for i, p := range passes {
		e.code = append(e.code, uint16(len(p.outputs)), uint16(len(refs[i])/2))
		counts := len(e.code)
		e.code = append(append(e.code, make([]uint16, len(classes[len(p.outputs)]))...), refs[i]...)
		for _, q := range p.products {
			e.code[counts+q.class]++
			e.code = append(e.code, uint16(len(q.sources)))
			for o := range maxOutputs {
				e.code = append(e.code, uint16(q.factors.At(o))*factorScale)
			}
		}
	}
	e.code, e.run, e.minWidth = append(e.code, 0), k.run, k.minWidth
	return e
}
