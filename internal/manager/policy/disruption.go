package policy

import (
	"slices"
	"time"
)

// restartPatience is how long an agent's restart, and its shards' catching up, may be expected to take.
const restartPatience = 2 * time.Minute

// restartsAgent is false of a disk whose agent would not come back, or is all that keeps the machine.
func (c *Cluster) restartsAgent(place Place) bool {
	node := c.nodes[place.Node()]
	return !node.Unreachable && !node.Cordoned && !node.Departing
}

// NextToUpgrade returns the disk whose agent is to be restarted with a template, or "". One that does not
// serve goes at once. One that does goes only when every other is back and every shard has caught up.
func (c *Cluster) NextToUpgrade(template string) (next Place) {
	calm := !slices.ContainsFunc(c.Volumes, func(v AssessedVolume) bool { return v.Provisioned && !v.Health.Complete() || v.AboutToSwitch() })
	for _, place := range c.places {
		disk := c.disks[place]
		if !c.restartsAgent(place) {
			continue
		}
		outdated := disk.outdated(template)
		switch {
		case outdated && !disk.Agent.Ready && !c.Survey.Answers(place):
			return place
		case disk.Agent == nil || !disk.Agent.Ready || !c.Survey.Answers(place) && c.Survey.DiskTrouble(place).Fault == "":
			// A further disk that keeps nothing may be a mistake in a spec, and never come.
			calm = calm && place.Path() != "" && len(c.counting[place]) == 0
		case outdated && next == "":
			next = place
		}
	}
	if !calm {
		return ""
	}
	return next
}

func (d Disk) outdated(template string) bool {
	return d.Agent != nil && !d.Agent.Stopping && d.Agent.Template != template
}

// NextAgentsToUpgrade is NextToUpgrade with the other outdated agents of that node, if all of them together cost
// no log more than one shard.
func (c *Cluster) NextAgentsToUpgrade(template string) []Place {
	next := c.NextToUpgrade(template)
	if next == "" {
		return nil
	}
	places := slices.DeleteFunc(c.placesOn(next.Node()), func(place Place) bool { return !c.disks[place].outdated(template) })
	doubled := func(place Place) bool {
		return slices.ContainsFunc(c.counting[place], func(v *AssessedVolume) bool { return v.NodeWithTwoShards() != "" })
	}
	// One that does not serve has not waited for the volumes to be whole.
	if !c.serves(next) || slices.ContainsFunc(places, doubled) {
		return []Place{next}
	}
	return places
}

// AgentRollAdvances is [Cluster.AgentsRolling], but false while the upgrade is held up, which may be for good. It takes
// when an agent was last restarted.
func (c *Cluster) AgentRollAdvances(template string, restarted time.Time) bool {
	return c.AgentsRolling(template) && (c.At.Sub(restarted) < restartPatience || c.NextToUpgrade(template) != "")
}
