package writeset

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Unsent describes the first queued record that is not on its way.
type Unsent struct {
	// Exists is false if there is none.
	Exists bool
	// A sealed record takes no more. An urgent one is waited for.
	Sealed, Urgent bool
	Opened         time.Time
	PayloadBytes   int
}

// Next returns the next thing to do. segmentBytes is the payload of a full segment.
func (m *Machine) Next(now time.Time, next Unsent, segmentBytes int64) Action {
	m.alarm = time.Time{}
	if a := m.choose(now, next, segmentBytes); a != nil {
		return a
	}
	return Wait{Until: m.alarm}
}

// choose returns nil if there is nothing to do yet, as do the functions that it calls.
func (m *Machine) choose(now time.Time, next Unsent, segmentBytes int64) Action {
	if m.roots.closed {
		return Stop{}
	}
	if dropped := m.dropLate(now) | m.dropLagging(now); dropped != 0 {
		return Drop{dropped}
	}
	if a := m.probe(now); a != nil {
		return a
	}
	if p := m.roots.pending; p != nil {
		if !p.ended() {
			return nil
		}
		if a := m.conclude(now, p); a != nil {
			return a
		}
	}
	if m.broken() {
		return m.propose(now)
	}
	if a := m.hedge(now); a != nil {
		return a
	}
	idle := len(m.open.inFlight) == 0
	if m.roots.closing || m.wantsRoot(now) || next.Sealed && !m.open.fits(next.PayloadBytes, segmentBytes) {
		if !idle {
			return nil
		}
		return m.propose(now)
	}
	switch {
	case !next.Exists:
		return nil
	case next.Sealed:
		return Append{Segment: m.open.id, Offset: m.open.end, Synced: m.open.synced}
	// Flushes that come while one is under way share the next record.
	case (next.Urgent || m.entryStuck()) && idle || m.due(now, next.Opened.Add(WritebackDelay)):
		return Seal{}
	default:
		return nil
	}
}

// Appending reports that the record of an [Append] is encoded, and ends at an offset. It returns who is
// sent their shard of it, to append and sync.
func (m *Machine) Appending(now time.Time, end uint32, payloadBytes int) Request {
	o, ticket := m.open, m.drawTicket()
	o.end, o.records, o.payloadBytes = end, o.records+1, o.payloadBytes+int64(payloadBytes)
	o.inFlight = append(o.inFlight, sentRecord{broadcast{ticket: ticket, sent: now}, end})
	return request(now, o.writeSet, ticket)
}

// fits reports whether the segment can take a record.
func (o *openSegment) fits(payloadBytes int, segmentBytes int64) bool {
	return o.records == 0 ||
		o.records < format.MaxSegmentRecords && o.end < format.MaxSegmentBytes/2 && o.payloadBytes+int64(payloadBytes) <= segmentBytes
}

// dropLate gives up on the members that are late, if enough others are not, and returns their shards.
func (m *Machine) dropLate(now time.Time) (dropped format.ShardSet) {
	var late []*member
	punctual := 0
	for _, a := range m.agents {
		switch b := a.member; {
		case !m.usable(b):
		case b.owes() && m.due(now, b.since.Add(MemberTimeout)):
			late = append(late, b)
		default:
			punctual++
		}
	}
	for _, b := range late {
		if punctual >= m.volume.MinWriteShards || m.due(now, b.since.Add(StreamTimeout)) {
			m.Lost(now, b.shard, Failing, LateReason)
			dropped = dropped.With(b.shard)
		}
	}
	return dropped
}
