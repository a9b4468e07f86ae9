package writeset

import (
	"math"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// A record or a root waits for every member, so one slow disk would set the pace of all. This file judges
// each member by its peers, and takes one out that keeps them waiting. If all are slow, none is.
const (
	// LagLimit is how long a member that can be spared may hold the others up: at a stretch, or in all.
	LagLimit = 600 * time.Millisecond
	// That sum shrinks while the member holds nobody up, lagForgiveness times as slowly as it grows.
	lagForgiveness = 16
	// lagGrace is how far behind the others a member may always be. So may it by as long as they have lately taken.
	lagGrace = 25 * time.Millisecond

	// An agent that lagged joins again once it has answered so many empty requests in a row promptly, or
	// after longestProbation.
	probationProbes  = 4
	longestProbation = 2 * maxRest
	promptAnswer     = 50 * time.Millisecond
)

// LaggingReason is the trouble of an agent that was much slower than the others.
const LaggingReason = "it kept the other shards waiting"

// peak is the greatest of some samples, each of which halves in peakHalfLife.
type peak struct {
	value time.Duration
	since time.Time
}

const peakHalfLife = 10 * time.Second

func (p *peak) at(now time.Time) time.Duration {
	return time.Duration(float64(p.value) * math.Exp2(-float64(max(now.Sub(p.since), 0))/float64(peakHalfLife)))
}

func (p *peak) add(now time.Time, sample time.Duration) {
	if sample >= p.at(now) {
		*p = peak{sample, now}
	}
}

// broadcast is a request that all members must answer.
type broadcast struct {
	ticket Ticket
	// spared, unless zero, is when enough had answered to make a write set without the rest.
	sent, spared time.Time
}

func (b *broadcast) took() time.Duration { return b.spared.Sub(b.sent) }

// lag is a member's debt of time. It grows while the others wait for the member, and otherwise shrinks.
type lag struct {
	debt time.Duration
	// at is when debt was last right. holdsFrom, unless zero, is when the others began or begin to wait.
	at, holdsFrom time.Time
}

func (l *lag) advance(now, holdsFrom time.Time) {
	var held time.Duration
	if !l.holdsFrom.IsZero() {
		held = max(now.Sub(later(l.at, l.holdsFrom)), 0)
	}
	if !l.at.IsZero() {
		l.debt = max(l.debt-(now.Sub(l.at)-held)/lagForgiveness, 0) + held
	}
	l.at, l.holdsFrom = now, holdsFrom
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// awaited returns the broadcasts that some have yet to answer, the oldest first, and who was sent them.
func (m *Machine) awaited() (waits []*broadcast, members []*member) {
	if p := m.roots.pending; p != nil {
		return []*broadcast{&p.broadcast}, p.members
	}
	if m.open == nil {
		return nil, nil
	}
	for i := range m.open.inFlight {
		waits = append(waits, &m.open.inFlight[i].broadcast)
	}
	return waits, m.open.writeSet
}

// dropLagging gives up on the members that hold the others up, and returns their shards.
func (m *Machine) dropLagging(now time.Time) (dropped format.ShardSet) {
	waits, members := m.awaited()
	answered := func(w *broadcast) (count int) {
		for _, b := range members {
			if m.usable(b) && b.acked >= w.ticket {
				count++
			}
		}
		return count
	}
	for _, w := range waits {
		if answered(w) < m.volume.MinWriteShards {
			w.spared = time.Time{}
		} else if w.spared.IsZero() {
			w.spared = now
			m.slowest.add(now, w.took())
		}
	}
	for _, b := range members {
		if m.usable(b) && m.lags(now, b, waits) {
			m.Lost(now, b.shard, Failing, LaggingReason)
			m.agents[b.shard].probation = probation{probes: probationProbes, until: now.Add(longestProbation)}
			dropped = dropped.With(b.shard)
		}
	}
	return dropped
}

func (m *Machine) lags(now time.Time, b *member, waits []*broadcast) bool {
	owed := slices.IndexFunc(waits, func(w *broadcast) bool { return b.acked < w.ticket })
	if owed < 0 || waits[owed].spared.IsZero() {
		b.lag.advance(now, time.Time{})
		return false
	}
	// The others are held up only once they have nothing else to do.
	var holdsFrom time.Time
	if newest := waits[len(waits)-1]; !newest.spared.IsZero() {
		holdsFrom = newest.spared.Add(max(lagGrace, m.slowest.at(newest.spared)))
	}
	b.lag.advance(now, holdsFrom)
	oldest := waits[owed]
	return m.due(now, later(b.since, oldest.spared).Add(max(LagLimit, oldest.took()))) ||
		!holdsFrom.IsZero() && m.due(now, later(now, holdsFrom).Add(LagLimit-b.lag.debt))
}

// probation is what an agent that lagged has yet to show. Joining costs a root, which waits for it.
type probation struct {
	// probes counts the prompt answers that are still needed.
	probes int
	// next is when the next probe is sent, and until when none is needed any more.
	next, until time.Time
}

// probe returns nil unless it is time to send an empty request to some agents on probation.
func (m *Machine) probe(now time.Time) Action {
	var due []*member
	for _, a := range m.agents {
		if b := a.member; a.probation.probes > 0 && m.usable(b) && !b.owes() && m.due(now, a.probation.next) {
			due = append(due, b)
		}
	}
	if len(due) == 0 {
		return nil
	}
	return Probe{request(now, due, m.drawTicket())}
}

// answered takes in how long the agent took over a request, beside what is usual for the quickest.
func (p *probation) answered(now time.Time, took, usual time.Duration) {
	if p.probes == 0 {
		return
	}
	if p.probes--; took > max(promptAnswer, hedgeFactor*usual) {
		p.probes = probationProbes
	}
	// The gaps differ, so that no rhythm of pauses passes them all.
	p.next = now.Add(time.Duration(p.probes) * promptAnswer)
}
