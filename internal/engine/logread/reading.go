package logread

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Read fills pieces. An agent that is much slower than the others is read around, and so is any that takes
// longer than patience.
func (r *Reader) Read(ctx context.Context, pieces []Piece, patience time.Duration) error {
	g := r.newReading(pieces, patience)
	if err := g.begin(ctx); err != nil {
		return g.end(err)
	}
	return g.end(g.await(ctx))
}

// reading is the state of one Read. Apart from its waiter, it is for one goroutine at a time.
type reading struct {
	*Reader
	waiter
	patience time.Duration
	// progress is when the read began, or a fetch last arrived.
	progress time.Time
	// stripes has one for each piece, and then the hedges. unfilled counts the pieces that are still to come.
	stripes  []*stripe
	unfilled int
	// unstarted holds the shards whose fetchers have been given fetches, and not yet told to send them.
	unstarted format.ShardSet
}

func (r *Reader) newReading(pieces []Piece, patience time.Duration) *reading {
	g := &reading{Reader: r, patience: patience, progress: time.Now(), waiter: waiter{wake: make(chan struct{}, 1)}}
	suspects := r.suspects()
	if !r.hasDataShard(suspects) {
		r.decoded.reset()
	}
	for _, p := range pieces {
		// A record of discards alone has no payload.
		if len(p.Into) > 0 {
			g.stripes = append(g.stripes, &stripe{Piece: p, avoided: suspects})
		}
	}
	g.unfilled = len(g.stripes)
	return g
}

// begin submits the first fetches. It never waits, since no shard has failed yet.
func (g *reading) begin(ctx context.Context) error {
	for _, s := range g.stripes {
		if err := g.advance(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

// end gives up the fetches that are left, and passes the read's error on.
func (g *reading) end(err error) error {
	g.abandoned.Store(true)
	return err
}

// advance takes the next step of a stripe that waits for no fetch. Another follows only if one more of
// its shards has failed.
func (g *reading) advance(ctx context.Context, s *stripe) error {
	switch {
	case len(s.steps) > 0:
		g.finish(s)
		return s.assemble(g.code)
	case s.plan(g.code):
		if g.submit(s, s.needs(g.code)); len(s.waiting) == 0 {
			return g.advance(ctx, s)
		}
		return nil
	case s.hedges != nil:
		s.ended = true
		return nil
	default:
		g.finish(s)
		return g.readByBlock(ctx, s, g.patience)
	}
}

func (g *reading) submit(s *stripe, needs []*fetch) {
	g.expect(len(needs))
	for _, f := range needs {
		f.waiter, g.unstarted = &g.waiter, g.unstarted.With(f.shard)
		g.fetchers[f.shard].submit(f)
	}
	s.waiting = needs
}

// finish ends both ways to a piece, since one of them is about to fill it.
func (g *reading) finish(s *stripe) {
	s.ended, g.unfilled = true, g.unfilled-1
	if other := cmp.Or(s.hedge, s.hedges); other != nil {
		other.ended = true
	}
	g.account(s)
}

func (g *reading) await(ctx context.Context) error {
	timer := time.NewTimer(min(leastHedgeDelay, g.patience) - time.Since(g.progress))
	defer timer.Stop()
	for g.unfilled > 0 {
		g.start(g.unstarted)
		g.unstarted = 0
		select {
		case <-g.wake:
			if err := g.settleArrived(ctx); err != nil {
				return err
			}
			g.progress = time.Now()
		case <-timer.C:
			silence, delay := time.Since(g.progress), g.hedgeDelay()
			if silence >= g.patience {
				if err := g.giveUp(ctx); err != nil {
					return err
				}
				g.progress, silence = time.Now(), 0
			} else if silence >= delay {
				g.hedgeAll(silence)
			}
			timer.Reset(min(max(delay-silence, leastHedgeDelay), g.patience-silence))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (g *reading) settleArrived(ctx context.Context) error {
	for _, f := range g.collect() {
		if err := g.settle(ctx, f, f.outcome); err != nil {
			return err
		}
	}
	return nil
}

// settle notes how a fetch ended, unless nothing waits for it any more.
func (g *reading) settle(ctx context.Context, f *fetch, result outcome) error {
	s := f.stripe
	i := slices.Index(s.waiting, f)
	if s.ended || i < 0 {
		return nil
	}
	s.waiting = slices.Delete(s.waiting, i, i+1)
	if s.record(f, result); len(s.waiting) > 0 {
		return nil
	}
	return g.advance(ctx, s)
}

// giveUp counts every fetch that has not arrived as unanswered.
func (g *reading) giveUp(ctx context.Context) error {
	var unanswered []*fetch
	for _, s := range g.stripes {
		if !s.ended {
			unanswered = append(unanswered, s.waiting...)
		}
	}
	for _, f := range unanswered {
		g.fetchers[f.shard].shun()
		if err := g.settle(ctx, f, silent); err != nil {
			return err
		}
	}
	return nil
}
