package msrcode

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/gf"
	"github.com/codedvolume/codedvolume/internal/gf/kernel"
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
	encoding       bool
	instance, size int
}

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

// encodePosition computes position x of every instance of the lost parities,
// from the data and the other parities. Of the data it reads only the instances
// that have the lost parities' numbers.
func (p *planner) encodePosition(x int, lost []int) []kernel.Step {
	if p.instances == 1 {
		var step kernel.Step
		for _, j := range lost {
			step = append(step, kernel.Assignment{To: p.at(p.k+j, 0, x), Sum: p.fromData(j, 0, x)})
		}
		return []kernel.Step{step}
	}
	var steps []kernel.Step
	h := make([]kernel.Step, p.r) // h[t][j] computes h(j,t)
	for _, t := range lost {
		for j := range p.r {
			to := p.temp()
			if j == t {
				to = p.at(p.k+t, t, x)
			}
			h[t] = append(h[t], kernel.Assignment{To: to, Sum: p.fromData(j, t, x)})
		}
		pairs := p.couple(h, t, x, lost)
		// A later instance needs h(j,t) too, for each later lost parity j.
		kept := func(j int) bool { return j >= t && slices.Contains(lost, j) }
		steps = append(steps, p.cheapest(stageKind{encoding: true, instance: t},
			func() []kernel.Step { return []kernel.Step{fuse(h[t], slices.Concat(pairs...), kept)} },
			func() []kernel.Step { return append([]kernel.Step{h[t]}, pairs...) },
		)...)
	}
	return steps
}

// couple computes what parities store, as far as h(·,t) completes it.
func (p *planner) couple(h []kernel.Step, t, x int, lost []int) []kernel.Step {
	var steps []kernel.Step
	for j := range p.r {
		hjt := kernel.Of(h[t][j].To)
		switch {
		case !slices.Contains(lost, j):
			// p(j,t) gives away h(t,j), which need not come from the data.
			sum := kernel.Sum{}.Plus(couplingDeterminant, hjt).Plus(coupling(t, j), p.stored(j, t, x))
			steps = append(steps, kernel.Step{{To: p.at(p.k+t, j, x), Sum: sum}})
		case j < t:
			htj := kernel.Of(h[j][t].To)
			steps = append(steps, kernel.Step{
				{To: p.at(p.k+t, j, x), Sum: slices.Clone(hjt).Plus(coupling(t, j), htj)},
				{To: p.at(p.k+j, t, x), Sum: slices.Clone(htj).Plus(coupling(j, t), hjt)},
			})
		}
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

// decode plans the rebuilding of the lost data shards, from as many parities.
func (p *planner) decode(lost shardSet) []kernel.Step {
	data, present := lost.within(0, p.k), (^lost).within(p.k, p.r)
	if len(data) == 0 {
		return nil
	}
	parities := present[:len(data)]
	// An instance whose own parity is lost depends on the others, so it is last.
	instances := []int{0}
	if p.instances > 1 {
		instances = slices.Concat(present, lost.within(p.k, p.r))
	}
	var steps []kernel.Step
	blocks := p.decodingOrder(lost, parities)
	for _, t := range instances {
		for _, block := range blocks {
			var unknowns []kernel.Ref
			var equations []kernel.Sum
			for _, x := range block {
				for n, i := range data {
					unknowns = append(unknowns, p.at(i, t, x))
					equations = append(equations, p.equation(parities[n], t, x, lost))
				}
			}
			steps = append(steps, p.solve(t, unknowns, equations, len(data))...)
		}
	}
	return steps
}

// decodingOrder splits an instance's positions into blocks, each of which can
// be solved once those before it are. The equations at a position reach other
// positions of a lost shard only where its group's digit equals its place, so
// blocks have at most r positions, whatever ℓ is.
func (g *generator) decodingOrder(lost shardSet, parities []int) [][]int {
	needs := make([][]int, g.positions)
	for x := range needs {
		for _, j := range parities {
			for _, term := range g.parities[j][x] {
				if lost.has(term.Buffer) {
					needs[x] = append(needs[x], term.Index)
				}
			}
		}
	}
	return stronglyConnected(needs)
}

// stronglyConnected returns a graph's strongly connected components, each after
// all that it points to. It is Tarjan's algorithm.
func stronglyConnected(edges [][]int) [][]int {
	const unseen = 0
	var (
		components [][]int
		stack      []int
		visit      func(v int)
	)
	low, finished := make([]int, len(edges)), len(edges)+1
	visit = func(v int) {
		stack = append(stack, v)
		depth := len(stack)
		low[v] = depth
		for _, w := range edges[v] {
			if low[w] == unseen {
				visit(w)
			}
			low[v] = min(low[v], low[w])
		}
		if low[v] == depth {
			for _, w := range stack[depth-1:] {
				low[w] = finished
			}
			components = append(components, slices.Sorted(slices.Values(stack[depth-1:])))
			stack = stack[:depth-1]
		}
	}
	for v := range edges {
		if low[v] == unseen {
			visit(v)
		}
	}
	return components
}

// solve plans the computing of unknowns from as many sums that are zero. Each
// run of batch equations shares most of its inputs.
func (p *planner) solve(instance int, unknowns []kernel.Ref, equations []kernel.Sum, batch int) []kernel.Step {
	inBatches := func(steps ...kernel.Step) []kernel.Step {
		return slices.Collect(slices.Chunk(slices.Concat(steps...), batch))
	}
	return p.cheapest(stageKind{instance: instance, size: len(unknowns)},
		func() []kernel.Step {
			syndromes, solution := p.eliminate(unknowns, equations)
			return inBatches(fuse(syndromes, solution, func(int) bool { return false }))
		},
		func() []kernel.Step { return inBatches(p.eliminate(unknowns, equations)) },
		func() []kernel.Step { return inBatches(p.eliminate(unknowns, normalize(unknowns, equations))) },
	)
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

// normalize scales each equation to give its first unknown a factor of 1. That
// takes λ out of the unknown's group, whose factors are then cheap to apply.
func normalize(unknowns []kernel.Ref, equations []kernel.Sum) []kernel.Sum {
	scaled := make([]kernel.Sum, len(equations))
	for e, equation := range equations {
		first := slices.IndexFunc(equation, func(t kernel.Term) bool { return slices.Contains(unknowns, t.Ref) })
		scaled[e] = slices.Clone(equation)
		for i, term := range equation {
			scaled[e][i].Factor = gf.Bytes().Div(term.Factor, equation[first].Factor)
		}
	}
	return scaled
}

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
	for t := range p.instances {
		for _, row := range p.subspaces[lost] {
			var unknowns []kernel.Ref
			equations := make([]kernel.Sum, p.r)
			for j := range equations {
				for _, s := range row {
					equations[j] = equations[j].Plus(s.Factor, received(p.equation(j, t, s.Index, 0)))
				}
			}
			for _, term := range slices.Concat(equations...) {
				if term.Buffer == kernel.Out && !slices.Contains(unknowns, term.Ref) {
					unknowns = append(unknowns, term.Ref)
				}
			}
			steps = append(steps, p.solve(t, unknowns, equations, p.r)...)
		}
	}
	return steps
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
