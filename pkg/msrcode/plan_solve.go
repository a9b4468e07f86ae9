package msrcode

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// solve plans the computing of unknowns from as many sums that are zero. Each
// run of batch equations shares most of its inputs.
func (p *planner) solve(kind stageKind, unknowns []kernel.Ref, equations []kernel.Sum, batch int) []kernel.Step {
	inBatches := func(steps ...kernel.Step) []kernel.Step {
		return slices.Collect(slices.Chunk(slices.Concat(steps...), batch))
	}
	ways := []func() []kernel.Step{func() []kernel.Step { return inBatches(direct(p.eliminate(unknowns, equations))) }}
	for _, by := range []func(kernel.Term) bool{
		func(kernel.Term) bool { return false },
		func(t kernel.Term) bool { return slices.Contains(unknowns, t.Ref) },
		func(t kernel.Term) bool { return t.Buffer >= p.k },
	} {
		ways = append(ways,
			func() []kernel.Step { return inBatches(p.eliminate(unknowns, normalize(equations, by))) },
			func() []kernel.Step { return inBatches(postpone(p.eliminate(unknowns, normalize(equations, by)))) },
		)
	}
	kind.choice, kind.size = howToSolve, len(unknowns)
	steps := p.cheapest(kind, ways...)
	kind.choice = whichGroupToSolveFirst
	return p.groupFirst(kind, steps)
}

// eliminate returns a step that sums what is known of each equation, and one
// that turns those syndromes into the unknowns.
func (p *planner) eliminate(unknowns []kernel.Ref, equations []kernel.Sum) (syndromes, solution kernel.Step) {
	matrix := gf.NewMatrix(len(equations), len(unknowns))
	for e, equation := range equations {
		known := make(kernel.Sum, 0, len(equation))
		for _, term := range equation {
			if u := slices.Index(unknowns, term.Ref); u >= 0 {
				matrix[e][u] = term.Factor
			} else {
				known = append(known, term)
			}
		}
		syndromes = append(syndromes, kernel.Assignment{To: p.temp(), Sum: known})
	}
	inverse, ok := gf.Bytes().Inverse(matrix)
	if !ok {
		panic("msrcode: a code breaks the subspace condition")
	}
	for u, row := range inverse {
		sum := make(kernel.Sum, 0, len(row))
		for e, factor := range row {
			if factor != 0 {
				sum = append(sum, kernel.Term{Ref: syndromes[e].To, Factor: factor})
			}
		}
		solution = append(solution, kernel.Assignment{To: unknowns[u], Sum: sum})
	}
	return syndromes, solution
}

// direct computes the unknowns with no syndromes between.
func direct(syndromes, solution kernel.Step) kernel.Step {
	return fuse(syndromes, solution, func(int) bool { return false })
}

// postpone moves an input from the syndromes to the solution, if there it needs
// no multiplication. That is so for the other shards of a lost shard's group.
func postpone(syndromes, solution kernel.Step) (fewer, fuller kernel.Step) {
	whole, multiplied := direct(syndromes, solution), map[kernel.Ref]bool{}
	for _, a := range whole {
		for _, term := range a.Sum {
			multiplied[term.Ref] = multiplied[term.Ref] || term.Factor != 1
		}
	}
	for e, a := range syndromes {
		syndromes[e].Sum = slices.DeleteFunc(a.Sum, func(t kernel.Term) bool { return !multiplied[t.Ref] })
	}
	for u, a := range whole {
		solution[u].Sum = append(solution[u].Sum, slices.DeleteFunc(a.Sum, func(t kernel.Term) bool { return multiplied[t.Ref] })...)
	}
	return syndromes, solution
}

// normalize scales each equation to give a factor of 1 to the first term that
// by accepts, if any. By an unknown, that takes λ out of the unknown's group. By
// a parity, it takes out the coupling's determinant.
func normalize(equations []kernel.Sum, by func(kernel.Term) bool) []kernel.Sum {
	scaled := make([]kernel.Sum, len(equations))
	for e, equation := range equations {
		first := slices.IndexFunc(equation, by)
		if first < 0 {
			scaled[e] = equation
			continue
		}
		scaled[e] = slices.Clone(equation)
		for i, term := range equation {
			scaled[e][i].Factor = gf.Bytes().Div(term.Factor, equation[first].Factor)
		}
	}
	return scaled
}
