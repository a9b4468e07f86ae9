package controllers

import (
	"cmp"
	"maps"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
)

const (
	backupComponent    = "backup"
	backupUser         = 65532
	backupGraceSeconds = 10

	// backupBufferBytes is what a pod needs whatever its volume.
	backupBufferBytes = 256 << 20
	// An upload also holds two snapshots' indexes. At worst each has 8 bytes for every block, and the collector
	// adds a quarter.
	volumeBytesPerIndexByte = 200
)

func (o *Options) backupConcurrency() int { return cmp.Or(o.Backups.Concurrency, 4) }

// backupResources takes the size of the volume that the pod reads, or 0. A default gives way to what is
// configured, since a request above its limit is refused.
func (o *Options) backupResources(sizeBytes int64) corev1.ResourceRequirements {
	given := o.Backups.Resources
	limit := *resource.NewQuantity((backupBufferBytes*3/2+sizeBytes/volumeBytesPerIndexByte)>>20<<20, resource.BinarySI)
	if request := given.Requests.Memory(); request.Cmp(limit) > 0 {
		limit = *request
	}
	resources := corev1.ResourceRequirements{
		Requests: corev1.ResourceList{
			corev1.ResourceCPU: resource.MustParse("100m"), corev1.ResourceMemory: *resource.NewQuantity(backupBufferBytes, resource.BinarySI),
		},
		Limits: corev1.ResourceList{corev1.ResourceMemory: limit},
	}
	for name, most := range given.Limits {
		if resources.Limits[name] = most; most.Cmp(resources.Requests[name]) < 0 {
			resources.Requests[name] = most
		}
	}
	maps.Copy(resources.Requests, given.Requests)
	return resources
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
			Args:                     []string{"backup-pod", "--orders", ordersDir + "/orders.json"},
			VolumeMounts:             []corev1.VolumeMount{{Name: "orders", MountPath: ordersDir, ReadOnly: true}},
			Ports:                    []corev1.ContainerPort{{Name: "progress", ContainerPort: backuppod.ProgressPort}},
			Resources:                o.backupResources(0),
			TerminationMessagePolicy: corev1.TerminationMessageFallbackToLogsOnError,
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
				Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
		}},
		Volumes: []corev1.Volume{{Name: "orders", VolumeSource: corev1.VolumeSource{
			DownwardAPI: &corev1.DownwardAPIVolumeSource{Items: []corev1.DownwardAPIVolumeFile{{
				Path: "orders.json", FieldRef: &corev1.ObjectFieldSelector{FieldPath: "metadata.annotations['" + ordersAnnotation + "']"},
			}}},
		}}},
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
	// The pod is not root, and reads its Secrets by their group.
	mount := func(volume, dir, secret, flag string) {
		mountSecret(pod, volume, dir, secret, flag, dir).DefaultMode = new(int32(0o440))
	}
	mount("repository", repositoryDir, seen.repo.Spec.SecretName, "--repository-dir")
	if volume := seen.volume; volume != nil {
		pod.Spec.Containers[0].Resources = o.backupResources(volume.GrantedBytes())
		mount("tls", tlsDir, name, "--tls-dir")
		if encrypted(volume) {
			mount("keys", keyDir, name+jobKeysSuffix, "--key-dir")
		}
	}
	leaveMeshes(pod)
	return pod
}
