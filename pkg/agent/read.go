package agent

import (
	"context"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/shardread"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

func (s *service) read(ctx context.Context, r *agentpb.ReadRequest) (*agentpb.ReadResponse, error) {
	shard, err := s.shard(ctx, r)
	if err != nil {
		return nil, err
	}
	if err := shard.CheckReader(r.GetEpoch()); err != nil {
		return nil, asStatus(err)
	}
	size, err := shardread.ResponseBytes(r.GetRanges())
	if err != nil {
		return nil, invalid(err)
	}
	if err := s.serving.Acquire(ctx, int64(size)); err != nil {
		return nil, asStatus(err)
	}
	defer s.serving.Release(int64(size))
	s.demand.note(time.Now(), int(format.Blocks(uint32(size))))
	response := shardread.Ranges(shard, r.GetRanges(), size)
	response.Ticket = r.GetTicket()
	return response, nil
}

func (s *service) Read(stream agentpb.Agent_ReadServer) error {
	return eachRequest(stream.Recv, func(request *agentpb.ReadRequest) error {
		response, err := s.read(stream.Context(), request)
		if err != nil {
			return err
		}
		return stream.Send(response)
	})
}

func (s *service) Headers(ctx context.Context, r *agentpb.HeadersRequest) (*agentpb.HeadersResponse, error) {
	shard, err := s.shard(ctx, r)
	if err != nil {
		return nil, err
	}
	return shardread.Headers(shard, peer.SegmentID(r.GetSegment()), r.GetFrom(), r.GetTo()), nil
}

func (s *service) Project(ctx context.Context, r *agentpb.ProjectRequest) (*agentpb.ProjectResponse, error) {
	shard, err := s.shard(ctx, r)
	if err != nil {
		return nil, err
	}
	from, to, lost := r.GetFrom(), r.GetTo(), int(r.GetLost())
	if from > to || to-from > peer.MaxProjectBytes {
		return nil, invalid(fmt.Errorf("offsets %d to %d are not a range of at most %d bytes", from, to, peer.MaxProjectBytes))
	}
	if !r.GetWhole() && (lost == shard.Index || !shard.Code.CanRepair(lost)) {
		return nil, invalid(fmt.Errorf("shard %d has no projection for shard %d", shard.Index, lost))
	}
	if err := s.serving.Acquire(ctx, 2*int64(to-from)); err != nil {
		return nil, asStatus(err)
	}
	defer s.serving.Release(2 * int64(to-from))
	reader, err := shard.Open(peer.SegmentID(r.GetSegment()))
	if err != nil {
		return nil, asStatus(err)
	}
	defer reader.Close()
	p := projector{shard: shard, reader: reader, lost: lost}
	add, size := p.addProjection, int(to-from)/shard.Volume.Code.R
	if r.GetWhole() {
		add, size = p.addWhole, int(to-from)
	}
	p.out = buffers.Get(size)[:0]
	if !r.GetWhole() {
		p.scratch = buffers.Get(int(to - from))
		defer buffers.Put(p.scratch)
	}
	for from < to {
		h, err := reader.Header(from)
		if err != nil {
			return nil, asStatus(err)
		}
		if from = h.End(); from > to {
			return nil, invalid(fmt.Errorf("no record ends at offset %d", to))
		}
		if h.ShardBytes > 0 {
			if err := add(h); err != nil {
				return nil, asStatus(err)
			}
		}
	}
	return &agentpb.ProjectResponse{Data: p.out, Busy: s.demand.busy(time.Now())}, nil
}

// projector gathers what one shard contributes to rebuilding another. Only checked bytes get in.
type projector struct {
	shard        *shardstore.Shard
	reader       *shardstore.Reader
	lost         int
	scratch, out []byte
}

func (p *projector) extend(bytes int) []byte {
	p.out = p.out[:len(p.out)+bytes]
	return p.out[len(p.out)-bytes:]
}

func (p *projector) addWhole(h format.Header) error {
	return p.reader.ReadShard(h, nil, p.extend(int(h.ShardBytes)))
}

func (p *projector) addProjection(h format.Header) error {
	p.scratch = p.scratch[:h.ShardBytes]
	if err := p.reader.ReadShard(h, p.shard.Code.ProjectionSubChunks(p.lost), p.scratch); err != nil {
		return err
	}
	return p.shard.Code.Project(p.lost, p.scratch, p.extend(len(p.scratch)/p.shard.Volume.Code.R))
}
