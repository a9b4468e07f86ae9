package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// This file speaks to Karpenter and the cluster autoscaler, which destroy a node together with its disk.

const (
	// doNotDisrupt keeps Karpenter from choosing a node. Expiry ignores that, but its drain waits for a pod that has it.
	doNotDisrupt = "karpenter.sh/do-not-disrupt"
	// scaleDownDisabled keeps the cluster autoscaler from choosing a node, and safeToEvict from choosing a pod's.
	scaleDownDisabled = "cluster-autoscaler.kubernetes.io/scale-down-disabled"
	safeToEvict       = "cluster-autoscaler.kubernetes.io/safe-to-evict"
	// daemonSetPod tells it that a pod belongs to its node, and needs no place on another.
	daemonSetPod = "cluster-autoscaler.kubernetes.io/daemonset-pod"
	// daemonSetEviction says whether it evicts such a pod before the node goes.
	daemonSetEviction = "cluster-autoscaler.kubernetes.io/enable-ds-eviction"

	// ownAnnotations lists, as key=value, those of the above that the manager has set. It removes no others.
	ownAnnotations = "codedvolume.io/own-annotations"
)

var (
	// departureTaints announce a node's removal, by Karpenter 1, its earlier versions and the cluster autoscaler.
	departureTaints = []string{"karpenter.sh/disrupted", "karpenter.sh/disruption", "ToBeDeletedByClusterAutoscaler"}

	protectedNode  = map[string]string{doNotDisrupt: "true", scaleDownDisabled: "true"}
	protectedAgent = map[string]string{doNotDisrupt: "true", safeToEvict: "false"}
	idleAgent      = map[string]string{safeToEvict: "true", daemonSetPod: "true"}
)

// departing reports whether a node is being removed for good.
func departing(node *corev1.Node) bool {
	return node != nil && (deleting(node) ||
		slices.ContainsFunc(node.Spec.Taints, func(t corev1.Taint) bool { return slices.Contains(departureTaints, t.Key) }))
}

// draining reports whether a node's pods may be about to be evicted.
func draining(node *corev1.Node) bool {
	return node != nil && (node.Spec.Unschedulable || departing(node))
}

// agentTolerations keep an agent on its node through any taint, since only NoExecute touches a pod that is
// bound already. They must not cover Karpenter's NoSchedule taint: it does not wait for a pod that tolerates that.
func agentTolerations() []corev1.Toleration {
	return []corev1.Toleration{
		{Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoExecute},
		// The kubelet asks this of a pod that requests no resources.
		{Key: corev1.TaintNodeMemoryPressure, Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoSchedule},
	}
}

// protectNodes marks the nodes that hold data. The mark is on the Node as well as on its agent, which may be away.
func (f *fleet) protectNodes(ctx context.Context, view *fleetView) (failures error) {
	for i := range view.machines {
		node := &view.machines[i]
		var want map[string]string
		if view.NodeHoldsData(node.Name) {
			want = protectedNode
		}
		annotations := withOwn(node.Annotations, want)
		if maps.Equal(annotations, node.Annotations) {
			continue
		}
		// The cache leaves out most annotations. A patch that removed the last of the rest would remove them all.
		from, to := node.DeepCopy(), node.DeepCopy()
		to.Annotations = annotations
		metav1.SetMetaDataAnnotation(&from.ObjectMeta, "unchanged", "")
		metav1.SetMetaDataAnnotation(&to.ObjectMeta, "unchanged", "")
		if err := f.Patch(ctx, to, lockedPatch(from)); ignoreStale(err) != nil {
			failures = errors.Join(failures, fmt.Errorf("tell autoscalers whether node %s holds shards: %w", node.Name, err))
		}
	}
	return failures
}

// markAgent has an agent's pod pin its node if its disk holds data, and not otherwise. Karpenter counts a node as empty only
// if DaemonSets or the Node own all its pods, and never waits for one that the Node owns.
func markAgent(pod *corev1.Pod, node *nodeView, holdsData bool) {
	want := protectedAgent
	pod.OwnerReferences = slices.DeleteFunc(pod.OwnerReferences, isNodeOwner)
	if metav1.GetControllerOfNoCopy(pod) == nil {
		// It has outlived an earlier StorageNode.
		pod.OwnerReferences = append(pod.OwnerReferences, controlledBy(v1alpha1.GroupVersion.String(), "StorageNode", node.storage)...)
	}
	if !holdsData && node.node != nil {
		want = idleAgent
		pod.OwnerReferences = append(pod.OwnerReferences, metav1.OwnerReference{APIVersion: "v1", Kind: "Node", Name: node.node.Name, UID: node.node.UID})
	}
	pod.Annotations = withOwn(pod.Annotations, want)
}

func isNodeOwner(owner metav1.OwnerReference) bool { return owner.Kind == "Node" }

// removeIdleAgents deletes those agents of a StorageNode that is gone which the garbage collector would leave to their Node.
func (c *cluster) removeIdleAgents(ctx context.Context, pods []*corev1.Pod) (failures error) {
	for _, pod := range pods {
		if !deleting(pod) && slices.ContainsFunc(pod.OwnerReferences, isNodeOwner) {
			failures = errors.Join(failures, c.remove(ctx, pod.DeepCopy()))
		}
	}
	return failures
}

// withOwn returns annotations in which want replaces those that the manager set before. One that somebody else
// has set, or changed since, stays as it is.
func withOwn(have, want map[string]string) map[string]string {
	next := map[string]string{}
	maps.Copy(next, have)
	delete(next, ownAnnotations)
	for entry := range strings.SplitSeq(have[ownAnnotations], ",") {
		if key, value, _ := strings.Cut(entry, "="); next[key] == value {
			delete(next, key)
		}
	}
	var own []string
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if _, taken := next[key]; !taken {
			next[key], own = want[key], append(own, key+"="+want[key])
		}
	}
	if len(own) > 0 {
		next[ownAnnotations] = strings.Join(own, ",")
	}
	return next
}
