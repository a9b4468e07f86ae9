package peer

import (
	"fmt"

	"github.com/codedvolume/codedvolume/internal/agentpb"
	"github.com/codedvolume/codedvolume/internal/layout"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// Report decodes a shard's report.
func Report(m *agentpb.ShardReport) (*quorum.Report, error) {
	state, err := layout.DecodeState(m.GetState())
	if err != nil {
		return nil, fmt.Errorf("an agent's report: %w", err)
	}
	return &quorum.Report{
		State:    state,
		Open:     layout.Mark{Synced: max(m.GetOpenLength(), layout.FirstRecordOffset), Acked: m.GetOpenAcked()},
		Lacking:  m.GetMissingBytes() > 0 || m.GetDamagedSegments() > 0,
		Attached: m.GetAttached(), InStep: m.GetInStep(),
	}, nil
}

// ReportOf decodes a report, and checks that it is of this shard of this volume.
func ReportOf(m *agentpb.ShardReport, volume layout.Volume, shard int) (*quorum.Report, error) {
	r, err := Report(m)
	if err != nil {
		return nil, err
	}
	if got := r.State.Volume; !got.Same(volume) || r.State.Shard != shard {
		return nil, fmt.Errorf("the agent holds shard %d of %+v", r.State.Shard, got)
	}
	return r, nil
}

// SegmentMessage returns an ID as a message.
func SegmentMessage(id layout.SegmentID) *agentpb.SegmentId {
	return &agentpb.SegmentId{Epoch: id.Epoch, Number: id.Number}
}

// SegmentID reverses [SegmentMessage].
func SegmentID(m *agentpb.SegmentId) layout.SegmentID {
	return layout.SegmentID{Epoch: m.GetEpoch(), Number: m.GetNumber()}
}

// GrantMessage returns a grant as a message.
func GrantMessage(g layout.Grant) *agentpb.Grant {
	return &agentpb.Grant{Epoch: g.Epoch, Token: g.Token}
}

// Grant reverses [GrantMessage].
func Grant(m *agentpb.Grant) layout.Grant {
	return layout.Grant{Epoch: m.GetEpoch(), Token: m.GetToken()}
}

// AppendRequest returns a request to append a record, which shares its bytes.
func AppendRequest(id layout.SegmentID, r layout.Record) *agentpb.WriteRequest {
	return &agentpb.WriteRequest{
		Segment: SegmentMessage(id), Record: &agentpb.Record{Offset: r.Offset, Header: r.Raw, Checksums: r.Checksums}, Data: r.Data,
	}
}
