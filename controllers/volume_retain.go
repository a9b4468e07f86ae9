package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// A deleted CodedVolume cannot stay for its data, since it would hold up its namespace for ever. So a retained
// volume passes to a keeper: a CodedVolume in the operator's namespace that adopts the shards, and is
// from then on like one that was made for a PVC. The keeper is made before the old record goes, and
// adopts only after that. So at any crash one of the two exists, and never do both manage the shards.

// followsSpecAnnotation is on a PV that says Retain only because its CodedVolume does.
const followsSpecAnnotation = "codedvolume.io/retained-by-spec"

// shardName is the name under which a volume's shards are made, and can be adopted. A keeper's keep the one
// that they had. No other volume's name has its own ID in it, since that is drawn later.
func shardName(volume *v1alpha1.CodedVolume) string {
	if from := volume.Annotations[v1alpha1.RetainedFromAnnotation]; from != "" && volume.Name == pvName(volume) {
		return from
	}
	return fullName(volume)
}

// keptID returns the ID of the shards that a volume is the keeper of, or "".
func keptID(volume *v1alpha1.CodedVolume, options *Options) string {
	id, named := strings.CutPrefix(volume.Name, v1alpha1.PVNamePrefix)
	if !named || !volume.IsDynamic(options.Namespace) || volume.Annotations[v1alpha1.RetainedFromAnnotation] == "" {
		return ""
	}
	return id
}

func pvRetains(pv corev1.PersistentVolume) bool {
	return pv.Spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimRetain
}

// pvPolicy is what the volume's PVs say, or last said.
func pvPolicy(seen *observation) v1alpha1.ReclaimPolicy {
	switch {
	case !offersClaim(seen.volume, seen.options):
		return ""
	case slices.ContainsFunc(seen.pvs, pvRetains):
		return v1alpha1.ReclaimRetain
	case len(seen.pvs) > 0:
		return v1alpha1.ReclaimDelete
	}
	return seen.volume.Status.PVReclaimPolicy
}

// retained reports whether a deleted volume's data is to stay.
func retained(seen *observation) bool {
	return policy.Reclaim{
		SpecRetains: seen.volume.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain, PVRetains: pvPolicy(seen) == v1alpha1.ReclaimRetain,
	}.Keeps(seen.withNamespace)
}

// needsKeeper is false for a retained volume that adoption would refuse, since it has no contents yet.
// One that was made for a PVC is in the operator's namespace already, and its shards become orphans.
func needsKeeper(seen *observation) bool {
	volume := seen.volume
	return retained(seen) && volume.Labels[v1alpha1.DynamicLabel] != "true" && volume.Status.Provisioned && !awaitsContents(volume)
}

// observeRetention reads from the API server itself what a deleted volume's fate depends on.
func observeRetention(ctx context.Context, c *cluster, seen *observation) error {
	volume := seen.volume
	if !deleting(volume) || volume.Status.VolumeID == "" || !offersClaim(volume, seen.options) {
		return nil
	}
	pv, err := find(ctx, c.live, "", pvName(volume), &corev1.PersistentVolume{})
	if err != nil {
		return err
	}
	if pv != nil {
		seen.pvs = append(slices.DeleteFunc(seen.pvs, func(cached corev1.PersistentVolume) bool { return cached.Name == pv.Name }), *pv)
	}
	namespace, err := find(ctx, c.live, "", volume.Namespace, &corev1.Namespace{})
	if err != nil {
		return fmt.Errorf("find out whether namespace %s is being deleted: %w", volume.Namespace, err)
	}
	// A namespace that was forced out leaves its objects behind, and the next one of its name shows them again.
	seen.withNamespace = namespace == nil || deleting(namespace) || volume.CreationTimestamp.Before(&namespace.CreationTimestamp)
	return nil
}

// tellPVs keeps the reclaim policy of a volume's PVs true to its spec.
func tellPVs(ctx context.Context, c *cluster, volume *v1alpha1.CodedVolume, pvs []corev1.PersistentVolume) (failures error) {
	for i := range pvs {
		pv := &pvs[i]
		retain := policy.Reclaim{
			SpecRetains: volume.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain, PVRetains: pvRetains(*pv),
			// The provisioner frees a volume that was made for a PVC as soon as its released PV says Delete.
			PVFollowsSpec: offersClaim(volume, &c.options) && volume.Status.SpecRetained && metav1.HasAnnotation(pv.ObjectMeta, followsSpecAnnotation),
		}.PVMustRetain()
		if retain != pvRetains(*pv) {
			told := pv.DeepCopy()
			setPVPolicy(told, retain)
			failures = errors.Join(failures, ignoreStale(c.Patch(ctx, told, client.MergeFromWithOptions(pv, client.MergeFromWithOptimisticLock{}))))
		}
	}
	return failures
}

func setPVPolicy(pv *corev1.PersistentVolume, retain bool) {
	pv.Spec.PersistentVolumeReclaimPolicy = corev1.PersistentVolumeReclaimDelete
	delete(pv.Annotations, followsSpecAnnotation)
	if retain {
		pv.Spec.PersistentVolumeReclaimPolicy = corev1.PersistentVolumeReclaimRetain
		metav1.SetMetaDataAnnotation(&pv.ObjectMeta, followsSpecAnnotation, "true")
	}
}

