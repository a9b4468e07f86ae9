package repair

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	// batchBytes is how much of a segment one round of calls rebuilds, unless one record is longer.
	batchBytes = 1 << 20
	// syncBytes is the most that an interrupted repair does again, in each segment under way.
	syncBytes   = 16 << 20
	bulkTimeout = time.Minute
)

// rebuild recreates records of one segment.
type rebuild struct {
	*pass
	id format.SegmentID
	// lengths says how much of the segment each helper holds.
	lengths []uint32
	// These hold the last batch, by shard: what helpers sent, and what was computed from it.
	pulled, buffers [][]byte
}

func (p *pass) newRebuild(ctx context.Context, id format.SegmentID) *rebuild {
	r := &rebuild{pass: p, id: id, lengths: make([]uint32, len(p.clients)), pulled: make([][]byte, len(p.clients)), buffers: make([][]byte, len(p.clients))}
	helpers := p.others()
	if p.clients[p.order.Shard] != nil {
		helpers = helpers.With(p.order.Shard)
	}
	p.each(ctx, helpers, peer.CallTimeout, func(ctx context.Context, shard int) error {
		m, err := r.askHeaders(ctx, shard, 0, 0)
		r.lengths[shard] = m.GetLength()
		return err
	})
	return r
}

func (r *rebuild) release() {
	for shard := range r.pulled {
		buffers.Put(r.pulled[shard])
		buffers.Put(r.buffers[shard])
	}
}

// fill rebuilds a gap, and keeps whatever part of it succeeds.
func (p *pass) fill(ctx context.Context, gap shardstore.Gap) (err error) {
	if err := p.runner.rebuilds.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.runner.rebuilds.Release(1)
	if !p.shard.Lists(gap.Segment) {
		return nil
	}
	defer func() {
		err = errors.Join(err, p.shard.Sync(context.WithoutCancel(ctx), gap.Segment))
		if !p.shard.Lists(gap.Segment) {
			err = nil // It was cleaned meanwhile.
		}
	}()
	r := p.newRebuild(ctx, gap.Segment)
	defer r.release()
	synced := gap.From
	var headers []format.Header
	for offset := gap.From; offset < gap.To; {
		if p.runner.agent.Full() {
			return errors.New("the disk is full")
		}
		if len(headers) == 0 {
			if headers, err = r.headers(ctx, offset, gap.To); err != nil {
				return err
			}
		}
		count := 1
		for count < len(headers) && headers[count].End()-offset <= batchBytes {
			count++
		}
		if err := r.store(ctx, headers[:count], func(records []format.Record) error { return p.shard.Restore(ctx, r.id, records) }); err != nil {
			return err
		}
		offset, headers = headers[count-1].End(), headers[count:]
		if offset-synced >= syncBytes {
			if err := p.shard.Sync(ctx, r.id); err != nil {
				return err
			}
			synced = offset
		}
	}
	return nil
}

// mend checks a whole segment, and rebuilds the records that fail.
func (p *pass) mend(ctx context.Context, id format.SegmentID) (err error) {
	defer func() {
		if !p.shard.Lists(id) {
			err = nil
		}
		if err == nil {
			p.shard.SetDamaged(id, false)
		}
	}()
	if err := p.shard.Reload(ctx, id); err != nil {
		return err
	}
	length := p.shard.Held(id)
	if length <= format.FirstRecordOffset {
		return nil
	}
	reader, err := p.shard.Open(id)
	if err != nil {
		return err
	}
	defer reader.Close()
	r := p.newRebuild(ctx, id)
	defer r.release()
	var failed error
	for offset := uint32(format.FirstRecordOffset); offset < length; {
		h, err := reader.Verify(offset)
		if err != nil {
			headers, err := r.headers(ctx, offset, length)
			if err != nil {
				return err
			}
			h = headers[0]
			if err := r.store(ctx, headers[:1], func(records []format.Record) error { return p.shard.Mend(ctx, id, records[0]) }); err != nil {
				failed = err
			}
		}
		offset = h.End()
	}
	return failed
}

func (r *rebuild) askHeaders(ctx context.Context, shard int, from, to uint32) (*agentpb.HeadersResponse, error) {
	return r.clients[shard].Headers(ctx, &agentpb.HeadersRequest{
		VolumeId: r.order.Volume.ID[:], Shard: uint32(shard), Segment: peer.SegmentMessage(r.id), From: from, To: to,
	})
}

// holders returns the helpers that have the segment up to an offset and still answer.
func (r *rebuild) holders(end uint32) (shards format.ShardSet) {
	for shard, length := range r.lengths {
		if length >= end {
			shards = shards.With(shard)
		}
	}
	return shards &^ format.ShardSet(r.silent.Load())
}

// headers returns at least one header. Every shard has the same, so they travel once.
func (r *rebuild) headers(ctx context.Context, from, to uint32) (headers []format.Header, err error) {
	holders := r.holders(from + 1).List()
	for i := range holders {
		shard := holders[(i+int(r.id.Number%format.MaxShards))%len(holders)]
		r.each(ctx, format.ShardSet(0).With(shard), bulkTimeout, func(ctx context.Context, shard int) error {
			m, err := r.askHeaders(ctx, shard, from, to)
			headers = format.DecodeHeaders(&r.order.Volume, r.id, from, to, m.GetHeaders())
			return err
		})
		if len(headers) > 0 {
			return headers, nil
		}
	}
	return nil, errors.Join(ctx.Err(), fmt.Errorf("no shard in reach has the record at offset %d of segment %s", from, r.id))
}

// store rebuilds consecutive records by the cheapest method that works, and hands them to put.
func (r *rebuild) store(ctx context.Context, headers []format.Header, put func([]format.Record) error) error {
	methods := [...]struct {
		rebuild func(context.Context, batch) ([]byte, error)
		counter *atomic.Int64
	}{{r.byCopy, &r.repair.copied}, {r.byProjections, &r.repair.projected}, {r.byDecoding, &r.repair.decoded}}
	b := newBatch(headers)
	var err error
	for _, method := range methods {
		var data []byte
		var records []format.Record
		if data, err = method.rebuild(ctx, b); err != nil {
			continue
		}
		if records, err = b.records(r.order.Shard, data); err != nil {
			continue
		}
		if err := put(records); err != nil {
			return err
		}
		method.counter.Add(int64(b.to - b.from))
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if len(headers) == 1 {
		return fmt.Errorf("the record at offset %d of segment %s: %w", b.from, r.id, err)
	}
	// Different helpers may lack different records.
	half := len(headers) / 2
	if err := r.store(ctx, headers[:half], put); err != nil {
		return err
	}
	return r.store(ctx, headers[half:], put)
}
