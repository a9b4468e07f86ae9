package controllers

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/klog/v2"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// nodeReconciler keeps a StorageNode for each node that has or may have shards, and an agent for each of its disks.
type nodeReconciler struct {
	*cluster
	fleet *fleet
}

func (r *nodeReconciler) register(mgr ctrl.Manager) error {
	return ctrl.NewControllerManagedBy(mgr).
		For(&v1alpha1.StorageNode{}).
		Owns(&corev1.Pod{}).
		Watches(&corev1.Node{}, &handler.EnqueueRequestForObject{}).
		WatchesRawSource(source.Channel(r.fleet.wakeNodes, &handler.EnqueueRequestForObject{})).
		WithOptions(controller.Options{MaxConcurrentReconciles: 4}).
		Complete(r)
}

// Reconcile implements reconcile.Reconciler.
func (r *nodeReconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	node, err := find(ctx, r, "", request.Name, &corev1.Node{})
	if err != nil {
		return ctrl.Result{}, err
	}
	storage, err := find(ctx, r, "", request.Name, &v1alpha1.StorageNode{})
	if err != nil {
		return ctrl.Result{}, err
	}
	pods, err := r.agentsOn(ctx, request.Name)
	switch {
	case err != nil:
		return ctrl.Result{}, err
	case storage == nil:
		return ctrl.Result{}, errors.Join(r.removeIdleAgents(ctx, pods), r.enlist(ctx, node))
	case deleting(storage):
		return ctrl.Result{}, nil
	}

	var recorded []string
	current := r.fleet.latest.Load()
	if current != nil {
		recorded = current.recorded[storage.Name]
	}
	disks := disksOf(storage, pods, recorded, r.options.Agent.DataDir)
	if current == nil || current.nodes[storage.Name] == nil {
		r.fleet.hurry()
		return ctrl.Result{}, r.runAgents(ctx, storage, node, disks)
	}
	if seen := current.nodes[storage.Name]; draining(seen.node) != draining(node) || nodeUnreachable(seen.node) != nodeUnreachable(node) ||
		seen.storage.Generation != storage.Generation {
		r.fleet.hurry()
	}
	before := storage.Status.DeepCopy()
	disks, err = r.updateStatus(ctx, storage, node, disks, current)
	if equality.Semantic.DeepEqual(before, &storage.Status) && r.unwanted(storage, node, current) {
		return ctrl.Result{}, ignoreStale(r.Delete(ctx, storage, client.Preconditions{ResourceVersion: &storage.ResourceVersion}))
	}
	return ctrl.Result{}, errors.Join(err, r.runAgents(ctx, storage, node, disks))
}

// updateStatus frees shards, stores what the disks report, and lets go of those that have been removed. It returns the others.
func (r *nodeReconciler) updateStatus(ctx context.Context, storage *v1alpha1.StorageNode, node *corev1.Node, disks []diskView, current *fleetView) (kept []diskView, failures error) {
	before := storage.Status.DeepCopy()
	var gone []diskView
	var statuses []v1alpha1.DiskStatus
	for i := range disks {
		failures = errors.Join(failures, r.freeShards(ctx, &disks[i], storage.Spec.DiscardOrphans, current))
		if status := reportDisk(disks, i, node, current); released(&disks[i], &status, node, current, &r.options) {
			gone = append(gone, disks[i])
		} else {
			kept, statuses = append(kept, disks[i]), append(statuses, status)
		}
	}
	reportNode(storage, slices.Clone(statuses))
	if !equality.Semantic.DeepEqual(before, &storage.Status) {
		if err := r.Status().Update(ctx, storage); err != nil {
			return kept, errors.Join(failures, ignoreStale(err))
		}
	}
	for i := range kept {
		r.announceDisk(storage, &kept[i].last, &statuses[i])
		kept[i].last = statuses[i]
	}
	for _, disk := range gone {
		if disk.seen() {
			r.note(storage, "DiskRemoved", "%s is no longer used, and can be unmounted once its agent has stopped", disk.spec.Path)
		}
		if disk.pod != nil && !deleting(disk.pod) {
			failures = errors.Join(failures, r.remove(ctx, disk.pod.DeepCopy()))
		}
	}
	return kept, failures
}

// unwanted reports whether a StorageNode can be deleted. One that lists disks stays, since nothing else has that list.
func (r *nodeReconciler) unwanted(storage *v1alpha1.StorageNode, node *corev1.Node, current *fleetView) bool {
	// A disk that has not been looked at may hold orphans.
	status, known := &storage.Status, node == nil || current.Survey.Answers(policy.Place(storage.Name))
	return known && !keepsShards(node, &r.options.Agent) && len(storage.Spec.Disks) == 0 && len(status.Disks) == 1 &&
		status.Shards == 0 && len(status.Tombstones)+len(status.Orphans) == 0
}

// keepsShards reports whether a node qualifies for new shards. The taints that Kubernetes
// itself puts on a node in trouble do not count.
func keepsShards(node *corev1.Node, options *AgentOptions) bool {
	if node == nil || departing(node) || !labels.SelectorFromSet(options.NodeSelector).Matches(labels.Set(node.Labels)) {
		return false
	}
	return !slices.ContainsFunc(node.Spec.Taints, func(taint corev1.Taint) bool {
		return taint.Effect != corev1.TaintEffectPreferNoSchedule && !strings.HasPrefix(taint.Key, "node.kubernetes.io/") &&
			!slices.ContainsFunc(options.Tolerations, func(t corev1.Toleration) bool {
				return t.ToleratesTaint(klog.Background(), &taint, false)
			})
	})
}

