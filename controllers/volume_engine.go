package controllers

import (
	"cmp"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// decideEngine keeps status.attachment in line with where an engine is wanted, and with the engine's fate.
// Node is "" if none is. It returns the consumers of an engine that is lost.
func decideEngine(
	seen *observation, volume *v1alpha1.CodedVolume, review *policy.Review, node string,
	refusal podRefusal, events *policy.Events, again *recheck,
) (stranded []strandedPod) {
	status, engine := &volume.Status, volume.Status.Attachment
	demand := policy.EngineDemand{
		Node: node, Requested: status.RequestedNode != "",
		Current: describeEngine(engine, seen.enginePod), Lingering: len(seen.engines) > 0,
	}
	if refusal.cause != nil && !demand.Requested {
		// Background work can be done on another node, and the next engine goes to the next.
		demand.Current.State, demand.Current.Created = policy.EngineExited, refusal.first
	}
	step, wait := policy.NextEngineStep(demand, seen.now)
	again.within(wait)
	switch step {
	case policy.EngineStarts:
		least, most := policy.GrantEpochs(review.Volume)
		status.GrantedEpoch = int64(most)
		status.Attachment = &v1alpha1.Attachment{
			Node: demand.Node, Epoch: int64(least), Pod: fmt.Sprintf("engine-%s-%d", status.VolumeID, least), Background: !demand.Requested,
		}
	case policy.EngineStops:
		status.Attachment = nil
		events.Note("Detached", "detached from node %s", engine.Node)
	case policy.EngineIsLost:
		status.Attachment = nil
		if refusal.cause != nil {
			events.Note("EngineMoved", "trying another node than %s: %v", engine.Node, refusal.cause)
			break
		}
		events.Warn("EngineEnded", "the engine on node %s ended: %s", engine.Node, lastWords(seen.enginePod))
		if demand.Requested {
			return strandedBy(engine, seen.consumers)
		}
	case policy.EngineStays:
		if engine != nil {
			trackEngine(status, demand.Current.State, seen.enginePod, events)
			trackLives(engine, seen.enginePod, seen.fleet.roll, events)
		}
	}
	return nil
}

// wantedEngineNode returns "" if the volume is to have no engine.
func wantedEngineNode(seen *observation, volume *v1alpha1.CodedVolume, review *policy.Review, from filling, cleaning, rewrapping bool) string {
	if awaitsContents(volume) && from == (filling{}) {
		// An engine without its source or its backup would hand out an empty volume.
		return ""
	}
	take, drop := snapshotOrders(&volume.Status, seen.copies)
	chores := (len(take)+len(drop) > 0 || rewrapping) && (!deleting(volume) || snapshotUsers(volume, seen.copies, seen.options) != "")
	if volume.Status.RequestedNode != "" || from == (filling{}) && !chores && !cleaning {
		return volume.Status.RequestedNode
	}
	return seen.fleet.BackgroundNode(review, cmp.Or(volume.Status.Attachment, &v1alpha1.Attachment{}).Node)
}

// describeEngine gives an engine as the policy knows it. Either argument may be nil.
func describeEngine(engine *v1alpha1.Attachment, pod *corev1.Pod) *policy.Engine {
	if engine == nil {
		return nil
	}
	described := &policy.Engine{Node: engine.Node, Background: engine.Background, Served: engine.Ready}
	switch {
	case pod == nil && engine.PodUID == "":
		described.State = policy.EngineAwaited
	case pod == nil || deleting(pod):
		described.State = policy.EngineRemoved
	case engineExited(pod):
		described.State, described.Created = policy.EngineExited, pod.CreationTimestamp.Time
	case podReady(pod):
		described.State = policy.EngineServing
	case engine.Ready && engineRestarting(pod):
		described.State = policy.EngineResuming
	default:
		described.State = policy.EngineStarting
	}
	return described
}

// trackEngine copies what is known of an engine that stays into status.attachment.
func trackEngine(status *v1alpha1.CodedVolumeStatus, state policy.EngineState, pod *corev1.Pod, events *policy.Events) {
	engine := status.Attachment
	engine.Background = status.RequestedNode == ""
	if state == policy.EngineStarting || state == policy.EngineServing {
		engine.PodUID = pod.UID
	}
	if state == policy.EngineServing && !engine.Ready {
		// One write does both, so no volume that could still be formatted is ever handed out.
		engine.Ready, status.Initialized = true, true
		events.Note("Attached", "attached to node %s", engine.Node)
	}
}

// trackLives copies an engine's image and its restarts into status.attachment, and tells of each restart.
func trackLives(engine *v1alpha1.Attachment, pod *corev1.Pod, roll rollView, events *policy.Events) {
	if pod == nil {
		return
	}
	engine.Image = engineImage(pod)
	if state, old := roll.states[pod.UID]; old {
		engine.Upgrade = &v1alpha1.EngineUpgrade{Reason: string(state.Reason), Message: fmt.Sprintf("%.1000s", state.Message)}
	} else if roll.states != nil {
		engine.Upgrade = nil
	}
	own := ownStatus(pod)
	if own == nil || own.RestartCount <= engine.Restarts {
		return
	}
	engine.Restarts = own.RestartCount
	const restarted = "the engine on node %s was restarted under its mount (restart %d): %s"
	switch end := own.LastTerminationState.Terminated; {
	case end == nil:
		events.Warn("EngineRestarted", restarted, engine.Node, engine.Restarts, "the kubelet does not say why")
	case end.ExitCode == handoff.ExitSteppedAside:
		events.Note("EngineRestarted", restarted, engine.Node, engine.Restarts, "it was asked to stop, and now has image "+engine.Image)
	case end.Reason == "OOMKilled":
		events.Warn("EngineRestarted", restarted, engine.Node, engine.Restarts, "it ran out of memory (OOMKilled), so raise the limit in engine.resources")
	default:
		events.Warn("EngineRestarted", restarted, engine.Node, engine.Restarts, describeExit(end))
	}
}

func lastWords(pod *corev1.Pod) string {
	if pod == nil || deleting(pod) {
		return "its pod was deleted"
	}
	if why := whyDeviceEnded(pod); hasHolder(pod) && why != "" {
		return why
	}
	if own := ownStatus(pod); own != nil && own.State.Terminated != nil {
		return describeExit(own.State.Terminated)
	}
	if hasHolder(pod) && !podEnded(pod) {
		return "its holder has given up the device"
	}
	return pod.Status.Reason + " " + pod.Status.Message
}

// engineWork is what the engine in status.attachment needs, if there is one.
type engineWork struct {
	orders handoff.Orders
	// filling is what it may read.
	filling
	// consumers are the pods that wait for it, or use it.
	consumers []*corev1.Pod
	// witness is a pod whose end the engines' upgrade has to see.
	witness types.UID
}

// engineWorkFor takes a volume whose status.attachment has been decided.
func engineWorkFor(seen *observation, volume *v1alpha1.CodedVolume, from filling, again *recheck) engineWork {
	status, engine := &volume.Status, volume.Status.Attachment
	if engine == nil {
		return engineWork{filling: from, witness: seen.fleet.roll.witness}
	}
	consumers := podsOn(engine.Node, seen.consumers)
	abandoned, wait := policy.Abandoned(describeConsumers(consumers), seen.now)
	again.within(wait)
	orders := handoff.Orders{
		Volume: locate(volume, seen.fleet.Cluster), MinEpoch: uint64(engine.Epoch), MaxEpoch: uint64(status.GrantedEpoch),
		SizeBytes: volume.GrantedBytes(), Abandoned: abandoned && !engine.Background,
		CheckFilesystem: status.Recovery != nil && status.Recovery.CheckFilesystem,
	}
	orders.Take, orders.Drop = snapshotOrders(status, seen.copies)
	if volume.Spec.VolumeMode != corev1.PersistentVolumeBlock {
		orders.FSType, orders.Format = string(volume.Spec.FSType), !status.Initialized && !awaitsContents(volume)
	}
	if awaitsCopy(volume) {
		orders.Source = &handoff.Source{Volume: locate(from.original, seen.fleet.Cluster), SnapshotID: sourceSnapshot(volume)}
	} else if awaitsRestore(volume) {
		orders.Backup = &from.loan.backup
	}
	return engineWork{orders: orders, filling: from, consumers: consumers, witness: seen.fleet.roll.witness}
}

func locate(volume *v1alpha1.CodedVolume, cluster *policy.Cluster) handoff.Volume {
	code, older := codeOf(volume), cluster.OlderDisks(recordOf(volume))
	located := handoff.Volume{
		VolumeID: volume.Status.VolumeID, Name: fullName(volume), MinWriteShards: minWriteShards(volume), SectorBytes: sectorOrder(volume),
		K: code.K, R: code.R, Construction: code.Construction, ParityRepair: code.ParityRepair, Encrypted: encrypted(volume),
	}
	if log := volume.LogInUse(); log.Revision > 0 {
		located.LogID, located.Revision = log.ID, uint32(log.Revision)
	}
	for i, shard := range volume.Status.Shards {
		located.Agents = append(located.Agents, handoff.Agent{Node: shard.Node, Path: shard.Path, Address: cluster.Survey.Address(shardPlace(shard)), OlderDisk: older.Has(i)})
	}
	return located
}
