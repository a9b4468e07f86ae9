package controllers

import (
	"context"
	"errors"
	"slices"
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
)

const finalizer = "codedvolume.io/shards"

// volumeReconciler decides, writes the decisions to the status, and only then acts on them.
// So a manager that dies at any point leaves nothing that the API server does not know of.
type volumeReconciler struct {
	*cluster
	fleet *fleet
	// memories holds a *memory for each volume's key.
	memories sync.Map
	// burying keeps the many volumes of one node from conflicting over its tombstones.
	burying sync.Mutex
}

// memory is what may be forgotten at a restart.
type memory struct {
	// written is the resourceVersion of the last write.
	written string
	// ordered has when each shard's repair was last ordered, and with what.
	ordered map[int]order
	// scrubs has how each shard's part of status.scrub was ordered.
	scrubs map[int]*scrubOrder
}

// pass is one reconcile of one volume.
type pass struct {
	*volumeReconciler

	volume *v1alpha1.CodedVolume
	status *v1alpha1.CodedVolumeStatus
	memory *memory
	round  *round
	plan   plan
	health health
	// pvs are all that name the volume, whoever made them. pv is the manager's own, or nil.
	pvs []corev1.PersistentVolume
	pv  *corev1.PersistentVolume
	// original is set while the volume is to be copied from it, and copies are being copied from the volume.
	original *v1alpha1.CodedVolume
	copies   []v1alpha1.CodedVolume
	// obstacle is why the volume is not ready, beyond the state of its shards.
	obstacle obstacle
	// announcements are events that hold only once the status is written.
	announcements []func()
	requeueAfter  time.Duration
}

type obstacle struct{ reason, message string }

// Reconcile implements reconcile.Reconciler.
func (r *volumeReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	p, err := r.begin(ctx, request)
	if p == nil || err != nil {
		return ctrl.Result{}, err
	}
	if deleting(p.volume) {
		if done, err := p.finalize(ctx); done || err != nil {
			return ctrl.Result{}, ignoreStale(err)
		}
	} else if !controllerutil.ContainsFinalizer(p.volume, finalizer) {
		return ctrl.Result{}, ignoreStale(p.setFinalizer(ctx, controllerutil.AddFinalizer))
	}

	before := p.status.DeepCopy()
	if err := p.decide(ctx); err != nil {
		return ctrl.Result{}, err
	}
	if !equality.Semantic.DeepEqual(before, p.status) {
		if err := r.Status().Update(ctx, p.volume); err != nil {
			return ctrl.Result{}, ignoreStale(err)
		}
		p.memory.written = p.volume.ResourceVersion
		for _, announce := range p.announcements {
			announce()
		}
	}
	if err := p.act(ctx); err != nil {
		return ctrl.Result{}, err
	}
	return ctrl.Result{RequeueAfter: p.requeueAfter}, nil
}

// begin returns nil when there is nothing to go on yet. The first round, or the event of
// the last write, then starts another reconcile.
func (r *volumeReconciler) begin(ctx context.Context, request ctrl.Request) (*pass, error) {
	volume, err := find(ctx, r, request.Namespace, request.Name, &v1alpha1.CodedVolume{})
	if volume == nil {
		r.memories.Delete(request.NamespacedName)
		return nil, err
	}
	remembered, _ := r.memories.LoadOrStore(request.NamespacedName, &memory{ordered: map[int]order{}})
	p := &pass{volumeReconciler: r, volume: volume, status: &volume.Status, memory: remembered.(*memory), round: r.fleet.latest.Load()}
	if age, err := resourceversion.CompareResourceVersion(volume.ResourceVersion, p.memory.written); p.round == nil || err == nil && age < 0 {
		return nil, nil
	}
	if plan := p.round.plans[p.status.VolumeID]; plan != nil {
		p.plan = *plan
		p.plan.starts = slices.Clone(plan.starts)
	}
	if p.status.VolumeID != "" {
		var pvs corev1.PersistentVolumeList
		if err := r.List(ctx, &pvs, client.MatchingFields{pvsByHandle: p.status.VolumeID}); err != nil {
			return nil, err
		}
		p.pvs = pvs.Items
		p.pv = p.pvNamed(p.pvName())
		if err := p.findCopies(ctx); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (p *pass) decide(ctx context.Context) error {
	if err := p.provision(ctx); err != nil {
		return err
	}
	if p.status.Provisioned {
		p.observeShards()
		p.moveShards()
		p.observeProgress()
		p.observeScrub()
		p.observeSnapshots()
		p.grow()
		if err := errors.Join(p.retireFormerCopies(ctx), p.checkClaim(ctx), p.findSource(ctx), p.decideEngine(ctx)); err != nil {
			return err
		}
	}
	p.report()
	return nil
}

// act runs every step, since one that fails must not hold up another.
func (p *pass) act(ctx context.Context) error {
	if !p.status.Provisioned {
		return p.createShards(ctx)
	}
	return errors.Join(p.runEngine(ctx), p.failOver(ctx), p.offerClaim(ctx), p.orderRepairs(ctx), p.orderScrubs(ctx))
}

func (p *pass) setFinalizer(ctx context.Context, change func(client.Object, string) bool) error {
	before := client.MergeFromWithOptions(p.volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
	if !change(p.volume, finalizer) {
		return nil
	}
	return p.Patch(ctx, p.volume, before)
}

func (p *pass) announce(emit func(client.Object, string, string, ...any), reason, format string, args ...any) {
	p.announcements = append(p.announcements, func() { emit(p.volume, reason, format, args...) })
}

func (p *pass) requeueWithin(d time.Duration) {
	if d = max(d, time.Millisecond); p.requeueAfter == 0 || d < p.requeueAfter {
		p.requeueAfter = d
	}
}

func (r *volumeReconciler) register(mgr ctrl.Manager) error {
	return ctrl.NewControllerManagedBy(mgr).
		For(&v1alpha1.CodedVolume{}).
		Watches(&v1alpha1.CodedVolume{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, o client.Object) []ctrl.Request {
			volume := o.(*v1alpha1.CodedVolume)
			return append(r.volumesWith(ctx, v1alpha1.VolumeIDField, copiesFrom(volume)), r.volumesWith(ctx, volumesBySource, volume.Status.VolumeID)...)
		})).
		Watches(&corev1.PersistentVolumeClaim{}, &handler.EnqueueRequestForObject{}).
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
