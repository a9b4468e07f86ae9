package agent

import (
	"errors"
	"slices"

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
	// Setback says what has kept the engine from finishing it, if anything has.
	Setback format.Setback
}

// LastChange describes a log's last change of code, given what [Whole] takes.
func LastChange(shards []*ShardStatus) Change {
	view, ok := merge(shards)
	if !ok {
		return Change{}
	}
	c, certain := view.Change()
	last := Change{To: c.To, Withdrawn: c.State == format.ChangeWithdrawn, Switched: c.State == format.ChangeSwitched, Certain: certain}
	if c.State != format.NoChange {
		last.Setback = view.Root.Setback
	}
	return last
}

// RecordsChanges reports, given what [Whole] takes, whether a log is bound to a format version that can record a change.
func RecordsChanges(shards []*ShardStatus) bool {
	view, ok := merge(shards)
	return ok && view.Format() >= format.V2
}

// CheckTakenOver returns an error for a later log that is not the volume's yet, given what [Whole] takes.
func CheckTakenOver(shards []*ShardStatus) error {
	if view, ok := merge(shards); ok && view.AwaitsTakeOver() {
		return quorum.ErrUnfinishedSwitch
	}
	return nil
}

// HandedOver reports whether the shard is known to have nothing that a later log, which has taken over, lacks. copies
// has any shards of the same log as this one.
func (s *ShardStatus) HandedOver(to VolumeID, copies []*ShardStatus) bool {
	return s.report != nil && slices.ContainsFunc(copies, func(witness *ShardStatus) bool {
		return witness.report != nil && quorum.HandedOver(&s.report.State, &witness.report.State, to)
	})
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

// CurrentLog returns the place of the log that has a volume's contents, given what [Whole] takes for each of its logs
// of which a shard was found. If that log is not among them, it returns the nearest thing to it, and an error.
func CurrentLog(logs [][]*ShardStatus) (int, error) {
	var views []quorum.View
	var places []int
	for place, shards := range logs {
		if view, ok := merge(shards); ok {
			views, places = append(views, view), append(places, place)
		}
	}
	if len(views) == 0 {
		return 0, errors.New("no shard of the volume answers")
	}
	current, err := quorum.Current(views)
	return places[current], err
}
