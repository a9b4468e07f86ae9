package policy

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// createPatience is how long a new volume waits for a node that it was placed on.
const createPatience = 30 * time.Second

// Place chooses a disk for each shard of a new volume, and promises their space. Its error says what is short.
func (c *Cluster) Place(v *Volume, sizeBytes int64) ([]Shard, error) {
	places, err := c.space.choose(c.placementRequest(v, sizeBytes), v.K+v.R)
	var shards []Shard
	for _, place := range places {
		shards = append(shards, Shard{Place: place, State: health.Pending})
	}
	return shards, err
}

// DefaultMinWriteShards is the size of the smallest write set of a new volume that names none. With a
// failure domain it lets writes go on without the domain that could come to keep the most shards, as far as
// the code allows. The value is for the life of the log, and repairs move shards, so where they are now does not count.
func (c *Cluster) DefaultMinWriteShards(v *Volume) int {
	inDomain, largest := map[string]int{}, 0
	for _, node := range c.nodes {
		if domain := node.Labels[v.FailureDomain]; domain != "" {
			inDomain[domain]++
			largest = max(largest, inDomain[domain])
		}
	}
	left := v.K + v.R - min(largest, v.R)
	return min(format.DefaultMinWriteShards(v.K, v.R), max(left, v.K, v.R+1))
}

// AwaitShards returns the next record of a volume that is placed and not yet provisioned. It goes by the
// survey, and not by what the calls that made the shards returned. Otherwise a review with an older survey
// could take a shard that was just made for a wiped one.
func (c *Cluster) AwaitShards(v *Volume, now time.Time) *Volume {
	v = v.clone()
	v.Provisioned = true
	for i := range v.Shards {
		shard := &v.Shards[i]
		if c.Survey.Held(shard.Place, v.ID) != nil {
			shard.OfflineSince = time.Time{}
			continue
		}
		v.Provisioned = false
		// An agent that answers and cannot make the shard is no better than a silent one.
		if shard.OfflineSince.IsZero() {
			shard.OfflineSince = now
		}
		if now.Sub(shard.OfflineSince) > createPatience {
			if places, err := c.space.choose(c.replacementRequest(v, v.Places(), i), 1); err == nil {
				*shard = shard.MovedTo(places[0], health.Pending)
			}
		}
	}
	if v.Provisioned {
		c.forgetDoubtfulCopies(v)
	}
	return v
}

// forgetDoubtfulCopies keeps a new volume's former nodes only where they show a copy that no engine has had.
// A record that was restored from a backup can call a used volume new, and its former nodes then hold the only
// data. Left in the record they would be retired in favour of the empty shards. Forgotten, they are orphans.
func (c *Cluster) forgetDoubtfulCopies(v *Volume) {
	for i := range v.Shards {
		shard := &v.Shards[i]
		shard.FormerPlaces = slices.DeleteFunc(slices.Clone(shard.FormerPlaces), func(place Place) bool {
			return !c.Survey.showsUnusedCopy(place, v.ID)
		})
	}
}

// Grow promises the space for a larger size on each of the volume's disks that answers, or on none.
func (c *Cluster) Grow(v *Volume, sizeBytes int64) error {
	more := v.shardBytes(sizeBytes) - v.shardBytes(v.SizeBytes)
	places := slices.DeleteFunc(v.Places(), func(place Place) bool { return !c.inReach(place) })
	if full := c.space.extend(places, more, c.settings.OvercommitPercent); full != "" {
		return fmt.Errorf("node %s has no room for %s more", full, placement.FormatBytes(more))
	}
	return nil
}

// PromisedBytes is what a disk's shards would take if their volumes were full.
func (c *Cluster) PromisedBytes(place Place) (bytes int64) {
	c.space.with(place, func(d *placement.Disk) { bytes = d.CommittedBytes })
	return bytes
}

// DomainThatStopsWrites names a failure domain whose loss would leave too few shards for a write set, and
// says how many it would leave. It returns "" if writes survive the loss of any one.
func (c *Cluster) DomainThatStopsWrites(v *Volume) (domain string, left int) {
	inDomain := map[string]int{}
	for _, name := range v.Nodes() {
		switch node, known := c.nodes[name]; {
		case name == "":
		case v.FailureDomain != "" && known && !node.Gone:
			inDomain[v.FailureDomain+"="+node.Labels[v.FailureDomain]]++
		default:
			inDomain["node "+name]++
		}
	}
	for _, domain := range slices.Sorted(maps.Keys(inDomain)) {
		if left := v.K + v.R - inDomain[domain]; left < v.MinWriteShards {
			return domain, left
		}
	}
	return "", 0
}

// inReach reports whether a disk is one of the cluster's, and its agent answers.
func (c *Cluster) inReach(place Place) bool {
	_, known := c.disks[place]
	return known && c.Survey.Answers(place)
}

func (c *Cluster) placementRequest(v *Volume, sizeBytes int64) placement.Request {
	return placement.Request{
		ShardBytes:        v.shardBytes(sizeBytes),
		OvercommitPercent: c.settings.OvercommitPercent,
		NodeSelector:      v.NodeSelector,
		DiskSelector:      v.DiskSelector,
		FailureDomain:     v.FailureDomain,
		PerDomain:         v.R,
	}
}

// replacementRequest asks for another disk for one shard, where kept has the present place of each. That may be
// on the shard's own node. An agent keeps one shard of a volume, so a disk is avoided until it has freed any other.
func (c *Cluster) replacementRequest(v *Volume, kept []Place, shard int) placement.Request {
	request := c.placementRequest(v, v.SizeBytes)
	request.Kept = slices.Delete(slices.Clone(kept), shard, shard+1)
	request.Avoid = slices.Concat(v.AllPlaces(), c.holders[v.ID], c.remnants[v.ID], c.placesOfOthers(v, shard))
	return request
}

// indexRemnants lists, by volume ID, the disks that have a shard which they cannot use, or have been told to delete.
func (c *Cluster) indexRemnants() map[string][]Place {
	remnants := map[string][]Place{}
	for _, place := range c.places {
		for _, id := range c.disks[place].Freeing {
			remnants[id] = append(remnants[id], place)
		}
		if !c.Survey.Answers(place) {
			continue
		}
		for id, trouble := range c.Survey[place].Status.ShardTroubles {
			if trouble.Fault.Disables() {
				remnants[id] = append(remnants[id], place)
			}
		}
	}
	return remnants
}
