package policy

import (
	"maps"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/balance"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// RebalanceDelay is how long a disk must have taken new shards, with the same labels and tags, before it takes part in
	// a move. Nodes are added, labelled and brought back several at a time, and a shard should move only once.
	RebalanceDelay = 30 * time.Second
	// movesPerDisk bounds the moves that a disk is the source or the target of.
	movesPerDisk = 2
	// A volume whose move was given up rests, and so does the target: for twice the delay, and twice as long each time
	// in a row, up to this many times.
	mostRestDoublings = 7
)

// RebalanceOff says that no move begins because the administrator wants none.
const RebalanceOff Reason = "TurnedOff"

// RebalancePauses lists why no move at all may begin.
func RebalancePauses() []Reason { return []Reason{RebalanceOff, WideOutage, AgentsUpgrading} }

// RebalanceCase is what rebalancing goes by, beside the cluster.
type RebalanceCase struct {
	// Moves bounds those that run at once. Zero turns rebalancing off.
	Moves int
	// BytesPerSecond is the rate of each.
	BytesPerSecond int64
	// Delay is normally RebalanceDelay.
	Delay time.Duration
	// AgentsRolling is [Cluster.AgentRollAdvances].
	AgentsRolling bool
	// Busy has the IDs of the volumes that are to be left alone, for reasons that their records do not show.
	Busy map[string]bool
}

// Rebalancing is the state of it after one survey.
type Rebalancing struct {
	// Paused is "" if moves may begin.
	Paused Reason
	// Moving has the IDs of the volumes with a transfer. Misplaced goes by them too, and takes every transfer for done.
	Moving    map[string]bool
	Misplaced map[string]balance.Misplacement
	// Ended has the transfers that the last survey showed and this one does not, evictions too.
	Ended []EndedTransfer
}

// EndedTransfer is one that is over. Bytes is what its shard stores, if it has arrived.
type EndedTransfer struct {
	Reason  Reason
	Arrived bool
	Bytes   int64
}

// Rebalancer begins the moves that package balance asks for, when they do no harm. It is not stored, so a new manager
// waits anew. The zero value has seen nothing.
type Rebalancer struct {
	disks   map[Place]*watchedDisk
	volumes map[string]*watchedVolume
	// paused is when moves last could not begin at all.
	paused time.Time
}

type watchedDisk struct {
	// since is when it was first seen as it is, or zero if it takes no new shards.
	since  time.Time
	labels map[string]string
	tags   []string
	rest   rest
}

type watchedVolume struct {
	peakBytes int64
	// transfer is its latest. recorded is set once the volume's record has shown it.
	transfer RunningTransfer
	recorded bool
	rest     rest
	seen     time.Time
}

type rest struct {
	failures int
	until    time.Time
}

func (r rest) prolonged(now time.Time, delay time.Duration) rest {
	failures := min(r.failures+1, mostRestDoublings)
	return rest{failures, now.Add(delay << failures)}
}

// Step adds the moves that begin now to a cluster's plans. It takes each cluster once, before that is shared.
func (r *Rebalancer) Step(c *Cluster, in RebalanceCase) (out Rebalancing) {
	switch {
	case in.Moves == 0:
		out.Paused = RebalanceOff
	case c.widelySilent():
		out.Paused = WideOutage
	case in.AgentsRolling:
		out.Paused = AgentsUpgrading
	}
	if out.Paused != "" {
		r.paused = c.At
	}
	r.watchDisks(c)
	out.Ended = r.watchVolumes(c, in)

	// Evictions count, since they take the same disks and network.
	turns := in.Moves - len(c.transfers)
	if out.Paused != "" || c.At.Sub(r.paused) < in.Delay {
		turns = 0
	}
	plan := balance.Next(r.describeDisks(c, in.Delay), r.describeVolumes(c, in.Busy), turns)
	for _, m := range plan.Moves {
		v := c.Volumes[slices.IndexFunc(c.Volumes, func(v AssessedVolume) bool { return v.ID == m.VolumeID })]
		watched := r.volumes[v.ID]
		if c.BeginTransfer(v, m.Shard, m.To, Reason(m.Cause), in.BytesPerSecond) == nil {
			watched.transfer, watched.recorded = c.transfers[len(c.transfers)-1], false
		} else {
			// The next pass would choose it again, and no other.
			watched.rest = watched.rest.prolonged(c.At, in.Delay)
		}
	}
	out.Misplaced, out.Moving = plan.Misplaced, make(map[string]bool, len(c.transfers))
	for _, t := range c.transfers {
		out.Moving[t.VolumeID] = true
	}
	return out
}

func (r *Rebalancer) watchDisks(c *Cluster) {
	last := r.disks
	r.disks = make(map[Place]*watchedDisk, len(c.places))
	for i := range c.space.disks {
		d := &c.space.disks[i]
		watched := last[d.Place]
		if watched == nil {
			watched = &watchedDisk{}
		}
		if !d.Open {
			watched.since = time.Time{}
		} else if watched.since.IsZero() || !maps.Equal(watched.labels, d.Labels) || !slices.Equal(watched.tags, d.Tags) {
			watched.since = c.At
		}
		watched.labels, watched.tags, r.disks[d.Place] = d.Labels, d.Tags, watched
	}
}

