package hedge

import (
	"cmp"
	"time"
)

// Average is a moving average of latencies, or zero before the first.
type Average time.Duration

// Add counts a latency for an eighth.
func (a *Average) Add(took time.Duration) {
	*a = cmp.Or(*a, Average(took))
	*a += (Average(took) - *a) / 8
}

// stragglerTimes is how often an agent must be late alone. Where all are slow, that seldom comes about by chance.
const stragglerTimes = 3

// Straggler notices that one agent is late again and again while others are prompt. A hedge is then no
// gamble, even if the last ones were needless. It is not safe for concurrent use.
type Straggler struct {
	agent, times int
	// outrun is set if another agent has been prompt since this one was last late.
	outrun bool
}

// Answered notes an answer, and reports whether that shows its agent to be a straggler.
func (s *Straggler) Answered(agent int, late bool) bool {
	switch {
	case !late:
		s.outrun = s.outrun || agent != s.agent
	case agent != s.agent || s.times == 0:
		*s = Straggler{agent: agent, times: 1}
	case s.outrun:
		s.outrun, s.times = false, s.times+1
	}
	if s.times < stragglerTimes {
		return false
	}
	s.times = 0
	return true
}