// enlist makes the StorageNode of a node that qualifies, or that a volume still counts on.
func (r *nodeReconciler) enlist(ctx context.Context, node *corev1.Node) error {
	if node == nil {
		return nil
	}
	if !keepsShards(node, &r.options.Agent) {
		var volumes v1alpha1.CodedVolumeList
		if err := r.List(ctx, &volumes, client.UnsafeDisableDeepCopy); err != nil {
			return err
		}
		if !slices.ContainsFunc(volumes.Items, func(v v1alpha1.CodedVolume) bool { return slices.Contains(nodesOf(&v), node.Name) }) {
			return nil
		}
	}
	return client.IgnoreAlreadyExists(r.Create(ctx, &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: node.Name}}))
}

// runAgents sees to each disk, whatever befalls the others.
func (r *nodeReconciler) runAgents(ctx context.Context, storage *v1alpha1.StorageNode, node *corev1.Node, disks []diskView) (failures error) {
	n := &nodeView{storage: storage, node: node, disks: disks}
	if current := r.fleet.latest.Load(); current != nil {
		n.survey = current.Survey
	}
	for i := range disks {
		disk := &disks[i]
		switch pod := disk.pod; {
		case n.givesWay(disk, time.Now()):
		case pod == nil:
			failures = errors.Join(failures, r.startAgent(ctx, n, disk))
		case deleting(pod):
		case podEnded(pod), disk.overlap != "":
			failures = errors.Join(failures, r.remove(ctx, pod.DeepCopy()))
		default:
			failures = errors.Join(failures, r.tellOfDisk(ctx, storage, disk))
		}
	}
	return failures
}

// startAgent starts one on a node that is being drained only if the policy needs it: an agent that came
// straight back would let the next node be drained while this one is about to go down.
func (r *nodeReconciler) startAgent(ctx context.Context, n *nodeView, disk *diskView) error {
	storage, current := n.storage, r.fleet.latest.Load()
	needed := func(d diskView) bool {
		// A new disk may be one that is needed, at another path.
		return current != nil && (d.place == disk.place || d.removing && disk.wanted() && !disk.seen()) && current.NeedsAgent(d.place)
	}
	if n.node == nil || disk.overlap != "" || draining(n.node) && !slices.ContainsFunc(n.disks, needed) {
		return nil
	}
	pod, err := r.agentPod(storage, disk)
	if err != nil {
		return err
	}
	// Nothing may take it away before a poll has seen what it holds.
	pod.Labels[drainLabel], pod.Annotations = drainLabels[policy.DrainHeld], withOwn(pod.Annotations, protectedAgent)
	if disk.removing {
		pod.Annotations[gaveWayAnnotation] = n.listing()
	}
	if err = r.startPod(ctx, pod); err != nil {
		r.warn(storage, "AgentRefused", "cannot create the agent's pod for %s: %v", disk.spec.Path, err)
	}
	return err
}

// freeShards is the only place where shards are deleted. It never frees one that a volume lists, and
// drops a tombstone from the disk's status only once the agent has been seen without the shard.
func (r *nodeReconciler) freeShards(ctx context.Context, disk *diskView, discarded []string, current *fleetView) error {
	if !current.Survey.Answers(disk.place) || current.Survey.DiskTrouble(disk.place).Fault.Disables() {
		return nil
	}
	var failures error
	for _, id := range slices.Concat(disk.last.Tombstones, discarded) {
		absent := current.Survey.Held(disk.place, id) == nil
		if absent && !slices.Contains(disk.last.Tombstones, id) {
			continue
		}
		verdict, err := r.judgeTombstone(ctx, current, disk.place, id)
		if err != nil {
			return err
		}
		done := verdict == policy.TombstoneVoid
		if verdict == policy.TombstoneDue {
			err = deleteShard(ctx, current.agents[disk.place], id)
			failures, done = errors.Join(failures, err), err == nil && absent
			r.fleet.hurry()
		}
		if done {
			disk.last.Tombstones = slices.DeleteFunc(slices.Clone(disk.last.Tombstones), func(t string) bool { return t == id })
		}
	}
	return failures
}

// judgeTombstone takes the ID of a log. Its volume is the one that lists it, or else the one that its shard names.
func (r *nodeReconciler) judgeTombstone(ctx context.Context, current *fleetView, place policy.Place, id string) (policy.TombstoneVerdict, error) {
	volume, err := r.volumeWith(ctx, volumesByLog, id)
	if held := current.Survey.Held(place, id); err == nil && volume == nil && held != nil {
		volume, err = r.volumeByID(ctx, format.Identity(held.Volume).String())
	}
	if volume == nil {
		return current.JudgeTombstone(place, nil), err
	}
	return current.JudgeLogTombstone(place, id, logsOf(volume)), nil
}

func deleteShard(ctx context.Context, from *agent.Client, volumeID string) error {
	id, err := agent.ParseVolumeID(volumeID)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return from.Delete(ctx, id)
}
