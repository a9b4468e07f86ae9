package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// fallbackPatience is how long a volume that cannot be read waits for a shard's new node, before it tries
// an older copy that may be of no use.
const fallbackPatience = 10 * time.Minute

// fallbackPlace returns a former place that a shard should go back to, or "". A shard goes back when the
// volume cannot be read without the older copy, or when its new node has gone silent.
//
// Going back is not free. If the new disk has claimed the shard, the older one must claim it again at k
// others. Where fewer are left, only the new disk can save the volume, by copying from the older one.
func fallbackPlace(v *Volume, a Assessment, s Survey, shard int, now time.Time) Place {
	if place := newerCopy(v, a, s, shard); place != "" {
		return place
	}
	state := a.States[shard]
	if state == health.Ready {
		return ""
	}
	replacementShows := v.replacementShows(shard)
	givenUp := state == health.Offline && (a.Readable() || now.Sub(v.Shards[shard].OfflineSince) >= fallbackPatience)
	needed := !a.Readable() && (replacementShows || state == health.Blank)
	for _, place := range v.Shards[shard].FormerPlaces {
		if a.Readable() && (s.trouble(place, v.ID).Fault != "" || v.hasNeighbour(shard, place)) {
			continue // The shard would only leave again.
		}
		old := s.usableCopy(place, v.ID, shard)
		if old != nil && (replacementShows && givenUp || needed && neverReplaced(v, a, s, shard, old)) {
			return place
		}
	}
	return ""
}

// replacementShows reports whether an engine always learns that a shard's older copy was replaced. Where k > r any two
// sets of k shards meet. Where k ≤ r, a replaced copy and k−1 shards that are behind would pass for the volume. But while a
// switch is recorded only a takeover has been ordered, and that tells more than r others or else the older copy itself.
func (v *Volume) replacementShows(shard int) bool {
	return v.K > v.R || v.Shards[shard].Transfer.Stage == Switching
}

// newerCopy undoes a fallback. It returns a former place whose copy has replaced the present one, if the
// volume cannot be read, or "". The present copy cannot then claim the shard again, and the newer need not.
func newerCopy(v *Volume, a Assessment, s Survey, shard int) Place {
	if a.Readable() || a.Held[shard] == nil {
		return ""
	}
	for _, place := range v.Shards[shard].FormerPlaces {
		if other := s.usableCopy(place, v.ID, shard); other != nil && other.Replaces(a.Held[shard]) {
			return place
		}
	}
	return ""
}

// neverReplaced reports whether a shard's older copy is whole, and sure never to have been replaced. A
// replacement claims its shard at k of the others, and any r others include one of those. So it is sure
// if the copy is whole beside r others, for which their older copies may stand in. Where a replacement
// shows, k−1 others will do, and the copy need not be whole to beat a blank disk: it may have the end of the log, and
// the others the rest.
func neverReplaced(v *Volume, a Assessment, s Survey, shard int, old *agent.ShardStatus) bool {
	if a.Held[shard] != nil && a.Held[shard].Replaces(old) {
		return false
	}
	with, present := slices.Clone(a.Held), 0
	with[shard] = old
	for i := range with {
		for _, place := range v.Shards[i].FormerPlaces {
			with[i] = cmp.Or(with[i], s.copyOf(place, v.ID, i))
		}
		if with[i] != nil {
			present++
		}
	}
	shows := v.replacementShows(shard)
	beatsBlank := shows && a.States[shard] == health.Blank && !old.ReplacedIn(with)
	return (present > v.R || shows && present >= v.K) && (agent.Whole(with)[shard] || beatsBlank)
}
