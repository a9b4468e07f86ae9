package controllers

import (
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// failoverRecheck is how often a failover that cannot finish is tried again.
const failoverRecheck = 5 * time.Second

func podsOn(node string, pods []corev1.Pod) (found []*corev1.Pod) {
	for i := range pods {
		if pods[i].Spec.NodeName == node {
			found = append(found, &pods[i])
		}
	}
	return found
}

// describeConsumers gives pods as the policy knows them, in the same order.
func describeConsumers(pods []*corev1.Pod) []policy.Consumer {
	consumers := make([]policy.Consumer, len(pods))
	for i, pod := range pods {
		consumers[i] = policy.Consumer{Replaceable: metav1.GetControllerOf(pod) != nil, Mounted: podMounted(pod)}
		if deleting(pod) {
			consumers[i].Deadline = pod.DeletionTimestamp.Time
		}
	}
	return consumers
}

// strandedBy decides the fate of each consumer on the node of an engine that is lost.
func strandedBy(engine *v1alpha1.Attachment, consumers []corev1.Pod) (stranded []strandedPod) {
	pods := podsOn(engine.Node, consumers)
	for i, consumer := range describeConsumers(pods) {
		stranded = append(stranded, strandedPod{pods[i], consumer.AfterEngineLoss(engine.Ready)})
	}
	return stranded
}

// restartConsumers deletes the pods whose mount died with its engine, so that their controllers make new ones.
func restartConsumers(ctx context.Context, c *cluster, volume *v1alpha1.CodedVolume, stranded []strandedPod) error {
	for _, s := range stranded {
		switch s.fate {
		case policy.ConsumerLeft:
		case policy.ConsumerWarned:
			c.warn(s.pod, "VolumeFailed", "the engine of volume %s has ended, and this pod's mount with it: delete the pod and create it again", volume.DisplayName())
		case policy.ConsumerRestarted:
			if err := c.remove(ctx, s.pod); err != nil {
				return err
			}
			c.warn(s.pod, "VolumeFailed", "the engine of volume %s has ended, so the pod is restarted on a clean mount", volume.DisplayName())
		}
	}
	return nil
}

// failoverWork is what is done about the node that a volume is requested on. The zero value is nothing.
type failoverWork struct {
	verdict policy.FailoverVerdict
	// outage is set if nothing is done because too many nodes are out.
	outage bool
	// pods are the consumers to delete, or the one that is in the way.
	pods []*corev1.Pod
}

func decideFailover(seen *observation, health policy.Assessment, again *recheck) failoverWork {
	node := seen.volume.Status.RequestedNode
	if !seen.options.Failover || node == "" || len(seen.pvs) == 0 {
		return failoverWork{}
	}
	pods := podsOn(node, seen.consumers)
	verdict, blocker := policy.JudgeFailover(policy.FailoverCase{
		NodeUnreachable: nodeUnreachable(seen.requestedNode), Health: health, Consumers: describeConsumers(pods),
	})
	if verdict != policy.FailoverNeedless {
		again.within(failoverRecheck)
	}
	// A Node that has been deleted is not coming back, whatever ails the others.
	if hold := seen.fleet.failovers.Hold(node); verdict != policy.FailoverNeedless && seen.requestedNode != nil && hold != policy.HoldNone {
		return failoverWork{outage: hold == policy.HoldForOutage}
	}
	if verdict == policy.FailoverBlocked {
		pods = pods[blocker : blocker+1]
	}
	return failoverWork{verdict: verdict, pods: pods}
}

// uncountedLabel is how Kubernetes' node lifecycle controller is told to leave a node out of its zone's health.
const uncountedLabel = "node.kubernetes.io/exclude-disruption"

// describeMachines gives every Node as the failover gate knows it.
func (v *fleetView) describeMachines() map[string]policy.Machine {
	inUse := map[string]bool{}
	for _, volume := range v.volumes {
		inUse[volume.Status.RequestedNode] = true
	}
	machines := make(map[string]policy.Machine, len(v.machines))
	for i := range v.machines {
		node := &v.machines[i]
		_, uncounted := node.Labels[uncountedLabel]
		_, pluginAnswers := v.reports[node.Name]
		machines[node.Name] = policy.Machine{
			Zone: node.Labels[corev1.LabelTopologyRegion] + "/" + node.Labels[corev1.LabelTopologyZone],
			NotReady: slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
				return c.Type == corev1.NodeReady && c.Status != corev1.ConditionTrue
			}),
			Unreachable: nodeUnreachable(node), Uncounted: uncounted,
			OutOfService: slices.ContainsFunc(node.Spec.Taints, func(t corev1.Taint) bool { return t.Key == corev1.TaintNodeOutOfService }),
			Storage:      v.nodes[node.Name] != nil, Answers: pluginAnswers || v.anyAgentAnswers(node.Name), InUse: inUse[node.Name],
		}
	}
	return machines
}

