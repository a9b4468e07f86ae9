// Package writeset decides which agents take a volume's writes, when a new root is needed, and when a
// record or a journal entry is durable.
//
// A [Machine] is a state machine with no locks, clock or network. Its caller reports what happens to it
// (events.go), asks [Machine.Next] what to do, and does that (actions.go). Every call that depends on the
// time is given it.
package writeset

import (
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/hedge"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// MemberTimeout is how long an agent may owe an answer that holds nobody up. [LagLimit] is for one that does.
	MemberTimeout = 10 * time.Second
	// StreamTimeout is how long it may owe one when it cannot be spared, before it is called anew.
	StreamTimeout = 6 * MemberTimeout
	// WritebackDelay is the longest that a write stays in memory without a flush.
	WritebackDelay = 2 * time.Second
	// maxRest is the longest that an agent which keeps failing is kept out.
	maxRest = 30 * time.Second
)

// Ticket numbers the requests that want an answer. An agent does and answers its requests in order, so
// an answer stands for all earlier tickets too.
type Ticket uint64

// Space says how full an agent's disk is. A greater value is fuller.
type Space int

const (
	Ample Space = iota
	// Low means that the disk's reserve is in use, so the volume must not grow.
	Low
	// Exhausted means that what is left is for cleaning and discards alone.
	Exhausted
)

// Config is what an attach has found out.
type Config struct {
	Volume format.Volume
	Epoch  uint64
	// Claims lists the newest disk known for each shard. The machine keeps it.
	Claims []format.Member
	// Format is the version that the volume is bound to, and NextSegment that of the newest root.
	Format      format.Version
	NextSegment uint64
	// Journal names the entries that the attach has queued again.
	Journal format.Journal
}

// Machine is the write set of one engine. It is not safe for concurrent use.
type Machine struct {
	volume format.Volume
	epoch  uint64
	// agents and claims go by shard.
	agents []agent
	claims []format.Member
	// ticket is the last that was drawn.
	ticket  Ticket
	roots   roots
	journal journal
	// slowest is how long a broadcast has lately taken until enough members had answered.
	slowest peak
	// logBytes is the length of each shard under the last root that was proposed.
	logBytes int64
	// open is nil from the moment that a root is proposed until one that opens a segment is committed.
	open *openSegment
	// alarm is the earliest time for which this call of Next has found something to be waiting, or zero.
	alarm time.Time
}

// agent is what is known of the agent at one shard's present address.
type agent struct {
	// member is its last stream of writes, or nil.
	member *member
	// trouble says why there is no live one.
	trouble string
	// An agent that answers but keeps failing rests for longer each time.
	rest      time.Duration
	restUntil time.Time
	probation probation
	// lastLogBytes is logBytes as of the last root that had it as a member, or as of the one after.
	lastLogBytes int64
}

// member is one stream of writes to one disk. An agent that connects again is a new member, since it may
// have missed requests in between.
type member struct {
	shard   int
	self    format.Member
	known   format.Version
	started time.Time

	dead, lacking bool
	// It died of a request that conflicts with what the shard holds, or of the shard's new address.
	conflicted, moved bool
	// sent and acked are the last tickets. While they differ, the agent has been silent since since.
	sent, acked Ticket
	since       time.Time
	space       Space

	// latency is how long its answers take, whatever the request.
	latency          hedge.Average
	lag              lag
	journalFullUntil time.Time
}

func (b *member) owes() bool { return b.acked < b.sent }

// openSegment is the segment that the committed root has opened.
type openSegment struct {
	id       format.SegmentID
	writeSet []*member
	// frozen is set when a member refuses the segment.
	frozen bool
	// end, records and payloadBytes count what has been sent. The whole write set has it up to synced.
	end, synced  uint32
	records      int
	payloadBytes int64
	// inFlight lists the records between the two, in order.
	inFlight []sentRecord
}

type sentRecord struct {
	broadcast
	end uint32
}

// New returns the machine of an engine that has no agents yet. Its first root records where the log ends.
func New(c Config) *Machine {
	return &Machine{
		volume: c.Volume, epoch: c.Epoch, agents: make([]agent, c.Volume.Shards()), claims: c.Claims,
		roots: roots{format: c.Format, nextSegment: c.NextSegment}, journal: journal{Journal: c.Journal},
	}
}

// writeSet returns the members of the committed root, or nil while no segment is open.
func (m *Machine) writeSet() []*member {
	if m.open == nil {
		return nil
	}
	return m.open.writeSet
}

// usable reports whether a member can be in a write set.
func (m *Machine) usable(b *member) bool {
	return b != nil && !b.dead && !m.claims[b.shard].Excludes(b.self) && b.known >= m.roots.format
}

// candidates returns the usable members.
func (m *Machine) candidates() []*member {
	members := make([]*member, 0, len(m.agents))
	for _, a := range m.agents {
		if m.usable(a.member) {
			members = append(members, a.member)
		}
	}
	return members
}

// broken reports whether nothing more can be synced under the present root.
func (m *Machine) broken() bool {
	return m.open == nil || m.open.frozen || slices.ContainsFunc(m.open.writeSet, func(b *member) bool { return !m.usable(b) })
}

func shardsOf(members []*member) (shards format.ShardSet) {
	for _, b := range members {
		shards = shards.With(b.shard)
	}
	return shards
}

// request addresses a request to the live ones among some members, and counts a ticket as sent to them.
// A dead member's shard may have a new stream, which must not get what was meant for the old.
func request(now time.Time, members []*member, ticket Ticket) Request {
	r := Request{Ticket: ticket}
	for _, b := range members {
		if b.dead {
			continue
		}
		if r.To = r.To.With(b.shard); ticket != 0 {
			if !b.owes() {
				b.since = now
			}
			b.sent = ticket
		}
	}
	return r
}

func (m *Machine) drawTicket() Ticket {
	m.ticket++
	return m.ticket
}

// due reports whether a time has come, and otherwise sets the alarm for it.
func (m *Machine) due(now, at time.Time) bool {
	if !now.Before(at) {
		return true
	}
	if m.alarm.IsZero() || at.Before(m.alarm) {
		m.alarm = at
	}
	return false
}
