package policy

import "slices"

// restartsAgent is false of a node whose agent would not come back, or is all that keeps the machine.
func (n Node) restartsAgent() bool { return !n.Unreachable && !n.Cordoned && !n.Departing }

// NextToUpgrade returns the node whose agent is to be restarted with a template, or "". One that does not
// serve goes at once. One that does goes only when every other is back and every shard has caught up.
func (c *Cluster) NextToUpgrade(template string) (next string) {
	calm := !slices.ContainsFunc(c.Volumes, func(v AssessedVolume) bool { return v.Provisioned && !v.Health.Complete() })
	for _, name := range c.nodeNames() {
		node := c.nodes[name]
		if !node.restartsAgent() {
			continue
		}
		outdated := node.Agent != nil && !node.Agent.Stopping && node.Agent.Template != template
		switch {
		case outdated && !node.Agent.Ready && !c.Survey.Answers(name):
			return name
		case node.Agent == nil || !node.Agent.Ready || !c.Survey.Answers(name) && c.Survey.DiskTrouble(name).Fault == "":
			calm = false
		case outdated && next == "":
			next = name
		}
	}
	if !calm {
		return ""
	}
	return next
}
