package controllers

import (
	"context"
	"errors"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"k8s.io/client-go/util/workqueue"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const finalizer = "codedvolume.io/shards"

// volumeReconciler brings each CodedVolume and its shards, engine and claim into line.
type volumeReconciler struct {
	*cluster
	fleet      *fleet
	tombstones *tombstoneWriter

	mu       sync.Mutex
	memories map[client.ObjectKey]*volumeMemory
}

func newVolumeReconciler(c *cluster, f *fleet) *volumeReconciler {
	return &volumeReconciler{cluster: c, fleet: f, tombstones: &tombstoneWriter{cluster: c}, memories: map[client.ObjectKey]*volumeMemory{}}
}

// volumeMemory is what passes from one reconcile of a volume to the next. It may be forgotten at a restart.
type volumeMemory struct {
	// written is the resourceVersion of the last write.
	written  string
	ordered  ordersGiven
	service  serviceMemory
	cleaning policy.Cleaning
	trials   trialMemory
	change   changeMemory
	// formatRefused is set if an agent would not make a shard, for its format version.
	formatRefused bool

	quota        quotaMemory
	provisioning provisioningMemory
}

// ordersGiven has what each shard's agent was last told to do.
type ordersGiven struct {
	// log is the ID of the one that the shards are of.
	log     string
	repairs policy.RepairOrders
	move    policy.TransferOrder
	scrubs  scrubOrders
}

// Reconcile implements reconcile.Reconciler. The status is the manager's only durable state, so the order
// of the steps is what lets it die at any point. Whatever the new status forgets is dealt with before the
// write, and whatever it newly names is made after.
func (r *volumeReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	volume, memory, err := r.load(ctx, request.NamespacedName)
	view := r.fleet.latest.Load()
	if volume == nil || view == nil {
		// The first poll, or the event of the last write, starts another reconcile.
		return ctrl.Result{}, err
	}
	if !controllerutil.ContainsFinalizer(volume, finalizer) {
		return ctrl.Result{}, ignoreStale(r.addFinalizer(ctx, volume))
	}
	seen, err := observe(ctx, r.cluster, view, volume)
	if err != nil {
		return ctrl.Result{}, err
	}
	if deleting(volume) && deletionObstacle(seen) == (obstacle{}) {
		return ctrl.Result{}, ignoreStale(r.finalize(ctx, seen))
	}

	memory.quota.consult(ctx, r.cluster, seen)
	d := decide(seen, r.starts.ofEngine(seen), memory)
	if !memory.quota.charge(ctx, r.cluster, seen, d.volume) {
		return ctrl.Result{RequeueAfter: chargeRetry}, nil
	}
	if d.newScrub {
		// A write that reports an error may still have been applied. The new scrub must not then be judged by the last one's orders.
		memory.ordered.scrubs = nil
	}
	if err := r.settleForgotten(ctx, d); err != nil {
		return ctrl.Result{}, err
	}
	if err := r.writeStatus(ctx, seen, d, memory); err != nil {
		return ctrl.Result{}, ignoreStale(err)
	}
	if err := errors.Join(r.act(ctx, seen, d, memory), memory.provisioning.settle(ctx, r.cluster, seen, d)); err != nil {
		return ctrl.Result{}, err
	}
	return ctrl.Result{RequeueAfter: time.Duration(d.recheck)}, nil
}

// load returns no volume if it is gone, or if the cache has yet to show the last write to it.
func (r *volumeReconciler) load(ctx context.Context, key client.ObjectKey) (*v1alpha1.CodedVolume, *volumeMemory, error) {
	volume, err := find(ctx, r, key.Namespace, key.Name, &v1alpha1.CodedVolume{})
	r.mu.Lock()
	defer r.mu.Unlock()
	if volume == nil {
		delete(r.memories, key)
		return nil, nil, err
	}
	if r.memories[key] == nil {
		r.memories[key] = &volumeMemory{}
	}
	memory := r.memories[key]
	if age, err := resourceversion.CompareResourceVersion(volume.ResourceVersion, memory.written); err == nil && age < 0 {
		return nil, nil, nil
	}
	return volume, memory, nil
}

// settleForgotten does the work that nothing would recall once the new status is written: it leaves
// tombstones for former copies and logs, and restarts the consumers of a lost engine. Both may be repeated, and
// both do no harm if the write then fails.
func (r *volumeReconciler) settleForgotten(ctx context.Context, d *decision) error {
	return errors.Join(r.tombstones.leaveAll(ctx, d.free...), restartConsumers(ctx, r.cluster, d.volume, d.stranded))
}

// writeStatus is the only place where the manager writes a volume's status. It fails if the volume has
// changed since it was observed.
func (r *volumeReconciler) writeStatus(ctx context.Context, seen *observation, d *decision, memory *volumeMemory) error {
	if equality.Semantic.DeepEqual(&seen.volume.Status, &d.volume.Status) {
		return nil
	}
	if err := r.Status().Update(ctx, d.volume); err != nil {
		return err
	}
	memory.written = d.volume.ResourceVersion
	r.emit(d.volume, d.events)
	return nil
}

// act carries out a decision whose status has been written. It runs every step, since one that fails must
// not hold up another.
func (r *volumeReconciler) act(ctx context.Context, seen *observation, d *decision, memory *volumeMemory) error {
	if !d.volume.Status.Provisioned {
		return errors.Join(
			createShards(ctx, r.fleet, seen.fleet, d.volume, &memory.formatRefused),
			releaseClaim(ctx, r.cluster, d.volume, seen.claim),
			dropStaleClaim(ctx, r.cluster, seen),
			relieveKeeper(ctx, r.cluster, d.relieved),
		)
	}
	ordered := &memory.ordered
	ordered.repairs, ordered.move = d.repairs.ordered, d.move.order
	if ordered.scrubs == nil {
		ordered.scrubs = scrubOrders{}
	}
	tellLockedOut(r.cluster, d.volume, d.keys)
	return errors.Join(
		lendPassphrases(ctx, r.cluster, seen, d.keys),
		// A target must expect the engine before that hears of it.
		sendMove(ctx, r.fleet, seen.fleet, d.volume, d.move),
		runEngine(ctx, r.cluster, d.volume, d.engine, &d.recheck),
		recoverService(ctx, r.cluster, d.volume, d.service),
		failOver(ctx, r.cluster, seen, d.failover),
		tellPVs(ctx, r.cluster, d.volume, seen.pvs),
		offerClaim(ctx, r.cluster, d.volume, seen.claim, seen.pvs),
		releaseClaim(ctx, r.cluster, d.volume, seen.claim),
		sendRepairs(ctx, r.fleet, seen.fleet, d.volume, d.repairs.send),
		carryOutChange(ctx, r.fleet, seen.fleet, d, &memory.change),
		sendScrubs(ctx, r.fleet, seen.fleet, &d.volume.Status, d.health, ordered.scrubs),
	)
}

// addFinalizer comes before any shard is made. A volume that is deleted without it has nothing to free.
func (r *volumeReconciler) addFinalizer(ctx context.Context, volume *v1alpha1.CodedVolume) error {
	if deleting(volume) {
		return nil
	}
	return r.patchFinalizer(ctx, volume, controllerutil.AddFinalizer)
}

// finalize frees a deleted volume that nothing uses, and only then lets its record go.
func (r *volumeReconciler) finalize(ctx context.Context, seen *observation) error {
	if err := freeVolume(ctx, r.cluster, r.tombstones, seen); err != nil {
		return err
	}
	return r.patchFinalizer(ctx, seen.volume, controllerutil.RemoveFinalizer)
}

func (r *volumeReconciler) patchFinalizer(ctx context.Context, volume *v1alpha1.CodedVolume, change func(client.Object, string) bool) error {
	changed := volume.DeepCopy()
	change(changed, finalizer)
	return r.Patch(ctx, changed, client.MergeFromWithOptions(volume, client.MergeFromWithOptimisticLock{}))
}

func (r *volumeReconciler) register(mgr ctrl.Manager) error {
	return ctrl.NewControllerManagedBy(mgr).
		For(&v1alpha1.CodedVolume{}).
		Watches(&v1alpha1.CodedVolume{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			volume := o.(*v1alpha1.CodedVolume)
			return append(r.volumesWith(ctx, v1alpha1.VolumeIDField, copiesFrom(volume)), r.volumesWith(ctx, volumesBySource, volume.Status.VolumeID)...)
		})).
		Watches(&corev1.PersistentVolumeClaim{}, &handler.EnqueueRequestForObject{}).
		Watches(&corev1.PersistentVolumeClaim{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []ctrl.Request {
			return []ctrl.Request{{NamespacedName: client.ObjectKey{Namespace: r.options.Namespace, Name: provisionedName(o.(*corev1.PersistentVolumeClaim))}}}
		})).
		Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return r.volumesWith(ctx, v1alpha1.VolumeIDField, handleOf(o.(*corev1.PersistentVolume)))
		})).
		Watches(&corev1.Node{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			return r.volumesWith(ctx, volumesByRequestedNode, o.GetName())
		})).
		Watches(&corev1.Pod{}, handler.EnqueueRequestsFromMapFunc(r.volumesOfPod)).
		WatchesRawSource(source.Channel(r.fleet.wakeVolumes, &handler.EnqueueRequestForObject{})).
		WithOptions(controller.Options{
			MaxConcurrentReconciles: 16,
			RateLimiter:             workqueue.NewTypedItemExponentialFailureRateLimiter[ctrl.Request](50*time.Millisecond, 30*time.Second),
		}).
		Complete(r)
}

func (r *volumeReconciler) volumesOfPod(ctx context.Context, o client.Object) []ctrl.Request {
	switch pod := o.(*corev1.Pod); {
	case len(claimsOf(pod)) > 0:
		return r.volumesWith(ctx, volumesByRequestedNode, pod.Spec.NodeName)
	case pod.Namespace != r.options.Namespace:
	case pod.Labels[componentLabel] == engineComponent:
		return r.volumesWith(ctx, v1alpha1.VolumeIDField, pod.Labels[v1alpha1.VolumeIDLabel])
	case pod.Labels[componentLabel] == agentComponent:
		r.fleet.hurry()
	}
	return nil
}

func (r *volumeReconciler) volumesWith(ctx context.Context, index, key string) []ctrl.Request {
	if key == "" {
		return nil
	}
	var volumes v1alpha1.CodedVolumeList
	if err := r.List(ctx, &volumes, client.MatchingFields{index: key}, client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "listing volumes", index, key)
	}
	requests := make([]ctrl.Request, len(volumes.Items))
	for i := range volumes.Items {
		requests[i].NamespacedName = client.ObjectKeyFromObject(&volumes.Items[i])
	}
	return requests
}
