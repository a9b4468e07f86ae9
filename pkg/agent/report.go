package agent

import (
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// detail says how much of a shard's state a report has.
type detail struct {
	// withRoot includes the lists that grow with the volume.
	withRoot bool
	// known is the newest format version that the caller can read.
	known format.Version
}

var (
	briefly = detail{known: format.Newest}
	inFull  = detail{withRoot: true, known: format.Newest}
)

func (s *service) report(shard *shardstore.Shard, d detail) *agentpb.ShardReport {
	// The repair is read first, so that one which has ended is never shown beside the gaps it filled.
	m := &agentpb.ShardReport{}
	m.Repair, m.EarlierRepair = s.repairs.Reports(shard.Volume.ID)
	s.mu.Lock()
	writers := s.writers[shard.Volume.ID]
	m.Attached, m.InStep = writers.attached(), writers.inStep()
	if writers != nil {
		m.Departure = writers.departure
	}
	s.mu.Unlock()
	m.Scrubbing, m.Space = s.scrubber.Has(shard), s.space()
	sum := shard.Summary()
	if !d.withRoot {
		sum.State.Root = sum.State.Root.Brief()
	}
	m.KnownFormat = uint32(max(s.maxFormat, sum.State.Root.Format))
	// An older client gives up on a whole Status if it cannot read one shard's state.
	sum.State.Root.Format = min(sum.State.Root.Format, d.known)
	m.State, m.OpenLength, m.OpenAcked = format.EncodeState(&sum.State), sum.Open.Synced, sum.Open.Acked
	m.StoredBytes, m.MissingBytes, m.DamagedSegments = sum.StoredBytes, sum.MissingBytes, uint32(len(sum.Damaged))
	if (sum.State.JournalLost || len(sum.Holes) > 0) && d.known < format.V2 {
		m.DamagedSegments++ // An older client has no other way to see that the shard is not whole.
	}
	m.Holes, m.HolesDue = peer.HoleMessages(sum.Holes), len(sum.Holes) > 0 && s.repairs.HolesDue(shard.Volume.ID)
	m.Uncollected = !m.Attached && shard.Uncollected()
	m.SeeksTail = s.repairs.SeeksTail(shard.Volume.ID, sum.State.Root.Version)
	m.Entries = peer.HeldMessage(sum.Entries)
	return m
}
