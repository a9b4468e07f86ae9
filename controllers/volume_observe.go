package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// observation is everything that the decisions about one volume go by. It is complete before the first
// is made, and deciding does not change it.
type observation struct {
	now     time.Time
	options *Options
	fleet   *fleetView
	volume  *v1alpha1.CodedVolume
	// freshID is the ID that the volume gets if it is placed now.
	freshID agent.VolumeID
	// freshLogID is the one that a further log gets.
	freshLogID string

	// pvs are all that name the volume, whoever made them.
	pvs []corev1.PersistentVolume
	// claim is the PVC of the volume's name, if there is one and it would be the manager's to make.
	claim *corev1.PersistentVolumeClaim
	// user is the PVC by which people know the volume, whoever made it, or nil.
	user *corev1.PersistentVolumeClaim
	// class is that PVC's, while the volume has yet to be placed, or nil.
	class *storagev1.StorageClass
	// consumers are the pods that use the volume and have not ended, on any node.
	consumers []corev1.Pod
	// requestedNode is nil if none is requested, or its Node is gone.
	requestedNode *corev1.Node

	// engines are all the volume's engine pods. enginePod is the one in status.attachment, or nil.
	engines   []corev1.Pod
	enginePod *corev1.Pod

	// source is the volume that this one has yet to be copied from, or nil. copies are being copied from this one.
	source *v1alpha1.CodedVolume
	copies []v1alpha1.CodedVolume

	// readers are the pods that may have orders for a log that is not in use.
	readers []corev1.Pod

	// backup is set while the volume has yet to be restored.
	backup backupSeen

	// secrets is set if the spec asks for encryption.
	secrets secretsSeen

	// rivals is set while the volume waits to adopt shards.
	rivals adoptionRivals
	// uninstalling is set if the volume is being deleted only because the operator is.
	uninstalling bool
	// withNamespace is set if it is being deleted, and its namespace is or was too.
	withNamespace bool
	// refusal is why its namespace may not have the size that it asks for, if that is more than it has.
	refusal obstacle
}

// observe reads what there is to know of a volume. It writes nothing.
func observe(ctx context.Context, c *cluster, fleet *fleetView, volume *v1alpha1.CodedVolume) (*observation, error) {
	seen := &observation{now: time.Now(), options: &c.options, fleet: fleet, volume: volume, freshID: agent.NewVolumeID()}
	if origin, err := agent.ParseVolumeID(volume.Status.VolumeID); err == nil {
		seen.freshLogID = format.NewLogID(origin).String()
	}
	for _, read := range []func(context.Context, *cluster, *observation) error{
		observeClaims, observeUser, observeClass, observeConsumers, observeEngines, observeCopies, observeAdoption, observeUninstalling, observeRetention,
		observeSecrets, observeBackup, observeReaders,
	} {
		if err := read(ctx, c, seen); err != nil {
			return nil, err
		}
	}
	return seen, nil
}

func observeClaims(ctx context.Context, c *cluster, seen *observation) (err error) {
	volume := seen.volume
	if offersClaim(volume, seen.options) {
		var reader client.Reader = c
		if deleting(volume) {
			// The PVC may be newer than the cache, and the volume must not go before it.
			reader = c.live
		}
		if seen.claim, err = find(ctx, reader, volume.Namespace, volume.Name, &corev1.PersistentVolumeClaim{}); err != nil {
			return err
		}
	}
	if volume.Status.VolumeID == "" {
		return nil
	}
	var pvs corev1.PersistentVolumeList
	err = c.List(ctx, &pvs, client.MatchingFields{pvsByHandle: volume.Status.VolumeID})
	seen.pvs = pvs.Items
	return err
}

