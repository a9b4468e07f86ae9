package writeset

import (
	"slices"
	"time"
)

// handover keeps the write set from shrinking while a shard passes from a live disk to another. The engine
// hears of that twice, in either order: as the new disk's claim, and as its address. In between it has one
// member fewer, although none has failed. It is patient for as long as it would be with a silent member.
type handover struct {
	// members is the size of the last committed write set.
	members int
	// until is zero unless a handover was noticed since that commit.
	until time.Time
}

func (h *handover) notice(now time.Time) {
	if h.until.IsZero() {
		h.until = now.Add(MemberTimeout)
	}
}

// awaitsHandover reports whether the next root should wait for more members than these.
func (m *Machine) awaitsHandover(now time.Time, members []*member) bool {
	h := &m.roots.handover
	if m.open != nil && (m.open.frozen || slices.ContainsFunc(m.open.writeSet, func(b *member) bool { return b.moved || !b.dead && !m.usable(b) })) {
		h.notice(now)
	}
	return len(members) < h.members && !m.due(now, h.until)
}
