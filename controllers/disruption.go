package controllers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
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

// incomplete says which volume lacks a shard, or "" if none does.
func (r *round) incomplete() string {
	for _, v := range r.volumes {
		if v.Status.Provisioned && !v.complete() {
			return fmt.Sprintf("volume %s has %d of %d shards ready", fullName(v.CodedVolume), v.ready, len(v.states))
		}
	}
	return ""
}

// drainBudget returns how many agents must stay, and why all must, if that is so.
// All agents share one budget, so the API server itself lets only one go at a time.
func (r *round) drainBudget() (minAvailable int, blocked string) {
	blocked = r.incomplete()
	for _, v := range r.volumes {
		if blocked == "" && v.Status.Attachment != nil && minWriteShards(v.CodedVolume) == len(v.states) {
			blocked = fmt.Sprintf("volume %s is in use, and needs all its shards to take writes", fullName(v.CodedVolume))
		}
	}
	if blocked != "" {
		return len(r.nodes), blocked
	}
	for _, node := range r.nodes {
		// An agent with shards counts even while Kubernetes doubts it, or a second could go.
		if node.pod != nil && (podReady(node.pod) || len(node.placed) > 0) {
			minAvailable++
		}
	}
	return max(minAvailable-1, 0), ""
}

func (f *fleet) budgetDrains(ctx context.Context, r *round) error {
	minAvailable, blocked := r.drainBudget()
	for name, node := range r.nodes {
		switch {
		case blocked == "" || !node.cordoned() || node.pod == nil || deleting(node.pod):
			delete(f.warned, name)
		case r.at.Sub(f.warned[name]) > drainWarningGap:
			f.warned[name] = r.at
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

// nextToRoll returns the agent to restart for an upgrade, or nil. One that does not serve goes
// at once. One that does goes only when every other is back and every shard has caught up.
func (r *round) nextToRoll(template string) *corev1.Pod {
	var next *corev1.Pod
	calm := r.incomplete() == ""
	for _, name := range slices.Sorted(maps.Keys(r.nodes)) {
		node := r.nodes[name]
		if nodeUnreachable(node.node) || node.cordoned() {
			// Its agent would not come back.
			continue
		}
		outdated := node.pod != nil && !deleting(node.pod) && node.pod.Annotations[templateAnnotation] != template
		switch {
		case outdated && !podReady(node.pod) && !r.survey.answers(name):
			return node.pod
		case node.pod == nil || !podReady(node.pod) || !r.survey.answers(name):
			calm = false
		case outdated && next == nil:
			next = node.pod
		}
	}
	if !calm {
		return nil
	}
	return next
}

func (f *fleet) rollAgents(ctx context.Context, r *round) error {
	for _, node := range r.nodes {
		if node.pod != nil && node.pod.UID == f.rolling && !deleting(node.pod) {
			// This round began before the last deletion showed.
			return nil
		}
	}
	template, err := f.options.agentTemplate()
	if err != nil {
		return err
	}
	pod := r.nextToRoll(template)
	if pod == nil {
		return nil
	}
	if err := f.remove(ctx, pod.DeepCopy()); err != nil {
		return err
	}
	f.rolling = pod.UID
	f.note(r.nodes[pod.Spec.NodeName].storage, "UpgradingAgent", "restarting the agent with its new configuration")
	return nil
}
