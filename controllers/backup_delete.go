package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
)

// removal is what the fate of a deleted VolumeBackup's backup depends on.
type removal struct {
	backupCase
	// incidental is set if it goes only because its namespace, its CRD or the operator does, or did.
	incidental bool
	// namesakes are the VolumeBackups of all namespaces that name the same backup, itself included.
	namesakes []v1alpha1.VolumeBackup
}

// whyKept returns why the backup stays in the repository, or "" if it is to be deleted.
func (m *removal) whyKept() string {
	backup := m.backup
	switch refusal := m.refusal(); {
	case m.incidental:
		return "it was not deleted by name"
	case backup.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain:
		return "its reclaimPolicy is Retain"
	case refusal != obstacle{}:
		return refusal.message
	case m.repo.Spec.ReadOnly:
		return "BackupRepository " + m.repo.Name + " is read-only"
	case !m.owned():
		return "it was not made from namespace " + backup.Namespace
	}
	for i := range m.namesakes {
		if other := &m.namesakes[i]; other.Namespace == backup.Namespace && other.UID != backup.UID && !deleting(other) {
			return "VolumeBackup " + other.Name + " names it too"
		}
	}
	return ""
}

// owned goes by the manifest and, where that is unfinished or unreadable, by the status. Only the manager writes that.
func (m *removal) owned() bool {
	if m.listing != nil {
		if b := m.listing.backups[backupIDOf(m.backup)]; b != nil {
			return b.Namespace == m.backup.Namespace
		}
	}
	return m.backup.Status.Volume != nil && m.backup.Status.Volume.Namespace == m.backup.Namespace
}

// finalize lets a deleted VolumeBackup go once its pods have, and its backup too unless that is kept.
func (r *backupReconciler) finalize(ctx context.Context, backup *v1alpha1.VolumeBackup) (ctrl.Result, error) {
	again := ctrl.Result{RequeueAfter: 3 * r.options.listPatience()}
	if left, err := r.retireJobs(ctx, client.ObjectKeyFromObject(backup), nil); err != nil {
		return ctrl.Result{}, err
	} else if left {
		// An upload that went on could store the backup after its deletion.
		return again, nil
	}
	if !controllerutil.ContainsFinalizer(backup, backupFinalizer) {
		return ctrl.Result{}, nil
	}
	waiting, err := r.reclaim(ctx, backup)
	switch {
	case err != nil:
		return ctrl.Result{}, err
	case waiting == "":
		return ctrl.Result{}, r.patchFinalizer(ctx, backup, controllerutil.RemoveFinalizer)
	}
	d := &backupDecision{backup: backup.DeepCopy()}
	d.backup.Status.Progress = nil
	d.setCondition(v1alpha1.ConditionReady, metav1.ConditionFalse, obstacle{"Deleting", waiting})
	if err := ignoreStale(r.writeStatus(ctx, backup, d)); err != nil {
		return ctrl.Result{}, err
	}
	return again, nil
}

// reclaim has the backup deleted unless it is to be kept, and says what that waits for.
func (r *backupReconciler) reclaim(ctx context.Context, backup *v1alpha1.VolumeBackup) (waiting string, err error) {
	id, notBegun := repository.ParseID(backupIDOf(backup))
	if notBegun != nil {
		return "", nil //nolint:nilerr // A backup with no ID has stored nothing.
	}
	worker, latest := r.workers.of(backup.Spec.RepositoryName)
	m, err := r.observeRemoval(ctx, backup, latest)
	if err != nil {
		return "", err
	}
	if why := m.whyKept(); why != "" {
		if !m.incidental && backup.Spec.ReclaimPolicy != v1alpha1.ReclaimRetain && backup.Status.Volume != nil {
			r.note(backup, "BackupKept", "backup %s stays in the repository: %s", id, why)
		}
		return "", nil
	}
	if restoring, err := r.beingRestored(ctx, m.namesakes); err != nil || restoring {
		return "the backup is deleted once no volume is being restored from it", err
	}
	if worker == nil {
		return m.outage().message, nil
	}
	switch done, fault := worker.deleteBackup(id); {
	case done:
		return "", nil
	case fault != obstacle{}:
		return "the backup cannot be deleted yet; to leave it in the repository, set spec.reclaimPolicy to Retain: " + fault.message, nil
	default:
		return "the backup is being deleted", nil
	}
}

// observeRemoval asks the API server itself, since a deletion cannot be undone.
func (r *backupReconciler) observeRemoval(ctx context.Context, backup *v1alpha1.VolumeBackup, latest *listing) (m *removal, err error) {
	m = &removal{backupCase: backupCase{backup: backup, listing: latest}}
	if m.repo, err = find(ctx, r.live, "", backup.Spec.RepositoryName, &v1alpha1.BackupRepository{}); err != nil {
		return nil, err
	}
	if m.namespace, err = find(ctx, r.live, "", backup.Namespace, &corev1.Namespace{}); err != nil {
		return nil, err
	}
	// A namespace that was forced out leaves its objects behind, and the next one of its name shows them again.
	if m.namespace == nil || deleting(m.namespace) || backup.CreationTimestamp.Before(&m.namespace.CreationTimestamp) {
		m.namespace, m.incidental = &corev1.Namespace{}, true
		return m, nil
	}
	if m.incidental, err = r.backupGoesWithOperator(ctx, backup); err != nil {
		return nil, err
	}
	namesakes, err := r.backupsWith(ctx, backupsByID, backupIDOf(backup))
	m.namesakes = slices.DeleteFunc(namesakes, func(b v1alpha1.VolumeBackup) bool { return b.Spec.RepositoryName != backup.Spec.RepositoryName })
	return m, err
}

// backupGoesWithOperator reports whether the CRD or the operator's namespace is being deleted, or was before this installation.
func (c *cluster) backupGoesWithOperator(ctx context.Context, backup *v1alpha1.VolumeBackup) (bool, error) {
	for _, holder := range []*metav1.PartialObjectMetadata{
		{
			TypeMeta:   metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinition"},
			ObjectMeta: metav1.ObjectMeta{Name: "volumebackups." + v1alpha1.GroupVersion.Group},
		},
		{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Namespace"}, ObjectMeta: metav1.ObjectMeta{Name: c.options.Namespace}},
	} {
		if err := c.live.Get(ctx, client.ObjectKeyFromObject(holder), holder); err != nil {
			return false, fmt.Errorf("find out whether the operator is being removed: %w", err)
		}
		if deleting(holder) || !holder.CreationTimestamp.Before(backup.DeletionTimestamp) {
			return true, nil
		}
	}
	return false, nil
}

// beingRestored reports whether a volume has yet to get its contents from any of some VolumeBackups.
func (c *cluster) beingRestored(ctx context.Context, backups []v1alpha1.VolumeBackup) (bool, error) {
	var volumes v1alpha1.CodedVolumeList
	err := c.List(ctx, &volumes, client.UnsafeDisableDeepCopy)
	return slices.ContainsFunc(volumes.Items, func(v v1alpha1.CodedVolume) bool {
		return v.Spec.FromBackup != nil && v.Status.Attachment != nil && !v.Status.Initialized && !deleting(&v) &&
			slices.ContainsFunc(backups, func(b v1alpha1.VolumeBackup) bool {
				return b.Namespace == v.DisplayKey().Namespace && b.Name == v.Spec.FromBackup.Name
			})
	}), err
}
