package agent

import (
	"context"
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/agent/repair"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// StageRequest asks an agent to copy a shard that another holds, and to keep up with it.
type StageRequest struct {
	Volume Volume
	Shard  int
	// Source is the agent that holds the shard.
	Source string
	// BytesPerSecond is how fast the copy gains on its source. What the source stores meanwhile is copied on top of
	// that. Zero means as fast as a repair.
	BytesPerSecond int64
	// TakeOver has the agent start a repair from Source, with the Agents and the MinEpoch of a [RepairRequest], as
	// soon as an engine calls it or the source has no engine.
	TakeOver bool
	Agents   []string
	MinEpoch uint64
	// ForBalance becomes that of the repair's [RepairStatus].
	ForBalance bool
}

// StagedCopy describes a copy that is not a shard, and counts for nothing but its space.
type StagedCopy struct {
	Volume      VolumeID
	Shard       int
	StoredBytes int64
	// Source is that of its last order. It and the rest are zero if there has been none since the agent started.
	Source       string
	MissingBytes int64
	// CaughtUp is set while it lacks no more than its source has stored in the last moment.
	CaughtUp bool
	// Yielding is set while it waits for a repair that its agent or its source's runs or helps.
	Yielding bool
	// TakingOver is set if it has been ordered to, and has not failed to.
	TakingOver bool
	// Error says why it does not advance.
	Error string
}

// Stage starts, renews or redirects a staged copy. A [Client.Repair] of the shard adopts it, and fetches only the
// rest. The agent frees a copy that has had no such call for an hour.
func (c *Client) Stage(ctx context.Context, r StageRequest) error {
	if err := checkShard(r.Volume, r.Shard); err != nil {
		return err
	}
	m := &agentpb.StageRequest{
		VolumeId: r.Volume.ID[:], Volume: format.EncodeVolume(r.Volume), Shard: uint32(r.Shard), Source: r.Source, BytesPerSecond: r.BytesPerSecond,
	}
	if r.TakeOver {
		m.TakeOver = &agentpb.TakeOver{Agents: r.Agents, MinEpoch: r.MinEpoch, ForBalance: r.ForBalance}
	}
	_, err := c.rpc.Stage(ctx, m)
	return err
}

// Unstage frees the agent's staged copy of a volume, if it has one. It never frees a shard, and fails while a repair
// is adopting the copy.
func (c *Client) Unstage(ctx context.Context, id VolumeID) error {
	_, err := c.rpc.Unstage(ctx, &agentpb.UnstageRequest{VolumeId: id[:]})
	return err
}

func (s *Status) takeStaged(m *agentpb.StatusResponse) {
	s.CanStage = m.GetCanStage()
	for _, c := range m.GetStaged() {
		if id, err := volumeID(c); err == nil {
			s.Staged = append(s.Staged, StagedCopy{
				Volume: id, Shard: int(c.GetShard()), StoredBytes: c.GetStoredBytes(), Source: c.GetSource(), MissingBytes: c.GetMissingBytes(),
				CaughtUp: c.GetCaughtUp(), Yielding: c.GetYielding(), TakingOver: c.GetTakingOver(), Error: c.GetError(),
			})
		}
	}
}

// StandsIn reports whether this older copy of a shard makes a volume whole, while a newer one takes over from it.
// The volume's shards are given as [Whole] takes them.
func (s *ShardStatus) StandsIn(shards []*ShardStatus) bool {
	view, ok := merge(shards)
	return ok && s.report != nil && view.Volume.Same(s.report.State.Volume) && quorum.WholeWith(view, s.report)
}

func (s *service) Stage(ctx context.Context, m *agentpb.StageRequest) (*agentpb.StageResponse, error) {
	v, err := describedVolume(m)
	if err != nil {
		return nil, err
	}
	if m.GetSource() == "" {
		return nil, invalid(errors.New("a staged copy needs a source"))
	}
	o := repair.StageOrder{Volume: v, Shard: int(m.GetShard()), Source: m.GetSource(), BytesPerSecond: m.GetBytesPerSecond()}
	if t := m.GetTakeOver(); t != nil {
		if err := checkAgents(v, t.GetAgents()); err != nil {
			return nil, err
		}
		o.TakeOver = &repair.Order{
			Volume: v, Shard: o.Shard, Agents: t.GetAgents(), Source: o.Source, MinEpoch: t.GetMinEpoch(), TakeOver: true, ForBalance: t.GetForBalance(),
		}
	}
	return &agentpb.StageResponse{}, asStatus(s.repairs.Stage(ctx, o))
}

func (s *service) Unstage(ctx context.Context, r *agentpb.UnstageRequest) (*agentpb.UnstageResponse, error) {
	id, err := volumeID(r)
	if err != nil {
		return nil, err
	}
	return &agentpb.UnstageResponse{}, asStatus(s.repairs.Unstage(ctx, id))
}

func checkAgents(v Volume, agents []string) error {
	if len(agents) != v.Shards() {
		return invalid(fmt.Errorf("volume %s has %d shards, and %d agents are listed", v.Name, v.Shards(), len(agents)))
	}
	return nil
}