// watchVolumes follows what each volume stores, and what becomes of its transfer.
func (r *Rebalancer) watchVolumes(c *Cluster, in RebalanceCase) (ended []EndedTransfer) {
	if r.volumes == nil {
		r.volumes = make(map[string]*watchedVolume, len(c.Volumes))
	}
	for _, v := range c.Volumes {
		watched := r.volumes[v.ID]
		if watched == nil {
			watched = &watchedVolume{}
			r.volumes[v.ID] = watched
		}
		if watched.seen = c.At; v.Health.Ready() > 0 {
			watched.peakBytes = balance.Peak(watched.peakBytes, v.Health.wholeBytes())
		}
		last := watched.transfer
		shard, t := v.transfer()
		switch {
		case shard >= 0:
			watched.transfer, watched.recorded = RunningTransfer{VolumeID: v.ID, Shard: shard, Transfer: t}, true
			continue
		case last.Stage == "":
		case v.Shards[last.Shard].Place == last.To:
			ended = append(ended, EndedTransfer{last.Reason, true, v.Health.wholeBytes()})
			r.setRests(watched, last.To, func(rest) rest { return rest{} })
		case watched.recorded:
			ended = append(ended, EndedTransfer{Reason: last.Reason})
			r.setRests(watched, last.To, func(before rest) rest { return before.prolonged(c.At, in.Delay) })
		case c.At.Sub(last.Since) < c.settings.ReorderGap() && c.BeginTransfer(v, last.Shard, last.To, last.Reason, last.BytesPerSecond) == nil:
			// The record may be about to show it, so it keeps its turn.
			continue
		}
		watched.transfer = RunningTransfer{}
	}
	maps.DeleteFunc(r.volumes, func(_ string, watched *watchedVolume) bool { return !watched.seen.Equal(c.At) })
	return ended
}

func (r *Rebalancer) setRests(v *watchedVolume, target Place, next func(rest) rest) {
	v.rest = next(v.rest)
	if d := r.disks[target]; d != nil {
		d.rest = next(d.rest)
	}
}

func (r *Rebalancer) describeDisks(c *Cluster, delay time.Duration) []balance.Disk {
	repairing, moving := c.repairingNodes(), map[Place]int{}
	for _, t := range c.transfers {
		moving[t.From]++
		moving[t.To]++
	}
	disks := make([]balance.Disk, len(c.space.disks))
	for i, d := range c.space.disks {
		watched := r.disks[d.Place]
		d.Open = d.Open && c.TakesTransfers(d.Place) && !c.At.Before(watched.rest.until)
		disks[i] = balance.Disk{Disk: d, Turns: movesPerDisk - moving[d.Place]}
		for _, slot := range c.space.sharing[d.Place] {
			disks[i].Siblings = append(disks[i].Siblings, c.space.disks[slot].Place)
		}
		if repairing[d.Place.Node()] || c.At.Sub(watched.since) < delay || c.Survey.Answers(d.Place) && c.Survey[d.Place].Overdue {
			disks[i].Turns = 0
		}
	}
	return disks
}

// repairingNodes returns those whose disks or network a repair needs, now or as soon as it has its turn. A repair
// that waits for a node, keeps failing or has no room holds up no move.
func (c *Cluster) repairingNodes() map[string]bool {
	nodes := map[string]bool{}
	for _, v := range c.Volumes {
		p := c.plans[v.ID]
		if p == nil {
			continue
		}
		repairs := len(p.Moves) > 0 || p.Reason == RepairQueued
		for i, state := range v.Health.States {
			works := state == health.CatchingUp || state == health.Rebuilding || slices.Contains(p.Starts, i)
			stuck := v.Health.Troubles[i].Fault == agent.RepairsFailing || v.Health.repairFailure(i) != "" || repairPlanner{cluster: c}.lacksRoom(v, i)
			repairs = repairs || works && !stuck && v.Shards[i].Transfer.Stage != Switching
		}
		if !repairs {
			continue
		}
		for _, place := range v.AllPlaces() {
			nodes[place.Node()] = true
		}
		for _, m := range p.Moves {
			nodes[m.To.Node()] = true
		}
	}
	return nodes
}

func (r *Rebalancer) describeVolumes(c *Cluster, busy map[string]bool) []balance.Volume {
	moving := make(map[string]RunningTransfer, len(c.transfers))
	for _, t := range c.transfers {
		moving[t.VolumeID] = t
	}
	volumes := make([]balance.Volume, 0, len(c.Volumes))
	for _, v := range c.Volumes {
		if len(v.Shards) == 0 {
			continue
		}
		watched, places := r.volumes[v.ID], v.Places()
		if t, moves := moving[v.ID]; moves {
			places[t.Shard] = t.To
		}
		request := c.placementRequest(v.Volume, v.SizeBytes)
		request.StoredBytes, request.Avoid = v.Health.wholeBytes(), c.remnants[v.ID]
		if len(c.holders[v.ID]) > len(places) {
			request.Avoid = slices.Concat(request.Avoid, c.holders[v.ID])
		}
		volumes = append(volumes, balance.Volume{
			ID: v.ID, Request: request, Shards: places,
			Weight: balance.Weight(max(request.ShardBytes, v.snapshotBytes(watched.peakBytes)), watched.peakBytes),
			Pinned: busy[v.ID] || v.Phase != health.Healthy || c.At.Before(watched.rest.until) || !c.MayTransfer(v),
		})
	}
	return volumes
}

// Imbalance is [balance.Imbalance] of the disks that take new shards.
func (c *Cluster) Imbalance() float64 {
	c.space.mu.Lock()
	defer c.space.mu.Unlock()
	var loads []balance.Load
	for _, d := range c.space.disks {
		if d.Open {
			parts := int64(1)
			for _, slot := range c.space.sharing[d.Place] {
				if c.space.disks[slot].Open {
					parts++
				}
			}
			loads = append(loads, balance.Load{Tags: d.Tags, PromisedBytes: d.CommittedBytes, CapacityBytes: d.CapacityBytes / parts})
		}
	}
	return balance.Imbalance(loads)
}
