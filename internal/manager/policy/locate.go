package policy

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// A record names places, and shards are on disks. This file keeps the two together when a disk turns up at
// another path or node than the record says.

// indexHolders lists, by volume ID, the disks that hold a shard, in order.
func (c *Cluster) indexHolders() map[string][]Place {
	holders := map[string][]Place{}
	for _, place := range c.places {
		if c.Survey.Answers(place) {
			for id := range c.Survey[place].Shards {
				holders[id] = append(holders[id], place)
			}
		}
	}
	return holders
}

// locate returns the record with each copy at the place that has it. It returns v itself if that is so already.
func (c *Cluster) locate(v *Volume, events *Events) *Volume {
	var strays []Place
	for _, place := range c.holders[v.ID] {
		if i := c.Survey.Held(place, v.ID).Shard; i < len(v.Shards) && v.Shards[i].Place != place {
			strays = append(strays, place)
		}
	}
	for _, place := range strays {
		v = c.followDisk(v, place, events)
	}
	// The shards that have been found vouch for the other copies.
	for _, place := range strays {
		v = c.keepOlderCopy(v, place, events)
	}
	return v
}

// without returns a record that does not name a place. An agent keeps one shard of a volume, so whatever
// else the record expected there has left with its disk.
func (v *Volume) without(place Place) *Volume {
	v = v.clone()
	for i := range v.Shards {
		shard := &v.Shards[i]
		shard.FormerPlaces = slices.DeleteFunc(slices.Clone(shard.FormerPlaces), func(n Place) bool { return n == place })
		if shard.Place == place {
			shard.Place = ""
		}
	}
	return v
}

// isHolder reports whether a place has the very copy that the record last saw as one of its shards.
func (s Survey) isHolder(place Place, v *Volume) bool {
	held := s.Held(place, v.ID)
	return held != nil && held.Shard < len(v.Shards) && v.Shards[held.Shard].Disk == held.Holder().String()
}

// followDisk gives a shard to the place that now has its disk. Nothing is rebuilt or claimed, so that is safe
// for any code and any number of shards in reach. A shard that adoption missed takes any copy.
func (c *Cluster) followDisk(v *Volume, place Place, events *Events) *Volume {
	index := c.Survey.Held(place, v.ID).Shard
	from := v.Shards[index]
	unknown := from.Place == "" && from.Disk == "" && len(from.FormerPlaces) == 0
	// An agent whose disk has been pulled out still lists its shards. It neither keeps them nor draws them back.
	usable := func(at Place) bool { return c.Survey.usableCopy(at, v.ID, index) != nil }
	if !unknown && (!c.Survey.isHolder(place, v) || usable(from.Place) || !usable(place)) {
		return v
	}
	v = v.without(place)
	v.Shards[index] = Shard{Place: place, State: health.Pending, Disk: from.Disk, FormerPlaces: v.Shards[index].FormerPlaces}
	if !unknown {
		events.Note("DiskMoved", "the disk of shard %d is now on node %s", index, place)
	}
	return v
}

// keepOlderCopy lists a copy that has turned up among its shard's former ones. It then serves as a source,
// and is freed once the shard is whole. A copy that the shards cannot account for stays an orphan.
func (c *Cluster) keepOlderCopy(v *Volume, place Place, events *Events) *Volume {
	stray := c.Survey.Held(place, v.ID)
	index := stray.Shard
	if slices.Contains(v.Shards[index].FormerPlaces, place) || v.Shards[index].Place == place || slices.Contains(c.disks[place].Freeing, v.ID) {
		return v
	}
	a := Assess(v, c.Survey)
	current := a.Held[index]
	// An unfinished copy may be one that has just been given up.
	givenUp := stray.MissingBytes > 0 && a.Readable() && a.States[index] != health.Ready
	if givenUp || !stray.KnownTo(a.Held) || current != nil && !current.Replaces(stray) {
		return v
	}
	v = v.without(place)
	v.Shards[index].FormerPlaces = append(v.Shards[index].FormerPlaces, place)
	events.Note("OlderCopyFound", "node %s has an older copy of shard %d", place, index)
	return v
}

// noteHolders records which disk holds each shard. It forgets that of a shard which is about to be rebuilt,
// since the order makes it an older copy.
func (r *Review) noteHolders() {
	for i, held := range r.Health.Held {
		if held != nil && !r.Health.standing.Has(i) {
			r.Volume.Shards[i].Disk = held.Holder().String()
		} else if slices.Contains(r.Plan.Starts, i) {
			r.Volume.Shards[i].Disk = ""
		}
	}
}

// knowsHolders reports whether noteHolders has nothing to record.
func (v AssessedVolume) knowsHolders() bool {
	for i, held := range v.Health.Held {
		if held != nil && !v.Health.standing.Has(i) && v.Shards[i].Disk != held.Holder().String() {
			return false
		}
	}
	return true
}

// JudgeTombstone is [JudgeTombstone] for a place whose disk may not be the one that the tombstone was left
// for. It spares a shard that has come with its disk, and any copy of a volume that cannot be read.
func (c *Cluster) JudgeTombstone(place Place, owner *Volume) TombstoneVerdict {
	verdict := JudgeTombstone(place, owner)
	if verdict == TombstoneVoid && slices.ContainsFunc(owner.Shards, func(s Shard) bool { return s.Place == place && s.State != health.Ready }) {
		// An unfinished copy is given up straight from its place, so the record may be about to forget it.
		return TombstoneEarly
	}
	if verdict == TombstoneDue && owner != nil && !owner.Deleting && c.Survey.Held(place, owner.ID) != nil &&
		(c.Survey.isHolder(place, owner) || owner.Phase == health.Unavailable) {
		return TombstoneEarly
	}
	// A shard that does not open cannot say which disk it is on, so it stays while the volume lacks any.
	if verdict == TombstoneDue && owner != nil && !owner.Deleting && c.Survey.Held(place, owner.ID) == nil && c.Survey.trouble(place, owner.ID).Fault != "" &&
		slices.ContainsFunc(owner.Shards, func(s Shard) bool { return s.State != health.Ready }) {
		return TombstoneEarly
	}
	return verdict
}
