package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/agent/datadir"
	"github.com/codedvolume/codedvolume/internal/agent/diskwatch"
	"github.com/codedvolume/codedvolume/internal/agent/repair"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

func (s *service) Status(ctx context.Context, r *agentpb.StatusRequest) (*agentpb.StatusResponse, error) {
	err := s.lookAtDisk(ctx)
	s.reopenShards()
	held, verdict := s.store.Inventory(), s.disk.Verdict()
	switch {
	case errors.Is(held.Absent, datadir.ErrMissing):
		return nil, status.Error(codes.NotFound, held.Absent.Error())
	case held.Absent != nil, err != nil && verdict.Fault == diskwatch.None:
		return nil, asStatus(cmp.Or(held.Absent, err))
	}
	m := &agentpb.StatusResponse{
		DiskId: held.Disk[:], PathOnDisk: strings.ToValidUTF8(*s.pathOnDisk.Load(), "?"), Filesystem: *s.filesystem.Load(),
		Troubles: troubles(verdict, held.Unloaded), Suspect: verdict.Suspect,
		CanStage: true, Staged: s.repairs.StagedReports(held.Staged),
	}
	disk := s.usable(s.disk.LastSpace())
	m.CapacityBytes, m.FreeBytes, m.KeptFreeBytes = disk.CapacityBytes, disk.FreeBytes, disk.KeptBytes
	for _, shard := range held.Shards {
		if shard.Refusal() != nil {
			continue // What it holds is not known to be durable.
		}
		m.Shards = append(m.Shards, s.report(shard, detail{known: format.Announced(r.GetKnownFormat())}))
	}
	return m, nil
}

func (s *service) Create(ctx context.Context, r *agentpb.CreateRequest) (*agentpb.CreateResponse, error) {
	v, err := describedVolume(r)
	if err != nil {
		return nil, err
	}
	if err := format.CheckSize(r.GetSizeBytes()); err != nil {
		return nil, invalid(err)
	}
	first := format.FirstVersion(v)
	if first > s.maxFormat {
		return nil, status.Errorf(codes.FailedPrecondition,
			"volume %s needs format version %d, and this agent is held at %d: raise its --max-format-version", v.Name, first, s.maxFormat)
	}
	if err := s.lookAtDisk(ctx); err != nil {
		return nil, asStatus(err)
	}
	state := format.State{
		Volume: v, Shard: int(r.GetShard()), Self: format.Member{Disk: s.store.Disk()},
		Claims: make([]format.Member, v.Shards()), ScrubbedUnix: time.Now().Unix(),
		// The first engine raises the version, once it has heard what all the agents know.
		Root: format.Root{Format: first, SizeBytes: r.GetSizeBytes(), Members: make([]format.Member, v.Shards()), NextSegment: 1, Copying: v.Revision > 0},
	}
	state.Claims[state.Shard] = state.Self
	_, err = s.store.Add(ctx, state, false)
	return &agentpb.CreateResponse{}, asStatus(err)
}

func (s *service) Delete(ctx context.Context, r *agentpb.DeleteRequest) (*agentpb.DeleteResponse, error) {
	id, err := volumeID(r)
	if err != nil {
		return nil, err
	}
	if err := s.repairs.Abandon(ctx, id); err != nil {
		return nil, asStatus(err)
	}
	defer s.forgetEngine(id)
	return &agentpb.DeleteResponse{}, asStatus(s.store.Delete(ctx, id))
}

func (s *service) Scrub(ctx context.Context, r *agentpb.ScrubRequest) (*agentpb.ScrubResponse, error) {
	id, err := volumeID(r)
	if err != nil {
		return nil, err
	}
	shard, err := s.store.Shard(ctx, id)
	if err != nil {
		return nil, asStatus(err)
	}
	s.scrubber.Add(shard)
	return &agentpb.ScrubResponse{}, nil
}

func (s *service) Repair(ctx context.Context, m *agentpb.RepairRequest) (*agentpb.RepairResponse, error) {
	v, err := describedVolume(m)
	if err != nil {
		return nil, err
	}
	if err := checkAgents(v, m.GetAgents()); err != nil {
		return nil, err
	}
	o := repair.Order{
		Volume: v, Shard: int(m.GetShard()), Agents: m.GetAgents(), Source: m.GetSource(),
		MinEpoch: m.GetMinEpoch(), BytesPerSecond: m.GetBytesPerSecond(), CatchUp: m.GetCatchUp(),
	}
	shard, err := s.presentShard(ctx, m)
	blank := status.Code(err) == codes.NotFound
	if err == nil {
		err = asStatus(cmp.Or(shard.Is(v, o.Shard), shard.Refusal()))
	}
	if err != nil && (!blank || o.CatchUp) {
		return nil, err
	}
	if o.CatchUp && !shard.Summary().Lacking() && len(shard.Holed()) == 0 {
		return &agentpb.RepairResponse{}, nil
	}
	return &agentpb.RepairResponse{}, s.repairs.Start(ctx, o, blank)
}

func (s *service) Inspect(ctx context.Context, r *agentpb.InspectRequest) (*agentpb.ShardReport, error) {
	shard, err := s.presentShard(ctx, r)
	if err != nil {
		return nil, err
	}
	s.hear(ctx, shard.Volume.ID)
	if err := shard.CheckKnown(format.Announced(r.GetKnownFormat())); err != nil {
		return nil, asStatus(err)
	}
	return s.report(shard, detail{r.GetWithRoot(), format.Newest}), nil
}

func (s *service) Fence(ctx context.Context, r *agentpb.FenceRequest) (*agentpb.ShardReport, error) {
	if id, err := volumeID(r); err == nil {
		s.repairs.AwaitTakeOver(ctx, id, int(r.GetShard()))
	}
	shard, err := s.presentShard(ctx, r)
	if err != nil {
		return nil, err
	}
	grant := peer.Grant(r.GetGrant())
	if grant.Epoch == 0 || grant.Token == 0 {
		return nil, invalid(errors.New("a grant needs an epoch and a token"))
	}
	lineage := format.Lineage{First: peer.Grant(r.GetResumes())}
	if known := format.Announced(r.GetKnownFormat()); r.GetReserve() {
		err = shard.Reserve(ctx, grant, lineage, known)
	} else {
		err = shard.Fence(ctx, grant, lineage, known)
	}
	if err != nil {
		return nil, asStatus(err)
	}
	return s.report(shard, detail{!r.GetReserve(), format.Newest}), nil
}

func (s *service) Claim(ctx context.Context, r *agentpb.ClaimRequest) (*agentpb.ShardReport, error) {
	shard, err := s.presentShard(ctx, r)
	if err != nil {
		return nil, err
	}
	if len(r.GetDiskId()) != len(DiskID{}) {
		return nil, invalid(fmt.Errorf("a disk ID has 16 bytes, not %d", len(r.GetDiskId())))
	}
	member := format.Member{Disk: DiskID(r.GetDiskId()), Generation: r.GetGeneration()}
	seen := format.RootVersion{Epoch: r.GetRootEpoch(), Sequence: r.GetRootSequence()}
	claim := shard.Claim
	if r.GetUncontested() {
		claim = shard.ClaimUncontested
	}
	if err := claim(ctx, int(r.GetClaimedShard()), member, seen, format.Announced(r.GetKnownFormat())); err != nil {
		return nil, asStatus(err)
	}
	return s.report(shard, inFull), nil
}
