package controllers

import (
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// A backup's pod tolerates what the agents do, which may be every taint. Kubernetes then neither evicts it from a dead
// node, nor keeps it off one. So the manager does both.

// strandedPolls is how long a node may be unreachable before a backup's pod there is replaced: three minutes.
const strandedPolls = 90

// stranded reports whether a pod has yet to end, on a node that has long been unreachable. Kubernetes itself deletes
// the pods of a node that is gone.
func (c *cluster) stranded(ctx context.Context, pod *corev1.Pod) bool {
	var node corev1.Node
	if pod.Spec.NodeName == "" || engineExited(pod) || c.Get(ctx, client.ObjectKey{Name: pod.Spec.NodeName}, &node) != nil {
		return false
	}
	return nodeUnreachable(&node) && slices.ContainsFunc(node.Status.Conditions, func(ready corev1.NodeCondition) bool {
		return ready.Type == corev1.NodeReady && time.Since(ready.LastTransitionTime.Time) > strandedPolls*c.options.PollInterval
	})
}

// avoidDeadNodes keeps a new pod off the nodes that are unreachable now.
func (c *cluster) avoidDeadNodes(ctx context.Context, pod *corev1.Pod) error {
	var nodes corev1.NodeList
	if err := c.List(ctx, &nodes, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	var others corev1.NodeSelectorTerm
	for i := range nodes.Items {
		if node := &nodes.Items[i]; nodeUnreachable(node) {
			// A requirement on a field takes only one value.
			others.MatchFields = append(others.MatchFields, corev1.NodeSelectorRequirement{
				Key: metav1.ObjectNameField, Operator: corev1.NodeSelectorOpNotIn, Values: []string{node.Name},
			})
		}
	}
	if len(others.MatchFields) > 0 {
		pod.Spec.Affinity = &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{
			RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{others}},
		}}
	}
	return nil
}
