package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// finalize frees a deleted volume, and reports whether it is done with it. A volume that is
// in use is served and repaired as ever until its consumer and its snapshots have gone.
// No node is waited for.
func (p *pass) finalize(ctx context.Context) (done bool, err error) {
	if !controllerutil.ContainsFinalizer(p.volume, finalizer) {
		return true, nil
	}
	uninstalling, err := p.uninstalling(ctx)
	if err != nil {
		return false, err
	}
	if p.status.VolumeID != "" && !uninstalling {
		user, err := p.releaseClaim(ctx)
		if user = cmp.Or(user, p.snapshotUsers()); err != nil || user != "" {
			p.obstacle = obstacle{"Deleting", "the volume is deleted once nothing uses it: it waits for " + user}
			return false, err
		}
		if err := p.free(ctx); err != nil {
			return false, err
		}
	}
	return true, p.setFinalizer(ctx, controllerutil.RemoveFinalizer)
}

// uninstalling reports whether the volume is going only because its CRD or the operator's
// namespace is, or was before this installation. Its shards are then kept, for adoption.
func (p *pass) uninstalling(ctx context.Context) (bool, error) {
	for _, holder := range []*metav1.PartialObjectMetadata{
		{
			TypeMeta:   metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinition"},
			ObjectMeta: metav1.ObjectMeta{Name: "codedvolumes." + v1alpha1.GroupVersion.Group},
		},
		{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Namespace"}, ObjectMeta: metav1.ObjectMeta{Name: p.options.Namespace}},
	} {
		if err := p.live.Get(ctx, client.ObjectKeyFromObject(holder), holder); err != nil {
			return false, fmt.Errorf("find out whether the operator is being removed: %w", err)
		}
		if deleting(holder) || !holder.CreationTimestamp.Before(p.volume.DeletionTimestamp) {
			return true, nil
		}
	}
	return false, nil
}

// keepsShards reports whether deleting the volume makes orphans of its shards. An adoption with the wrong
// spec can be undone in no other way, and a volume that another installation made goes with that one's namespace.
func (p *pass) keepsShards() bool {
	return p.volume.Annotations[v1alpha1.AdoptAnnotation] != "" ||
		p.volume.Labels[v1alpha1.DynamicLabel] == "true" && p.volume.Namespace != p.options.Namespace
}

// releaseClaim deletes the volume's own PVC, and names what still uses the volume, if anything.
func (p *pass) releaseClaim(ctx context.Context) (user string, err error) {
	if p.offersClaim() {
		// The PVC may be newer than the cache.
		claim, err := find(ctx, p.live, p.volume.Namespace, p.volume.Name, &corev1.PersistentVolumeClaim{})
		if err != nil {
			return "", err
		}
		if claim != nil && claim.Spec.VolumeName == p.pvName() {
			if !deleting(claim) {
				err = p.remove(ctx, claim)
			}
			return "the pods that use PersistentVolumeClaim " + claim.Name, err
		}
	}
	for i := range p.pvs {
		if pv := &p.pvs[i]; pv.Status.Phase == corev1.VolumeBound && pv.Spec.ClaimRef != nil && !p.keepsShards() {
			return fmt.Sprintf("PersistentVolumeClaim %s/%s", pv.Spec.ClaimRef.Namespace, pv.Spec.ClaimRef.Name), nil
		}
	}
	if p.status.RequestedNode != "" {
		return "node " + p.status.RequestedNode + " to let it go", nil
	}
	engines, err := p.ownPods(ctx, engineComponent, p.status.VolumeID)
	if len(engines) > 0 || p.status.Attachment != nil {
		user = "its engine to stop"
	}
	return user, err
}

func (p *pass) free(ctx context.Context) error {
	nodes := nodesOf(p.volume)
	for node := range p.round.survey {
		if p.round.survey.shard(node, p.status.VolumeID) != nil && !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	if p.keepsShards() {
		p.warn(p.volume, "ShardsKept", "the shards of %s are kept as orphans: adopt them again, or discard them", p.status.VolumeID)
	} else if err := p.leaveTombstones(ctx, nodes); err != nil {
		return err
	}
	if p.offersClaim() {
		if err := p.Delete(ctx, &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: p.pvName()}}); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	return errors.Join(p.removeSecret(ctx, engineSecret(p.status.VolumeID)), p.removeSecret(ctx, sourceSecret(p.status.VolumeID)))
}

// leaveTombstones has each node free its shard of the volume, once the volume no longer lists
// it. A node with no StorageNode gets none: should it return, its shard is an orphan.
func (p *pass) leaveTombstones(ctx context.Context, nodes []string) error {
	p.burying.Lock()
	defer p.burying.Unlock()
	for _, name := range nodes {
		err := retry.RetryOnConflict(retry.DefaultBackoff, func() error {
			node, err := find(ctx, p.live, "", name, &v1alpha1.StorageNode{})
			if node == nil || slices.Contains(node.Status.Tombstones, p.status.VolumeID) {
				return err
			}
			node.Status.Tombstones = append(node.Status.Tombstones, p.status.VolumeID)
			return p.Status().Update(ctx, node)
		})
		if err != nil {
			return fmt.Errorf("leave a tombstone on node %s: %w", name, err)
		}
	}
	return nil
}
