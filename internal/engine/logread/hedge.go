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
	winningMargin   = 10 * time.Millisecond
)

// hedging is what the reads have shown of the agents' speed. Its budget counts blocks.
type hedging struct {
	sync.Mutex
	hedge.Budget
	straggler hedge.Straggler
	// latencies goes by shard.
	latencies [format.MaxShards]hedge.Average
}

// delay goes by the lower median of the agents' latencies, which a few slow ones do not move. The caller holds the lock.
func (h *hedging) delay() time.Duration {
	all := h.latencies
	latencies := slices.DeleteFunc(all[:], func(a hedge.Average) bool { return a == 0 })
	if len(latencies) == 0 {
		return leastHedgeDelay
	}
	slices.Sort(latencies)
	return max(leastHedgeDelay, hedgeFactor*time.Duration(latencies[(len(latencies)-1)/2]))
}

func (r *Reader) hedgeDelay() time.Duration {
	r.hedging.Lock()
	defer r.hedging.Unlock()
	return r.hedging.delay()
}

// timed notes how long an agent took to answer a call.
func (r *Reader) timed(shard int, took time.Duration) {
	h := &r.hedging
	h.Lock()
	defer h.Unlock()
	if late := took >= leastHedgeDelay && took >= h.delay(); h.straggler.Answered(shard, late) {
		h.Pardon()
	}
	h.latencies[shard].Add(took)
}

// hedgeAll starts a second way to each piece that still waits, where the other shards can give it.
func (g *reading) hedgeAll(waited time.Duration) {
	suspects, slow := g.suspects(), g.lately()
	for _, s := range g.stripes {
		if s.ended || s.hedges != nil || s.hedge != nil {
			continue
		}
		h := &stripe{Piece: s.Piece, hedges: s, avoided: suspects, failed: s.failed | s.late()}
		if !h.plan(g.code) {
			continue
		}
		// Going round a shard that is known to be slow is no gamble.
		if needs := h.needs(g.code); s.late()&^slow == 0 || g.afford(h, needs, waited) {
			s.hedge, g.stripes = h, append(g.stripes, h)
			g.submit(h, needs)
		}
	}
}

// lately returns the shards that reads go round, or have lately had to.
func (r *Reader) lately() (shards format.ShardSet) {
	before := time.Now().Add(-mostShun)
	for shard, f := range r.fetchers {
		if _, suspect := f.state(before); suspect {
			shards = shards.With(shard)
		}
	}
	return shards
}

func (g *reading) afford(h *stripe, needs []*fetch, waited time.Duration) bool {
	for _, f := range needs {
		h.spent += int64(f.blocks)
	}
	g.hedging.Lock()
	defer g.hedging.Unlock()
	return g.hedging.Spend(time.Now(), waited, h.spent)
}

// account notes which stripe is about to fill its piece. A hedge can win by luck, when all agents were held
// up and go on together. It was needed only if the fetches that it beat are still missing a moment later.
func (g *reading) account(s *stripe) {
	if s.hedges == nil {
		g.hedging.Lock()
		defer g.hedging.Unlock()
		g.hedging.Earn(int64(format.Blocks(uint32(len(s.Into)))))
		return
	}
	r, beaten, spent := g.Reader, slices.Clone(s.hedges.waiting), s.spent
	time.AfterFunc(winningMargin, func() {
		if beaten = slices.DeleteFunc(beaten, func(f *fetch) bool { return f.delivered.Load() }); len(beaten) == 0 {
			return
		}
		for _, f := range beaten {
			r.fetchers[f.shard].shunAsSlow(time.Now())
		}
		r.hedging.Lock()
		defer r.hedging.Unlock()
		r.hedging.Refund(spent)
	})
}
