package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// asStatus gives an error the code that the service's contract names.
func asStatus(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	code := codes.Internal
	switch {
	case errors.Is(err, shardstore.ErrFenced):
		code = codes.Aborted
	case errors.Is(err, shardstore.ErrNoShard):
		code = codes.NotFound
	case errors.Is(err, shardstore.ErrConflict), errors.Is(err, format.ErrUnknownFormat):
		code = codes.FailedPrecondition
	case errors.Is(err, shardstore.ErrMissing):
		code = codes.OutOfRange
	case errors.Is(err, format.ErrDamaged):
		code = codes.DataLoss
	case errors.Is(err, unix.ENOSPC):
		code = codes.ResourceExhausted
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	}
	return status.Error(code, err.Error())
}

func invalid(err error) error { return status.Error(codes.InvalidArgument, err.Error()) }

type volumeRequest interface{ GetVolumeId() []byte }

type shardRequest interface {
	volumeRequest
	GetShard() uint32
}

type describedRequest interface {
	shardRequest
	GetVolume() []byte
}

// volumeID is all that a request contributes to a file's name.
func volumeID(r volumeRequest) (VolumeID, error) {
	if raw := r.GetVolumeId(); len(raw) == len(VolumeID{}) {
		return VolumeID(raw), nil
	}
	return VolumeID{}, invalid(fmt.Errorf("a volume ID has 16 bytes, not %d", len(r.GetVolumeId())))
}

func describedVolume(r describedRequest) (Volume, error) {
	id, err := volumeID(r)
	if err != nil {
		return Volume{}, err
	}
	v, err := format.DecodeVolume(r.GetVolume())
	if err == nil && v.ID != id {
		err = fmt.Errorf("the request names volume %s and describes %s", id, v.ID)
	}
	if err == nil {
		err = checkShard(v, int(r.GetShard()))
	}
	if err != nil {
		return Volume{}, invalid(err)
	}
	return v, nil
}

func (s *service) shard(ctx context.Context, r shardRequest) (*shardstore.Shard, error) {
	id, err := volumeID(r)
	if err != nil {
		return nil, err
	}
	shard, err := s.store.Shard(ctx, id)
	if err == nil {
		err = shard.Is(shard.Volume, int(r.GetShard()))
	}
	return shard, asStatus(err)
}

// presentShard is shard, after making sure that its files are still there.
func (s *service) presentShard(ctx context.Context, r shardRequest) (*shardstore.Shard, error) {
	shard, err := s.shard(ctx, r)
	if err != nil {
		return nil, err
	}
	if err := s.store.NoticeWipe(ctx, shard); err != nil {
		return nil, asStatus(err)
	}
	return s.shard(ctx, r)
}

func (s *service) report(shard *shardstore.Shard, withRoot bool) *agentpb.ShardReport {
	// The repair is read first, so that one which has ended is never shown beside the gaps it filled.
	s.mu.Lock()
	writers := s.writers[shard.Volume.ID]
	repair := s.repairs[shard.Volume.ID]
	m := &agentpb.ShardReport{Attached: writers != nil, InStep: writers.inStep(), Repair: repair.report(), EarlierRepair: repair.earlierReport()}
	s.mu.Unlock()
	m.Scrubbing, m.Space = s.scrubber.has(shard), s.space()
	sum := shard.Summary()
	if !withRoot {
		sum.State.Root = sum.State.Root.Brief()
	}
	m.State, m.OpenLength, m.OpenAcked = format.EncodeState(&sum.State), sum.Open.Synced, sum.Open.Acked
	m.StoredBytes, m.MissingBytes, m.DamagedSegments = sum.StoredBytes, sum.MissingBytes, uint32(len(sum.Damaged))
	return m
}

// space says how much of the reserve is in use. The reserve is a sixteenth of the disk, between 64 MiB
// and 2 GiB, and at most half of it.
func (s *service) space() agentpb.Space {
	capacity, free, err := s.store.Space()
	reserve := min(max(capacity/16, 64<<20), 2<<30, capacity/2)
	switch {
	case err != nil:
		return agentpb.Space_SPACE_UNSPECIFIED
	case free < reserve/2:
		return agentpb.Space_SPACE_EXHAUSTED
	case free < reserve:
		return agentpb.Space_SPACE_LOW
	default:
		return agentpb.Space_SPACE_AMPLE
	}
}

func (s *service) Status(ctx context.Context, _ *agentpb.StatusRequest) (*agentpb.StatusResponse, error) {
	if err := s.store.NoticeWipe(ctx, s.store.Shards()...); err != nil {
		return nil, asStatus(err)
	}
	capacity, free, err := s.store.Space()
	if err != nil {
		return nil, asStatus(err)
	}
	s.reopenShards()
	disk := s.store.Disk()
	m := &agentpb.StatusResponse{DiskId: disk[:], CapacityBytes: capacity, FreeBytes: free}
	for _, shard := range s.store.Shards() {
		m.Shards = append(m.Shards, s.report(shard, false))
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
	if err := s.store.NoticeWipe(ctx); err != nil {
		return nil, asStatus(err)
	}
	state := format.State{
		Volume: v, Shard: int(r.GetShard()), Self: format.Member{Disk: s.store.Disk()},
		Claims: make([]format.Member, v.Shards()), ScrubbedUnix: time.Now().Unix(),
		Root: format.Root{SizeBytes: r.GetSizeBytes(), Members: make([]format.Member, v.Shards()), NextSegment: 1},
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
	if err := s.abandonRepair(ctx, id); err != nil {
		return nil, asStatus(err)
	}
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
	s.scrubber.add(shard)
	return &agentpb.ScrubResponse{}, nil
}

func (s *service) Inspect(ctx context.Context, r *agentpb.InspectRequest) (*agentpb.ShardReport, error) {
	shard, err := s.presentShard(ctx, r)
	if err != nil {
		return nil, err
	}
	return s.report(shard, r.GetWithRoot()), nil
}

func (s *service) Fence(ctx context.Context, r *agentpb.FenceRequest) (*agentpb.ShardReport, error) {
	shard, err := s.presentShard(ctx, r)
	if err != nil {
		return nil, err
	}
	grant := peer.Grant(r.GetGrant())
	if grant.Epoch == 0 || grant.Token == 0 {
		return nil, invalid(errors.New("a grant needs an epoch and a token"))
	}
	if r.GetReserve() {
		err = shard.Reserve(ctx, grant)
	} else {
		err = shard.Fence(ctx, grant)
	}
	if err != nil {
		return nil, asStatus(err)
	}
	return s.report(shard, !r.GetReserve()), nil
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
	seen := format.Version{Epoch: r.GetRootEpoch(), Sequence: r.GetRootSequence()}
	if err := shard.Claim(ctx, int(r.GetClaimedShard()), member, seen); err != nil {
		return nil, asStatus(err)
	}
	return s.report(shard, true), nil
}
