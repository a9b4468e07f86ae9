package controllers

import "context"

// rollAgents restarts one agent whose configuration is out of date, if the policy allows that now.
func (f *fleet) rollAgents(ctx context.Context, view *fleetView) error {
	if f.behindOwnWrites(view) || view.roll.Disturbs() {
		return nil
	}
	template, err := f.options.agentTemplate()
	if err != nil {
		return err
	}
	place := view.NextToUpgrade(template)
	if place == "" {
		return nil
	}
	pod := view.disk(place).pod
	if view.HoldsData(place) && podReady(pod) {
		if mine, err := f.takeTurn(ctx, view); !mine {
			return err
		}
	}
	if err := f.remove(ctx, pod.DeepCopy()); err != nil {
		return err
	}
	f.rolling = pod.UID
	f.note(view.nodes[place.Node()].storage, "UpgradingAgent", "restarting the agent of %s with its new configuration", view.disk(place).spec.Path)
	return nil
}
