package controllers

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// An engine's pod has a second container, the holder, which keeps the device while the engine's container
// restarts. A container that exits with 0 is over for good. A pod of release 0.1.0 has no holder.

const (
	holderContainer = "holder"
	holderDir       = "/run/holder"
	holderSocket    = holderDir + "/socket"

	// holderAnnotation has the version of the holder's protocol and layout, which a new engine must know.
	holderAnnotation = "codedvolume.io/holder-version"
	// imageAnnotation has the image that the engine was last given. A webhook may have rewritten the container's.
	imageAnnotation = "codedvolume.io/image"
)

// addHolder takes a pod that has only its engine's container.
func (o *Options) addHolder(pod *corev1.Pod) {
	engine, socket := &pod.Spec.Containers[0], corev1.VolumeMount{Name: holderContainer, MountPath: holderDir}
	engine.Args, engine.VolumeMounts = append(engine.Args, "--holder", holderSocket), append(engine.VolumeMounts, socket)
	pod.Spec.Containers = append(pod.Spec.Containers, o.ownContainer(corev1.Container{
		Name:            holderContainer,
		Args:            []string{"holder", "--socket", holderSocket, "--tag", "$(POD_UID)"},
		Env:             engine.Env,
		Resources:       o.HolderResources,
		VolumeMounts:    []corev1.VolumeMount{socket},
		SecurityContext: engine.SecurityContext,
	}))
	// It is on disk, so that the socket's file tells a holder that starts after a reboot that the pod is used up.
	pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{
		Name: holderContainer, VolumeSource: corev1.VolumeSource{EmptyDir: &corev1.EmptyDirVolumeSource{}},
	})
	pod.Spec.RestartPolicy = corev1.RestartPolicyOnFailure
	pod.Annotations[holderAnnotation], pod.Annotations[imageAnnotation] = strconv.Itoa(handoff.HolderVersion), o.Pods.Image
	pod.Annotations["kubectl.kubernetes.io/default-container"] = engineComponent
}

func hasHolder(pod *corev1.Pod) bool { return pod.Annotations[holderAnnotation] != "" }

// engineImage returns the image that an engine was last given.
func engineImage(pod *corev1.Pod) string {
	return cmp.Or(pod.Annotations[imageAnnotation], containerNamed(pod, engineComponent).Image)
}

// deviceEnded reports whether the device of a pod with a holder is gone for good.
func deviceEnded(pod *corev1.Pod) bool {
	if own := ownStatus(pod); own != nil && own.State.Terminated != nil && own.State.Terminated.ExitCode == 0 {
		return true
	}
	holder := containerStatus(pod, holderContainer)
	return holder != nil && (holder.RestartCount > 0 || lastExit(holder) != nil)
}

// engineRestarting reports whether an engine's container has ended under its holder, and the next does not serve yet.
func engineRestarting(pod *corev1.Pod) bool {
	own := ownStatus(pod)
	return hasHolder(pod) && !engineExited(pod) && own != nil && !own.Ready && (own.RestartCount > 0 || lastExit(own) != nil)
}

// lastExit returns nil if the container has never ended.
func lastExit(status *corev1.ContainerStatus) *corev1.ContainerStateTerminated {
	return cmp.Or(status.State.Terminated, status.LastTerminationState.Terminated)
}

func lastLine(text string) string {
	text = strings.TrimSpace(text)
	return text[strings.LastIndex(text, "\n")+1:]
}

func describeExit(end *corev1.ContainerStateTerminated) string {
	return strings.TrimSuffix(fmt.Sprintf("%s, exit code %d: %s", end.Reason, end.ExitCode, lastLine(end.Message)), ": ")
}

// whyDeviceEnded returns "" if neither container says. A holder's death comes first, since all else follows from it.
func whyDeviceEnded(pod *corev1.Pod) string {
	holder := cmp.Or(containerStatus(pod, holderContainer), &corev1.ContainerStatus{})
	for _, end := range []*corev1.ContainerStateTerminated{holder.LastTerminationState.Terminated, holder.State.Terminated} {
		if end != nil && end.ExitCode != 0 {
			return "its holder died: " + describeExit(end)
		}
	}
	for _, status := range []*corev1.ContainerStatus{cmp.Or(ownStatus(pod), &corev1.ContainerStatus{}), holder} {
		if end := status.State.Terminated; end != nil && end.ExitCode == 0 && lastLine(end.Message) != "" {
			return lastLine(end.Message)
		}
	}
	if holder.RestartCount > 0 {
		return "its holder was restarted"
	}
	return ""
}
