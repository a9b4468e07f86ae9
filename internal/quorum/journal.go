package quorum

import (
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// An entry is acknowledged once r+1 members of one root's write set hold it, and an engine sends the next
// only then. Those up to the root's Journal.Last are known to count. Later ones are found by asking enough
// members that any r+1 include one of them.

// committed reports whether the shards prove that the newest root was on its whole write set. The entry
// after Journal.Last proves nothing, since it may have been sent under the root before.
func (v View) committed() bool {
	for shard, r := range v.Reports {
		if v.HasRoot(shard) && r.Open.Synced > format.FirstRecordOffset {
			return true
		}
	}
	return v.lastEntry().After(v.Root.Journal.Last.Next())
}

// KeptEntries reports whether a shard's disk has every entry that the shard acknowledged under the newest root.
func (v View) KeptEntries(shard int) bool {
	switch {
	case !v.Voters.Has(shard):
		return false
	case v.HasRoot(shard):
		return !v.Reports[shard].State.JournalLost
	default:
		// A member that lacks a committed root has been restored from an old copy.
		return !v.Root.WriteSet.Has(shard) || !v.committed()
	}
}

var errJournalUndecided = errors.New("too few members of the last write set are in reach with an intact journal, and the others may hold flushed writes")

// CheckJournal returns nil if every live entry that was or will be acknowledged is on a shard that
// answered. The caller vouches for the shards in proven.
func (v View) CheckJournal(proven format.ShardSet) error {
	if err := v.checkHeld(v.lastEntry()); err != nil || !v.Root.TakesEntries() {
		return err
	}
	for _, shard := range v.Voters.List() {
		if v.final(shard) && v.KeptEntries(shard) {
			proven = proven.With(shard)
		}
	}
	if doubtful := v.Root.WriteSet &^ proven; doubtful.Len() > v.Volume.Code.R {
		return fmt.Errorf("%w: shards %v", errJournalUndecided, doubtful.List())
	}
	return nil
}

// checkHeld returns an error unless every entry that is not known to be covered, up to one, has a holder.
func (v View) checkHeld(last format.EntryID) error {
	for id := v.CoveredEntry().Next(); !id.After(last); id = id.Next() {
		if v.Holders(id) == 0 {
			return fmt.Errorf("no shard in reach has journal entry %s, which may hold flushed writes", id)
		}
	}
	return nil
}

// lastEntry returns the last entry that may have been acknowledged, as far as the shards show.
func (v View) lastEntry() format.EntryID {
	last := v.Root.Journal.Last
	for _, r := range v.Reports {
		if r == nil || !v.Root.TakesEntries() {
			continue
		}
		for _, run := range r.Entries.Runs {
			if run.Epoch == last.Epoch {
				last.Sequence = max(last.Sequence, run.Last)
			}
		}
	}
	return last
}

// ReleasedEntry returns the last entry that any shard has been told to free. That holds whichever root a
// recovery chooses.
func (v View) ReleasedEntry() (released format.EntryID) {
	for _, r := range v.Reports {
		if r != nil {
			released = released.Max(r.Entries.Covered)
		}
	}
	return released
}

// CoveredEntry returns the last entry that the log of the newest root is known to cover.
func (v View) CoveredEntry() format.EntryID { return v.Root.Journal.Covered.Max(v.ReleasedEntry()) }

// Holders returns the shards whose answers list an entry.
func (v View) Holders(id format.EntryID) (shards format.ShardSet) {
	for shard, r := range v.Reports {
		if r != nil && r.Entries.Has(id) {
			shards = shards.With(shard)
		}
	}
	return shards
}

// heldUpTo lists the entries, up to one, that are not known to be covered and that some shard holds.
func (v View) heldUpTo(last format.EntryID) (ids []format.EntryID) {
	first := v.CoveredEntry().Next()
	for _, r := range v.Reports {
		if r == nil {
			continue
		}
		for _, run := range r.Entries.Runs {
			for id := first.Max(format.EntryID{Epoch: run.Epoch, Sequence: run.First}); run.Epoch == last.Epoch &&
				id.Epoch == run.Epoch && id.Sequence <= min(run.Last, last.Sequence); id = id.Next() {
				ids = append(ids, id)
			}
		}
	}
	slices.SortFunc(ids, format.EntryID.Compare)
	return slices.Compact(ids)
}

// LiveEntries lists the entries that a recovery may need and that some shard holds, in order.
func (v View) LiveEntries() []format.EntryID { return v.heldUpTo(v.lastEntry()) }

func (v View) beingWritten() bool { return slices.ContainsFunc(v.Voters.List(), v.Writing) }

// ScarceEntries lists the live entries that too few disks hold to survive the loss of r. It leaves out those
// of the root that an engine is writing under: their holders are all still members, or it would have another.
func (v View) ScarceEntries() []format.EntryID {
	last := v.lastEntry()
	if v.beingWritten() {
		last = v.Root.Journal.Last
	}
	return slices.DeleteFunc(v.heldUpTo(last), func(id format.EntryID) bool { return (v.Holders(id) & v.Voters).Len() > v.Volume.Code.R })
}

// shortOfEntries adds to the shards that are not whole, until every entry survives the loss of as many more
// as the code then allows. No shard owes any one entry, so it takes those that lack it, and their repairs
// spread it. If none has an entry and no engine does, fewer than k are whole: the disks that are out of reach
// are then its only hope, and must not be replaced.
func (v View) shortOfEntries(notWhole format.ShardSet) format.ShardSet {
	r := v.Volume.Code.R
	if !v.beingWritten() && v.checkHeld(v.Root.Journal.Last) != nil {
		return format.AllShards(len(v.Reports))
	}
	for _, id := range v.ScarceEntries() {
		holders := v.Holders(id) & v.Voters
		for _, shard := range (v.Voters &^ holders).List() {
			if (holders|notWhole).Len() <= r && notWhole.Len() < r {
				notWhole = notWhole.With(shard)
			}
		}
	}
	return notWhole
}

// EntriesToReplay lists the entries that follow a log which covers those up to one. No engine may be able to
// append to the shards in the view. It fails if more shards are needed to tell.
func (v View) EntriesToReplay(covered format.EntryID) ([]format.EntryID, error) {
	if known := v.CoveredEntry(); known.After(covered) {
		return nil, fmt.Errorf("the log was known to hold journal entry %s, and on these shards it ends at %s", known, covered)
	}
	// Records of the open segment can cover more than any shard remembers.
	root := *v.Root
	root.Journal.Covered, v.Root = covered, &root
	if err := v.CheckJournal(0); err != nil {
		return nil, err
	}
	var ids []format.EntryID
	for id, last := covered.Next(), v.lastEntry(); !id.After(last); id = id.Next() {
		ids = append(ids, id)
	}
	return ids, nil
}
