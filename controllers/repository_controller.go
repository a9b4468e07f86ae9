package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
)

// maxUnreadable is the most IDs that status.unreadable takes.
const maxUnreadable = 32

// listed tells a reconciler of a repository's new listing. Before is nil for a worker's first.
type listed struct {
	name          string
	before, after *listing
}

type listedEvents chan event.TypedGenericEvent[listed]

func (events listedEvents) source(concerned func(context.Context, listed) []ctrl.Request) source.Source {
	return source.Channel(events, handler.TypedEnqueueRequestsFromMapFunc(concerned))
}

// repositoryReconciler gives each BackupRepository a worker, reports what that finds, and shows it to the namespaces.
type repositoryReconciler struct {
	*cluster
	workers *repositoryWorkers
	// listeners are told of every listing.
	listeners []listedEvents
}

// Reconcile implements reconcile.Reconciler.
func (r *repositoryReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	repo, err := find(ctx, r, "", request.Name, &v1alpha1.BackupRepository{})
	if err != nil {
		return ctrl.Result{}, err
	}
	if repo == nil || deleting(repo) {
		return ctrl.Result{}, r.workers.replace(ctx, request.Name, nil)
	}
	if err := r.ensureWorker(ctx, repo); err != nil {
		return ctrl.Result{}, err
	}
	// The VolumeBackups are read first. A later listing has all that any of them has been seen to have.
	backups, err := r.backupsWith(ctx, backupsByRepository, repo.Name)
	if err != nil {
		return ctrl.Result{}, err
	}
	worker, latest := r.workers.of(repo.Name)
	if !worker.listedAfter(latest, fmt.Sprint(repo.Generation, repo.Annotations)) {
		// The listing starts another reconcile.
		return ctrl.Result{}, nil
	}
	if latest.good() {
		err = r.showFound(ctx, repo, worker, latest, backups)
		if cleanUpDue(repo, time.Now()) {
			worker.askCleanUp(abandonedIDs(backups, latest))
		}
	}
	return ctrl.Result{}, errors.Join(err, r.writeStatus(ctx, repo, latest, worker.lastCleanUp()))
}

// ensureWorker replaces a worker whose settings are out of date. One with a bad Secret only reports that.
func (r *repositoryReconciler) ensureWorker(ctx context.Context, repo *v1alpha1.BackupRepository) error {
	var way access.Access
	settings := fmt.Sprint(repo.UID, repo.Spec.S3, repo.Spec.ReadOnly, repo.Spec.SecretName)
	secret, refusal := r.repositorySecret(ctx, repo)
	if refusal == nil {
		settings += fmt.Sprint(access.Fingerprint(secret.Data))
		way, refusal = access.New(placeOf(repo), secret.Data)
	} else if !errors.Is(refusal, access.ErrBadSecret) {
		return refusal
	}
	settings += fmt.Sprint(refusal)
	way.Patience, way.ReadOnly = r.options.listPatience(), repo.Spec.ReadOnly
	name := repo.Name
	if worker, _ := r.workers.of(name); worker != nil && worker.settings == settings {
		worker.renew(&way)
		return nil
	}
	worker := &repositoryWorker{
		settings: settings, refusal: refusal, options: &r.options,
		announce: func(ctx context.Context, before, after *listing) {
			for _, listener := range r.listeners {
				select {
				case listener <- event.TypedGenericEvent[listed]{Object: listed{name, before, after}}:
				case <-ctx.Done():
				}
			}
		},
	}
	worker.way.Store(&way)
	return r.workers.replace(ctx, name, worker)
}

func cleanUpDue(repo *v1alpha1.BackupRepository, now time.Time) bool {
	last := repo.Status.LastCleanUpTime
	return !repo.Spec.ReadOnly && (last == nil || now.Sub(last.Time) >= cleanUpInterval)
}

// abandonedIDs returns those of the backups that this cluster began and gave up.
func abandonedIDs(backups []v1alpha1.VolumeBackup, latest *listing) map[string]bool {
	ids := map[string]bool{}
	for i := range backups {
		if b := &backups[i]; b.Spec.ClaimName != "" && b.Status.Phase == v1alpha1.BackupFailed && !latest.has(b.Status.BackupID) {
			ids[b.Status.BackupID] = true
		}
	}
	return ids
}

