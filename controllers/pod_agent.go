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
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// agentLingerSeconds is how long an agent serves on after the kubelet has begun to stop it. A node's shutdown
// stops its agent and its engines at once, and their last flush may need that agent.
const agentLingerSeconds = 5

func agentPodName(node string) string {
	name := "agent-" + node
	if len(name) <= validation.DNS1123SubdomainMaxLength {
		return name
	}
	digest := sha256.Sum256([]byte(node))
	return fmt.Sprintf("%s-%x", strings.TrimRight(name[:200], ".-"), digest[:8])
}

// agentPlace returns the disk that an agent's pod is for.
func agentPlace(pod *corev1.Pod) policy.Place { return policy.Place(pod.Spec.NodeName) }

func (o *Options) agentSpec(node string) corev1.PodSpec {
	args := []string{"agent", "--dir", agentDataDir, "--listen", fmt.Sprintf(":%d", o.Agent.Port), "--tls-dir", tlsDir}
	// It is root only to own the directory that the kubelet makes.
	security := confined()
	// The kubelet never relabels a host directory, and an ordinary container may not write to one.
	security.SELinuxOptions = &corev1.SELinuxOptions{Type: cmp.Or(o.Agent.SELinuxType, "spc_t")}
	spec := o.podSpec(node, agentSecret, corev1.Container{
		Name:         agentComponent,
		Args:         slices.Concat(args, []string{"--node-name", node}, o.Agent.Args),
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
	}, hostDir("data", o.Agent.DataDir))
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
func (c *cluster) agentPod(owner *v1alpha1.StorageNode) (*corev1.Pod, error) {
	template, err := c.options.agentTemplate()
	pod := &corev1.Pod{ObjectMeta: c.ownMeta(agentPodName(owner.Name), agentComponent), Spec: c.options.agentSpec(owner.Name)}
	pod.Annotations = map[string]string{templateAnnotation: template, lastDiskAnnotation: lastDisk(owner, c.options.Agent.DataDir)}
	pod.OwnerReferences = controlledBy(v1alpha1.GroupVersion.String(), "StorageNode", owner)
	return pod, err
}
