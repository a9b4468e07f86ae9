package controllers

import (
	"context"
	"slices"

	"k8s.io/apimachinery/pkg/api/equality"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/predicate"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
)

// askForSnapshot enters a backup's snapshot in its volume's status, as the CSI driver does for a VolumeSnapshot.
func (r *backupReconciler) askForSnapshot(ctx context.Context, backup *v1alpha1.VolumeBackup, volume *v1alpha1.CodedVolume) error {
	addSnapshot(&volume.Status, v1alpha1.Snapshot{ID: backup.Status.SnapshotID, Repository: backup.Spec.RepositoryName})
	return ignoreStale(r.Status().Update(ctx, volume))
}

// baseReconciler drops the snapshots of backups, but for the base: that of a volume's latest backup in each repository,
// against which the next finds what has changed.
type baseReconciler struct {
	*cluster
	workers *repositoryWorkers
}

// Reconcile implements reconcile.Reconciler. It reads the volume, the backups and the listings in that order. A backup
// names its snapshot before the volume has it, and is in a listing before it is Completed. So a snapshot that is needed
// shows in one or the other.
func (r *baseReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	volume, err := find(ctx, r, request.Namespace, request.Name, &v1alpha1.CodedVolume{})
	if volume == nil || !mayHaveBases(volume) {
		return ctrl.Result{}, err
	}
	backups, err := r.backupsWith(ctx, backupsAtWork, atWork)
	if err != nil {
		return ctrl.Result{}, err
	}
	var repos v1alpha1.BackupRepositoryList
	if err := r.List(ctx, &repos, client.UnsafeDisableDeepCopy); err != nil {
		return ctrl.Result{}, err
	}
	listings := map[string]*listing{}
	for i := range repos.Items {
		_, listings[repos.Items[i].Name] = r.workers.of(repos.Items[i].Name)
	}
	entries := reviewBases(&volume.Status, backups, listings)
	if equality.Semantic.DeepEqual(entries, volume.Status.Snapshots) {
		return ctrl.Result{}, nil
	}
	volume.Status.Snapshots = entries
	return ctrl.Result{}, ignoreStale(r.Status().Update(ctx, volume))
}

// mayHaveBases reports whether a volume has a snapshot that is, or may turn out to be, a backup's.
func mayHaveBases(volume *v1alpha1.CodedVolume) bool {
	return slices.ContainsFunc(volume.Status.Snapshots, func(entry v1alpha1.Snapshot) bool { return entry.Name == "" && !entry.Deleted })
}

// reviewBases returns the volume's snapshots, with those deleted that no backup needs. Listings has an entry for
// every repository that exists, which is nil while that has not been tried.
func reviewBases(status *v1alpha1.CodedVolumeStatus, backups []v1alpha1.VolumeBackup, listings map[string]*listing) []v1alpha1.Snapshot {
	entries := slices.Clone(status.Snapshots)
	for i := range entries {
		entry := &entries[i]
		if entry.Name == "" && entry.Repository == "" {
			entry.Repository = markingRepository(entry.ID, listings)
		}
		if entry.Repository == "" || slices.ContainsFunc(backups, func(b v1alpha1.VolumeBackup) bool { return b.Status.SnapshotID == entry.ID && unfinished(&b) }) {
			continue
		}
		if l, exists := listings[entry.Repository]; !exists || l != nil && l.opened != nil && l.bases[status.VolumeID] != entry.ID {
			entry.Deleted = true
		}
	}
	return entries
}

// markingRepository knows a backup's snapshot by its ID, since adoption finds nothing else. It returns "" for any other.
func markingRepository(snapshot string, listings map[string]*listing) string {
	id, err := format.ParseSnapshotID(snapshot)
	for name, l := range listings {
		if err == nil && l != nil && l.opened != nil && l.opened.Marks(id) {
			return name
		}
	}
	return ""
}

func (r *baseReconciler) register(mgr ctrl.Manager, listings listedEvents) error {
	withBases := func(ctx context.Context, match func(*v1alpha1.CodedVolume) bool) (requests []ctrl.Request) {
		var volumes v1alpha1.CodedVolumeList
		if err := r.List(ctx, &volumes, client.UnsafeDisableDeepCopy); err != nil {
			log.FromContext(ctx).Error(err, "listing volumes")
		}
		for i := range volumes.Items {
			if volume := &volumes.Items[i]; mayHaveBases(volume) && match(volume) {
				requests = append(requests, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(volume)})
			}
		}
		return requests
	}
	every := func(*v1alpha1.CodedVolume) bool { return true }
	return ctrl.NewControllerManagedBy(mgr).
		Named("backupbase").
		For(&v1alpha1.CodedVolume{}).
		Watches(&v1alpha1.VolumeBackup{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			id := volumeIDOf(o.(*v1alpha1.VolumeBackup))
			return withBases(ctx, func(volume *v1alpha1.CodedVolume) bool { return volume.Status.VolumeID == id })
		})).
		Watches(&v1alpha1.BackupRepository{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, _ client.Object) []ctrl.Request {
			return withBases(ctx, every)
		}), builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		WatchesRawSource(listings.source(func(ctx context.Context, _ listed) []ctrl.Request { return withBases(ctx, every) })).
		WithOptions(controller.Options{RateLimiter: backupRateLimiter()}).
		Complete(r)
}
