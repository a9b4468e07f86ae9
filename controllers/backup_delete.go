package controllers

import (
	"cmp"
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

// retainsBackup reports whether a VolumeBackup's reclaimPolicy is Retain. That is the default for one that only names
// a backup, since another cluster may have made it.
func retainsBackup(b *v1alpha1.VolumeBackup) bool {
	if b.Spec.ReclaimPolicy == "" {
		return b.Spec.BackupID != ""
	}
	return b.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain
}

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
	case retainsBackup(backup):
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
	key := client.ObjectKeyFromObject(backup)
	if left, err := r.retireJobs(ctx, key, nil); err != nil {
		return ctrl.Result{}, err
	} else if left {
		// An upload that went on could store the backup after its deletion.
		return again, nil
	}
	if !controllerutil.ContainsFinalizer(backup, backupFinalizer) {
		r.workers.withdrawDeletion(key)
		return ctrl.Result{}, nil
	}
	waiting, asked, err := r.reclaim(ctx, backup)
	if !asked && r.workers.withdrawDeletion(key) {
		waiting = cmp.Or(waiting, "a deletion that had begun is being stopped")
	}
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

// reclaim has the backup deleted unless it is to be kept, and says what that waits for. Unless it has asked the
// worker, an earlier request no longer holds.
func (r *backupReconciler) reclaim(ctx context.Context, backup *v1alpha1.VolumeBackup) (waiting string, asked bool, err error) {
	id, notBegun := repository.ParseID(backupIDOf(backup))
	if notBegun != nil {
		return "", false, nil //nolint:nilerr // A backup with no ID has stored nothing.
	}
	worker, latest := r.workers.of(backup.Spec.RepositoryName)
	m, err := r.observeRemoval(ctx, backup, latest)
	if err != nil {
		return "", false, err
	}
	if why := m.whyKept(); why != "" {
		if !m.incidental && !retainsBackup(backup) && backup.Status.Volume != nil {
			r.note(backup, "BackupKept", "backup %s stays in the repository: %s", id, why)
		}
		return "", false, nil
	}
	if namespace, err := r.restoringIn(ctx, m.repo, id.String()); err != nil || namespace != "" {
		return fmt.Sprintf("the backup is deleted once no volume is being restored from it, and one in namespace %s is: wait, delete that volume "+
			"or its claim, withdraw that namespace's grant, or set spec.reclaimPolicy to Retain to leave the backup", namespace), false, err
	}
	if worker == nil {
		return m.outage().message, false, nil
	}
	switch done, fault := worker.deleteBackup(id, client.ObjectKeyFromObject(backup)); {
	case done:
		return "", true, nil
	case fault != obstacle{}:
		return "the backup cannot be deleted yet; to leave it in the repository, set spec.reclaimPolicy to Retain: " + fault.message, true, nil
	default:
		return "the backup is being deleted", true, nil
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
	if m.incidental, err = r.goesWithOperator(ctx, "volumebackups", backup); err != nil {
		return nil, err
	}
	namesakes, err := r.backupsWith(ctx, backupsByID, backupIDOf(backup))
	m.namesakes = slices.DeleteFunc(namesakes, func(b v1alpha1.VolumeBackup) bool { return b.Spec.RepositoryName != backup.Spec.RepositoryName })
	return m, err
}

// restoringIn returns the first namespace in which a volume has yet to get its contents from a backup, or "". A restore
// counts between its attempts too, but not once it has lost its grant.
func (c *cluster) restoringIn(ctx context.Context, repo *v1alpha1.BackupRepository, id string) (first string, _ error) {
	var volumes v1alpha1.CodedVolumeList
	if err := c.List(ctx, &volumes, client.UnsafeDisableDeepCopy); err != nil {
		return "", err
	}
	for i := range volumes.Items {
		v := &volumes.Items[i]
		restore := v.Status.Restore
		if !awaitsRestore(v) || givenUp(v) || restore == nil || restore.RepositoryName != repo.Name || restore.BackupID != id {
			continue
		}
		namespace, err := find(ctx, c, "", v.DisplayKey().Namespace, &corev1.Namespace{})
		if err != nil {
			return "", err
		}
		if namespace != nil && mayRestore(repo, namespace, restore.Namespace) && (first == "" || namespace.Name < first) {
			first = namespace.Name
		}
	}
	return first, nil
}

// deletionsOf returns the VolumeBackups that name a backup, and are being deleted.
func (c *cluster) deletionsOf(ctx context.Context, id string) []ctrl.Request {
	if id == "" {
		return nil
	}
	return c.backupRequests(ctx, backupsByID, id, func(b *v1alpha1.VolumeBackup) bool { return deleting(b) })
}
