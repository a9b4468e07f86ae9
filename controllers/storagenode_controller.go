package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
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
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const maxOrphans = 256

// nodeReconciler keeps a StorageNode and an agent for each node that has or may have shards.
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
	if storage == nil {
		return ctrl.Result{}, errors.Join(r.removeIdleAgent(ctx, request.Name), r.enlist(ctx, node))
	}
	if deleting(storage) {
		return ctrl.Result{}, nil
	}

	current := r.fleet.latest.Load()
	if current == nil || current.nodes[storage.Name] == nil {
		r.fleet.hurry()
		return ctrl.Result{}, r.runAgent(ctx, storage, node)
	}
	if seen := current.nodes[storage.Name].node; draining(seen) != draining(node) || nodeUnreachable(seen) != nodeUnreachable(node) {
		r.fleet.hurry()
	}
	before := storage.Status.DeepCopy()
	err = r.freeShards(ctx, storage, current)
	reportNode(storage, node, current)
	if !equality.Semantic.DeepEqual(before, &storage.Status) {
		written := r.Status().Update(ctx, storage)
		if written == nil {
			r.announceDisk(storage, before, current.Survey.DiskTrouble(policy.Place(storage.Name)))
		}
		return ctrl.Result{}, errors.Join(err, ignoreStale(written), r.runAgent(ctx, storage, node))
	}
	// A disk that has not been looked at may hold orphans.
	known := node == nil || current.Survey.Answers(policy.Place(storage.Name))
	if known && !keepsShards(node, &r.options.Agent) && before.Shards == 0 && len(before.Tombstones)+len(before.Orphans) == 0 {
		return ctrl.Result{}, ignoreStale(r.Delete(ctx, storage, client.Preconditions{ResourceVersion: &storage.ResourceVersion}))
	}
	return ctrl.Result{}, errors.Join(err, r.runAgent(ctx, storage, node))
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

// runAgent starts the agent. On a node that is being drained it does so only if the policy needs it: an agent
// that came straight back would let the next node be drained while this one is about to go down.
func (r *nodeReconciler) runAgent(ctx context.Context, storage *v1alpha1.StorageNode, node *corev1.Node) error {
	pod, err := find(ctx, r, r.options.Namespace, agentPodName(storage.Name), &corev1.Pod{})
	switch {
	case err != nil:
		return err
	case pod != nil && podEnded(pod) && !deleting(pod):
		return r.remove(ctx, pod)
	case pod != nil:
		return r.tellOfDisk(ctx, storage, pod)
	case node == nil:
		return nil
	}
	if current := r.fleet.latest.Load(); draining(node) && (current == nil || !current.NeedsAgent(policy.Place(storage.Name))) {
		return nil
	}
	if pod, err = r.agentPod(storage); err != nil {
		return err
	}
	// Nothing may take it away before a poll has seen what it holds.
	pod.Labels[drainLabel], pod.Annotations = drainLabels[policy.DrainHeld], withOwn(pod.Annotations, protectedAgent)
	if err = r.startPod(ctx, pod); err != nil {
		r.warn(storage, "AgentRefused", "cannot create the agent's pod: %v", err)
	}
	return err
}

// freeShards is the only place where shards are deleted. It never frees one that a volume
// lists, and drops a tombstone only once the agent has been seen without the shard.
func (r *nodeReconciler) freeShards(ctx context.Context, storage *v1alpha1.StorageNode, current *fleetView) error {
	if !current.Survey.Answers(policy.Place(storage.Name)) || current.Survey.DiskTrouble(policy.Place(storage.Name)).Fault.Disables() {
		return nil
	}
	var failures error
	for _, id := range slices.Concat(storage.Status.Tombstones, storage.Spec.DiscardOrphans) {
		absent := current.Survey.Held(policy.Place(storage.Name), id) == nil
		if absent && !slices.Contains(storage.Status.Tombstones, id) {
			continue
		}
		verdict, err := r.judgeTombstone(ctx, current, policy.Place(storage.Name), id)
		if err != nil {
			return err
		}
		done := verdict == policy.TombstoneVoid
		if verdict == policy.TombstoneDue {
			err = deleteShard(ctx, current.agents[policy.Place(storage.Name)], id)
			failures, done = errors.Join(failures, err), err == nil && absent
			r.fleet.hurry()
		}
		if done {
			storage.Status.Tombstones = slices.DeleteFunc(storage.Status.Tombstones, func(t string) bool { return t == id })
		}
	}
	return failures
}

