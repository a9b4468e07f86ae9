package controllers

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
)

const (
	backupComponent    = "backup"
	backupSecretDir    = "/etc/codedvolume/repository"
	backupUser         = 65532
	backupGraceSeconds = 10

	// backupBufferBytes is what a pod needs whatever its volume.
	backupBufferBytes = 256 << 20
	// An upload also holds two snapshots' indexes. At worst each has 8 bytes for every block, and the collector
	// adds a quarter.
	volumeBytesPerIndexByte = 200
)

func (o *Options) backupConcurrency() int { return 4 }

// backupResources takes the size of the volume that the pod reads, or 0.
func (o *Options) backupResources(sizeBytes int64) corev1.ResourceRequirements {
	limit := resource.NewQuantity((backupBufferBytes*3/2+sizeBytes/volumeBytesPerIndexByte)>>20<<20, resource.BinarySI)
	return corev1.ResourceRequirements{
		Requests: corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("100m"), corev1.ResourceMemory: *resource.NewQuantity(backupBufferBytes, resource.BinarySI)},
		Limits:   corev1.ResourceList{corev1.ResourceMemory: *limit},
	}
}

// jobMeta makes the repository the owner, since a drain refuses a pod with no controller.
func (c *cluster) jobMeta(seen *backupCase, name string) metav1.ObjectMeta {
	described := c.ownMeta(name, backupComponent)
	described.Annotations = map[string]string{backupAnnotation: client.ObjectKeyFromObject(seen.backup).String()}
	described.OwnerReferences = controlledBy(v1alpha1.GroupVersion.String(), "BackupRepository", seen.repo)
	return described
}

// backupPod is an ordinary pod, unlike an agent's or an engine's: it is scheduled, has no priority, and may be evicted.
func (c *cluster) backupPod(seen *backupCase, name, orders string) *corev1.Pod {
	o := &c.options
	pod := &corev1.Pod{ObjectMeta: c.jobMeta(seen, name), Spec: corev1.PodSpec{
		Containers: []corev1.Container{{
			Name: backupComponent, Image: o.Pods.Image, ImagePullPolicy: o.Pods.ImagePullPolicy,
			Command:                  []string{"codedvolume"},
			Args:                     []string{"backup-pod", "--orders", ordersDir + "/orders.json", "--repository-dir", backupSecretDir, "--tls-dir", tlsDir},
			Ports:                    []corev1.ContainerPort{{Name: "progress", ContainerPort: backuppod.ProgressPort}},
			Resources:                o.backupResources(0),
			TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
				Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
		}},
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot: new(true), RunAsUser: new(int64(backupUser)), RunAsGroup: new(int64(backupUser)), FSGroup: new(int64(backupUser)),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		NodeSelector: map[string]string{corev1.LabelOSStable: string(corev1.Linux)},
		// There may be no nodes but the storage nodes.
		Tolerations:                   o.Agent.Tolerations,
		RestartPolicy:                 corev1.RestartPolicyNever,
		TerminationGracePeriodSeconds: new(int64(backupGraceSeconds)),
		ServiceAccountName:            o.Pods.ServiceAccountName,
		ImagePullSecrets:              o.Pods.ImagePullSecrets,
		AutomountServiceAccountToken:  new(false),
		EnableServiceLinks:            new(false),
		// The endpoint may be a Service.
		DNSPolicy: corev1.DNSClusterFirst,
	}}
	pod.Annotations[ordersAnnotation] = orders
	mount := func(name, dir string, source corev1.VolumeSource) {
		container := &pod.Spec.Containers[0]
		container.VolumeMounts = append(container.VolumeMounts, corev1.VolumeMount{Name: name, MountPath: dir, ReadOnly: true})
		pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: name, VolumeSource: source})
	}
	mountSecret := func(name, dir, secret string) {
		mount(name, dir, corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: secret, DefaultMode: new(int32(0o440))}})
	}
	mount("orders", ordersDir, corev1.VolumeSource{DownwardAPI: &corev1.DownwardAPIVolumeSource{Items: []corev1.DownwardAPIVolumeFile{{
		Path: "orders.json", FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.annotations['" + ordersAnnotation + "']"},
	}}}})
	mountSecret("repository", backupSecretDir, seen.repo.Spec.SecretName)
	if seen.volume != nil {
		mountSecret("tls", tlsDir, name)
		pod.Spec.Containers[0].Resources = o.backupResources(seen.volume.GrantedBytes())
	}
	leaveMeshes(pod)
	return pod
}
