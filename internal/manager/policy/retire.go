package policy

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// retireFormerCopies lets the old copies of a shard go, once the new one is whole. Fewer than k
// shards can all be out of date and not know it, so their word is not enough.
func (r *Review) retireFormerCopies(s Survey) {
	if !r.Health.Readable() {
		return
	}
	for i := range r.Volume.Shards {
		if shard := &r.Volume.Shards[i]; shard.State == health.Ready && shard.Transfer.Stage != Switching {
			var kept []Place
			for _, place := range shard.FormerPlaces {
				if r.Health.hasHoles(i) && !r.hasNothingForHoles(s, i, place) || r.mayHaveTakenOver(s, i, place) {
					kept = append(kept, place)
				} else {
					r.Retired = append(r.Retired, place)
				}
			}
			shard.FormerPlaces = kept
		}
	}
}

// mayHaveTakenOver reports whether a move's target, from which the shard has gone back, may hold it after all. Its claim
// can come after the others have answered the survey, and the present copy then counts no more. Its agent lists the
// staged copy for as long as that can happen.
func (r *Review) mayHaveTakenOver(s Survey, shard int, place Place) bool {
	if other := s.usableCopy(place, r.Volume.ID, shard); other != nil {
		return other.Replaces(r.Health.Held[shard])
	}
	return s.Staged(place, r.Volume.ID, shard) != nil && !s.DiskTrouble(place).Fault.Disables()
}

// hasNothingForHoles reports whether a former copy is sure not to have what a shard's holes lack: a repair has
// taken from it all that it holds, and it has no bad block, which might read again.
func (r *Review) hasNothingForHoles(s Survey, shard int, place Place) bool {
	old := s.copyOf(place, r.Volume.ID, shard)
	sound := old != nil && old.DamagedSegments == 0 && old.UnmendableBytes == 0 && !s[place].Overdue && s.trouble(place, r.Volume.ID).Fault == ""
	return sound && s.tried(r.Health.Held[shard], place, r.Volume.ID)
}

// TombstoneVerdict says what comes of a tombstone, which is a stored order to delete one node's shard
// of one volume.
type TombstoneVerdict int

const (
	// TombstoneEarly means that the record still lists the node. The shard and the tombstone both stay.
	TombstoneEarly TombstoneVerdict = iota
	// TombstoneVoid means that the shard has come back into use. It stays, and the tombstone goes.
	TombstoneVoid
	// TombstoneDue means that the shard is to be deleted.
	TombstoneDue
)

// JudgeTombstone never gives up a shard that a record lists. The owner is the stored record of the
// shard's volume, or nil if there is none.
func JudgeTombstone(place Place, owner *Volume) TombstoneVerdict {
	switch {
	case owner == nil || !slices.Contains(owner.AllPlaces(), place):
		return TombstoneDue
	case !owner.Deleting && slices.Contains(owner.Places(), place):
		return TombstoneVoid
	}
	return TombstoneEarly
}
