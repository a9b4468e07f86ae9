package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// CheckUnused returns nil only if the shards themselves show that no engine has ever had a provisioned
// volume. Its error says why the volume may hold data.
//
// A copy whose source has gone can be taken back, which deletes it without anybody having asked. The record
// alone cannot allow that: one that was restored from a backup describes a copy that has long been in use as
// yet to be made, and may name nodes that its shards have since left.
//
// A silent node that the record does not name is no objection, since deleting the volume does not reach it.
// Whatever it holds remains as an orphan.
func CheckUnused(v *Volume, s Survey) error {
	if v.GrantedEpoch > 0 || v.ObservedEpoch > 0 {
		return errors.New("it has been given an engine")
	}
	for _, place := range slices.Sorted(maps.Keys(s)) {
		if held := s.Held(place, v.ID); held != nil && held.Epoch > 0 {
			return fmt.Errorf("an engine has had shard %d on node %s", held.Shard, place)
		}
	}
	for _, place := range v.AllPlaces() {
		if !s.Answers(place) || s[place].Overdue {
			return fmt.Errorf("node %s does not answer", place)
		}
	}
	for i, shard := range v.Shards {
		// An agent does not list a shard that it has failed to open.
		if s.copyOf(shard.Place, v.ID, i) == nil {
			return fmt.Errorf("shard %d is not to be seen on node %q", i, shard.Place)
		}
	}
	return nil
}

// UnusedCopies lists the disks that may delete their shard of a volume which [CheckUnused] could not clear.
// There are none if any shard shows that an engine has had it.
func UnusedCopies(v *Volume, s Survey) (places []Place) {
	for _, place := range slices.Sorted(maps.Keys(s)) {
		if held := s.Held(place, v.ID); held != nil && held.Epoch > 0 {
			return nil
		}
		if s.showsUnusedCopy(place, v.ID) {
			places = append(places, place)
		}
	}
	return places
}
