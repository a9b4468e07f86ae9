package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/workqueue"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/predicate"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const backupFinalizer = "codedvolume.io/backup"

// The cache's indexes of VolumeBackups. Other controllers have their own, so the names say whose these are.
const (
	backupsByRepository = "backup/repository"
	backupsByID         = "backup/id"
	// backupsAtWork has, under atWork, those that are unfinished or are to be verified.
	backupsAtWork = "backup/atWork"
	atWork        = "true"
)

func registerBackups(ctx context.Context, mgr ctrl.Manager, c *cluster, f *fleet) error {
	workers, forBackups, forBases := new(repositoryWorkers), make(listedEvents), make(listedEvents)
	progress := newProgressPoller(c)
	indexBy := func(name string, key func(*v1alpha1.VolumeBackup) string) error {
		return index(ctx, mgr.GetFieldIndexer(), &v1alpha1.VolumeBackup{}, name, func(b *v1alpha1.VolumeBackup) []string { return []string{key(b)} })
	}
	return errors.Join(
		indexBy(backupsByRepository, func(b *v1alpha1.VolumeBackup) string { return b.Spec.RepositoryName }),
		indexBy(backupsByID, backupIDOf),
		indexBy(backupsAtWork, func(b *v1alpha1.VolumeBackup) string {
			if unfinished(b) || verificationAsked(b) {
				return atWork
			}
			return ""
		}),
		mgr.Add(workers),
		mgr.Add(progress),
		(&repositoryReconciler{cluster: c, workers: workers, listeners: []listedEvents{forBackups, forBases}}).register(mgr),
		(&backupReconciler{cluster: c, fleet: f, workers: workers, progress: progress}).register(mgr, forBackups),
		(&baseReconciler{cluster: c, workers: workers}).register(mgr, forBases),
	)
}

// backupReconciler makes, verifies and deletes backups. It handles one VolumeBackup at a time, so that no two take
// the same turn. That is enough, since it waits for nothing but the API server.
type backupReconciler struct {
	*cluster
	fleet    *fleet
	workers  *repositoryWorkers
	progress *progressPoller
}

// Reconcile implements reconcile.Reconciler. A status names a snapshot and a backup before either is made, so the
// manager may die at any point.
func (r *backupReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	backup, err := find(ctx, r, request.Namespace, request.Name, &v1alpha1.VolumeBackup{})
	switch {
	case err != nil:
		return ctrl.Result{}, err
	case backup == nil:
		r.workers.withdrawDeletion(request.NamespacedName)
		if left, err := r.retireJobs(ctx, request.NamespacedName, nil); err != nil || !left {
			return ctrl.Result{}, err
		}
		return ctrl.Result{RequeueAfter: stopRecheck}, nil
	case deleting(backup):
		return r.finalize(ctx, backup)
	case !controllerutil.ContainsFinalizer(backup, backupFinalizer):
		return ctrl.Result{}, r.patchFinalizer(ctx, backup, controllerutil.AddFinalizer)
	}
	seen, err := r.observe(ctx, backup)
	if err != nil {
		return ctrl.Result{}, err
	}
	d := decideBackup(seen)
	if err := r.writeStatus(ctx, backup, d); err != nil {
		return ctrl.Result{}, ignoreStale(err)
	}
	if err := r.act(ctx, seen, d); err != nil {
		return ctrl.Result{}, err
	}
	return ctrl.Result{RequeueAfter: time.Duration(d.recheck)}, nil
}

func (r *backupReconciler) act(ctx context.Context, seen *backupCase, d *backupDecision) error {
	left, err := r.retireJobs(ctx, client.ObjectKeyFromObject(d.backup), d.keep)
	if left {
		d.recheck.within(stopRecheck)
	}
	switch {
	case err != nil:
		return err
	case d.takeSnapshot:
		return r.askForSnapshot(ctx, d.backup, seen.volume)
	case d.job != nil:
		return r.runJob(ctx, seen, d)
	default:
		return nil
	}
}

// writeStatus is the only place where a VolumeBackup's status is written.
func (r *backupReconciler) writeStatus(ctx context.Context, before *v1alpha1.VolumeBackup, d *backupDecision) error {
	if equality.Semantic.DeepEqual(&before.Status, &d.backup.Status) {
		return nil
	}
	if err := r.Status().Update(ctx, d.backup); err != nil {
		return err
	}
	for _, event := range d.events {
		emit := r.note
		if event.Warning {
			emit = r.warn
		}
		emit(d.backup, string(event.Reason), "%s", event.Message)
	}
	if before.Status.SnapshotID == d.backup.Status.SnapshotID || !unfinished(d.backup) {
		return nil
	}
	// The backup has begun. Whatever goes by the cache must know that before its snapshot is asked for.
	return wait.PollUntilContextTimeout(ctx, 5*time.Millisecond, callTimeout, true, func(ctx context.Context) (bool, error) {
		cached, err := find(ctx, r, before.Namespace, before.Name, &v1alpha1.VolumeBackup{})
		if cached == nil {
			return true, err
		}
		age, err := resourceversion.CompareResourceVersion(cached.ResourceVersion, d.backup.ResourceVersion)
		return age >= 0, err
	})
}

func (r *backupReconciler) patchFinalizer(ctx context.Context, backup *v1alpha1.VolumeBackup, change func(client.Object, string) bool) error {
	changed := backup.DeepCopy()
	if !change(changed, backupFinalizer) {
		return nil
	}
	return ignoreStale(r.Patch(ctx, changed, client.MergeFromWithOptions(backup, client.MergeFromWithOptimisticLock{})))
}

