package controllers

import (
	"context"
	"time"

	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

const (
	agentBudget = "codedvolume-agents"
	// drainWarningGap is the time between events on a node that cannot be drained.
	drainWarningGap = time.Minute
)

// budgetDrains keeps the one PodDisruptionBudget that all agents share, so that the API server itself
// lets only one go at a time.
func (f *fleet) budgetDrains(ctx context.Context, view *fleetView) error {
	minAvailable, blocked := view.DrainBudget()
	for name, node := range view.nodes {
		switch {
		case blocked == "" || !node.cordoned() || node.pod == nil || deleting(node.pod):
			delete(f.warned, name)
		case view.At.Sub(f.warned[name]) > drainWarningGap:
			f.warned[name] = view.At
			f.warn(node.node, "DrainBlocked", "the node's CodedVolume agent cannot be evicted: %s", blocked)
		}
	}

	want := &policyv1.PodDisruptionBudget{
		ObjectMeta: f.ownMeta(agentBudget, agentComponent),
		Spec: policyv1.PodDisruptionBudgetSpec{
			Selector:                   &metav1.LabelSelector{MatchLabels: componentLabels(agentComponent)},
			MinAvailable:               new(intstr.FromInt(minAvailable)),
			UnhealthyPodEvictionPolicy: new(policyv1.AlwaysAllow),
		},
	}
	have, err := find(ctx, f, want.Namespace, want.Name, &policyv1.PodDisruptionBudget{})
	switch {
	case err != nil:
		return err
	case have == nil:
		return client.IgnoreAlreadyExists(f.Create(ctx, want))
	case have.Spec.MinAvailable != nil && *have.Spec.MinAvailable == *want.Spec.MinAvailable:
		return nil
	}
	before := client.MergeFrom(have.DeepCopy())
	have.Spec = want.Spec
	return f.Patch(ctx, have, before)
}

// rollAgents restarts one agent whose configuration is out of date, if the policy allows that now.
func (f *fleet) rollAgents(ctx context.Context, view *fleetView) error {
	for _, node := range view.nodes {
		if node.pod != nil && node.pod.UID == f.rolling && !deleting(node.pod) {
			// This poll began before the last deletion showed.
			return nil
		}
	}
	template, err := f.options.agentTemplate()
	if err != nil {
		return err
	}
	name := view.NextToUpgrade(template)
	if name == "" {
		return nil
	}
	pod := view.nodes[name].pod
	if err := f.remove(ctx, pod.DeepCopy()); err != nil {
		return err
	}
	f.rolling = pod.UID
	f.note(view.nodes[name].storage, "UpgradingAgent", "restarting the agent with its new configuration")
	return nil
}
