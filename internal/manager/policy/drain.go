package policy

import (
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// DrainRule says when a node's agent may be evicted. The rules go from the strictest to the most lenient.
type DrainRule int

const (
	// DrainHeld keeps the agent where it is.
	DrainHeld DrainRule = iota
	// DrainInTurn lets it go, unless another agent under this rule has gone since the survey. The caller
	// must see to that, since any two of them may share a volume.
	DrainInTurn
	// DrainFree lets it go at any time.
	DrainFree
)

// The reasons why a drain is held.
const (
	ShardAway      Reason = "ShardAway"
	NeedsAllShards Reason = "NeedsAllShards"
	ShardMoving    Reason = "ShardMoving"
	OrphanKept     Reason = "OrphanKept"
)

// DrainObstacle is one volume's reason to keep an agent.
type DrainObstacle struct {
	VolumeID string
	Reason   Reason
	// Message is the rest of a sentence that begins with the volume's name.
	Message string
}

// Drain is the verdict on one node. The zero value holds it.
type Drain struct {
	Rule DrainRule
	// Obstacles says why it is held.
	Obstacles []DrainObstacle
}

// HoldsData reports whether removing a disk would destroy a shard, a former copy or an orphan.
func (c *Cluster) HoldsData(place Place) bool {
	if c.Survey.Answers(place) {
		// A shard whose record has just been lost is not listed as an orphan yet.
		for id := range c.Survey[place].Shards {
			if !slices.Contains(c.disks[place].Freeing, id) {
				return true
			}
		}
	}
	return len(c.counting[place])+len(c.disks[place].Orphans) > 0
}

// NodeHoldsData is HoldsData for any of a node's disks, also one that only a volume's record knows of.
func (c *Cluster) NodeHoldsData(node string) bool {
	return c.counted[node] || slices.ContainsFunc(c.placesOn(node), c.HoldsData)
}

// JudgeDrain decides whether a disk's agent may be evicted. Only the volumes that count on its node have a say.
func (c *Cluster) JudgeDrain(place Place) Drain {
	if !c.serves(place) && !c.drainRemoves(place.Node()) {
		// Nothing more is lost with it.
		return Drain{Rule: DrainFree}
	}
	var obstacles []DrainObstacle
	for _, disk := range c.drainedTogether(place) {
		obstacles = append(obstacles, c.objectionsOf(disk)...)
	}
	if c.drainRemoves(place.Node()) {
		for _, id := range c.disks[place].Orphans {
			obstacles = append(obstacles, DrainObstacle{id, OrphanKept, fmt.Sprintf(
				"has an orphaned shard on the node: adopt it, or add %s to the StorageNode's spec.discardOrphans", id)})
		}
	}
	switch {
	case len(obstacles) > 0:
		return Drain{DrainHeld, obstacles}
	case len(c.counting[place]) == 0, !c.agentReady(place):
		// One that is not ready has its turn already: it holds every node that shares a volume with it.
		return Drain{Rule: DrainFree}
	}
	return Drain{Rule: DrainInTurn}
}

// objectionsOf returns those of a disk's volumes. Each of the node's agents asks for them, so they are kept.
func (c *Cluster) objectionsOf(disk Place) []DrainObstacle {
	c.objectionsMu.Lock()
	defer c.objectionsMu.Unlock()
	obstacles, known := c.objections[disk]
	if !known {
		for _, v := range c.counting[disk] {
			if reason, message := c.objection(*v, disk.Node()); reason != "" {
				obstacles = append(obstacles, DrainObstacle{v.ID, reason, message})
			}
		}
		c.objections[disk] = obstacles
	}
	return obstacles
}

// drainedTogether lists the disks whose volumes must be able to spare an agent's node. A node's agents go one by one, and
// none before all that are left could. Otherwise two drains could each take an agent that the other has to wait for.
func (c *Cluster) drainedTogether(place Place) []Place {
	if c.drainRemoves(place.Node()) || len(c.counting[place]) == 0 {
		return []Place{place}
	}
	return slices.DeleteFunc(c.placesOn(place.Node()), func(disk Place) bool { return !c.serves(disk) })
}

func (c *Cluster) serves(place Place) bool { return c.agentReady(place) || c.Survey.Answers(place) }

// objection says why a volume cannot do without a node now. The reason is "" if it can.
func (c *Cluster) objection(v AssessedVolume, node string) (Reason, string) {
	if c.drainRemoves(node) {
		message := "has a shard on the node, which must move to another first"
		if p := c.plans[v.ID]; p != nil && p.Message != "" {
			return p.Reason, message + ": " + p.Message
		}
		return ShardMoving, message
	}
	return c.cannotSpare(v, node)
}

// cannotSpare is objection for a node that will be back.
func (c *Cluster) cannotSpare(v AssessedVolume, node string) (Reason, string) {
	if !v.Provisioned {
		return "", ""
	}
	if v.AboutToSwitch() && v.Health.CanAttach() {
		return ShardMoving, "has a shard that is passing to another disk just now"
	}
	onNode := 0
	for i, shard := range v.Shards {
		switch state := v.Health.States[i]; {
		case shard.Place.Node() == node:
			onNode++
		case state != health.Ready:
			return ShardAway, fmt.Sprintf("has %d of %d shards ready: shard %d on node %q is %s", v.Health.Ready(), len(v.Shards), i, shard.Place, state)
		case !c.agentReady(shard.Place):
			return ShardAway, fmt.Sprintf("has shard %d on node %q, whose agent is not ready", i, shard.Place)
		}
	}
	if onNode > 1 && len(v.Shards)-onNode < v.MinWriteShards {
		return SharedNode, fmt.Sprintf("has %d shards on the node, and cannot spare them all: one moves as soon as another node can take it", onNode)
	}
	if v.Attached && v.needsAllShards() && onNode > 0 {
		return NeedsAllShards, "is in use, and needs all its shards to take writes: stop its pod, or evict the node"
	}
	return "", ""
}

// CanPause reports whether a disk's volumes could do without its node for a moment.
func (c *Cluster) CanPause(place Place) bool {
	return !slices.ContainsFunc(c.counting[place], func(v *AssessedVolume) bool {
		reason, _ := c.cannotSpare(*v, place.Node())
		return reason != ""
	})
}

// NeedsAgent reports whether an agent is to be started on a node that is cordoned or departing. Such a node
// is about to go down, and some drains end only once it has no pods. So its agent stays away, unless it has
// shards to hand over, or a volume that counts on it cannot serve.
func (c *Cluster) NeedsAgent(place Place) bool {
	if c.nodes[place.Node()].Unreachable {
		return false
	}
	if c.mustEmpty(place.Node()) {
		return c.HoldsData(place)
	}
	return slices.ContainsFunc(c.counting[place], func(v *AssessedVolume) bool {
		// One that needs all its shards was drained because it is not in use, and waits for a pod to ask for it.
		return v.Provisioned && (!v.Health.Readable() || !v.Health.Writable() && (v.Attached || !v.needsAllShards()))
	})
}

// mustEmpty reports whether a node has to hand over all its shards before it goes down.
func (c *Cluster) mustEmpty(name string) bool {
	node := c.nodes[name]
	return node.Departing || node.Cordoned && c.settings.EvictOnCordon
}

// drainRemoves reports whether a node's disk may go once it is drained. A drain evicts a moment after it cordons,
// before any survey. So where a cordon evicts, it is not waited for.
func (c *Cluster) drainRemoves(name string) bool {
	return c.nodes[name].Departing || c.settings.EvictOnCordon
}

func (c *Cluster) agentReady(place Place) bool {
	agent := c.disks[place].Agent
	return agent != nil && agent.Ready
}

func (v AssessedVolume) needsAllShards() bool { return v.MinWriteShards == len(v.Shards) }
