package peer

import (
	"cmp"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// Report decodes a shard's report.
func Report(m *agentpb.ShardReport) (*quorum.Report, error) {
	state, err := format.DecodeState(m.GetState())
	entries := heldEntries(m.GetEntries())
	if err := cmp.Or(err, entries.Check()); err != nil {
		return nil, fmt.Errorf("an agent's report: %w", err)
	}
	return &quorum.Report{
		State:   state,
		Open:    format.Mark{Synced: max(m.GetOpenLength(), format.FirstRecordOffset), Acked: m.GetOpenAcked()},
		Lacking: m.GetMissingBytes() > 0 || m.GetDamagedSegments() > 0 || state.JournalLost,
		Rotten:  m.GetMissingBytes() == 0 && m.GetDamagedSegments() > 0 && !state.JournalLost,
		Entries: entries, Holes: holes(m.GetHoles()),
		Attached: m.GetAttached(), InStep: m.GetInStep(), KnownFormat: format.Announced(m.GetKnownFormat()),
		Departure: departures[m.GetDeparture()], Uncollected: m.GetUncollected(), SeeksTail: m.GetSeeksTail(),
	}, nil
}

var departures = map[agentpb.Departure]quorum.Departure{
	agentpb.Departure_DEPARTURE_HUNG_UP: quorum.HungUp, agentpb.Departure_DEPARTURE_FELL_SILENT: quorum.FellSilent,
}

// ReportOf decodes a report, and checks that it is of this shard of this volume.
func ReportOf(m *agentpb.ShardReport, volume format.Volume, shard int) (*quorum.Report, error) {
	r, err := Report(m)
	if err != nil {
		return nil, err
	}
	if got := r.State.Volume; !got.Same(volume) || r.State.Shard != shard {
		return nil, fmt.Errorf("the agent holds shard %d of %+v", r.State.Shard, got)
	}
	return r, nil
}

// InspectRequest returns a request for a shard's report, from a caller that knows this build's formats.
func InspectRequest(id format.VolumeID, shard int, withRoot bool) *agentpb.InspectRequest {
	return &agentpb.InspectRequest{VolumeId: id[:], Shard: uint32(shard), WithRoot: withRoot, KnownFormat: uint32(format.Newest)}
}

// SegmentMessage returns an ID as a message.
func SegmentMessage(id format.SegmentID) *agentpb.SegmentId {
	return &agentpb.SegmentId{Epoch: id.Epoch, Number: id.Number}
}

// SegmentID reverses [SegmentMessage].
func SegmentID(m *agentpb.SegmentId) format.SegmentID {
	return format.SegmentID{Epoch: m.GetEpoch(), Number: m.GetNumber()}
}

// HoleMessages returns holes as messages.
func HoleMessages(holes []format.Hole) (messages []*agentpb.Hole) {
	for _, h := range holes {
		messages = append(messages, &agentpb.Hole{Segment: SegmentMessage(h.Segment), From: h.From, To: h.To})
	}
	return messages
}

func holes(messages []*agentpb.Hole) (holes []format.Hole) {
	for _, m := range messages {
		holes = append(holes, format.Hole{Segment: SegmentID(m.GetSegment()), From: m.GetFrom(), To: max(m.GetFrom(), m.GetTo())})
	}
	return holes
}

// GrantMessage returns a grant as a message.
func GrantMessage(g format.Grant) *agentpb.Grant {
	return &agentpb.Grant{Epoch: g.Epoch, Token: g.Token}
}

// Grant reverses [GrantMessage].
func Grant(m *agentpb.Grant) format.Grant {
	return format.Grant{Epoch: m.GetEpoch(), Token: m.GetToken()}
}

// AppendRequest returns a request to append a record, which shares its bytes.
func AppendRequest(id format.SegmentID, r format.Record) *agentpb.WriteRequest {
	return &agentpb.WriteRequest{
		Segment: SegmentMessage(id), Record: &agentpb.Record{Offset: r.Offset, Header: r.Raw, Checksums: r.Checksums}, Data: r.Data,
	}
}