// judgeTombstone takes the ID of a log. Its volume is the one that lists it, or else the one that its shard names.
func (r *nodeReconciler) judgeTombstone(ctx context.Context, current *fleetView, node policy.Place, id string) (policy.TombstoneVerdict, error) {
	volume, err := r.volumeWith(ctx, volumesByLog, id)
	if held := current.Survey.Held(node, id); err == nil && volume == nil && held != nil {
		volume, err = r.volumeByID(ctx, format.Identity(held.Volume).String())
	}
	if volume == nil {
		return current.JudgeTombstone(node, nil), err
	}
	return current.JudgeLogTombstone(node, id, logsOf(volume)), nil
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

// reportNode fills in the status. What a silent agent last reported stays.
func reportNode(storage *v1alpha1.StorageNode, node *corev1.Node, current *fleetView) {
	placed, answer, out := current.PlacedOn(policy.Place(storage.Name)), current.Survey[policy.Place(storage.Name)], &storage.Status
	// With snapshots, the promise follows the writes. Not each of them is worth an update.
	if promised := roughly(current.PromisedBytes(policy.Place(storage.Name))); out.Promised == nil || out.Shards != int32(len(placed)) ||
		max(out.Promised.Value()-promised.Value(), promised.Value()-out.Promised.Value()) > promised.Value()/100 {
		out.Promised = promised
	}
	out.Shards, out.AcceptsShards = int32(len(placed)), new(current.AcceptsShards(policy.Place(storage.Name)))

	ready := metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, ObservedGeneration: storage.Generation}
	if current.Survey.Answers(policy.Place(storage.Name)) {
		reportDisk(out, answer, placed)
		if pod := current.nodes[storage.Name].pod; pod != nil {
			out.DataDir = dataDirOf(pod)
		}
	}
	switch trouble := current.Survey.DiskTrouble(policy.Place(storage.Name)); {
	case trouble.Fault != "":
		ready.Reason, ready.Message = string(trouble.Fault), diskMessage(storage, trouble)
	case current.Survey.Answers(policy.Place(storage.Name)):
		ready.Status, ready.Reason, ready.Message = metav1.ConditionTrue, "AgentAnswers", "the agent answers"
	case node == nil:
		ready.Reason, ready.Message = "NodeDeleted", "the Node is gone: delete this StorageNode if it will not return"
	case answer == nil && node.Spec.Unschedulable && current.nodes[storage.Name].pod == nil:
		ready.Reason, ready.Message = "Cordoned", "the agent starts when the node is uncordoned, or when a volume cannot do without it"
	case answer == nil:
		ready.Reason, ready.Message = "AgentNotRunning", "pod "+agentPodName(storage.Name)+" is not running"
	default:
		// The error's text changes from call to call. Its code does not.
		ready.Reason = "AgentSilent"
		ready.Message = fmt.Sprintf("the agent at %s does not answer (%s)", answer.Address, status.Code(answer.Err))
	}
	meta.SetStatusCondition(&out.Conditions, ready)
}

func reportDisk(out *v1alpha1.StorageNodeStatus, answer *policy.Answer, placed map[string]bool) {
	disk := &answer.Status
	out.DiskID, out.PathOnDisk, out.Capacity = disk.Disk.String(), disk.PathOnDisk, roughly(disk.CapacityBytes)
	out.KeptFree = roughly(disk.KeptFreeBytes)
	if out.Free == nil || max(out.Free.Value()-disk.FreeBytes, disk.FreeBytes-out.Free.Value()) > max(disk.CapacityBytes/100, 1<<20) {
		out.Free = roughly(disk.FreeBytes)
	}

	out.Orphans = nil
	for id, shard := range answer.Shards {
		if !placed[id] && !slices.Contains(out.Tombstones, id) {
			orphan := v1alpha1.Orphan{
				VolumeID: id, Name: plain.Text(shard.Volume.Name), Code: codeName(shard.Volume.Code),
				Size: *resource.NewQuantity(shard.SizeBytes, resource.BinarySI), Shard: int32(shard.Shard),
			}
			if shard.Volume.Revision > 0 {
				orphan.Origin = shard.Volume.Origin.String()
			}
			out.Orphans = append(out.Orphans, orphan)
		}
	}
	slices.SortFunc(out.Orphans, func(a, b v1alpha1.Orphan) int { return cmp.Compare(a.VolumeID, b.VolumeID) })
	out.Orphans = out.Orphans[:min(len(out.Orphans), maxOrphans)]
}

// roughly rounds down to a unit that people can read.
func roughly(bytes int64) *resource.Quantity {
	unit := int64(1 << 20)
	if bytes >= 100<<30 {
		unit = 1 << 30
	}
	return resource.NewQuantity(bytes/unit*unit, resource.BinarySI)
}