// observeConsumers goes by the PVs that observeClaims has found.
func observeConsumers(ctx context.Context, c *cluster, seen *observation) (err error) {
	for i := range seen.pvs {
		claim, phase := seen.pvs[i].Spec.ClaimRef, seen.pvs[i].Status.Phase
		// Once a PV is released, a claim of that name is another volume's.
		if claim == nil || phase == corev1.VolumeReleased || phase == corev1.VolumeFailed {
			continue
		}
		var pods corev1.PodList
		if err := c.List(ctx, &pods, client.InNamespace(claim.Namespace), client.MatchingFields{podsByClaim: claim.Name}); err != nil {
			return err
		}
		seen.consumers = append(seen.consumers, slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool { return podEnded(&pod) })...)
	}
	if name := seen.volume.Status.RequestedNode; name != "" {
		seen.requestedNode, err = find(ctx, c, "", name, &corev1.Node{})
	}
	return err
}

func observeEngines(ctx context.Context, c *cluster, seen *observation) (err error) {
	// Shards that are about to be adopted may still have an engine from their earlier life.
	if id := cmp.Or(seen.volume.Status.VolumeID, idToAdopt(seen.volume, seen.options)); id != "" {
		seen.engines, err = c.ownPods(ctx, engineComponent, id)
	}
	engine := seen.volume.Status.Attachment
	if err != nil || engine == nil {
		return err
	}
	seen.enginePod, err = find(ctx, c, c.options.Namespace, engine.Pod, &corev1.Pod{})
	if err == nil && seen.enginePod == nil && engine.PodUID != "" {
		// Consumers are restarted when their engine has gone, so the cache's word is not enough.
		seen.enginePod, err = find(ctx, c.live, c.options.Namespace, engine.Pod, &corev1.Pod{})
	}
	return err
}

func observeCopies(ctx context.Context, c *cluster, seen *observation) (err error) {
	volume := seen.volume
	if seen.source, err = c.volumeByID(ctx, copiesFrom(volume)); err != nil || volume.Status.VolumeID == "" {
		return err
	}
	var volumes v1alpha1.CodedVolumeList
	err = c.List(ctx, &volumes, client.MatchingFields{volumesBySource: volume.Status.VolumeID}, client.UnsafeDisableDeepCopy)
	seen.copies = slices.DeleteFunc(volumes.Items, func(v v1alpha1.CodedVolume) bool { return !mayCopy(&v, volume, seen.options) })
	return err
}

func observeAdoption(ctx context.Context, c *cluster, seen *observation) (err error) {
	id := idToAdopt(seen.volume, seen.options)
	if id == "" {
		return nil
	}
	if seen.rivals.owner, err = c.volumeByID(ctx, id); err != nil {
		return err
	}
	if err := observeKeeper(ctx, c, seen, id); err != nil {
		return err
	}
	var nodes corev1.NodeList
	err = c.List(ctx, &nodes, client.UnsafeDisableDeepCopy)
	for i := range nodes.Items {
		if node := &nodes.Items[i]; !nodeUnreachable(node) &&
			slices.ContainsFunc(node.Status.VolumesAttached, func(v corev1.AttachedVolume) bool { return v.Name == kubeletName(id) }) {
			seen.rivals.node = node.Name
			break
		}
	}
	return err
}

// observeUninstalling finds out whether a deleted volume is going only because its CRD or the operator's
// namespace is, or was before this installation.
func observeUninstalling(ctx context.Context, c *cluster, seen *observation) error {
	if !deleting(seen.volume) {
		return nil
	}
	for _, holder := range []*metav1.PartialObjectMetadata{
		{
			TypeMeta:   metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinition"},
			ObjectMeta: metav1.ObjectMeta{Name: "codedvolumes." + v1alpha1.GroupVersion.Group},
		},
		{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Namespace"}, ObjectMeta: metav1.ObjectMeta{Name: c.options.Namespace}},
	} {
		if err := c.live.Get(ctx, client.ObjectKeyFromObject(holder), holder); err != nil {
			return fmt.Errorf("find out whether the operator is being removed: %w", err)
		}
		if deleting(holder) || !holder.CreationTimestamp.Before(seen.volume.DeletionTimestamp) {
			seen.uninstalling = true
			break
		}
	}
	return nil
}
