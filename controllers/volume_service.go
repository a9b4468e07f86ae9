package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	// resuming stands between a reason that has passed, and word of whether I/O is served.
	resuming policy.Reason = "Resuming"
	// rewordGap is the least time between two messages for one reason. An engine's words change all the time.
	rewordGap = 15 * time.Second
	// maxStrandedPods is the bound of status.recovery.strandedPods.
	maxStrandedPods = 16
)

// serviceMemory is what one look at a volume's engine passes to the next.
type serviceMemory struct {
	watch policy.Watch
	// worded is when the fault's message last changed.
	worded time.Time
}

// serviceWork is what is done about an engine or a filesystem that does not serve. The zero value is nothing.
type serviceWork struct {
	// replace is the engine's pod, if it is to go.
	replace *corev1.Pod
	// blocker is the consumer for whose sake it stays.
	blocker *corev1.Pod
}

// decideService keeps status.recovery and the Connected condition, and returns why the consumer's I/O is not
// served, if it is not. It follows the decision on status.attachment.
func decideService(seen *observation, d *decision, unstarted podRefusal, memory *serviceMemory) obstacle {
	status := &d.volume.Status
	recovery := cmp.Or(status.Recovery, &v1alpha1.Recovery{})
	c := describeService(seen, d)
	recovery.CheckFilesystem = policy.MustCheckFilesystem(recovery.CheckFilesystem, c.Report)
	c.CheckFilesystem, c.Refusal = recovery.CheckFilesystem, unstarted.cause
	recovery.StrandedPods, c.Stranded = trackStranded(recovery.StrandedPods, d.stranded, seen.consumers)

	fault, apart := policy.Diagnose(c), c.Apart()
	sighting := policy.Sighting{At: seen.fleet.At, Fault: fault, Apart: len(apart) > 0}
	if engine := status.Attachment; engine != nil {
		located := locate(d.volume, seen.fleet.Cluster)
		sighting.Engine, sighting.Agents = fmt.Sprint(engine.Pod, engine.Ready, c.Engine.State == policy.EngineResuming), located.Addresses()
		before := seen.volume.Status.ObservedEpoch
		sighting.Reborn = before >= engine.Epoch && status.ObservedEpoch > before
	}
	if memory.watch = memory.watch.With(sighting); memory.watch.Active() {
		d.recheck.within(seen.options.PollInterval)
	}
	reportLinks(d, c, apart, memory.watch)

	if fault.Curable {
		fault.Message = decideRecovery(seen, d, recovery, memory.watch, fault)
	} else if fault.Reason == "" {
		forgetAttempts(recovery, seen.now, &d.recheck)
	}
	if status.Recovery = recovery; equality.Semantic.DeepEqual(recovery, &v1alpha1.Recovery{}) {
		status.Recovery = nil
	}
	if !c.Requested {
		return obstacle{}
	}
	return tellFault(seen, d, fault, c.Refusal != nil, memory)
}

func describeService(seen *observation, d *decision) policy.ServiceCase {
	status := &d.volume.Status
	c := policy.ServiceCase{Requested: status.RequestedNode != ""}
	c.Health, c.Nodes = d.servingLog()
	if engine := status.Attachment; engine != nil {
		c.Engine, c.MinEpoch = describeEngine(engine, seen.enginePod), uint64(engine.Epoch)
		c.Running = seen.enginePod != nil && engineRuns(seen.enginePod)
		c.Report, c.NodeAnswers = seen.fleet.reports.on(engine)
		// A node whose kubelet is silent is a matter for failover.
		c.NodeAnswers = c.NodeAnswers && (!c.Requested || !nodeUnreachable(seen.requestedNode))
	}
	return c
}

// trackStranded adds the pods that have just been left with a dead mount, and drops those that are going.
func trackStranded(known []types.UID, fresh []strandedPod, consumers []corev1.Pod) (uids []types.UID, names []string) {
	for i := range consumers {
		pod := &consumers[i]
		isFresh := podMounted(pod) && slices.ContainsFunc(fresh, func(s strandedPod) bool { return s.pod.UID == pod.UID && s.fate == policy.ConsumerWarned })
		if (isFresh || slices.Contains(known, pod.UID)) && !deleting(pod) {
			uids, names = append(uids, pod.UID), append(names, pod.Name)
		}
	}
	slices.Sort(uids)
	slices.Sort(names)
	return uids[:min(len(uids), maxStrandedPods)], names
}

// reportLinks sets the Connected condition, which also tells of a cut that costs only redundancy.
func reportLinks(d *decision, c policy.ServiceCase, apart []int, watch policy.Watch) {
	conditions := &d.volume.Status.Conditions
	wasApart := meta.IsStatusConditionFalse(*conditions, v1alpha1.ConditionConnected)
	switch {
	case !c.Linked():
		meta.RemoveStatusCondition(conditions, v1alpha1.ConditionConnected)
	case len(apart) > 0 && (wasApart || watch.ApartLasts()):
		why := obstacle{"AgentsOutOfReach", c.DescribeApart(apart)}
		if setCondition(d.volume, v1alpha1.ConditionConnected, false, why); !wasApart {
			d.events.Warn(why.reason, "%s", why.message)
		}
	default:
		setCondition(d.volume, v1alpha1.ConditionConnected, true, obstacle{"Connected", "the engine reaches every shard that the manager does"})
	}
}

