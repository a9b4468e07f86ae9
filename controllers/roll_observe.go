package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// startFailures are the reasons for which the kubelet says that a container waits, after it has failed to start it.
var startFailures = []string{
	"ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "CreateContainerConfigError", "CreateContainerError", "RunContainerError",
}

// rollObservation is what one step of the engines' upgrade goes by. Its objects must not be modified.
type rollObservation struct {
	policy.RollCase

	// pods and volumes go by an engine's ID.
	pods       map[types.UID]*corev1.Pod
	volumes    map[types.UID]*v1alpha1.CodedVolume
	preflights []corev1.Pod
}

func (r *roller) observe(ctx context.Context, view *fleetView) (*rollObservation, error) {
	template, err := r.options.agentTemplate()
	if err := errors.Join(err, r.load(ctx)); err != nil {
		return nil, err
	}
	seen := &rollObservation{
		RollCase: policy.RollCase{
			Now: time.Now(), Roll: r.roll, Image: r.options.Pods.Image, Enabled: r.options.LiveUpgrade,
			AgentsRolling: view.AgentsRolling(template), Proof: cmp.Or(r.options.proofTime, policy.ProofTime),
		},
		pods: map[types.UID]*corev1.Pod{}, volumes: map[types.UID]*v1alpha1.CodedVolume{},
	}
	r.forgetRefusals(seen.Now)
	if err := r.observePreflight(ctx, seen); err != nil {
		return nil, err
	}
	for _, v := range view.volumes {
		if err := r.observeEngines(ctx, view, v, seen); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(seen.Engines, func(a, b policy.RollEngine) int { return cmp.Compare(a.Volume, b.Volume) })
	return seen, nil
}

func (r *roller) observePreflight(ctx context.Context, seen *rollObservation) (err error) {
	if seen.preflights, err = r.ownPods(ctx, preflightComponent, ""); err != nil || r.roll.Phase != policy.RollChecking {
		return err
	}
	var pod *corev1.Pod
	if i := slices.IndexFunc(seen.preflights, func(p corev1.Pod) bool { return p.Name == preflightName(r.roll) }); i >= 0 {
		pod = &seen.preflights[i]
	}
	var refusal string
	if seen.Preflight, refusal = describePreflight(pod); refusal != "" {
		r.refuse(pod.Spec.NodeName, errors.New(refusal), seen.Now)
	}
	return nil
}

// observeEngines adds the volume's engine, and the one in the record if that has ended since.
func (r *roller) observeEngines(ctx context.Context, view *fleetView, v volumeView, seen *rollObservation) error {
	if !v.Status.Provisioned {
		return nil
	}
	pods, err := r.ownPods(ctx, engineComponent, v.Status.VolumeID)
	if err != nil {
		return err
	}
	for i := range pods {
		pod := &pods[i]
		uid := pod.UID
		current, chosen := v.Status.Attachment != nil && v.Status.Attachment.PodUID == uid, string(uid) == r.roll.Engine
		if chosen && r.roll.Disturbs() {
			// The cache may not show the last change of its image.
			if pod, err = find(ctx, r.live, pod.Namespace, pod.Name, &corev1.Pod{}); err != nil {
				return err
			}
		}
		if pod == nil || pod.UID != uid || deleting(pod) || pod.Annotations[stopAnnotation] != "" || !current && (!chosen || !engineExited(pod)) {
			continue
		}
		engine := describeForRoll(view, v, pod)
		if refusal := r.refusals[engine.Node].cause; refusal != nil {
			engine.Refusal = refusal.Error()
		}
		seen.Engines, seen.pods[uid], seen.volumes[uid] = append(seen.Engines, engine), pod, v.CodedVolume
	}
	return nil
}

func describeForRoll(view *fleetView, v volumeView, pod *corev1.Pod) policy.RollEngine {
	attachment, own := cmp.Or(v.Status.Attachment, &v1alpha1.Attachment{}), cmp.Or(ownStatus(pod), &corev1.ContainerStatus{})
	report, witnessed := view.reports[pod.Spec.NodeName][string(pod.UID)]
	engine := policy.RollEngine{
		ID: string(pod.UID), Volume: v.DisplayName(), Node: pod.Spec.NodeName, Image: engineImage(pod), Held: hasHolder(pod),
		Background: attachment.Background, Filling: awaitsContents(v.CodedVolume), Switching: v.record.AboutToSwitch(),
		Restarts: own.RestartCount, Epoch: max(v.health.Epoch(), v.record.ObservedEpoch),
		Serving: attachment.Ready && podReady(pod), Hung: report.Unresponsive || report.Stalled && report.Health.Waiting == "",
		Witnessed: witnessed, Pending: report.Pending,
		Attachable: v.health.CanAttach() && v.health.Writable(), AgentAwaited: view.AgentAwaited(v.record),
	}
	if ready := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.Status != metav1.ConditionTrue {
		engine.Unserved = ready.Reason
	} else if report.Health.Waiting != "" {
		engine.Unserved = string(policy.IOWaits)
	}
	if end := lastExit(own); end != nil && own.State.Running == nil && end.ExitCode != handoff.ExitSteppedAside {
		// A container that has been made and not started shows its predecessor's end.
		if waiting := own.State.Waiting; waiting == nil || waiting.Reason == "CrashLoopBackOff" {
			engine.Down = describeExit(end)
		}
	}
	if waiting := own.State.Waiting; waiting != nil && slices.Contains(startFailures, waiting.Reason) {
		engine.Broken = "the engine's container cannot be started: " + waiting.Reason + " " + waiting.Message
	} else if report.Filesystem.State == handoff.Failed {
		engine.Broken = "the filesystem has failed: " + report.Filesystem.Detail
	}
	if engineExited(pod) {
		engine.Ended = lastWords(pod)
	}
	return engine
}