// repositoryStatus does no I/O, and reads no clock.
func repositoryStatus(repo *v1alpha1.BackupRepository, latest *listing, cleaned cleanUp) *v1alpha1.BackupRepositoryStatus {
	status, why := repo.Status.DeepCopy(), latest.fault
	if latest.good() {
		why = obstacle{"Listed", "the repository answers, and its passphrase opens it"}
		status.Backups, status.LastListTime = int32(len(latest.backups)), stamp(latest.ended)
		status.Unreadable = slices.Sorted(maps.Keys(latest.unreadable))[:min(len(latest.unreadable), maxUnreadable)]
	}
	if !cleaned.ended.IsZero() && cleaned.fault == (obstacle{}) {
		status.LastCleanUpTime = stamp(cleaned.ended)
	}
	meta.SetStatusCondition(&status.Conditions, conditionOf(repo, v1alpha1.ConditionReady, truth(latest.good()), why))
	return status
}

func (r *repositoryReconciler) writeStatus(ctx context.Context, repo *v1alpha1.BackupRepository, latest *listing, cleaned cleanUp) error {
	before, after := repo.Status, repositoryStatus(repo, latest, cleaned)
	if equality.Semantic.DeepEqual(&before, after) {
		return nil
	}
	repo.Status = *after
	if err := r.Status().Update(ctx, repo); err != nil {
		return ignoreStale(err)
	}
	if ready := meta.FindStatusCondition(after.Conditions, v1alpha1.ConditionReady); ready.Reason != reasonOf(before.Conditions, v1alpha1.ConditionReady) {
		emit := r.warn
		if latest.good() {
			emit = r.note
		}
		emit(repo, ready.Reason, "%s", ready.Message)
	}
	if len(after.Unreadable) > 0 && !slices.Equal(before.Unreadable, after.Unreadable) {
		id := after.Unreadable[0]
		r.warn(repo, "Unreadable", "%d backups cannot be read, and the first is %s: %v", len(latest.unreadable), id, latest.unreadable[id])
	}
	switch {
	case cleaned.fault != obstacle{}:
		r.warn(repo, "CleanUpFailed", "%s", cleaned.fault.message)
	case cleaned.freed.Objects > 0 && !before.LastCleanUpTime.Equal(after.LastCleanUpTime):
		r.note(repo, "CleanedUp", "freed %d bytes in %d objects that no backup needs", cleaned.freed.Bytes, cleaned.freed.Objects)
	}
	return nil
}

func (r *repositoryReconciler) register(mgr ctrl.Manager) error {
	events := make(listedEvents)
	r.listeners = append(r.listeners, events)
	return ctrl.NewControllerManagedBy(mgr).
		For(&v1alpha1.BackupRepository{}).
		Watches(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return r.repositoriesWhere(ctx, func(repo *v1alpha1.BackupRepository) bool { return repo.Spec.SecretName == o.GetName() })
		})).
		Watches(&corev1.Namespace{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return r.repositoriesWhere(ctx, func(repo *v1alpha1.BackupRepository) bool { return mayUse(repo, o.(*corev1.Namespace)) })
		}), builder.WithPredicates(predicate.LabelChangedPredicate{})).
		WatchesRawSource(events.source(func(_ context.Context, l listed) []ctrl.Request {
			return []ctrl.Request{{NamespacedName: client.ObjectKey{Name: l.name}}}
		})).
		WithOptions(controller.Options{MaxConcurrentReconciles: 4, RateLimiter: backupRateLimiter()}).
		Complete(r)
}

func (c *cluster) repositoriesWhere(ctx context.Context, match func(*v1alpha1.BackupRepository) bool) (requests []ctrl.Request) {
	var repos v1alpha1.BackupRepositoryList
	if err := c.List(ctx, &repos, client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "listing repositories")
	}
	for i := range repos.Items {
		if repo := &repos.Items[i]; match(repo) {
			requests = append(requests, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(repo)})
		}
	}
	return requests
}

// stamp rounds as the API server does, so that a status which has not changed compares equal.
func stamp(t time.Time) *metav1.Time { return &metav1.Time{Time: t.Truncate(time.Second)} }

func truth(holds bool) metav1.ConditionStatus {
	if holds {
		return metav1.ConditionTrue
	}
	return metav1.ConditionFalse
}

func conditionOf(obj client.Object, conditionType string, status metav1.ConditionStatus, why obstacle) metav1.Condition {
	return metav1.Condition{
		Type: conditionType, Status: status, Reason: string(why.reason), Message: clipEvent(why.message), ObservedGeneration: obj.GetGeneration(),
	}
}

// reasonOf returns "" if there is no such condition.
func reasonOf(conditions []metav1.Condition, conditionType string) string {
	if c := meta.FindStatusCondition(conditions, conditionType); c != nil {
		return c.Reason
	}
	return ""
}