// failOver frees a volume whose node is unreachable, so that its consumer can run elsewhere.
func failOver(ctx context.Context, c *cluster, seen *observation, work failoverWork) error {
	volume, node := seen.volume, seen.volume.Status.RequestedNode
	if work.outage {
		c.warn(volume, "FailoverHeld", "node %s is unreachable, but so many nodes are that the control plane may be at fault, so no pod is deleted: "+
			"if the node is shut down, taint it %s", node, corev1.TaintNodeOutOfService+"=nodeshutdown:NoExecute")
	}
	if work.verdict == policy.FailoverBlocked {
		c.warn(work.pods[0], "NodeUnreachable", "node %s is unreachable, and no controller would replace this pod: delete it to free volume %s", node, volume.DisplayName())
	}
	if work.verdict != policy.FailoverDue {
		return nil
	}
	for _, pod := range work.pods {
		if err := c.remove(ctx, pod, client.GracePeriodSeconds(0)); err != nil {
			return err
		}
		c.warn(volume, "FailingOver", "node %s is unreachable: deleted pod %s so that it can run elsewhere", node, pod.Name)
	}
	if err := markUnmounted(ctx, c, seen.requestedNode, volume.Status.VolumeID); err != nil {
		return err
	}
	return removeAttachment(ctx, c, node, seen.pvs)
}

// kubeletName is what a Node's status calls a volume.
func kubeletName(volumeID string) corev1.UniqueVolumeName {
	return corev1.UniqueVolumeName("kubernetes.io/csi/" + v1alpha1.DriverName + "^" + volumeID)
}

// markUnmounted says for a silent kubelet that the volume is no longer in use there. Without
// it, Kubernetes takes up to a minute to notice that the VolumeAttachment is gone.
func markUnmounted(ctx context.Context, c *cluster, node *corev1.Node, volumeID string) error {
	name := kubeletName(volumeID)
	if node == nil || !slices.Contains(node.Status.VolumesInUse, name) {
		return nil
	}
	changed := node.DeepCopy()
	changed.Status.VolumesInUse = slices.DeleteFunc(changed.Status.VolumesInUse, func(n corev1.UniqueVolumeName) bool { return n == name })
	return client.IgnoreNotFound(c.Status().Patch(ctx, changed, client.MergeFromWithOptions(node, client.MergeFromWithOptimisticLock{})))
}

// removeAttachment spares Kubernetes its six minutes' wait for the node to unmount.
func removeAttachment(ctx context.Context, c *cluster, node string, pvs []corev1.PersistentVolume) error {
	var attachments storagev1.VolumeAttachmentList
	if err := c.List(ctx, &attachments, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	for i := range attachments.Items {
		a := &attachments.Items[i]
		if pv := a.Spec.Source.PersistentVolumeName; pv != nil && pvNamed(*pv, pvs) != nil &&
			a.Spec.Attacher == v1alpha1.DriverName && a.Spec.NodeName == node && !deleting(a) {
			return c.remove(ctx, a.DeepCopy())
		}
	}
	return nil
}
