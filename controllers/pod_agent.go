package controllers

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// agentLingerSeconds is how long an agent serves on after the kubelet has begun to stop it. A node's shutdown
// stops its agent and its engines at once, and their last flush may need that agent.
const agentLingerSeconds = 5

// agentPodName is agent-NODE for the dataDir. A further disk adds a digest, since a path makes no name.
func agentPodName(place policy.Place) string {
	name := "agent-" + place.Node()
	if place.Path() == "" && len(name) <= validation.DNS1123SubdomainMaxLength {
		return name
	}
	return withDigest(name, string(place))
}

// withDigest cuts an object's name to a length that fits, and ends it with a digest of what the object stands for.
func withDigest(name, of string) string {
	digest := sha256.Sum256([]byte(of))
	return fmt.Sprintf("%s-%x", strings.TrimRight(name[:min(len(name), 200)], ".-"), digest[:8])
}

// agentPlace returns the disk that an agent's pod is for.
func agentPlace(pod *corev1.Pod) policy.Place {
	return placement.PlaceOf(pod.Spec.NodeName, pod.Annotations[v1alpha1.DiskAnnotation])
}

func (o *Options) agentSpec(place policy.Place) corev1.PodSpec {
	node, dir := place.Node(), hostDir("data", cmp.Or(place.Path(), o.Agent.DataDir))
	args := []string{"agent", "--dir", agentDataDir, "--listen", fmt.Sprintf(":%d", o.Agent.Port), "--tls-dir", tlsDir, "--node-name", node}
	if place.Path() != "" {
		args = append(args, "--host-path", place.Path())
		// A mistyped path must not become a directory of the root filesystem, and fill that.
		dir.HostPath.Type = new(corev1.HostPathDirectory)
	}
	// It is root only to own the directory that the kubelet makes.
	security := confined()
	// The kubelet never relabels a host directory, and an ordinary container may not write to one.
	security.SELinuxOptions = &corev1.SELinuxOptions{Type: cmp.Or(o.Agent.SELinuxType, "spc_t")}
	spec := o.podSpec(node, agentSecret, corev1.Container{
		Name:         agentComponent,
		Args:         slices.Concat(args, o.Agent.Args),
		Ports:        []corev1.ContainerPort{{Name: "grpc", ContainerPort: o.Agent.Port}},
		Resources:    o.Agent.Resources,
		StartupProbe: listening(o.Agent.Port),
		Env: []corev1.EnvVar{{Name: lastDiskVariable, ValueFrom: &corev1.EnvVarSource{
			FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.annotations['" + lastDiskAnnotation + "']"},
		}}},
		// A disk that is mounted late must reach an agent that waits for it.
		VolumeMounts:    []corev1.VolumeMount{{Name: "data", MountPath: agentDataDir, MountPropagation: new(corev1.MountPropagationHostToContainer)}},
		SecurityContext: security,
		Lifecycle:       &corev1.Lifecycle{PreStop: &corev1.LifecycleHandler{Sleep: &corev1.SleepAction{Seconds: agentLingerSeconds}}},
	}, dir)
	spec.Tolerations = agentTolerations()
	return spec
}

// agentTemplate is a digest that changes when agents must be restarted.
func (o *Options) agentTemplate() (string, error) {
	spec, err := json.Marshal(o.agentSpec(""))
	digest := sha256.Sum256(spec)
	return fmt.Sprintf("%x", digest[:8]), err
}

// agentPod is owned by its StorageNode. A drain refuses a pod with no controller, and an
// owner in the chart would take the agents with it.
func (c *cluster) agentPod(owner *v1alpha1.StorageNode, disk *diskView) (*corev1.Pod, error) {
	template, err := c.options.agentTemplate()
	pod := &corev1.Pod{ObjectMeta: c.ownMeta(agentPodName(disk.place), agentComponent), Spec: c.options.agentSpec(disk.place)}
	pod.Annotations = map[string]string{templateAnnotation: template, lastDiskAnnotation: lastDisk(owner, disk, disk.spec.Path)}
	if !disk.isDataDir() {
		pod.Annotations[v1alpha1.DiskAnnotation] = disk.spec.Path
	}
	pod.OwnerReferences = controlledBy(v1alpha1.GroupVersion.String(), "StorageNode", owner)
	return pod, err
}
