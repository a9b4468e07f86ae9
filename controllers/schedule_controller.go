package controllers

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/util/workqueue"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/predicate"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

// scheduleReconciler makes and deletes the backups and snapshots of BackupSchedules. It owns
// none of them, so that they outlive their schedule.
type scheduleReconciler struct {
	*cluster
	now func() time.Time

	mu sync.Mutex
	// verdicts has the last of each schedule, for the metrics.
	verdicts map[client.ObjectKey]scheduleVerdict
}

func newScheduleReconciler(c *cluster, now func() time.Time) *scheduleReconciler {
	return &scheduleReconciler{cluster: c, now: now, verdicts: map[client.ObjectKey]scheduleVerdict{}}
}

func registerSchedules(_ context.Context, mgr ctrl.Manager, c *cluster, _ *fleet) error {
	r := newScheduleReconciler(c, time.Now)
	return errors.Join(r.register(mgr), mgr.Add(&backupExporter{reader: c, schedules: r}))
}

// Reconcile implements reconcile.Reconciler. A run is recorded only once all of it is made. Until
// then it is repeated, which its names make harmless.
func (r *scheduleReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	s, err := find(ctx, r, request.Namespace, request.Name, &v1alpha1.BackupSchedule{})
	if err != nil {
		return ctrl.Result{}, err
	}
	if s == nil || deleting(s) {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.verdicts, request.NamespacedName)
		return ctrl.Result{}, nil
	}
	seen, err := observeSchedule(ctx, r.cluster, s, r.now())
	if err != nil {
		return ctrl.Result{}, err
	}
	run := r.run(ctx, seen)
	run.failure = errors.Join(run.failure, r.prune(ctx, seen))
	verdict := judgeSchedule(seen, run)
	r.mu.Lock()
	r.verdicts[request.NamespacedName] = verdict
	r.mu.Unlock()
	if err := r.writeStatus(ctx, s, verdict); err != nil {
		return ctrl.Result{}, ignoreStale(err)
	}
	return ctrl.Result{RequeueAfter: max(verdict.recheck.Sub(r.now()), time.Millisecond)}, nil
}

// scheduleRun is what one reconcile has done.
type scheduleRun struct {
	// done is the time of the schedule that has been dealt with, or zero.
	done time.Time
	// skipped names the unfinished backups and snapshots whose claims got no new one.
	skipped []string
	// failure is the first refusal of the API server.
	failure error
}

// run makes what is due. One claim's failure does not stop the others.
func (r *scheduleReconciler) run(ctx context.Context, seen *scheduleObservation) (run scheduleRun) {
	due := seen.due()
	if due.IsZero() {
		return run
	}
	for _, series := range seen.series {
		if run.failure == nil {
			run.failure = series.unread
		}
		if !series.usable() {
			continue
		}
		var made []string
		for _, claim := range seen.claims {
			name := schedule.Name(seen.Name, claim.name, due)
			if _, exists := series.objects[name]; exists {
				continue
			}
			if busy := series.history(claim).Unfinished(); busy != "" {
				run.skipped = append(run.skipped, series.kind+" "+busy)
			} else if err := r.Create(ctx, series.newObject(name, claim)); err == nil {
				made = append(made, name)
			} else if !apierrors.IsAlreadyExists(err) && run.failure == nil {
				run.failure = fmt.Errorf("make %s %s: %w", series.kind, name, err)
			}
		}
		if len(made) > 0 {
			r.tell(seen.BackupSchedule, corev1.EventTypeNormal, "Started", "made "+series.kind+" "+firstFew(made))
		}
	}
	if run.failure == nil {
		run.done = due
	}
	return run
}

// prune deletes what is surplus, and returns the first failure.
func (r *scheduleReconciler) prune(ctx context.Context, seen *scheduleObservation) (failure error) {
	for _, series := range seen.series {
		if seen.halted() || !series.usable() || series.trouble != (obstacle{}) {
			continue
		}
		var deleted []string
		for _, claim := range seen.claims {
			for _, name := range series.history(claim).Surplus(series.keep) {
				// One that has just lost its label, to be kept, has another version.
				obj := series.objects[name].DeepCopyObject().(client.Object)
				if err := r.Delete(ctx, obj, client.Preconditions{UID: new(obj.GetUID()), ResourceVersion: new(obj.GetResourceVersion())}); err == nil {
					deleted = append(deleted, name)
				} else if ignoreStale(err) != nil && failure == nil {
					failure = fmt.Errorf("delete %s %s: %w", series.kind, name, err)
				}
			}
		}
		if len(deleted) > 0 {
			r.tell(seen.BackupSchedule, corev1.EventTypeNormal, "Pruned", "deleted "+series.kind+" "+firstFew(deleted))
		}
	}
	return failure
}

// writeStatus announces the verdict's warnings only once it is stored, so that each is given once.
func (r *scheduleReconciler) writeStatus(ctx context.Context, s *v1alpha1.BackupSchedule, verdict scheduleVerdict) error {
	if equality.Semantic.DeepEqual(s.Status, verdict.status) {
		return nil
	}
	s.Status = verdict.status
	if err := r.Status().Update(ctx, s); err != nil {
		return err
	}
	for _, warning := range verdict.warnings {
		r.tell(s, corev1.EventTypeWarning, string(warning.reason), warning.message)
	}
	return nil
}

func (r *scheduleReconciler) register(mgr ctrl.Manager) error {
	// That of an object with no namespace is every schedule.
	inItsNamespace := handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
		return r.schedulesIn(ctx, o.GetNamespace())
	})
	beyondProgress := predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
		before, after := e.ObjectOld.(*v1alpha1.VolumeBackup), e.ObjectNew.(*v1alpha1.VolumeBackup)
		return after.Status.Progress == nil || before.Status.Phase != after.Status.Phase
	}}
	return ctrl.NewControllerManagedBy(mgr).
		For(&v1alpha1.BackupSchedule{}).
		Watches(&v1alpha1.VolumeBackup{}, inItsNamespace, builder.WithPredicates(beyondProgress)).
		Watches(&v1alpha1.BackupRepository{}, inItsNamespace).
		Watches(&corev1.PersistentVolumeClaim{}, inItsNamespace).
		Watches(&corev1.Namespace{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return r.schedulesIn(ctx, o.GetName())
		})).
		WithOptions(controller.Options{
			MaxConcurrentReconciles: 4,
			RateLimiter:             workqueue.NewTypedItemExponentialFailureRateLimiter[ctrl.Request](50*time.Millisecond, scheduleRetry),
		}).
		Complete(r)
}

func (r *scheduleReconciler) schedulesIn(ctx context.Context, namespace string) []ctrl.Request {
	var schedules v1alpha1.BackupScheduleList
	if err := r.List(ctx, &schedules, client.InNamespace(namespace), client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "listing schedules", "namespace", namespace)
	}
	requests := make([]ctrl.Request, len(schedules.Items))
	for i := range schedules.Items {
		requests[i].NamespacedName = client.ObjectKeyFromObject(&schedules.Items[i])
	}
	return requests
}
