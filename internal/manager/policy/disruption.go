package policy

import "slices"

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
		outdated := disk.Agent != nil && !disk.Agent.Stopping && disk.Agent.Template != template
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
