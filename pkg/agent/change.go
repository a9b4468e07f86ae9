package agent

import (
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// A volume changes its code by moving to another log, which agents keep as a [Volume] of its own, with an Origin
// and a Revision.

// Change is what a log's shards show of the last change of code that began in it.
type Change struct {
	// To describes the next log. It is zero if no change has begun.
	To Volume
	// Withdrawn is set if that log will never serve, and Switched if it has everything and is to take over.
	Withdrawn, Switched bool
	// Certain is set if no crash can undo what the other fields say.
	Certain bool
}

// LastChange describes a log's last change of code, given what [Whole] takes.
func LastChange(shards []*ShardStatus) Change {
	view, ok := merge(shards)
	if !ok {
		return Change{}
	}
	c, certain := view.Change()
	return Change{To: c.To, Withdrawn: c.State == format.ChangeWithdrawn, Switched: c.State == format.ChangeSwitched, Certain: certain}
}

// Filled returns how much a log has copied from the one before it, and about how much is left, given what [Whole] takes.
func Filled(shards []*ShardStatus) (copiedBytes, leftBytes int64) {
	view, ok := merge(shards)
	if !ok || view.Root == nil {
		return 0, 0
	}
	return view.Root.Fill.CopiedBytes, view.Root.Fill.LeftBytes
}

// Succeeded reports whether the shard's log has taken over from an earlier one, for good.
func (s *ShardStatus) Succeeded() bool { return s.report != nil && quorum.Succeeded(&s.report.State) }
