package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
)

// rollAgents restarts one node's agents whose configuration is out of date, if the policy allows that now.
func (f *fleet) rollAgents(ctx context.Context, view *fleetView) error {
	template, err := f.options.agentTemplate()
	if err != nil {
		return err
	}
	places := view.NextAgentsToUpgrade(template)
	pods := make([]*corev1.Pod, len(places))
	for i, place := range places {
		pods[i] = view.disk(place).pod
	}
	if stopped, err := f.stopAgents(ctx, view, pods); !stopped {
		return err
	}
	f.rolled = view.At
	for _, place := range places {
		f.note(view.nodes[place.Node()].storage, "UpgradingAgent", "restarting the agent of %s with its new configuration", view.disk(place).spec.Path)
	}
	return nil
}

// stopAgents deletes agents of one node, if it is their turn. No others go until a view shows that.
func (f *fleet) stopAgents(ctx context.Context, view *fleetView, pods []*corev1.Pod) (stopped bool, _ error) {
	if len(pods) == 0 || f.behindOwnWrites(view) || view.roll.Disturbs() {
		return false, nil
	}
	if slices.ContainsFunc(pods, func(pod *corev1.Pod) bool { return view.HoldsData(agentPlace(pod)) && podReady(pod) }) {
		if mine, err := f.takeTurn(ctx, view); !mine {
			return false, err
		}
	}
	f.stopped = nil
	for _, pod := range pods {
		if err := f.remove(ctx, pod.DeepCopy()); err != nil {
			return false, err
		}
		f.stopped = append(f.stopped, pod.UID)
	}
	return true, nil
}
