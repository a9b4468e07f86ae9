package policy

import (
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// Review is what follows from one survey for one provisioned volume.
type Review struct {
	// Volume is the record to store.
	Volume *Volume
	// Health describes the shards on the nodes that the new record names.
	Health Assessment
	// Plan is the volume's share of the rebuilding. Its Starts include the shards that have just moved.
	Plan Plan
	// Retired lists the places whose former copy the new record forgets. Each must be given a tombstone
	// before the record is stored, or a crash in between would leave its copy on disk for ever.
	Retired []Place
	// Repaired is set if a repair has finished that the old record did not know of.
	Repaired *FinishedRepair
	Events   Events
}

// Review brings a record up to date with the survey, and decides where each shard is to live. The record
// may be newer than the one from which the cluster was made.
func (c *Cluster) Review(v *Volume, now time.Time) *Review {
	r := &Review{}
	r.Volume = c.locate(v, &r.Events).clone()
	if plan := c.plans[v.ID]; plan != nil {
		r.Plan = *plan
		r.Plan.Starts = slices.Clone(plan.Starts)
	}
	r.takeIn(c.Survey, now)
	if switched := r.followTransfer(); r.followPlan() || switched || r.fallBack(c.Survey, now) {
		r.takeIn(c.Survey, now)
	}
	r.endSwitch()
	r.noteHolders()
	r.retireFormerCopies(c.Survey)
	r.Volume.Phase = r.Health.Phase(r.repairing())
	return r
}

// takeIn copies what the survey says into the record.
func (r *Review) takeIn(s Survey, now time.Time) {
	v := r.Volume
	r.Health = Assess(v, s)
	for i, state := range r.Health.States {
		shard := &v.Shards[i]
		switch {
		case state != health.Offline:
			shard.OfflineSince = time.Time{}
		case shard.OfflineSince.IsZero():
			shard.OfflineSince = now
			if r.Health.Troubles[i].Fault == "" {
				r.Events.Warn("ShardOffline", "shard %d is out of reach on node %q", i, shard.Place)
			}
		case r.outageEnds():
			shard.OfflineSince = now
		}
		r.trackTrouble(i, now)
		if state == health.Blank && shard.State != state && r.Health.staged[i] == nil {
			r.Events.Warn("ShardBlank", "shard %d is missing from the disk of node %s", i, shard.Place)
		}
		shard.State = state
	}
	v.ObservedEpoch = max(v.ObservedEpoch, r.Health.Epoch())
	if repair := r.Health.UnreportedRepair(v); repair != nil {
		r.Repaired, v.LastRepairEnded = repair, repair.Finished
		r.Events.Note("Repaired", "node %s rebuilt %s of shard %d from %s of traffic, by %s", repair.Place,
			placement.FormatBytes(repair.BytesRebuilt), repair.Shard, placement.FormatBytes(repair.BytesTransferred), repair.Method)
	}
}

// outageEnds reports whether every wait begins anew. After a power cut nodes return one by one, and the
// first k must not write off the rest.
func (r *Review) outageEnds() bool {
	return r.Volume.Phase == health.Unavailable && r.Health.Readable()
}

// followPlan records the planned moves, and reports whether there were any.
func (r *Review) followPlan() (moved bool) {
	for _, m := range r.Plan.Moves {
		// The plan may be older than the record.
		shard := &r.Volume.Shards[m.Shard]
		switch {
		case shard.Place != m.From, r.Volume.hasNeighbour(m.Shard, m.To):
		case m.Back && slices.Contains(shard.FormerPlaces, m.To):
			r.carryOut(m, health.CatchingUp)
			r.Events.Note("Returning", "moving shard %d back to node %s, since node %s has no room for it", m.Shard, m.To, m.From)
			moved = true
		case !m.Back && !slices.Contains(r.Volume.AllPlaces(), m.To):
			r.carryOut(m, health.Blank)
			r.Events.Note("Replacing", "moving shard %d from node %q to node %s", m.Shard, m.From, m.To)
			moved = true
		}
		if shard.Place == m.To && !m.Back {
			r.Plan.Starts = append(r.Plan.Starts, m.Shard)
		}
	}
	return moved
}

// carryOut records a move, after which the shard has the given state.
func (r *Review) carryOut(m Move, state health.ShardState) {
	shard := &r.Volume.Shards[m.Shard]
	if m.Drop {
		shard.Place, r.Retired = "", append(r.Retired, m.From)
	}
	*shard = shard.MovedTo(m.To, state)
}

// fallBack takes back a move that has come to nothing, and reports whether it did. It takes back one
// at most, since that changes what the other shards are worth.
func (r *Review) fallBack(s Survey, now time.Time) bool {
	for i, shard := range r.Volume.Shards {
		if place := fallbackPlace(r.Volume, r.Health, s, i, now); place != "" {
			r.Volume.Shards[i] = shard.MovedTo(place, health.CatchingUp)
			r.Events.Note("Returning", "moving shard %d back to its copy on node %s", i, place)
			return true
		}
	}
	return false
}

// repairing reports whether a shard is being repaired, or is about to be.
func (r *Review) repairing() bool {
	return r.Health.Present() > r.Health.Ready() ||
		slices.ContainsFunc(r.Plan.Starts, func(i int) bool { return r.Health.States[i] == health.Blank })
}
