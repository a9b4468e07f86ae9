package writeset

import (
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/format"
)

// maxClosingRoots bounds the attempts to record the end of the log. The next attach can do it too.
const maxClosingRoots = 3

// roots is the state of the sequence of roots that an engine writes. A new root is the only way to change
// the write set, to start a segment, to adopt a checkpoint, to delete anything or to raise the format.
type roots struct {
	// sequence is that of the last root sent, and committed that of the last which all its members have.
	sequence, committed uint64
	// wanted asks for a root with at least this sequence.
	wanted      uint64
	nextSegment uint64
	// format is the version of the last root that was committed, or of the one that the attach found.
	format format.Version
	// members is the write set of the last root that was committed.
	members format.ShardSet
	pending *proposal

	handover handover
	// notBefore spaces out attempts that keep failing.
	notBefore time.Time
	delay     time.Duration
	// shortage says why too few shards can be written, and refusal who failed the last attempt.
	shortage, refusal string

	closing, closed bool
	closingAttempts int
}

// proposal is a root that has been sent.
type proposal struct {
	broadcast
	members []*member
	open    format.SegmentID
	format  format.Version
	journal format.Journal
	changed bool
	// last is set once this is the committed root that closes the log, and ticket that of its Collect.
	last bool
}

// ended reports whether every member has answered or died.
func (p *proposal) ended() bool {
	return !slices.ContainsFunc(p.members, func(b *member) bool { return !b.dead && b.acked < p.ticket })
}

func (m *Machine) inWriteSet(b *member) bool { return slices.Contains(m.writeSet(), b) }

// chooseFormat returns the version of a root with these members. It rises only when every shard's agent
// has said that it knows the new one, so that none is shut out.
func (m *Machine) chooseFormat(members []*member) format.Version {
	if len(members) < len(m.agents) {
		return m.roots.format
	}
	known := format.Newest
	for _, b := range members {
		known = min(known, b.known)
	}
	return max(known, m.roots.format)
}

// mayPropose reports whether this is the time for a root that does not close the log.
func (m *Machine) mayPropose(now time.Time, members []*member) bool {
	// With too few shards to write, the first root still records where the log was found to end.
	needed := m.volume.MinWriteShards
	if m.roots.committed == 0 {
		needed = m.volume.Code.K
	}
	return len(members) >= needed && m.due(now, m.roots.notBefore) && !m.awaitsHandover(now, members)
}

func (m *Machine) propose(now time.Time) Action {
	members, r := m.chooseWriteSet(now), &m.roots
	writable := len(members) >= m.volume.MinWriteShards
	if r.shortage = ""; !writable {
		r.shortage = m.describeShortage(len(members))
	}
	if r.closing {
		r.closingAttempts++
		if r.closed = !writable || r.closingAttempts > maxClosingRoots; r.closed {
			return Stop{}
		}
	} else if !m.mayPropose(now, members) {
		return nil
	}

	p := &proposal{
		broadcast: broadcast{ticket: m.drawTicket(), sent: now}, members: members,
		format: m.chooseFormat(members), journal: m.journalForRoot(), changed: !slices.Equal(members, m.writeSet()),
	}
	if writable && !r.closing {
		p.open = format.SegmentID{Epoch: m.epoch, Number: r.nextSegment}
		r.nextSegment++
	}
	m.open, r.pending, r.sequence = nil, p, r.sequence+1
	return Propose{request(now, members, p.ticket), format.Root{
		Format: p.format, Version: format.RootVersion{Epoch: m.epoch, Sequence: r.sequence},
		Members: slices.Clone(m.claims), WriteSet: shardsOf(members), Open: p.open, NextSegment: r.nextSegment, Journal: p.journal,
	}}
}

// conclude acts on a proposal that has ended. It returns nil if that failed, and another is needed.
func (m *Machine) conclude(now time.Time, p *proposal) Action {
	r := &m.roots
	if r.pending = nil; p.last {
		r.closed = true
		return Stop{}
	}
	if allAnswered(p.members, p.ticket) {
		return m.commit(now, p)
	}
	r.notBefore, r.delay = now.Add(r.delay), backoff.Next(r.delay)
	shard := p.members[slices.IndexFunc(p.members, func(b *member) bool { return b.dead })].shard
	r.refusal = fmt.Sprintf("writes wait: shard %d did not store the list of segments: %s", shard, m.agents[shard].trouble)
	// That is how an agent refuses a root which counts a disk that it knows to be replaced.
	if slices.ContainsFunc(p.members, func(b *member) bool { return b.conflicted }) {
		r.handover.notice(now)
	}
	return nil
}

func (m *Machine) commit(now time.Time, p *proposal) Commit {
	r := &m.roots
	c := Commit{Open: p.open, WriteSet: shardsOf(p.members), Sequence: r.sequence}
	if p.format >= format.V2 {
		c.Covered = p.journal.Covered
	}
	if p.format > r.format {
		c.Raised, r.format = p.format, p.format
	}
	root := format.Root{Format: p.format, Version: format.RootVersion{Epoch: m.epoch}, Open: p.open, Journal: p.journal}
	if m.journal.open = root.TakesEntries(); m.journal.sending != nil {
		m.journal.sending = &sentEntry{id: m.journal.sending.id}
	}
	for shard := range m.agents {
		a := &m.agents[shard]
		if c.WriteSet.Has(shard) {
			a.probation = probation{}
		}
		if (c.WriteSet | r.members).Has(shard) {
			a.lastLogBytes = m.logBytes
		}
	}
	r.members = c.WriteSet
	r.committed, r.delay, r.refusal, r.handover = r.sequence, 0, "", handover{members: len(p.members)}
	switch {
	case p.open != format.SegmentID{}:
		m.open = &openSegment{id: p.open, writeSet: p.members, end: format.FirstRecordOffset, synced: format.FirstRecordOffset}
		c.Changed, c.Collect = p.changed, request(now, p.members, 0)
	case len(p.members) >= m.volume.MinWriteShards:
		// The engine is about to leave, so it waits until the agents have heard this.
		r.pending = &proposal{broadcast: broadcast{ticket: m.drawTicket(), sent: now}, members: p.members, last: true}
		c.Collect = request(now, p.members, r.pending.ticket)
	default:
		// A root on so few shards may be missed by the next attach, so what it leaves out must stay.
	}
	return c
}
