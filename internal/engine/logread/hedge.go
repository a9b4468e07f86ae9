package logread

import (
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/hedge"
	"github.com/codedvolume/codedvolume/internal/format"
)

// A read that one agent keeps waiting is hedged: the same bytes are also decoded from the others, and the
// first to arrive are used. That is after hedgeFactor times the agents' usual latency, and at least leastHedgeDelay.
const (
	hedgeFactor     = 8
	leastHedgeDelay = 20 * time.Millisecond
)

// hedgeBudget counts blocks.
type hedgeBudget struct {
	sync.Mutex
	hedge.Budget
}

// hedgeDelay goes by the lower median of the agents' latencies, which a few slow ones do not move.
func (r *Reader) hedgeDelay() time.Duration {
	latencies := make([]time.Duration, 0, len(r.fetchers))
	for _, f := range r.fetchers {
		if latency := time.Duration(f.latency.Load()); latency > 0 {
			latencies = append(latencies, latency)
		}
	}
	if len(latencies) == 0 {
		return leastHedgeDelay
	}
	slices.Sort(latencies)
	return max(leastHedgeDelay, hedgeFactor*latencies[(len(latencies)-1)/2])
}

// hedgeAll starts a second way to each piece that still waits, where the other shards can give it.
func (g *reading) hedgeAll(waited time.Duration) {
	suspects := g.suspects()
	for _, s := range g.stripes {
		if s.ended || s.hedges != nil || s.hedge != nil {
			continue
		}
		h := &stripe{Piece: s.Piece, hedges: s, avoided: suspects, failed: s.failed | s.late()}
		if !h.plan(g.code) {
			continue
		}
		// Going round a shard that is known to be slow is no gamble.
		if needs := h.needs(g.code); s.late()&^suspects == 0 || g.afford(h, needs, waited) {
			s.hedge, g.stripes = h, append(g.stripes, h)
			g.submit(h, needs)
		}
	}
}

func (g *reading) afford(h *stripe, needs []*fetch, waited time.Duration) (allowed bool) {
	var blocks int64
	for _, f := range needs {
		blocks += int64(f.blocks)
	}
	g.budget.Lock()
	defer g.budget.Unlock()
	h.spent, allowed = g.budget.Spend(time.Now(), waited, blocks)
	return allowed
}

// account tells the budget which stripe is about to fill its piece. Reads go round the agents that a hedge
// has shown to be slow.
func (g *reading) account(s *stripe) {
	g.budget.Lock()
	defer g.budget.Unlock()
	if s.hedges == nil {
		g.budget.Earn(int64(format.Blocks(uint32(len(s.Into)))))
	} else if now := time.Now(); g.budget.Won(now, s.spent) {
		for _, shard := range s.hedges.late().List() {
			g.fetchers[shard].shunAsSlow(now)
		}
	}
}
