package agent

import (
	"context"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/repair"
	"github.com/codedvolume/codedvolume/internal/agent/shardread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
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
	s.demand.Note(time.Now(), int(format.Blocks(uint32(size))))
	// A copy that ends during the read may have brought what the read missed.
	copying := s.repairs.Copying(shard.Volume.ID)
	response := shardread.Ranges(shard, r.GetRanges(), size)
	response.Ticket, response.Copying = r.GetTicket(), len(response.GetData()) < size && (copying || s.repairs.Copying(shard.Volume.ID))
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
	answer := shardread.Headers
	if r.GetSearch() {
		answer = shardread.Search
	}
	m, err := answer(shard, peer.SegmentID(r.GetSegment()), r.GetFrom(), r.GetTo())
	return m, asStatus(err)
}

func (s *service) Entries(ctx context.Context, r *agentpb.EntriesRequest) (*agentpb.EntriesResponse, error) {
	shard, err := s.shard(ctx, r)
	if err != nil {
		return nil, err
	}
	m, err := shardread.Entries(ctx, shard, peer.EntryID(r.GetFrom()))
	return m, asStatus(err)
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
	if !s.repairs.Admit(r) {
		return &agentpb.ProjectResponse{Declined: true}, nil
	}
	if err := s.serving.Acquire(ctx, 2*int64(to-from)); err != nil {
		return nil, asStatus(err)
	}
	defer s.serving.Release(2 * int64(to-from))
	m, err := repair.Project(shard, r)
	if err != nil {
		return nil, asStatus(err)
	}
	m.Busy = s.demand.Busy(time.Now())
	return m, nil
}

func (s *service) Projections(stream agentpb.Agent_ProjectionsServer) error {
	return eachRequest(stream.Recv, func(request *agentpb.ProjectRequest) error {
		response, err := s.Project(stream.Context(), request)
		if err != nil {
			return err
		}
		return stream.Send(response)
	})
}
