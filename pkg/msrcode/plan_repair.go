package msrcode

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// project plans a helper's work.
func (p *planner) project(lost int) []kernel.Step {
	var steps []kernel.Step
	for i, sum := range p.projection(lost) {
		steps = append(steps, kernel.Step{{To: kernel.Ref{Buffer: kernel.Out, Index: i}, Sum: sum}})
	}
	return steps
}

// repair plans the replacement's work.
func (p *planner) repair(lost int) []kernel.Step {
	received := p.asReceived(lost)
	if lost < p.k {
		return p.repairData(lost, received)
	}
	steps := p.reconstruct(1 << lost)
	for _, step := range steps {
		for i, a := range step {
			step[i] = kernel.Assignment{To: received(kernel.Of(a.To))[0].Ref, Sum: received(a.Sum)}
		}
	}
	return steps
}

// repairData applies a row of S to each parity's equations. By invariance, all
// other shards then appear only through their projections. By independence,
// the r results determine r sub-chunks of the lost one.
func (p *planner) repairData(lost int, received func(kernel.Sum) kernel.Sum) []kernel.Step {
	var steps []kernel.Step
	for n, row := range p.subspaces[lost] {
		way := func(uncoupled bool) func() []kernel.Step {
			return func() []kernel.Step {
				return p.repairRow(stageKind{digit: n % p.r, uncoupled: uncoupled}, p.rowEquations(row, received))
			}
		}
		steps = append(steps, p.cheapest(stageKind{choice: whetherToUncouple, digit: n % p.r}, way(false), way(true))...)
	}
	return steps
}

// rowEquations returns the equations of a row of S, by instance and then by parity.
func (g *generator) rowEquations(row kernel.Sum, received func(kernel.Sum) kernel.Sum) [][]kernel.Sum {
	all := make([][]kernel.Sum, g.instances)
	for t := range all {
		all[t] = make([]kernel.Sum, g.r)
		for j := range g.r {
			for _, s := range row {
				all[t][j] = all[t][j].Plus(s.Factor, received(g.equation(j, t, s.Index, 0)))
			}
		}
	}
	return all
}

// repairRow solves one row's equations, an instance at a time.
func (p *planner) repairRow(kind stageKind, equations [][]kernel.Sum) []kernel.Step {
	var steps []kernel.Step
	for t := range equations {
		var uncoupling []kernel.Step
		if kind.uncoupled {
			uncoupling = p.uncouple(equations, t)
		}
		var unknowns []kernel.Ref
		for _, term := range slices.Concat(equations[t]...) {
			if term.Buffer == kernel.Out && !slices.Contains(unknowns, term.Ref) {
				unknowns = append(unknowns, term.Ref)
			}
		}
		kind.instance = t
		solving := p.solve(kind, unknowns, equations[t], p.r)
		// Next to its first use, a temporary can stay in registers.
		steps = append(steps, slices.Insert(solving, max(0, slices.IndexFunc(solving, readsTemp)), uncoupling...)...)
	}
	return steps
}

func readsTemp(step kernel.Step) bool {
	return slices.ContainsFunc(step, func(a kernel.Assignment) bool {
		return slices.ContainsFunc(a.Sum, func(t kernel.Term) bool { return t.Buffer == kernel.Temp })
	})
}

// uncouple computes h(j,t) and h(t,j) for each later instance j, and puts them
// in the equations in place of the parities. The pair takes one multiplication.
func (p *planner) uncouple(equations [][]kernel.Sum, t int) []kernel.Step {
	replace := func(equation *kernel.Sum) kernel.Assignment {
		a := kernel.Assignment{To: p.temp()}
		*equation = slices.DeleteFunc(*equation, func(term kernel.Term) bool {
			if term.Buffer >= p.k {
				a.Sum = append(a.Sum, term)
			}
			return term.Buffer >= p.k
		}).Plus(1, kernel.Of(a.To))
		return a
	}
	var now, later kernel.Step
	for j := t + 1; j < len(equations); j++ {
		hjt, htj := replace(&equations[t][j]), replace(&equations[j][t])
		htj.Sum = htj.Sum.Plus(1, hjt.Sum).Plus(1, kernel.Of(hjt.To))
		now, later = append(now, hjt), append(later, htj)
	}
	return []kernel.Step{now, later}
}

// asReceived returns a function that rewrites a sum over shards as one over
// projections, with the lost shard as the output. That is exact for a sum that
// projections can express: the first sub-chunk in each of their rows tells that
// row's factor.
func (g *generator) asReceived(lost int) func(kernel.Sum) kernel.Sum {
	rowOf := map[int]int{}
	for i, row := range g.projection(lost) {
		rowOf[row[0].Index] = i
	}
	return func(sum kernel.Sum) kernel.Sum {
		rewritten := make(kernel.Sum, 0, len(sum))
		for _, term := range sum {
			switch row, first := rowOf[term.Index]; {
			case term.Buffer == lost:
				term.Buffer = kernel.Out
			case term.Buffer == kernel.Temp:
			case first:
				term.Index = row
			default:
				continue
			}
			rewritten = append(rewritten, term)
		}
		return rewritten
	}
}
