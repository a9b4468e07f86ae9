package policy

import (
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// This file keeps a shard's former copies in play while its new disk lacks anything that they may have.

// OlderDisks returns the shards that may yet get what they lack from a former copy: one that is out of reach, or
// that no repair has been through. An engine waits for those rather than give a block up. A node that has been
// removed from the cluster is not waited for.
func (c *Cluster) OlderDisks(v *Volume) (shards format.ShardSet) {
	for i, shard := range v.Shards {
		held := c.Survey.copyOf(shard.Place, v.ID, i)
		if slices.ContainsFunc(shard.FormerPlaces, func(place Place) bool {
			node := c.nodes[place.Node()]
			_, known := c.disks[place]
			away := !c.Survey.Answers(place) || c.Survey.trouble(place, v.ID).Fault.Disables() && !c.Survey.mayRead(place, v.ID, i)
			return known && !node.Gone && (away || c.Survey.mayRead(place, v.ID, i) && !c.Survey.tried(held, place, v.ID))
		}) {
			shards = shards.With(i)
		}
	}
	return shards
}

// tried reports whether repairs have taken all that they could for a shard, which may be nil, from a node's former copy.
func (s Survey) tried(held *agent.ShardStatus, place Place, volumeID string) bool {
	source := s.Address(place)
	if old := s.Held(place, volumeID); old != nil {
		source += "/" + old.Holder().String()
	}
	return held != nil && held.Repair != nil && !held.Repair.Running && held.Repair.Error == "" &&
		slices.Contains(strings.Fields(held.Repair.TriedSources), source)
}

// hasHoles reports whether a repair has found some of a shard beyond decoding.
func (a Assessment) hasHoles(shard int) bool {
	return a.Held[shard] != nil && a.Held[shard].UnmendableBytes > 0
}

// HasHoles reports whether any shard has holes. Those are tried again now and then.
func (a Assessment) HasHoles() bool {
	for shard := range a.Held {
		if a.hasHoles(shard) {
			return true
		}
	}
	return false
}

// retryDue reports whether a shard's holes should be tried again: their pause has ended, another shard has
// gained something since, or a former copy that has not been tried is in reach.
func (c *Cluster) retryDue(r *Review, shard int) bool {
	if r.Health.States[shard] != health.Ready || !r.Health.hasHoles(shard) {
		return false
	}
	held := r.Health.Held[shard]
	if held.RetryDue || held.Repair == nil || held.Repair.Running {
		return held.RetryDue
	}
	// The times are two agents'. A skew between them only delays the try, or repeats it for as long.
	gained := func(other *agent.ShardStatus) bool {
		return other != nil && other != held && other.Repair != nil && other.Repair.BytesRebuilt > 0 && other.Repair.Finished.After(held.Repair.Finished)
	}
	// A source that fails a repair waits for the pause to end.
	failed := held.Repair.Error != "" && held.Repair.Source != ""
	untried := func(place Place) bool {
		return c.Survey.mayRead(place, r.Volume.ID, shard) && !c.Survey.tried(held, place, r.Volume.ID)
	}
	return slices.ContainsFunc(r.Health.Held, gained) || !failed && slices.ContainsFunc(r.Volume.Shards[shard].FormerPlaces, untried)
}
