package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
)

// maxFound bounds the VolumeBackups that the manager makes for one repository. A wide grant multiplies them.
const maxFound = 10000

// foundBackup is a backup that a namespace is granted, and has no VolumeBackup for.
type foundBackup struct {
	namespace string
	backup    *repository.Backup
}

// planFound returns at most room of them: first those of the namespaces' own backups, and the newest first.
func planFound(repo *v1alpha1.BackupRepository, namespaces []corev1.Namespace, latest *listing, existing []v1alpha1.VolumeBackup, room int) (found []foundBackup, more bool) {
	shown := map[foundBackup]bool{}
	for i := range existing {
		shown[foundBackup{existing[i].Namespace, latest.backups[backupIDOf(&existing[i])]}] = true
	}
	newest := map[string][]*repository.Backup{} // by origin
	for i := range slices.Backward(latest.catalog.Backups) {
		b := &latest.catalog.Backups[i]
		newest[b.Namespace] = append(newest[b.Namespace], b)
	}
	for _, own := range []bool{true, false} {
		for i := range namespaces {
			namespace := &namespaces[i]
			if deleting(namespace) || !mayUse(repo, namespace) {
				continue
			}
			for origin, backups := range newest {
				if (origin == namespace.Name) != own || !mayRestore(repo, namespace, origin) {
					continue
				}
				for _, b := range backups {
					if f := (foundBackup{namespace.Name, b}); !shown[f] {
						if len(found) >= room {
							return found, true
						}
						found = append(found, f)
					}
				}
			}
		}
	}
	return found, false
}

// names lists what its VolumeBackup may be called, best first. Whoever made the backup chose the text.
func (f foundBackup) names() []string {
	b := f.backup
	stem := cmp.Or(b.Name, b.Volume)
	stem = strings.TrimRight(stem[:min(len(stem), 200)], ".-")
	return slices.DeleteFunc([]string{b.Name, stem + "-" + b.ID.String(), "backup-" + b.ID.String()}, func(name string) bool {
		return len(validation.IsDNS1123Subdomain(name)) > 0
	})
}

// object says Retain, since the repository does not record that someone chose to keep a backup, nor whether another
// cluster still counts on it.
func (f foundBackup) object(repo, name string) *v1alpha1.VolumeBackup {
	labels := map[string]string{v1alpha1.FoundLabel: "true"}
	if b := f.backup; b.Namespace == f.namespace && b.Schedule != "" && len(validation.IsValidLabelValue(b.Schedule)) == 0 {
		labels[v1alpha1.ScheduleLabel] = b.Schedule
	}
	return &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: f.namespace, Name: name, Labels: labels, Finalizers: []string{backupFinalizer}},
		Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: repo, BackupID: f.backup.ID.String(), ReclaimPolicy: v1alpha1.ReclaimRetain},
	}
}

// showFound makes a VolumeBackup for each backup that a namespace is granted, and takes back those whose backup
// has gone. It leaves alone any that a person made, or has set to Delete.
func (r *repositoryReconciler) showFound(ctx context.Context, repo *v1alpha1.BackupRepository, worker *repositoryWorker, latest *listing, existing []v1alpha1.VolumeBackup) (failures error) {
	room := maxFound
	for i := range existing {
		switch b := &existing[i]; {
		case b.Labels[v1alpha1.FoundLabel] != "true" || b.Spec.BackupID == "":
		case latest.has(b.Spec.BackupID):
			room--
		case retainsBackup(b) && !deleting(b):
			failures = errors.Join(failures, ignoreStale(r.Delete(ctx, b.DeepCopy(), client.Preconditions{UID: &b.UID, ResourceVersion: &b.ResourceVersion})))
		}
	}
	var namespaces corev1.NamespaceList
	if err := r.List(ctx, &namespaces, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	found, more := planFound(repo, namespaces.Items, latest, existing, room)
	if more {
		r.warn(repo, "TooManyBackups", "at most %d backups are shown as VolumeBackups: narrow the grants, or name the others by their backupID", maxFound)
	}
	refused := map[string]bool{} // by namespace
	for _, f := range found {
		if refused[f.namespace] || !worker.latest.Load().has(f.backup.ID.String()) {
			continue
		}
		if err := r.createFound(ctx, repo.Name, f); err != nil {
			refused[f.namespace], failures = true, errors.Join(failures, err)
			r.warn(repo, "CannotShowBackups", "namespace %s lacks VolumeBackups for some of its backups: %v", f.namespace, err)
		}
	}
	return failures
}

func (r *repositoryReconciler) createFound(ctx context.Context, repo string, f foundBackup) (err error) {
	for _, name := range f.names() {
		if err = r.Create(ctx, f.object(repo, name)); !apierrors.IsAlreadyExists(err) {
			return err
		}
		// The cache may have yet to show that it is this very backup's.
		other, err := find(ctx, r.live, f.namespace, name, &v1alpha1.VolumeBackup{})
		if other == nil || other.Spec.RepositoryName == repo && backupIDOf(other) == f.backup.ID.String() {
			return err
		}
	}
	return err
}
