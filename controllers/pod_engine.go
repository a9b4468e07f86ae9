package controllers

import (
	"fmt"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

func engineSecret(volumeID string) string { return "engine-" + volumeID }

// enginePod is owned by its Node, which need not keep shards. It has no
// mount propagation, so its namespace never holds the filesystem on its own device.
func (c *cluster) enginePod(volume *v1alpha1.CodedVolume, owner *corev1.Node, orders string) *corev1.Pod {
	id := volume.Status.VolumeID
	ordersFile := corev1.Volume{Name: "orders", VolumeSource: corev1.VolumeSource{
		DownwardAPI: &corev1.DownwardAPIVolumeSource{Items: []corev1.DownwardAPIVolumeFile{{
			Path:     "orders.json",
			FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.annotations['" + ordersAnnotation + "']"},
		}}},
	}}
	pod := &corev1.Pod{
		ObjectMeta: c.ownMeta(volume.Status.Attachment.Pod, engineComponent),
		Spec: c.options.podSpec(owner.Name, engineSecret(id), corev1.Container{
			Name: engineComponent,
			Args: []string{
				"engine", "--orders", ordersDir + "/orders.json", "--tls-dir", tlsDir,
				"--ready-address", fmt.Sprintf(":%d", engineReadyPort), "--tag", "$(POD_UID)",
			},
			Env: []corev1.EnvVar{{
				Name: "POD_UID", ValueFrom: &corev1.EnvVarSource{FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.uid"}},
			}},
			Ports:        []corev1.ContainerPort{{Name: "metrics", ContainerPort: engineReadyPort}},
			Resources:    c.options.EngineResources,
			StartupProbe: listening(engineReadyPort),
			VolumeMounts: []corev1.VolumeMount{
				{Name: "orders", MountPath: ordersDir, ReadOnly: true},
				{Name: "devices", MountPath: handoff.DeviceDir},
			},
			SecurityContext: &corev1.SecurityContext{Privileged: new(true), ReadOnlyRootFilesystem: new(true)},
		}, ordersFile, hostDir("devices", handoff.DeviceDir)),
	}
	if awaitsCopy(volume) {
		// The Secret goes when the copy is whole, and the engine may stay.
		mountSecret(pod, "source-tls", sourceTLSDir, sourceSecret(id), "--source-tls-dir", sourceTLSDir).Optional = new(true)
	}
	if awaitsRestore(volume) {
		mountSecret(pod, "repository", repositoryDir, restoreSecret(id), "--repository-secret-dir", repositoryDir).Optional = new(true)
		// The endpoint may be a Service. Agents are known by address, so I/O still needs no DNS.
		pod.Spec.DNSPolicy = corev1.DNSClusterFirst
	}
	if encrypted(volume) {
		mountSecret(pod, "keys", keyDir, loanSecret(id), "--key-dir", keyDir)
	}
	if name := c.options.EngineMetricsSecret; name != "" {
		// Without the Secret the engine still starts, and gives nobody its metrics.
		mountSecret(pod, "metrics-token", metricsTokenDir, name, "--metrics-token-file", metricsTokenDir+"/token").Optional = new(true)
	}
	pod.Labels[v1alpha1.VolumeIDLabel] = id
	// The cluster autoscaler must not take the engine for a reason to keep the node. It goes when its consumer has.
	pod.Annotations = map[string]string{ordersAnnotation: orders, daemonSetPod: "true", daemonSetEviction: "false"}
	pod.OwnerReferences = controlledBy("v1", "Node", owner)
	c.options.addHolder(pod)
	return pod
}

// mountSecret gives a pod's container a Secret as a directory, and the arguments that tell it so.
func mountSecret(pod *corev1.Pod, name, dir, secret string, args ...string) *corev1.SecretVolumeSource {
	container, source := &pod.Spec.Containers[0], &corev1.SecretVolumeSource{SecretName: secret, DefaultMode: new(int32(0o400))}
	container.Args = append(container.Args, args...)
	container.VolumeMounts = append(container.VolumeMounts, corev1.VolumeMount{Name: name, MountPath: dir, ReadOnly: true})
	pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: name, VolumeSource: corev1.VolumeSource{Secret: source}})
	return source
}
