package writeset

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// Events name a shard, and are about its present address and stream. The caller drops those of earlier ones.

// Readdressed reports that a shard has another address, or with hasAddress false, none. That ends its
// stream. trouble says why the new one does not work yet.
func (m *Machine) Readdressed(now time.Time, shard int, hasAddress bool, trouble string) {
	if old := m.agents[shard].member; old != nil && !old.dead {
		if old.dead, old.moved = true, hasAddress; old.moved {
			m.roots.handover.notice(now)
		}
	}
	m.agents[shard] = agent{trouble: trouble}
}

// Connected reports a new stream to an agent that has granted the engine's epoch.
func (m *Machine) Connected(now time.Time, shard int, report *quorum.Report) {
	format.MergeMembers(m.claims, report.State.Claims)
	m.agents[shard].member = &member{shard: shard, self: report.State.Self, known: report.KnownFormat, started: now}
}

// Cause says why an agent was lost.
type Cause int

const (
	// Unreachable is an agent that is gone, or cut off. It may join again as soon as it is back.
	Unreachable Cause = iota
	// Failing is one that answers but is too slow, or cannot store what it is sent.
	Failing
	// Conflicting is one that refuses a request because of what its shard holds.
	Conflicting
)

// LateReason is the trouble of an agent that did not keep up.
const LateReason = "it did not answer in time"

// Lost reports that a shard's stream has ended, or that none could be opened.
func (m *Machine) Lost(now time.Time, shard int, cause Cause, reason string) {
	a := &m.agents[shard]
	if a.trouble = reason; a.member == nil || a.member.dead {
		return
	}
	a.member.dead, a.member.conflicted = true, cause == Conflicting
	if cause != Unreachable {
		if now.Sub(a.member.started) > 2*maxRest {
			a.rest = 0
		}
		a.restUntil, a.rest = now.Add(a.rest), min(max(2*a.rest, time.Second), maxRest)
	}
}

// Answer is what an agent says when it has done a request.
type Answer struct {
	Ticket Ticket
	// FrozenSegment, unless zero, is the number of a segment that a claim has frozen. The request was not done.
	FrozenSegment uint64
	// JournalFull is set if an entry was not stored for want of room.
	JournalFull bool
	Space       Space
}

// News is what follows from an answer.
type News struct {
	// Synced counts the records that the whole write set has now synced. They are the oldest that were on their way.
	Synced int
	// Journaled is set if the entry that was on its way is now acknowledged.
	Journaled bool
	// Routine is set if nothing else follows, so that [Machine.Next] need not be called before its time.
	Routine bool
}

// Answered reports an answer.
func (m *Machine) Answered(now time.Time, shard int, answer Answer) News {
	// A refusal answers its ticket too, so it must freeze the segment before that ticket counts.
	open := m.open
	if open != nil && answer.FrozenSegment == open.id.Number {
		open.frozen = true
	}
	a := &m.agents[shard]
	b := a.member
	if b.owes() {
		b.latency.Add(now.Sub(b.since))
		a.probation.answered(now, now.Sub(b.since), time.Duration(m.journal.usual))
	}
	news := m.entryAnswered(now, b, answer)
	news.Routine = news.Routine && b.space == answer.Space
	b.acked, b.since, b.space = min(max(b.acked, answer.Ticket), b.sent), now, answer.Space
	if open == nil || open.frozen {
		return news
	}
	for news.Synced < len(open.inFlight) && allAnswered(open.writeSet, open.inFlight[news.Synced].ticket) {
		open.synced = open.inFlight[news.Synced].end
		news.Synced, news.Routine = news.Synced+1, false
	}
	open.inFlight = open.inFlight[:copy(open.inFlight, open.inFlight[news.Synced:])]
	return news
}

func allAnswered(members []*member, ticket Ticket) bool {
	for _, b := range members {
		if b.acked < ticket {
			return false
		}
	}
	return true
}

// Inspected reports what a connected agent says of its shard, and returns whether it is in the write set.
func (m *Machine) Inspected(shard int, report *quorum.Report, space Space) bool {
	format.MergeMembers(m.claims, report.State.Claims)
	b := m.agents[shard].member
	b.space, b.lacking, b.known = space, report.Lacking, report.KnownFormat
	return m.inWriteSet(b)
}

// WantRoot asks for a new root, and returns what [Machine.Committed] will have reached once it has it.
func (m *Machine) WantRoot() (sequence uint64) {
	m.roots.wanted = m.roots.sequence + 1
	return m.roots.wanted
}

// Close asks for a last root, which opens no segment, as soon as no record is on its way.
func (m *Machine) Close() { m.roots.closing = true }

// NextTicket returns a ticket that is newer than any drawn so far.
func (m *Machine) NextTicket() Ticket { return m.ticket + 1 }

// Confirm reports whether r+1 agents have answered a ticket no older than fresh. Any k agents include
// one of those, so no other engine had attached when that ticket was drawn. If too few have, the caller
// sends the empty request that it returns, and asks again after the next event.
func (m *Machine) Confirm(now time.Time, fresh Ticket) (confirmed bool, ask Request) {
	var idle []*member
	answered := 0
	for _, a := range m.agents {
		switch b := a.member; {
		case !m.usable(b):
		case b.acked >= fresh:
			answered++
		case b.sent < fresh && !b.owes():
			idle = append(idle, b)
		}
	}
	if answered > m.volume.Code.R {
		return true, Request{}
	}
	return false, request(now, idle, m.drawTicket())
}
