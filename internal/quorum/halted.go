package quorum

import (
	"math"
	"slices"
)

// This file lets a reader that fences nobody find the log's end by the rules of an attach.

// Halted returns the report that the shard would give if it had just been fenced.
func (r Report) Halted() *Report {
	r.State.Granted.Epoch = math.MaxUint64
	return &r
}

// Halted returns the view that an attach would have if the engine had died when the shards reported. The reports
// must be of one instant, which [View.StoodStill] shows.
func (v View) Halted() View {
	v.Reports = slices.Clone(v.Reports)
	for shard, r := range v.Reports {
		if r != nil {
			v.Reports[shard] = r.Halted()
		}
	}
	return v
}

// StoodStill reports whether each shard of a view says the same of the log in a later one. A shard never returns to
// an earlier state, so all the reports were then true at once, between the two polls.
//
// One poll does not show that. It can have one shard from before a record and another from after the next journal
// entry, and the entry without the record is a state that the volume never had.
func (v View) StoodStill(later View) bool {
	for shard, r := range v.Reports {
		if again := later.Reports[shard]; r != nil && (again == nil || !r.sameLog(again)) {
			return false
		}
	}
	return true
}

func (r *Report) sameLog(other *Report) bool {
	a, b := &r.State, &other.State
	return a.Root.Version == b.Root.Version && a.Self == b.Self && slices.Equal(a.Claims, b.Claims) &&
		a.Witness == b.Witness && a.AckBound == b.AckBound && a.JournalLost == b.JournalLost &&
		r.Open == other.Open && r.Entries.Covered == other.Entries.Covered && slices.Equal(r.Entries.Runs, other.Entries.Runs)
}
