package writeset

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Committed returns the sequence of the last committed root, or zero before the first.
func (m *Machine) Committed() uint64 { return m.roots.committed }

// LastSegment returns the number of the last segment that a root has opened, or tried to. Nothing more
// will be synced in an earlier one.
func (m *Machine) LastSegment() uint64 { return m.roots.nextSegment - 1 }

// Format returns the volume's format version.
func (m *Machine) Format() format.Version { return m.roots.format }

// Closing reports whether Close has been called.
func (m *Machine) Closing() bool { return m.roots.closing }

// Members returns the shards that take writes. There are none while a new root is needed.
func (m *Machine) Members() format.ShardSet {
	if m.broken() {
		return 0
	}
	return shardsOf(m.open.writeSet)
}

// WholeShards counts those that are in reach and lack nothing, as last heard.
func (m *Machine) WholeShards() (whole int) {
	for _, b := range m.candidates() {
		if !b.lacking {
			whole++
		}
	}
	return whole
}

// Space returns the state of the write set's fullest disk, and its shard.
func (m *Machine) Space() (space Space, shard int) {
	members := m.writeSet()
	if members == nil {
		// A root is under way, and any of these may be in it.
		members = m.candidates()
	}
	for _, b := range members {
		if !b.dead && b.space > space {
			space, shard = b.space, b.shard
		}
	}
	return space, shard
}

// Trouble says why a shard's last stream ended.
func (m *Machine) Trouble(shard int) string { return m.agents[shard].trouble }

// Shortage says why there are too few shards to write, or returns "".
func (m *Machine) Shortage() string { return m.roots.shortage }

// RootTrouble says why no root is committed, or returns "".
func (m *Machine) RootTrouble() string { return cmp.Or(m.roots.shortage, m.roots.refusal) }

// Waiting says why writes wait, or returns "".
func (m *Machine) Waiting(now time.Time) string {
	if trouble := m.RootTrouble(); trouble != "" {
		return trouble
	}
	for _, b := range m.writeSet() {
		if !b.dead && b.owes() && now.Sub(b.since) >= MemberTimeout {
			return fmt.Sprintf("writes wait: shard %d has not synced since %s", b.shard, b.since.UTC().Format(time.RFC3339))
		}
	}
	if space, shard := m.Space(); space >= Low {
		return fmt.Sprintf("writes to new blocks wait: the disk of shard %d is full, so free space on it, delete snapshots or discard blocks", shard)
	}
	return ""
}

func (m *Machine) describeShortage(reachable int) string {
	var text strings.Builder
	fmt.Fprintf(&text, "writes wait: volume %s needs %d shards to write, and %d answer", m.volume.Name, m.volume.MinWriteShards, reachable)
	for shard, a := range m.agents {
		switch b := a.member; {
		case m.usable(b):
		case b == nil || b.dead:
			fmt.Fprintf(&text, "; shard %d: %s", shard, a.trouble)
		case b.known < m.roots.format:
			fmt.Fprintf(&text, "; shard %d: the volume has format version %d, and its agent takes only %d, so upgrade it or lift its limit", shard, m.roots.format, b.known)
		default:
			fmt.Fprintf(&text, "; shard %d: its disk was replaced by disk %s", shard, m.claims[shard].Disk)
		}
	}
	return text.String()
}
