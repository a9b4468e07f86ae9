package repair

import (
	"context"
	"errors"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

var errHelpersFailed = errors.New("helpers did not send their part")

// batch is consecutive records.
type batch struct {
	headers  []format.Header
	from, to uint32
	// shardBytes sums their ShardBytes.
	shardBytes int
}

func newBatch(headers []format.Header) batch {
	b := batch{headers: headers, from: headers[0].Offset, to: headers[len(headers)-1].End()}
	for _, h := range headers {
		b.shardBytes += int(h.ShardBytes)
	}
	return b
}

// nextBatch takes as many records as fit in a batch, and at least one.
func nextBatch(headers []format.Header) (b batch, rest []format.Header) {
	count := 1
	for count < len(headers) && headers[count].End()-headers[0].Offset <= batchBytes {
		count++
	}
	return newBatch(headers[:count]), headers[count:]
}

// each calls do with the bounds of each record that has data, within one shard of the batch.
func (b batch) each(do func(from, to int) error) error {
	from := 0
	for _, h := range b.headers {
		if to := from + int(h.ShardBytes); to > from {
			if err := do(from, to); err != nil {
				return err
			}
			from = to
		}
	}
	return nil
}

// records checks rebuilt bytes against the engine's checksums.
func (b batch) records(shard int, data []byte) ([]format.Record, error) {
	records := make([]format.Record, len(b.headers))
	for i, h := range b.headers {
		var err error
		if records[i], err = h.Rebuilt(shard, data[:h.ShardBytes]); err != nil {
			return nil, err
		}
		data = data[h.ShardBytes:]
	}
	return records, nil
}

// pullAll is pull for a method that needs every one of some helpers. It keeps what it has while it waits for
// one that has fallen silent, and reports whether all gave their part.
func (r *rebuild) pullAll(ctx context.Context, shards format.ShardSet, b batch, whole bool, parts [][]byte) bool {
	for range 1 + maxGraces {
		if shards&r.asked&^r.measured != 0 || shards&r.lacking(b.to) != 0 || !r.repair.attendance.await(ctx, shards) {
			return false
		}
		if r.askLengths(ctx); shards&^r.holders(b.to) != 0 {
			continue
		}
		gave, silent := r.pull(ctx, shards, b, whole, parts)
		if shards &^= gave; shards != silent || shards == 0 {
			return shards == 0
		}
	}
	return false
}

// pull asks helpers, all at once, for their part of a batch. It puts the answers in parts, and returns
// who gave one and who is silent.
func (r *rebuild) pull(ctx context.Context, shards format.ShardSet, b batch, whole bool, parts [][]byte) (gave, silent format.ShardSet) {
	size := b.shardBytes
	if !whole {
		size /= r.order.Volume.Code.R
	}
	if size == 0 {
		return shards, 0
	}
	r.owed += size * shards.Len()
	return r.each(ctx, shards, bulkTimeout, func(ctx context.Context, shard int) error {
		buffers.Put(r.pulled[shard])
		r.pulled[shard] = nil
		m, err := r.clients[shard].Project(ctx, &agentpb.ProjectRequest{
			VolumeId: r.order.Volume.ID[:], Shard: uint32(shard), Segment: peer.SegmentMessage(r.id),
			From: b.from, To: b.to, Lost: uint32(r.order.Shard), Whole: whole,
		})
		if err == nil && len(m.GetData()) != size {
			return errHelpersFailed
		}
		if m.GetBusy() {
			r.busyHelpers.Or(1 << shard)
		} else {
			r.busyHelpers.And(^(1 << shard))
		}
		parts[shard], r.pulled[shard] = m.GetData(), m.GetData()
		return err
	})
}

// buffer returns room for one shard of a batch, which lasts until the next.
func (r *rebuild) buffer(shard int, b batch) []byte {
	if cap(r.buffers[shard]) < b.shardBytes {
		buffers.Put(r.buffers[shard])
		r.buffers[shard] = buffers.Get(b.shardBytes)
	}
	return r.buffers[shard][:b.shardBytes]
}
