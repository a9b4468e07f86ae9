package bundle

import (
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// This file drops the fields that take any text from anyone. Each rule lists what stays, and not what goes.

// knownAnnotations begin the keys whose values only this operator or Kubernetes' storage controllers write.
var knownAnnotations = []string{
	"codedvolume.io/", "pv.kubernetes.io/", "volume.kubernetes.io/", "volume.beta.kubernetes.io/", "storageclass.kubernetes.io/",
	"csi.alpha.kubernetes.io/", "meta.helm.sh/", "karpenter.sh/do-not-disrupt", "cluster-autoscaler.kubernetes.io/",
}

// trimMeta keeps the keys of other annotations. One of them, kubectl's, holds a whole copy of the object.
func trimMeta(o metav1.Object) {
	o.SetManagedFields(nil)
	for key := range o.GetAnnotations() {
		if !slices.ContainsFunc(knownAnnotations, func(known string) bool { return strings.HasPrefix(key, known) }) {
			o.GetAnnotations()[key] = redacted
		}
	}
}

func trimNode(node *corev1.Node) bool {
	node.Spec.ProviderID, node.Status.Images = "", nil
	node.Status.NodeInfo.MachineID, node.Status.NodeInfo.SystemUUID = "", ""
	return true
}

func trimOptions(config *corev1.ConfigMap) bool {
	config.BinaryData = nil
	maps.DeleteFunc(config.Data, func(key, _ string) bool { return key != "manager.yaml" })
	return true
}

var knownParameters = []string{
	"k", "r", "construction", "parityRepair", "minWriteShards", "repairDelay", "failureDomain", "nodeSelector", "diskSelector", "fsType", "sectorSize",
	"encryption.secretName", "encryptionSecretName", "maxSnapshotSpace", "iops", "bytesPerSecond",
}

func trimClass(class *storagev1.StorageClass) bool {
	for key := range class.Parameters {
		if !slices.Contains(knownParameters, key) {
			class.Parameters[key] = redacted
		}
	}
	return class.Provisioner == v1alpha1.DriverName
}

// isOwn tells the operator's containers, and the chart's sidecars, from those that a webhook has injected.
func isOwn(container *corev1.Container) bool {
	return len(container.Command) > 0 && container.Command[0] == "codedvolume" ||
		slices.Contains([]string{"provisioner", "attacher", "resizer", "snapshotter", "registrar"}, container.Name)
}

func trimTemplate(template *corev1.PodTemplateSpec) bool {
	trimMeta(template)
	trimPodSpec(&template.Spec)
	return true
}

func trimPod(pod *corev1.Pod) {
	foreign := trimPodSpec(&pod.Spec)
	pod.Status.EphemeralContainerStatuses = nil
	for _, status := range slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses) {
		for _, ended := range []*corev1.ContainerStateTerminated{status.State.Terminated, status.LastTerminationState.Terminated} {
			// It may be the end of the container's log.
			if ended != nil && slices.Contains(foreign, status.Name) {
				ended.Message = ""
			}
		}
	}
}

// trimPodSpec returns the names of the injected containers.
func trimPodSpec(spec *corev1.PodSpec) (foreign []string) {
	spec.EphemeralContainers = nil
	for _, containers := range [][]corev1.Container{spec.InitContainers, spec.Containers} {
		for i := range containers {
			c := &containers[i]
			if !isOwn(c) {
				*c, foreign = corev1.Container{Name: c.Name, Image: c.Image, Resources: c.Resources, RestartPolicy: c.RestartPolicy}, append(foreign, c.Name)
			}
			c.Lifecycle = nil
			for j := range c.Env {
				if c.Env[j].Value != "" {
					c.Env[j].Value = redacted
				}
			}
			for _, probe := range []*corev1.Probe{c.LivenessProbe, c.ReadinessProbe, c.StartupProbe} {
				if probe != nil && probe.HTTPGet != nil {
					probe.HTTPGet.HTTPHeaders = nil
				}
			}
		}
	}
	for i, v := range spec.Volumes {
		// These only name where the files come from.
		spec.Volumes[i].VolumeSource = corev1.VolumeSource{
			HostPath: v.HostPath, EmptyDir: v.EmptyDir, Secret: v.Secret, ConfigMap: v.ConfigMap, DownwardAPI: v.DownwardAPI, Projected: v.Projected,
		}
	}
	return foreign
}
