package volume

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
		h.until = now.Add(memberTimeout)
	}
}

// awaitsHandover reports whether the next root should wait for more members than these.
func (w *writer) awaitsHandover(now time.Time, members []*session) bool {
	h := &w.roots.handover
	if w.roots.frozen || slices.ContainsFunc(w.roots.writeSet, func(s *session) bool { return s.moved || !s.dead && !w.usable(s) }) {
		h.notice(now)
	}
	return len(members) < h.members && !w.due(now, h.until)
}
