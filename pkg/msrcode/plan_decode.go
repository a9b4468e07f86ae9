package msrcode

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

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
			steps = append(steps, p.solve(stageKind{instance: t}, unknowns, equations, len(data))...)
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
