package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// renewalInterval is how often an engine's certificate is looked at.
	renewalInterval = 24 * time.Hour
	// stopRecheck is how often the node of an engine that is stopping is looked at.
	stopRecheck = 5 * time.Second
	// stopPatience is how long an engine that has been ordered to stop has before its pod is deleted.
	stopPatience = 15 * time.Second
	// stopAnnotation says when that order was given.
	stopAnnotation = "codedvolume.io/stop-ordered"
)

// runEngine makes the engine pods, and what they need, match status.attachment.
func runEngine(ctx context.Context, c *cluster, volume *v1alpha1.CodedVolume, work engineWork, again *recheck) error {
	status := &volume.Status
	pods, err := c.ownPods(ctx, engineComponent, status.VolumeID)
	if err != nil {
		return err
	}
	var current *corev1.Pod
	for i := range pods {
		if pod := pods[i].DeepCopy(); status.Attachment != nil && pod.Name == status.Attachment.Pod {
			current = pod
		} else if pod.UID == work.witness && engineExited(pod) && pod.Annotations[stopAnnotation] == "" {
			again.within(c.options.PollInterval)
		} else if err := stopEnginePod(ctx, c, pod, again); err != nil {
			return err
		}
	}
	if err := errors.Join(lendSource(ctx, c, status.VolumeID, work.original), lendBackup(ctx, c, status.VolumeID, work.loan)); err != nil {
		return err
	}
	if status.Attachment != nil {
		again.within(renewalInterval)
		return superviseEnginePod(ctx, c, volume, current, work, again)
	}
	if len(pods) > 0 || status.RequestedNode != "" {
		return nil
	}
	return c.removeSecret(ctx, engineSecret(status.VolumeID))
}

// stopEnginePod does not wait for a node that cannot confirm, since the next engine fences this one. Nor does it
// wait for a sidecar.
func stopEnginePod(ctx context.Context, c *cluster, pod *corev1.Pod, again *recheck) error {
	node, err := find(ctx, c, "", pod.Spec.NodeName, &corev1.Node{})
	switch {
	case err != nil:
		return err
	case nodeUnreachable(node), hasSidecar(pod) && engineExited(pod) && !engineRuns(pod):
		return c.remove(ctx, pod, client.GracePeriodSeconds(0))
	}
	// Nothing else tells of the node's death, now that the volume is not requested there.
	again.within(stopRecheck)
	if deleting(pod) {
		return nil
	}
	if hasSidecar(pod) && (engineRuns(pod) || engineRestarting(pod)) {
		// The kubelet says nothing of a deleted pod's containers until the last has stopped.
		ordered, err := time.Parse(time.RFC3339, pod.Annotations[stopAnnotation])
		if err != nil {
			return orderStop(ctx, c, pod)
		}
		if time.Since(ordered).Abs() < stopPatience {
			return nil
		}
	}
	return c.remove(ctx, pod)
}

func orderStop(ctx context.Context, c *cluster, pod *corev1.Pod) error {
	var orders handoff.Orders
	if json.Unmarshal([]byte(pod.Annotations[ordersAnnotation]), &orders) != nil {
		return c.remove(ctx, pod)
	}
	orders.Stop = true
	encoded, err := json.Marshal(orders)
	if err != nil {
		return err
	}
	before := client.MergeFrom(pod.DeepCopy())
	pod.Annotations[ordersAnnotation], pod.Annotations[stopAnnotation] = string(encoded), time.Now().Format(time.RFC3339)
	return client.IgnoreNotFound(c.Patch(ctx, pod, before))
}

func sourceSecret(volumeID string) string { return "source-" + volumeID }

// lendSource gives a volume's engine a certificate that reads the original, for as long as that is not nil.
func lendSource(ctx context.Context, c *cluster, volumeID string, original *v1alpha1.CodedVolume) error {
	name := sourceSecret(volumeID)
	if original == nil {
		return c.removeSecret(ctx, name)
	}
	id, err := agent.ParseVolumeID(original.Status.VolumeID)
	if err != nil {
		return err
	}
	return c.ensureCertificate(ctx, &corev1.Secret{ObjectMeta: c.ownMeta(name, engineComponent)}, pki.Identity{Role: pki.RoleReader, Volume: id})
}

// superviseEnginePod starts the engine if pod is nil, and otherwise keeps its orders current.
func superviseEnginePod(ctx context.Context, c *cluster, volume *v1alpha1.CodedVolume, pod *corev1.Pod, work engineWork, again *recheck) error {
	id, err := agent.ParseVolumeID(volume.Status.VolumeID)
	if err != nil {
		return err
	}
	secret := &corev1.Secret{ObjectMeta: c.ownMeta(engineSecret(volume.Status.VolumeID), engineComponent)}
	if err := c.ensureCertificate(ctx, secret, pki.Identity{Role: pki.RoleEngine, Volume: id}); err != nil {
		return err
	}
	work.orders.MapCacheBytes = c.options.EngineMapCache.Value()
	encoded, err := json.Marshal(work.orders)
	if err != nil {
		return err
	}
	if pod == nil {
		return startEnginePod(ctx, c, volume, string(encoded), work.consumers, again)
	}
	if pod.Annotations[ordersAnnotation] != string(encoded) {
		before := client.MergeFrom(pod.DeepCopy())
		metav1.SetMetaDataAnnotation(&pod.ObjectMeta, ordersAnnotation, string(encoded))
		err = client.IgnoreNotFound(c.Patch(ctx, pod, before))
	}
	return errors.Join(err, protectEnginePod(ctx, c, &volume.Status, pod))
}

func startEnginePod(ctx context.Context, c *cluster, volume *v1alpha1.CodedVolume, orders string, consumers []*corev1.Pod, again *recheck) error {
	node, err := find(ctx, c, "", volume.Status.Attachment.Node, &corev1.Node{})
	if node == nil || volume.Status.Attachment.PodUID != "" {
		return err
	}
	if err := c.startPod(ctx, c.enginePod(volume, node, orders)); err != nil {
		again.within(c.options.startGap())
		c.warn(volume, "EngineRefused", "cannot create the engine's pod: %v", err)
		for _, pod := range consumers {
			c.warn(pod, "EngineRefused", "the pod waits for the engine of volume %s, which needs a pod of its own: %v", volume.DisplayName(), err)
		}
	}
	return nil
}

// protectEnginePod keeps a drain from evicting the engine. It goes when its consumer has gone.
func protectEnginePod(ctx context.Context, c *cluster, status *v1alpha1.CodedVolumeStatus, pod *corev1.Pod) error {
	name := engineSecret(status.VolumeID)
	budget, err := find(ctx, c, pod.Namespace, name, &policyv1.PodDisruptionBudget{})
	switch {
	case err != nil || deleting(pod) || status.Attachment.Background:
		return err
	case budget != nil && metav1.IsControlledBy(budget, pod):
		return nil
	case budget != nil:
		// It is the last engine's, which the garbage collector has yet to take.
		if err := c.remove(ctx, budget); err != nil {
			return err
		}
	}
	budget = &policyv1.PodDisruptionBudget{
		ObjectMeta: c.ownMeta(name, engineComponent),
		Spec: policyv1.PodDisruptionBudgetSpec{
			Selector:     &metav1.LabelSelector{MatchLabels: map[string]string{v1alpha1.VolumeIDLabel: status.VolumeID}},
			MinAvailable: new(intstr.FromInt32(1)),
		},
	}
	budget.OwnerReferences = controlledBy("v1", "Pod", pod)
	return client.IgnoreAlreadyExists(c.Create(ctx, budget))
}