// decideRecovery takes a curable fault, and returns its message with what is done about it.
func decideRecovery(seen *observation, d *decision, recovery *v1alpha1.Recovery, watch policy.Watch, fault policy.Fault) string {
	pods := podsOn(d.volume.Status.Attachment.Node, seen.consumers)
	verdict, blocker := policy.JudgeRecovery(policy.RecoveryCase{
		Watch: watch, Delay: cmp.Or(seen.options.recoveryDelay, policy.RecoveryDelay), Consumers: describeConsumers(pods),
		Attempts: int(recovery.Attempts), LastAttempt: cmp.Or(recovery.LastAttemptTime, &metav1.Time{}).Time,
	})
	switch verdict {
	case policy.RecoveryBlocked:
		if watch.FaultLasts() {
			d.service.blocker = pods[blocker]
		}
		return fmt.Sprintf("no controller would replace pod %s, so delete it and create it again: %s", pods[blocker].Name, fault.Message)
	case policy.RecoveryExhausted:
		return fmt.Sprintf("its pods were restarted %d times in vain, so look in the node's kernel log before you delete them: %s", recovery.Attempts, fault.Message)
	case policy.RecoveryDue:
		recovery.Attempts, recovery.LastAttemptTime = recovery.Attempts+1, &metav1.Time{Time: seen.now}
		d.service.replace = seen.enginePod
		d.events.Warn("ReplacingEngine", "replacing the engine, and restarting the pods that have mounted the volume: %s", fault.Message)
	case policy.RecoveryFutile, policy.RecoveryWaits:
	}
	return fault.Message
}

func forgetAttempts(recovery *v1alpha1.Recovery, now time.Time, again *recheck) {
	if last := recovery.LastAttemptTime; last != nil && now.Sub(last.Time) < policy.RecoveryMemory {
		again.within(policy.RecoveryMemory - now.Sub(last.Time))
		return
	}
	recovery.Attempts, recovery.LastAttemptTime = 0, nil
}

// tellFault returns what the Ready condition is to say of a fault. One that is new does not make a volume
// unready at once, unless its engine has been refused, but it does keep one so.
func tellFault(seen *observation, d *decision, fault policy.Fault, refused bool, memory *serviceMemory) obstacle {
	var before obstacle
	if ready := meta.FindStatusCondition(seen.volume.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.Status == metav1.ConditionFalse {
		before = obstacle{policy.Reason(ready.Reason), ready.Message}
	}
	told := obstacle{fault.Reason, fmt.Sprintf("%.2000s", fault.Message)}
	engineEnded := seen.volume.Status.Attachment != nil && d.volume.Status.Attachment == nil
	switch lasts := memory.watch.FaultLasts() || d.service.replace != nil; {
	case fault.Reason == "":
		return obstacle{}
	case fault.Reason == before.reason && seen.now.Sub(memory.worded) < rewordGap:
		return before
	case fault.Reason == before.reason, fault.Reason == policy.Attaching && (lasts || refused || engineEnded || before.reason != ""):
	case lasts:
		// These two follow from something that has an event of its own.
		routine := fault.Reason == policy.CheckingFilesystem || fault.Reason == policy.EngineRestarting
		d.faultEvent = policy.Event{Warning: !routine, Reason: told.reason, Message: told.message}
	case slices.Contains(policy.FaultReasons(), before.reason):
		return before
	case before.reason != "":
		return obstacle{resuming, "the engine has yet to show that it serves again"}
	default:
		return obstacle{}
	}
	if told != before {
		memory.worded = seen.now
	}
	return told
}

// announceService adds the event for a change of the Ready condition. It follows the setting of that, since
// the state of the shards may have had the last word.
func announceService(seen *observation, d *decision) {
	before := meta.FindStatusCondition(seen.volume.Status.Conditions, v1alpha1.ConditionReady)
	after := meta.FindStatusCondition(d.volume.Status.Conditions, v1alpha1.ConditionReady)
	switch {
	case policy.Reason(after.Reason) == d.faultEvent.Reason:
		d.events = append(d.events, d.faultEvent)
	case after.Status == metav1.ConditionTrue && d.volume.Status.RequestedNode != "" &&
		before != nil && slices.Contains(policy.FaultReasons(), policy.Reason(before.Reason)):
		d.events.Note("Serving", "the volume serves its pods again")
	}
}

// recoverService deletes an engine that is to be replaced. The next reconcile finds it lost, and restarts its consumers.
func recoverService(ctx context.Context, c *cluster, volume *v1alpha1.CodedVolume, work serviceWork) error {
	if work.blocker != nil {
		c.warn(work.blocker, "VolumeFailed", "volume %s does not serve this pod, which no controller would replace: delete the pod and create it again", volume.DisplayName())
	}
	if work.replace == nil {
		return nil
	}
	return c.remove(ctx, work.replace)
}