func backupRateLimiter() workqueue.TypedRateLimiter[ctrl.Request] {
	return workqueue.NewTypedItemExponentialFailureRateLimiter[ctrl.Request](50*time.Millisecond, time.Minute)
}

func (r *backupReconciler) register(mgr ctrl.Manager, listings listedEvents) error {
	ofClaim := func(ctx context.Context, namespace, claim string) []ctrl.Request {
		return r.backupRequests(ctx, backupsAtWork, atWork, func(b *v1alpha1.VolumeBackup) bool {
			return b.Namespace == namespace && b.Spec.ClaimName == claim
		})
	}
	ofJob := handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
		key, isJob := r.backupOfJob(o)
		if !isJob {
			return nil
		}
		requests := []ctrl.Request{{NamespacedName: key}}
		if pod, isPod := o.(*corev1.Pod); isPod && (engineExited(pod) || deleting(pod)) {
			// It makes room for another.
			requests = append(requests, r.backupRequests(ctx, backupsAtWork, atWork, everyBackup)...)
		}
		return requests
	})
	return ctrl.NewControllerManagedBy(mgr).
		For(&v1alpha1.VolumeBackup{}).
		Watches(&v1alpha1.VolumeBackup{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			b := o.(*v1alpha1.VolumeBackup)
			return append(ofClaim(ctx, b.Namespace, b.Spec.ClaimName), r.deletionsOf(ctx, backupIDOf(b))...)
		})).
		Watches(&corev1.PersistentVolumeClaim{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return ofClaim(ctx, o.GetNamespace(), o.GetName())
		})).
		Watches(&v1alpha1.CodedVolume{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			status := &o.(*v1alpha1.CodedVolume).Status
			requests := r.backupRequests(ctx, backupsAtWork, atWork, func(b *v1alpha1.VolumeBackup) bool { return volumeIDOf(b) == status.VolumeID })
			if status.Restore != nil {
				requests = append(requests, r.deletionsOf(ctx, status.Restore.BackupID)...)
			}
			return requests
		})).
		Watches(&v1alpha1.BackupRepository{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return r.backupRequests(ctx, backupsByRepository, o.GetName(), everyBackup)
		}), builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Watches(&corev1.Namespace{}, handler.EnqueueRequestsFromMapFunc(r.backupsOfNamespace)).
		Watches(&corev1.Pod{}, ofJob).
		Watches(&corev1.Secret{}, ofJob).
		WatchesRawSource(listings.source(func(ctx context.Context, l listed) []ctrl.Request {
			return r.backupRequests(ctx, backupsByRepository, l.name, l.concerns)
		})).
		WithOptions(controller.Options{RateLimiter: backupRateLimiter()}).
		Complete(r)
}

// concerns reports whether a listing may have news for a backup.
func (l listed) concerns(b *v1alpha1.VolumeBackup) bool {
	id := backupIDOf(b)
	return l.before == nil || l.before.fault.reason != l.after.fault.reason || unfinished(b) || deleting(b) ||
		l.before.has(id) != l.after.has(id) || (l.before.backups[id] == nil) != (l.after.backups[id] == nil)
}

func everyBackup(*v1alpha1.VolumeBackup) bool { return true }

// backupsWith returns those that have a key in an index. They must not be modified.
func (c *cluster) backupsWith(ctx context.Context, index, key string) ([]v1alpha1.VolumeBackup, error) {
	var backups v1alpha1.VolumeBackupList
	err := c.List(ctx, &backups, client.MatchingFields{index: key}, client.UnsafeDisableDeepCopy)
	return backups.Items, err
}

// backupRequests puts the oldest first, which is then the first to try for a turn.
func (c *cluster) backupRequests(ctx context.Context, index, key string, match func(*v1alpha1.VolumeBackup) bool) (requests []ctrl.Request) {
	backups, err := c.backupsWith(ctx, index, key)
	if err != nil {
		log.FromContext(ctx).Error(err, "listing backups", index, key)
	}
	var matched []*v1alpha1.VolumeBackup
	for i := range backups {
		if match(&backups[i]) {
			matched = append(matched, &backups[i])
		}
	}
	slices.SortFunc(matched, oldestBackupFirst)
	for _, b := range matched {
		requests = append(requests, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(b)})
	}
	return requests
}

func (r *backupReconciler) backupsOfNamespace(ctx context.Context, namespace client.Object) (requests []ctrl.Request) {
	var backups v1alpha1.VolumeBackupList
	if err := r.List(ctx, &backups, client.InNamespace(namespace.GetName()), client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "listing backups", "namespace", namespace.GetName())
	}
	for i := range backups.Items {
		requests = append(requests, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(&backups.Items[i])})
	}
	return requests
}

func oldestBackupFirst(a, b *v1alpha1.VolumeBackup) int {
	return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(a.Name, b.Name))
}

// backupIDOf returns "" for a backup that has not begun.
func backupIDOf(b *v1alpha1.VolumeBackup) string { return cmp.Or(b.Spec.BackupID, b.Status.BackupID) }

// volumeIDOf returns "" while a backup's volume is not known.
func volumeIDOf(b *v1alpha1.VolumeBackup) string {
	if b.Status.Volume == nil {
		return ""
	}
	return b.Status.Volume.VolumeID
}

func unfinished(b *v1alpha1.VolumeBackup) bool {
	return b.Status.Phase != v1alpha1.BackupCompleted && b.Status.Phase != v1alpha1.BackupFailed
}
