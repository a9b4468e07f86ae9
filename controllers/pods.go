package controllers

import (
	"math"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
)

const (
	componentLabel  = "app.kubernetes.io/component"
	agentComponent  = "agent"
	engineComponent = "engine"

	// templateAnnotation tells agent pods of different configurations apart.
	templateAnnotation = "codedvolume.io/template"
	// ordersAnnotation holds an engine's handoff.Orders.
	ordersAnnotation = "codedvolume.io/orders"

	tlsDir          = "/etc/codedvolume/tls"
	sourceTLSDir    = "/etc/codedvolume/source-tls"
	keyDir          = "/etc/codedvolume/keys"
	repositoryDir   = "/etc/codedvolume/repository"
	metricsTokenDir = "/etc/codedvolume/metrics"
	ordersDir       = "/etc/codedvolume/orders"
	agentDataDir    = "/data"
	engineReadyPort = 7001
)

func componentLabels(component string) map[string]string {
	return map[string]string{"app.kubernetes.io/name": "codedvolume", componentLabel: component}
}

// ownContainer makes a container run the manager's image.
func (o *Options) ownContainer(container corev1.Container) corev1.Container {
	container.Image, container.ImagePullPolicy = o.Pods.Image, o.Pods.ImagePullPolicy
	container.Command = []string{"codedvolume"}
	container.TerminationMessagePolicy = corev1.TerminationMessageFallbackToLogsOnError
	return container
}

// confined is the security context of a container that needs no privilege.
func confined() *corev1.SecurityContext {
	return &corev1.SecurityContext{
		AllowPrivilegeEscalation: new(false),
		ReadOnlyRootFilesystem:   new(true),
		Capabilities:             &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
		SeccompProfile:           &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
	}
}

// podSpec is a boundSpec with a certificate, as agents and engines have.
func (o *Options) podSpec(node, secret string, container corev1.Container, volumes ...corev1.Volume) corev1.PodSpec {
	container.VolumeMounts = append(container.VolumeMounts, corev1.VolumeMount{Name: "tls", MountPath: tlsDir, ReadOnly: true})
	spec := o.boundSpec(node, container)
	spec.Volumes = append(spec.Volumes, volumes...)
	spec.Volumes = append(spec.Volumes, corev1.Volume{Name: "tls", VolumeSource: corev1.VolumeSource{
		Secret: &corev1.SecretVolumeSource{SecretName: secret, DefaultMode: new(int32(0o400))},
	}})
	return spec
}

// boundSpec is that of a pod which is bound to its node, stays through any taint, and has neither a token nor a use for DNS.
func (o *Options) boundSpec(node string, container corev1.Container) corev1.PodSpec {
	return corev1.PodSpec{
		NodeName:                     node,
		Containers:                   []corev1.Container{o.ownContainer(container)},
		Tolerations:                  []corev1.Toleration{{Operator: corev1.TolerationOpExists}},
		PriorityClassName:            o.Pods.PriorityClassName,
		ServiceAccountName:           o.Pods.ServiceAccountName,
		ImagePullSecrets:             o.Pods.ImagePullSecrets,
		AutomountServiceAccountToken: new(false),
		EnableServiceLinks:           new(false),
		DNSPolicy:                    corev1.DNSDefault,
	}
}

func hostDir(name, path string) corev1.Volume {
	return corev1.Volume{Name: name, VolumeSource: corev1.VolumeSource{
		HostPath: &corev1.HostPathVolumeSource{Path: path, Type: new(corev1.HostPathDirectoryOrCreate)},
	}}
}

// listening probes a port until it opens, however long that takes, and then never again.
func listening(port int32) *corev1.Probe {
	return &corev1.Probe{
		ProbeHandler:  corev1.ProbeHandler{TCPSocket: &corev1.TCPSocketAction{Port: intstr.FromInt32(port)}},
		PeriodSeconds: 1, FailureThreshold: math.MaxInt32,
	}
}

func controlledBy(apiVersion, kind string, owner metav1.Object) []metav1.OwnerReference {
	return []metav1.OwnerReference{{APIVersion: apiVersion, Kind: kind, Name: owner.GetName(), UID: owner.GetUID(), Controller: new(true)}}
}

func podEnded(pod *corev1.Pod) bool {
	return pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed
}

// podMounted reports whether the kubelet has said that it got past the pod's volumes.
func podMounted(pod *corev1.Pod) bool {
	return pod.Status.Phase == corev1.PodRunning || podIs(pod, corev1.PodReadyToStartContainers)
}

func podIs(pod *corev1.Pod, condition corev1.PodConditionType) bool {
	return slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == condition && c.Status == corev1.ConditionTrue
	})
}

// nodeUnreachable reports whether a node is gone, or its kubelet silent. One that reports
// itself not ready can still stop its pods.
func nodeUnreachable(node *corev1.Node) bool {
	return node == nil || slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
		return c.Type == corev1.NodeReady && c.Status == corev1.ConditionUnknown
	})
}
