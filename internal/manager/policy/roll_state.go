package policy

import (
	"fmt"
	"slices"
)

// The reasons for which an engine has yet to serve with the manager's image.
const (
	Upgrading        Reason = "Upgrading"
	UpgradeQueued    Reason = "Queued"
	UpgradeStopped   Reason = "UpgradeStopped"
	UpgradeOff       Reason = "TurnedOff"
	NoHolder         Reason = "NoHolder"
	AgentsUpgrading  Reason = "AgentsUpgrading"
	EngineBusy       Reason = "Busy"
	NotAttachable    Reason = "TooFewShards"
	NotServing       Reason = "NotServing"
	PreflightRefused Reason = "PreflightRefused"
)

// UpgradeState says why an engine has yet to serve with the manager's image. The zero value says that it does.
type UpgradeState struct {
	Reason  Reason
	Message string
}

// StateOf takes a case whose Roll has been stored.
func (c RollCase) StateOf(e RollEngine) UpgradeState {
	r := c.Roll
	failed := r.Failure != "" && r.Image == c.Image
	switch {
	case e.ID == r.Engine && (r.Phase == RollChecking || r.OnTrial()):
		return UpgradeState{Upgrading, "it is being given image " + r.Image}
	case e.Image == c.Image && (e.ID != r.Engine || r.Phase != RollReverting):
		return UpgradeState{}
	case failed && e.Held && c.Enabled:
		return UpgradeState{UpgradeStopped, fmt.Sprintf("the new image has failed for volume %s: %s", r.Volume, r.Failure)}
	}
	if obstacle := c.obstacle(e); obstacle != (UpgradeState{}) {
		return obstacle
	}
	return UpgradeState{UpgradeQueued, "it waits its turn"}
}

// obstacle returns what keeps an engine from being restarted now. The most lasting comes first.
func (c RollCase) obstacle(e RollEngine) UpgradeState {
	switch {
	case !e.Held:
		return UpgradeState{NoHolder, "it cannot restart under its mount, so restart the pod that uses the volume"}
	case !c.Enabled:
		return UpgradeState{UpgradeOff, "live upgrades are turned off, so it stays until the volume is next attached"}
	case e.Filling:
		return UpgradeState{EngineBusy, "it is still filling the volume"}
	case e.Background:
		return UpgradeState{EngineBusy, "it serves no pod, and stops when its work is done"}
	case e.Switching:
		return UpgradeState{EngineBusy, "one of its shards is passing to another disk"}
	case c.AgentsRolling:
		return UpgradeState{AgentsUpgrading, "the agents are upgraded first"}
	case e.AgentAwaited != "":
		return UpgradeState{AgentsUpgrading, "the agent on node " + e.AgentAwaited + " is not back yet"}
	case !e.Attachable:
		return UpgradeState{NotAttachable, "too few shards are in reach for a new engine to take over"}
	case e.Unserved != "":
		return UpgradeState{NotServing, "the volume is not served: " + e.Unserved}
	case !e.Serving || e.Hung || e.Ended != "" || e.Broken != "":
		return UpgradeState{NotServing, "it does not serve"}
	case !e.Witnessed:
		return UpgradeState{NotServing, "the CSI plugin of its node does not say whether it serves"}
	case e.Refusal != "":
		return UpgradeState{PreflightRefused, "the new image cannot be tried on its node: " + e.Refusal}
	}
	return UpgradeState{}
}

// AgentsRolling reports whether any agent that [Cluster.NextToUpgrade] would restart has another template.
func (c *Cluster) AgentsRolling(template string) bool {
	return slices.ContainsFunc(c.places, func(place Place) bool {
		agent := c.disks[place].Agent
		return c.restartsAgent(place) && agent != nil && agent.Template != template
	})
}

// AgentAwaited returns a node of the volume's whose agent is being restarted, or "".
func (c *Cluster) AgentAwaited(v *Volume) string {
	for _, place := range v.Places() {
		if _, known := c.disks[place]; known && c.restartsAgent(place) && !c.agentReady(place) {
			return place.Node()
		}
	}
	return ""
}
