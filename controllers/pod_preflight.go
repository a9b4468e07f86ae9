package controllers

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const preflightComponent = "preflight"

// preflightName differs for each attempt, so no verdict is ever taken for another's.
func preflightName(roll policy.Roll) string {
	digest := sha256.Sum256(fmt.Appendln(nil, roll.Engine, roll.Image, roll.Since.UnixNano()))
	return fmt.Sprintf("%s-%x", preflightComponent, digest[:8])
}

// preflightPod has an engine's node pull the manager's image, and asks that whether it can resume under the
// engine's holder. It has no privilege and no priority, so it can do no harm.
func (c *cluster) preflightPod(name string, engine *corev1.Pod) *corev1.Pod {
	security := confined()
	security.RunAsNonRoot, security.RunAsUser = new(true), new(int64(65532))
	pod := &corev1.Pod{
		ObjectMeta: c.ownMeta(name, preflightComponent),
		Spec: c.options.boundSpec(engine.Spec.NodeName, corev1.Container{
			Name:            preflightComponent,
			Args:            []string{"engine", "--check-holder", engine.Annotations[holderAnnotation]},
			Resources:       c.options.HolderResources,
			SecurityContext: security,
		}),
	}
	pod.Spec.RestartPolicy, pod.Spec.PriorityClassName = corev1.RestartPolicyNever, ""
	pod.Annotations, pod.OwnerReferences = map[string]string{}, controlledBy("v1", "Pod", engine)
	return pod
}

// describePreflight takes nil for a pod that is not there yet. A refusal is the node's, and says nothing of the image.
func describePreflight(pod *corev1.Pod) (_ policy.Preflight, refusal string) {
	if pod == nil {
		return policy.Preflight{Words: "its pod has not been made"}, ""
	}
	own := cmp.Or(ownStatus(pod), &corev1.ContainerStatus{})
	switch end, waiting := own.State.Terminated, own.State.Waiting; {
	case end != nil && end.ExitCode == 0:
		return policy.Preflight{Passed: true}, ""
	case podEnded(pod) && (end == nil || pod.Status.Reason != ""):
		return policy.Preflight{}, "the kubelet has refused or stopped its pod: " + strings.TrimSpace(pod.Status.Reason+" "+pod.Status.Message)
	case end != nil && !deleting(pod):
		return policy.Preflight{Failed: true, Words: describeExit(end)}, ""
	case waiting != nil:
		return policy.Preflight{Words: strings.TrimSpace(waiting.Reason + " " + waiting.Message)}, ""
	}
	return policy.Preflight{Words: "its check has not ended"}, ""
}
