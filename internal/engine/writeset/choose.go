package writeset

import (
	"slices"
	"time"
)

// chooseWriteSet returns the members of the next root.
func (m *Machine) chooseWriteSet(now time.Time) []*member {
	if best := m.bestWriteSet(now); !m.awaitsHandover(now, best) {
		return best
	}
	return m.candidates()
}

// bestWriteSet takes every agent in reach, apart from those that would hold the others up and can be spared.
func (m *Machine) bestWriteSet(now time.Time) []*member {
	for _, tooFull := range [...]Space{Low, Exhausted} {
		fit := slices.DeleteFunc(m.candidates(), func(b *member) bool { return m.rests(now, b) || m.isFull(b, tooFull) })
		if len(fit) >= m.volume.MinWriteShards {
			return fit
		}
	}
	return m.candidates()
}

// rests reports whether an agent is kept out for having failed or lagged.
func (m *Machine) rests(now time.Time, b *member) bool {
	a := &m.agents[b.shard]
	return !m.inWriteSet(b) && (!m.due(now, a.restUntil) || a.probation.probes > 0 && !m.due(now, a.probation.until))
}

// isFull reports whether an agent's disk is at least so full. Only members free what the log no longer
// needs, so one that was left out gets another try once the log has shrunk by an eighth.
func (m *Machine) isFull(b *member, tooFull Space) bool {
	return b.space >= tooFull && (m.inWriteSet(b) || m.logBytes >= m.agents[b.shard].lastLogBytes/8*7)
}

// wantsRoot reports whether a root has been asked for, or another write set would be better.
func (m *Machine) wantsRoot(now time.Time) bool {
	if m.roots.wanted > m.roots.committed {
		return true
	}
	if space, _ := m.Space(); space == Ample && len(m.writeSet()) == len(m.agents) {
		return false
	}
	return !slices.Equal(m.bestWriteSet(now), m.writeSet())
}

// Stored reports how long each shard of the root that was last proposed is.
func (m *Machine) Stored(logBytes int64) { m.logBytes = logBytes }
