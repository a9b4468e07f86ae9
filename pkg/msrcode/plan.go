package msrcode

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// planner writes an operation as steps for a kernel. Where there are several
// ways, it takes the one that the kernel finds cheapest.
type planner struct {
	*generator

	kernel *kernel.Kernel
	temps  int
	chosen map[stageKind]int
}

// stageKind gathers stages that differ only in their position, and so have
// about the same costs.
type stageKind struct {
	choice         choice
	instance, size int
	digit          int // the last of a repair's position
	// uncoupled marks a repair's stage whose parities are temporaries already.
	uncoupled bool
}

// choice is a question that the planner asks about a stage.
type choice int

const (
	howToCouple choice = iota
	howToSolve
	whetherToUncouple
	whichGroupToEncodeFirst
	whichGroupToSolveFirst
)

func (p *planner) temp() kernel.Ref {
	p.temps++
	return kernel.Ref{Buffer: kernel.Temp, Index: p.temps}
}

// cheapest takes one of several ways to do the same work.
func (p *planner) cheapest(kind stageKind, ways ...func() []kernel.Step) []kernel.Step {
	best, decided := p.chosen[kind]
	if !decided {
		costs := make([]int, len(ways))
		for i, way := range ways {
			costs[i] = p.kernel.Cost(way())
		}
		best = slices.Index(costs, slices.Min(costs))
		p.chosen[kind] = best
	}
	return ways[best]()
}

// reconstruct plans the rebuilding of at most r lost shards. Encoding is the
// case where they are the parity shards.
func (p *planner) reconstruct(lost shardSet) []kernel.Step {
	steps := p.decode(lost)
	parities := lost.within(p.k, p.r)
	for x := 0; x < p.positions && len(parities) > 0; x++ {
		steps = append(steps, p.encodePosition(x, parities)...)
	}
	return steps
}

// fuse joins two steps, by writing out first's sums where second uses them. Of
// first's own assignments it has only those that are kept.
func fuse(first, second kernel.Step, kept func(output int) bool) kernel.Step {
	var fused kernel.Step
	for o, a := range first {
		if kept(o) {
			fused = append(fused, a)
		}
	}
	for _, a := range second {
		sum := make(kernel.Sum, 0, len(first[0].Sum)+len(a.Sum))
		for _, term := range a.Sum {
			if i := slices.IndexFunc(first, func(b kernel.Assignment) bool { return b.To == term.Ref }); i >= 0 {
				sum = sum.Plus(term.Factor, first[i].Sum)
			} else {
				sum = sum.Plus(term.Factor, kernel.Of(term.Ref))
			}
		}
		fused = append(fused, kernel.Assignment{To: a.To, Sum: sum})
	}
	return fused
}

// groupFirst may sum one group of data shards in a step of its own. That takes
// more instructions, but each step then reads fewer places at once.
func (p *planner) groupFirst(kind stageKind, steps []kernel.Step) []kernel.Step {
	ways := []func() []kernel.Step{func() []kernel.Step { return steps }}
	for first := 0; first < p.k; first += p.groupSize {
		ways = append(ways, func() []kernel.Step {
			var staged []kernel.Step
			for _, step := range steps {
				staged = append(staged, p.takeOut(step, first, min(first+p.groupSize, p.k))...)
			}
			return staged
		})
	}
	return p.cheapest(kind, ways...)
}

// takeOut returns step, after one that sums its terms in the shards from first up to end.
func (p *planner) takeOut(step kernel.Step, first, end int) []kernel.Step {
	var before, after kernel.Step
	for _, a := range step {
		var taken, left kernel.Sum
		for _, term := range a.Sum {
			if first <= term.Buffer && term.Buffer < end {
				taken = append(taken, term)
			} else {
				left = append(left, term)
			}
		}
		if len(taken) < 2 {
			return []kernel.Step{step}
		}
		to := p.temp()
		before = append(before, kernel.Assignment{To: to, Sum: taken})
		after = append(after, kernel.Assignment{To: a.To, Sum: append(left, kernel.Term{Ref: to, Factor: 1})})
	}
	return []kernel.Step{before, after}
}