// handOver leaves a deleted volume's PV and shards to a keeper. It may be repeated.
func handOver(ctx context.Context, c *cluster, seen *observation) error {
	volume := seen.volume
	// The cache may still show a volume that has been handed over, and whose keeper has moved on.
	if fresh, err := find(ctx, c.live, volume.Namespace, volume.Name, &v1alpha1.CodedVolume{}); fresh == nil || fresh.ResourceVersion != volume.ResourceVersion {
		return cmp.Or(err, error(apierrors.NewConflict(v1alpha1.GroupVersion.WithResource("codedvolumes").GroupResource(), volume.Name, errors.New("it has changed"))))
	}
	if pv := pvNamed(pvName(volume), seen.pvs); pv != nil {
		// From here on the PV is the provisioner's, which frees the volume if the policy is changed to Delete.
		kept := pv.DeepCopy()
		kept.Spec.PersistentVolumeReclaimPolicy = corev1.PersistentVolumeReclaimRetain
		delete(kept.Annotations, followsSpecAnnotation)
		delete(kept.Annotations, provisionedByAnnotation)
		if err := c.Patch(ctx, kept, client.MergeFromWithOptions(pv, client.MergeFromWithOptimisticLock{})); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	keeper := newKeeper(volume, &c.options)
	err := c.Create(ctx, keeper)
	if apierrors.IsAlreadyExists(err) {
		err = c.live.Get(ctx, client.ObjectKeyFromObject(keeper), keeper)
	}
	if err != nil {
		c.warn(volume, "RetainFailed", "the volume stays until CodedVolume %s can be made for its data: %v", fullName(keeper), err)
		return err
	}
	// The shards know neither a snapshot's name nor that it has been deleted, and may not show the first writes.
	if status := &keeper.Status; status.Initialized != volume.Status.Initialized || !equality.Semantic.DeepEqual(status.Snapshots, volume.Status.Snapshots) {
		status.Snapshots, status.Initialized = volume.Status.Snapshots, volume.Status.Initialized
		if err := c.Status().Update(ctx, keeper); err != nil {
			return err
		}
	}
	if !seen.withNamespace {
		// A namespace that is being deleted takes no events.
		c.note(volume, "Retained", "the data is kept as CodedVolume %s: delete that to free it", fullName(keeper))
	}
	return nil
}

func newKeeper(volume *v1alpha1.CodedVolume, options *Options) *v1alpha1.CodedVolume {
	keeper := &v1alpha1.CodedVolume{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: options.Namespace, Name: pvName(volume), Finalizers: []string{finalizer},
			Labels:      map[string]string{v1alpha1.DynamicLabel: "true"},
			Annotations: map[string]string{v1alpha1.RetainedFromAnnotation: fullName(volume)},
		},
		Spec: *volume.Spec.DeepCopy(),
	}
	keeper.Spec.Size, keeper.Spec.Source, keeper.Spec.ReclaimPolicy = *volume.Status.Size, nil, v1alpha1.ReclaimDelete
	keeper.Spec.SectorSize, keeper.Spec.FromBackup = cmp.Or(volume.Status.SectorSize, volume.Spec.SectorSize), nil
	// It must agree with the shards to adopt them, even if the volume does not.
	keeper.Spec.Encryption = nil
	if encrypted(volume) {
		keeper.Spec.Encryption = cmp.Or(volume.Spec.Encryption.DeepCopy(), &v1alpha1.Encryption{SecretName: volume.Name})
	}
	return keeper
}

// observeKeeper finds the keeper of the shards that a volume is to adopt. It asks the API server itself,
// since a keeper that has yet to adopt them must not do so at the same time.
func observeKeeper(ctx context.Context, c *cluster, seen *observation, id string) error {
	if _, invalid := agent.ParseVolumeID(id); invalid != nil || keptID(seen.volume, seen.options) != "" {
		return nil //nolint:nilerr // Adoption reports that no shard has such an ID.
	}
	keeper, err := find(ctx, c.live, c.options.Namespace, v1alpha1.PVNamePrefix+id, &v1alpha1.CodedVolume{})
	if keeper == nil || keptID(keeper, seen.options) != id {
		return err
	}
	user, err := findUser(ctx, c, keeper)
	seen.rivals.keeper = keeper
	seen.rivals.keeperIdle = user == nil && keeper.Status.RequestedNode == "" &&
		!slices.ContainsFunc(keeper.Status.Snapshots, func(entry v1alpha1.Snapshot) bool { return entry.Deleted })
	return err
}

// relieveKeeper deletes a keeper, which may be nil, and leaves its shards to the volume that is to adopt them.
func relieveKeeper(ctx context.Context, c *cluster, keeper *v1alpha1.CodedVolume) error {
	if keeper == nil {
		return nil
	}
	marked := keeper.DeepCopy()
	metav1.SetMetaDataAnnotation(&marked.ObjectMeta, v1alpha1.AdoptAnnotation, keptID(keeper, &c.options))
	if err := c.Patch(ctx, marked, client.MergeFromWithOptions(keeper, client.MergeFromWithOptimisticLock{})); err != nil {
		return ignoreStale(err)
	}
	return ignoreStale(c.Delete(ctx, marked, client.Preconditions{UID: &marked.UID, ResourceVersion: &marked.ResourceVersion}))
}
