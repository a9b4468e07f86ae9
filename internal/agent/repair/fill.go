package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/salvage"
)

// syncBytes is the most that an interrupted repair does again, in each segment under way.
const syncBytes = 16 << 20

// fillAll fills gaps, and goes on past those that fail. One worker is the repair's own, and it takes more as
// long as the agent has any to spare.
func (p *pass) fillAll(ctx context.Context, gaps []shardstore.Gap) error {
	var workers sync.WaitGroup
	own, errs := make(chan struct{}, 1), make([]error, len(gaps))
	for i, gap := range gaps {
		spare := p.runner.spareWorkers
		if p.repair.rate.Below(oneWorkerBytesPerSecond) {
			spare = nil
		}
		worker := own
		select {
		case own <- struct{}{}:
		case spare <- struct{}{}:
			worker = spare
		case <-ctx.Done():
			continue
		}
		workers.Go(func() {
			if errs[i] = p.fill(ctx, gap); errs[i] != nil {
				p.noteTailFailure(ctx, gap)
			}
			<-worker
		})
	}
	workers.Wait()
	return cmp.Or(cmp.Or(errs...), ctx.Err())
}

// fill rebuilds a gap, and keeps whatever part of it succeeds.
func (p *pass) fill(ctx context.Context, gap shardstore.Gap) (err error) {
	if !p.shard.Lists(gap.Segment) {
		return nil
	}
	r := p.newRebuild(ctx, gap.Segment)
	defer func() {
		err = errors.Join(cmp.Or(err, r.unfinished), p.shard.Sync(context.WithoutCancel(ctx), gap.Segment))
		if !p.shard.Lists(gap.Segment) {
			err = nil // It was cleaned meanwhile.
		}
	}()
	synced := gap.From
	var headers []format.Header
	for offset := gap.From; offset < gap.To; {
		if p.runner.agent.Full() {
			return errors.New("the disk is full")
		}
		if len(headers) == 0 {
			headers = r.headers(ctx, offset, gap.To)
		}
		if len(headers) == 0 {
			if offset, err = r.skip(ctx, offset, gap.To); err != nil {
				return err
			}
			continue
		}
		b, rest := nextBatch(headers)
		if err := r.paced(ctx, b, func() error { return r.restore(ctx, b) }); err != nil {
			return err
		}
		offset, headers = b.to, rest
		if offset-synced >= syncBytes {
			if err := p.shard.Sync(ctx, r.id); err != nil {
				return err
			}
			synced = offset
		}
	}
	return nil
}

// restore appends a batch, in ever smaller parts if need be, since different helpers may lack different records.
func (r *rebuild) restore(ctx context.Context, b batch) error {
	records, counter, err := r.whole(ctx, b)
	switch half := len(b.headers) / 2; {
	case err == nil:
		if err = r.shard.Restore(ctx, r.id, records); err == nil {
			counter.Add(int64(b.to - b.from))
		}
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case half == 0:
		return r.restoreBlocks(ctx, b.headers[0], fmt.Errorf("the record at offset %d of segment %s: %w", b.from, r.id, err))
	default:
		if err := r.restore(ctx, newBatch(b.headers[:half])); err != nil {
			return err
		}
		return r.restore(ctx, newBatch(b.headers[half:]))
	}
}

// restoreBlocks appends as much of a record as can be decoded, or returns why it could not be rebuilt whole.
func (r *rebuild) restoreBlocks(ctx context.Context, h format.Header, why error) error {
	k := r.order.Volume.Code.K
	// With too few shards in reach, the rest of the segment would be no better.
	if holders := r.holders(h.End()); (holders&r.others()).Len() < k && !holders.Has(r.order.Shard) && !r.retry {
		return why
	}
	stripe, own := salvage.NewStripe(r.shard.Code, h.ShardBytes), make([]byte, h.ShardBytes)
	if bad, found := r.shard.Leftovers(r.id, h.Span, own); found {
		putIntact(stripe, r.order.Shard, own, bad)
	}
	s, err := r.byBlocks(ctx, h, stripe)
	switch {
	case err != nil:
		return err
	case len(s.lost) == 0:
		err = r.shard.Restore(ctx, r.id, []format.Record{s.Record})
	case !r.mayLeaveHoles(h.End()), s.holders < k && (s.flaws.Doubtful || !r.retry):
		return why
	default:
		err, r.unfinished = r.shard.RestoreFlawed(ctx, r.id, s.Record, s.flaws), cmp.Or(r.unfinished, s.err(r.id))
	}
	if err == nil {
		r.repair.decoded.Add(max(0, int64(h.End()-h.Offset)-int64(len(s.lost))*format.BlockBytes))
	}
	return err
}

// skip passes over a range in which no shard has a header, and returns its end.
func (r *rebuild) skip(ctx context.Context, from, to uint32) (uint32, error) {
	hole, err := r.headerless(ctx, from, to)
	if err == nil && (!r.retry || !r.mayLeaveHoles(hole.To)) {
		err = fmt.Errorf("no shard has the record at offset %d of segment %s", from, r.id)
	}
	if err != nil {
		return 0, cmp.Or(ctx.Err(), err)
	}
	return hole.To, r.shard.Skip(ctx, hole)
}

// logged reports whether the segment is part of the log up to an offset, as far as anyone will ever know. Past
// that, a record that cannot be rebuilt may never have been acknowledged, and is not worth a hole.
func (r *rebuild) logged(end uint32) bool {
	state := r.shard.State()
	if _, sealed := state.Root.Find(r.id); sealed {
		return true
	}
	return r.view.Root.Open == r.id && (end <= max(r.view.Tail().Acked, state.AckBound) || r.joined)
}

// mayLeaveHoles is logged for a record that the shard lacks. A recovery will count the shard as having it. That
// must neither make it seem that k shards do, nor cost the proof of a witness that it was never acknowledged.
func (r *rebuild) mayLeaveHoles(end uint32) bool {
	state := r.shard.State()
	if _, sealed := state.Root.Find(r.id); sealed {
		return true
	}
	tail := r.view.Tail()
	return r.logged(end) && (end <= tail.Acked || end <= tail.Decodable && !state.Witness)
}
