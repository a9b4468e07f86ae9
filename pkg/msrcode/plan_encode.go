package msrcode

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// encodePosition computes position x of every instance of the lost parities,
// from the data and the other parities. Of the data it reads only the instances
// that have the lost parities' numbers.
func (p *planner) encodePosition(x int, lost []int) []kernel.Step {
	if p.instances == 1 {
		var step kernel.Step
		for _, j := range lost {
			step = append(step, kernel.Assignment{To: p.at(p.k+j, 0, x), Sum: p.fromData(j, 0, x)})
		}
		return p.groupFirst(stageKind{choice: whichGroupToEncodeFirst}, []kernel.Step{step})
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
		stage := p.cheapest(stageKind{choice: howToCouple, instance: t},
			func() []kernel.Step { return []kernel.Step{fuse(h[t], slices.Concat(pairs...), kept)} },
			func() []kernel.Step { return append([]kernel.Step{h[t]}, pairs...) },
		)
		steps = append(steps, p.groupFirst(stageKind{choice: whichGroupToEncodeFirst, instance: t}, stage)...)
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
