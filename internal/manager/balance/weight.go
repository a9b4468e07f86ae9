package balance

import (
	"slices"
	"strings"
)

// garbageBytes is more than the garbage that a small volume's shard has before it is cleaned.
const garbageBytes = 64 << 20

// Peak follows what a shard stores, given its last result. It rises at once, and falls only by more than cleaning
// explains. So a volume that is overwritten and cleaned keeps its weight.
func Peak(lastBytes, storedBytes int64) int64 {
	if storedBytes+storedBytes/2+garbageBytes < lastBytes {
		return storedBytes
	}
	return max(lastBytes, storedBytes)
}

// Weight is what a shard adds to its disk's load: what it is promised, and half of what it stores within that.
// The latter counts in whole sixteenths of the promise, so volumes that are filled about alike weigh exactly alike.
func Weight(promisedBytes, storedBytes int64) int64 {
	step := max(promisedBytes/16, 1)
	return max(promisedBytes+min(storedBytes, promisedBytes)/step*step/2, 1)
}

// Load is what one disk that takes new shards has been promised.
type Load struct {
	Tags                         []string
	PromisedBytes, CapacityBytes int64
}

// Imbalance is how much less the emptiest disk has been promised than the fullest, each for its capacity, as a share
// of the fullest's: 0 if all are alike, and 1 if one has nothing. Only disks with the same tags are compared.
func Imbalance(disks []Load) (worst float64) {
	type span struct{ least, most float64 }
	spans := map[string]span{}
	for _, d := range disks {
		if d.CapacityBytes <= 0 {
			continue
		}
		tags, load := strings.Join(slices.Sorted(slices.Values(d.Tags)), ","), float64(d.PromisedBytes)/float64(d.CapacityBytes)
		s, known := spans[tags]
		if !known {
			s.least = load
		}
		s = span{min(s.least, load), max(s.most, load)}
		if spans[tags] = s; s.most > 0 {
			worst = max(worst, 1-s.least/s.most)
		}
	}
	return worst
}
