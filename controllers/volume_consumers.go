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
)

// failoverRecheck is how often a failover that cannot finish is tried again.
const failoverRecheck = 5 * time.Second

// consumers returns the pods on a node that use the volume and have not ended.
func (p *pass) consumers(ctx context.Context, node string) ([]corev1.Pod, error) {
	var found []corev1.Pod
	for i := range p.pvs {
		// Once a PV is released, a claim of that name is another volume's.
		if claim, phase := p.pvs[i].Spec.ClaimRef, p.pvs[i].Status.Phase; claim != nil && phase != corev1.VolumeReleased && phase != corev1.VolumeFailed {
			var pods corev1.PodList
			if err := p.List(ctx, &pods, client.InNamespace(claim.Namespace), client.MatchingFields{podsByClaim: claim.Name}); err != nil {
				return nil, err
			}
			found = append(found, pods.Items...)
		}
	}
	return slices.DeleteFunc(found, func(pod corev1.Pod) bool { return pod.Spec.NodeName != node || podEnded(&pod) }), nil
}

// abandoned reports whether every consumer is gone, or past its grace period.
func (p *pass) abandoned(ctx context.Context) (bool, error) {
	pods, err := p.consumers(ctx, p.status.Attachment.Node)
	for i := range pods {
		if !deleting(&pods[i]) {
			return false, nil
		}
		if left := time.Until(pods[i].DeletionTimestamp.Time); left > 0 {
			p.requeueWithin(left)
			return false, nil
		}
	}
	return true, err
}

// restartConsumers deletes the pods whose mount died with its engine, so that their
// controllers make new ones. A pod with no controller would be lost, so it is only told.
func (p *pass) restartConsumers(ctx context.Context, engine *v1alpha1.Attachment) error {
	pods, err := p.consumers(ctx, engine.Node)
	for i := range pods {
		switch pod := &pods[i]; {
		case deleting(pod):
		case !engine.Ready && !podMounted(pod):
			// It still waits for an engine. One that has mounted did so while the manager was not looking.
		case metav1.GetControllerOf(pod) == nil:
			p.warn(pod, "VolumeFailed", "the engine of volume %s has ended, and this pod's mount with it: delete the pod and create it again", p.volume.Name)
		default:
			if err := p.remove(ctx, pod); err != nil {
				return err
			}
			p.warn(pod, "VolumeFailed", "the engine of volume %s has ended, so the pod is restarted on a clean mount", p.volume.Name)
		}
	}
	return err
}

// failOver frees a volume whose node is unreachable, so that its consumer can run elsewhere.
// The node may in fact be alive: the next engine fences its engine.
func (p *pass) failOver(ctx context.Context) error {
	name := p.status.RequestedNode
	if !p.options.Failover || name == "" || len(p.pvs) == 0 {
		return nil
	}
	node, err := find(ctx, p, "", name, &corev1.Node{})
	if err != nil || !nodeUnreachable(node) {
		return err
	}
	p.requeueWithin(failoverRecheck)
	if p.health.present < int(p.volume.Spec.K) {
		// No other engine could start, and the fault may well be the control plane's own.
		return nil
	}

	pods, err := p.consumers(ctx, name)
	if err != nil {
		return err
	}
	for i := range pods {
		if pod := &pods[i]; metav1.GetControllerOf(pod) == nil && !deleting(pod) {
			p.warn(pod, "NodeUnreachable", "node %s is unreachable, and no controller would replace this pod: delete it to free volume %s", name, p.volume.Name)
			return nil
		}
	}
	for i := range pods {
		if err := p.remove(ctx, &pods[i], client.GracePeriodSeconds(0)); err != nil {
			return err
		}
		p.warn(p.volume, "FailingOver", "node %s is unreachable: deleted pod %s so that it can run elsewhere", name, pods[i].Name)
	}
	if err := p.markUnmounted(ctx, node); err != nil {
		return err
	}
	return p.removeAttachment(ctx, name)
}

// kubeletName is what a Node's status calls a volume.
func kubeletName(volumeID string) corev1.UniqueVolumeName {
	return corev1.UniqueVolumeName("kubernetes.io/csi/" + v1alpha1.DriverName + "^" + volumeID)
}

// markUnmounted says for a silent kubelet that the volume is no longer in use there. Without
// it, Kubernetes takes up to a minute to notice that the VolumeAttachment is gone.
func (p *pass) markUnmounted(ctx context.Context, node *corev1.Node) error {
	name := kubeletName(p.status.VolumeID)
	if node == nil || !slices.Contains(node.Status.VolumesInUse, name) {
		return nil
	}
	before := client.MergeFromWithOptions(node.DeepCopy(), client.MergeFromWithOptimisticLock{})
	node.Status.VolumesInUse = slices.DeleteFunc(node.Status.VolumesInUse, func(n corev1.UniqueVolumeName) bool { return n == name })
	return client.IgnoreNotFound(p.Status().Patch(ctx, node, before))
}

// removeAttachment spares Kubernetes its six minutes' wait for the node to unmount.
func (p *pass) removeAttachment(ctx context.Context, node string) error {
	var attachments storagev1.VolumeAttachmentList
	if err := p.List(ctx, &attachments, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	for i := range attachments.Items {
		a := &attachments.Items[i]
		if pv := a.Spec.Source.PersistentVolumeName; pv != nil && p.pvNamed(*pv) != nil &&
			a.Spec.Attacher == v1alpha1.DriverName && a.Spec.NodeName == node && !deleting(a) {
			return p.remove(ctx, a.DeepCopy())
		}
	}
	return nil
}
