package controllers

import (
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
)

// A webhook may add containers to an agent's or an engine's pod. The pod's phase and its Ready condition then
// speak for all of them, so the manager goes by its own container, which is named for the component.

// A mesh's proxy would sit in the I/O path, where it needs DNS and a control plane, and the traffic has TLS already.
var (
	meshLabels      = map[string]string{"sidecar.istio.io/inject": "false", "istio.io/dataplane-mode": "none", "kuma.io/sidecar-injection": "disabled"}
	meshAnnotations = map[string]string{"linkerd.io/inject": "disabled", "consul.hashicorp.com/connect-inject": "false"}
)

func leaveMeshes(pod *corev1.Pod) {
	maps.Copy(pod.Labels, meshLabels)
	maps.Copy(pod.Annotations, meshAnnotations)
}

// ownContainers names the containers that the manager gave a pod.
func ownContainers(pod *corev1.Pod) []string {
	if hasHolder(pod) {
		return []string{holderContainer, engineComponent}
	}
	return []string{pod.Labels[componentLabel]}
}

func hasSidecar(pod *corev1.Pod) bool {
	return len(pod.Spec.Containers) > len(ownContainers(pod)) || slices.ContainsFunc(pod.Spec.InitContainers, func(c corev1.Container) bool { return c.RestartPolicy != nil })
}

// ownStatus returns nil until the kubelet has reported on the component's container.
func ownStatus(pod *corev1.Pod) *corev1.ContainerStatus {
	return containerStatus(pod, pod.Labels[componentLabel])
}

func containerStatus(pod *corev1.Pod, name string) *corev1.ContainerStatus {
	statuses := pod.Status.ContainerStatuses
	if i := slices.IndexFunc(statuses, func(s corev1.ContainerStatus) bool { return s.Name == name }); i >= 0 {
		return &statuses[i]
	}
	return nil
}

// podReady reports whether an agent or an engine serves.
func podReady(pod *corev1.Pod) bool {
	switch own := ownStatus(pod); {
	case deleting(pod) || podEnded(pod):
		return false
	case own == nil:
		return podIs(pod, corev1.PodReady)
	case podIs(pod, corev1.ContainersReady) && len(pod.Spec.ReadinessGates) == 0:
		// When a node goes silent, Kubernetes changes the Ready condition and nothing else.
		return own.Ready && podIs(pod, corev1.PodReady)
	default:
		return own.Ready
	}
}

// engineRuns reports whether an engine's process has started, and has not ended.
func engineRuns(pod *corev1.Pod) bool {
	if own := ownStatus(pod); own != nil {
		return own.State.Running != nil
	}
	return pod.Status.Phase == corev1.PodRunning
}

// engineExited reports whether an engine is gone for good. One with no holder is never restarted.
func engineExited(pod *corev1.Pod) bool {
	if hasHolder(pod) {
		return podEnded(pod) || deviceEnded(pod)
	}
	own := ownStatus(pod)
	return podEnded(pod) || own != nil && own.State.Terminated != nil
}
