package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// deletionObstacle says what a deleted volume waits for, if anything. Until its consumer and its snapshots
// have gone, it is served and repaired as ever. No node is waited for.
func deletionObstacle(seen *observation) obstacle {
	if !deleting(seen.volume) || seen.volume.Status.VolumeID == "" || seen.uninstalling {
		return obstacle{}
	}
	user := lastUser(seen)
	if !needsKeeper(seen) || len(seen.copies) > 0 {
		// Otherwise its snapshots pass to the keeper.
		user = cmp.Or(user, snapshotUsers(seen.volume, seen.copies, seen.options))
	}
	if user == "" {
		return obstacle{}
	}
	return obstacle{"Deleting", "the volume is deleted once nothing uses it: it waits for " + user}
}

// lastUser names a claim, a node or an engine that still uses the volume, or returns "".
func lastUser(seen *observation) string {
	volume := seen.volume
	if ownsClaim(volume, seen.claim) {
		return "the pods that use PersistentVolumeClaim " + seen.claim.Name
	}
	for i := range seen.pvs {
		if pv := &seen.pvs[i]; pv.Status.Phase == corev1.VolumeBound && pv.Spec.ClaimRef != nil && !leavesOrphans(volume, seen.options) {
			return fmt.Sprintf("PersistentVolumeClaim %s/%s", pv.Spec.ClaimRef.Namespace, pv.Spec.ClaimRef.Name)
		}
	}
	switch {
	case volume.Status.RequestedNode != "":
		return "node " + volume.Status.RequestedNode + " to let it go"
	case len(seen.engines) > 0 || volume.Status.Attachment != nil:
		return "its engine to stop"
	}
	return ""
}

// leavesOrphans reports whether deleting the volume keeps its shards. An adoption with the wrong spec
// can be undone in no other way, and a volume that another installation made goes with that one's namespace.
func leavesOrphans(volume *v1alpha1.CodedVolume, options *Options) bool {
	return volume.Annotations[v1alpha1.AdoptAnnotation] != "" ||
		volume.Labels[v1alpha1.DynamicLabel] == "true" && volume.Namespace != options.Namespace
}

// shardsToFree lists the shards of a deleted volume that are to go, of all its logs. If keep is set, some are left out.
func shardsToFree(seen *observation) (free policy.Tombstones, keep bool) {
	volume, survey, logs := seen.volume, seen.fleet.Survey, logsOf(seen.volume)
	switch {
	case leavesOrphans(volume, seen.options):
		return nil, true
	case !retained(seen) && !mistakenForUnused(volume, survey, seen.options):
		return seen.fleet.AllCopies(logs), false
	case logs.Current.Revision > 0:
		return nil, true
	}
	return policy.Tombstones{logs.Current.ID: policy.UnusedCopies(logs.Current, survey)}, true
}

// freeVolume removes what a deleted volume that nothing uses leaves behind. One that goes only because the
// operator does keeps everything, so that its shards can be adopted.
func freeVolume(ctx context.Context, c *cluster, tombstones *tombstoneWriter, seen *observation) error {
	volume, id := seen.volume, seen.volume.Status.VolumeID
	switch {
	case id == "":
		return releaseClaim(ctx, c, volume, seen.claim)
	case seen.uninstalling:
		return nil
	}
	free, keep := shardsToFree(seen)
	if err := errors.Join(
		c.removeSecret(ctx, engineSecret(id)), c.removeSecret(ctx, sourceSecret(id)), c.removeSecret(ctx, restoreSecret(id)), endLastLoan(ctx, c, seen, keep),
	); err != nil {
		return err
	}
	if needsKeeper(seen) {
		return handOver(ctx, c, seen)
	}
	// A keeper that has been relieved leaves its PV, with the shards, to the volume that adopts them.
	isKeeper := keptID(volume, seen.options) != ""
	if keep && !isKeeper {
		c.warn(volume, "ShardsKept", "the shards of %s are kept as orphans: adopt them again, or discard them", id)
	}
	if err := tombstones.leaveAll(ctx, free); err != nil {
		return err
	}
	if offersClaim(volume, seen.options) || isKeeper && !keep {
		return client.IgnoreNotFound(c.Delete(ctx, &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: pvName(volume)}}))
	}
	return nil
}

// goesWithOperator reports whether a deleted object is going only because its CRD or the operator's namespace is, or
// was before this installation. It takes the plural that names the CRD.
func (c *cluster) goesWithOperator(ctx context.Context, plural string, deleted client.Object) (bool, error) {
	for _, holder := range []*metav1.PartialObjectMetadata{
		{
			TypeMeta:   metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinition"},
			ObjectMeta: metav1.ObjectMeta{Name: plural + "." + v1alpha1.GroupVersion.Group},
		},
		{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Namespace"}, ObjectMeta: metav1.ObjectMeta{Name: c.options.Namespace}},
	} {
		if err := c.live.Get(ctx, client.ObjectKeyFromObject(holder), holder); err != nil {
			return false, fmt.Errorf("find out whether the operator is being removed: %w", err)
		}
		if deleting(holder) || !holder.CreationTimestamp.Before(deleted.GetDeletionTimestamp()) {
			return true, nil
		}
	}
	return false, nil
}
