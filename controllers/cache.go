package controllers

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// The cache's indexes, beside v1alpha1.VolumeIDField.
const (
	volumesByRequestedNode = "requestedNode"
	volumesBySource        = "source"
	volumesByLog           = "log"
	podsByClaim            = "claim"
	podsByRole             = "role"
	agentsByNode           = "agentNode"
	pvsByHandle            = "handle"
	claimsByVolumeName     = "volumeName"
)

func cacheOptions(namespace string) cache.Options {
	own := cache.ByObject{Namespaces: map[string]cache.Config{namespace: {}}}
	return cache.Options{
		DefaultTransform: cache.TransformStripManagedFields(),
		ByObject: map[client.Object]cache.ByObject{
			&corev1.Secret{}:                own,
			&policyv1.PodDisruptionBudget{}: own,
			&storagev1.CSIStorageCapacity{}: own,
			&corev1.Node{}:                  {Transform: trim(trimNode)},
			&corev1.Pod{}:                   {Transform: trim(func(p *corev1.Pod) { trimPod(p, namespace) })},
		},
	}
}

func trim[T client.Object](f func(T)) func(any) (any, error) {
	return func(obj any) (any, error) {
		if typed, ok := obj.(T); ok {
			typed.SetManagedFields(nil)
			f(typed)
		}
		return obj, nil
	}
}

func trimNode(node *corev1.Node) {
	maps.DeleteFunc(node.Annotations, func(key, _ string) bool { return key != ownAnnotations && protectedNode[key] == "" })
	node.Status = corev1.NodeStatus{
		Conditions: node.Status.Conditions, VolumesInUse: node.Status.VolumesInUse, VolumesAttached: node.Status.VolumesAttached,
	}
}

// trimPod keeps of other people's pods only what tells a consumer. There may be very many.
func trimPod(pod *corev1.Pod, namespace string) {
	if pod.Namespace == namespace {
		if pod.Labels[componentLabel] == engineComponent {
			trimEngine(pod)
		}
		return
	}
	spec := corev1.PodSpec{NodeName: pod.Spec.NodeName}
	for _, v := range pod.Spec.Volumes {
		if v.PersistentVolumeClaim != nil || v.Ephemeral != nil {
			spec.Volumes = append(spec.Volumes, v)
		}
	}
	status := corev1.PodStatus{Phase: pod.Status.Phase}
	if len(spec.Volumes) > 0 {
		status.Conditions = pod.Status.Conditions
	}
	pod.Labels, pod.Annotations, pod.Spec, pod.Status = nil, nil, spec, status
}

// trimEngine drops what an engine's pod has only for the kubelet. There is one for each volume in use.
func trimEngine(pod *corev1.Pod) {
	pod.Spec.Volumes, pod.Spec.Tolerations = nil, nil
	for i, c := range pod.Spec.Containers {
		pod.Spec.Containers[i] = corev1.Container{Name: c.Name, Image: c.Image}
	}
	for i := range pod.Status.ContainerStatuses {
		s := &pod.Status.ContainerStatuses[i]
		s.Resources, s.AllocatedResources, s.VolumeMounts, s.User, s.ImageID, s.ContainerID = nil, nil, nil, nil, "", ""
	}
	pod.Status.Resources, pod.Status.AllocatedResources = nil, nil
}

func addIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	return errors.Join(
		index(ctx, indexer, &v1alpha1.CodedVolume{}, v1alpha1.VolumeIDField,
			func(v *v1alpha1.CodedVolume) []string { return []string{v.Status.VolumeID} }),
		index(ctx, indexer, &v1alpha1.CodedVolume{}, volumesByRequestedNode,
			func(v *v1alpha1.CodedVolume) []string { return []string{v.Status.RequestedNode} }),
		index(ctx, indexer, &v1alpha1.CodedVolume{}, volumesBySource,
			func(v *v1alpha1.CodedVolume) []string { return []string{copiesFrom(v)} }),
		index(ctx, indexer, &v1alpha1.CodedVolume{}, volumesByLog, logIDs),
		index(ctx, indexer, &corev1.Pod{}, podsByClaim, claimsOf),
		index(ctx, indexer, &corev1.Pod{}, podsByRole,
			func(p *corev1.Pod) []string {
				return []string{p.Labels[componentLabel] + p.Labels[v1alpha1.VolumeIDLabel]}
			}),
		index(ctx, indexer, &corev1.Pod{}, agentsByNode, func(p *corev1.Pod) []string {
			if p.Labels[componentLabel] != agentComponent {
				return nil
			}
			return []string{p.Spec.NodeName}
		}),
		index(ctx, indexer, &corev1.PersistentVolumeClaim{}, claimsByVolumeName,
			func(c *corev1.PersistentVolumeClaim) []string { return []string{provisionedName(c)} }),
		index(ctx, indexer, &corev1.PersistentVolume{}, pvsByHandle,
			func(pv *corev1.PersistentVolume) []string { return []string{handleOf(pv)} }),
	)
}

func index[T client.Object](ctx context.Context, indexer client.FieldIndexer, obj T, name string, keys func(T) []string) error {
	return indexer.IndexField(ctx, obj, name, func(o client.Object) []string { return keys(o.(T)) })
}

func claimsOf(pod *corev1.Pod) []string {
	var claims []string
	for _, v := range pod.Spec.Volumes {
		if v.PersistentVolumeClaim != nil {
			claims = append(claims, v.PersistentVolumeClaim.ClaimName)
		} else if v.Ephemeral != nil {
			claims = append(claims, pod.Name+"-"+v.Name)
		}
	}
	return claims
}

// handleOf returns the ID of a PV's volume, or "" if the PV is another driver's.
func handleOf(pv *corev1.PersistentVolume) string {
	if pv.Spec.CSI == nil || pv.Spec.CSI.Driver != v1alpha1.DriverName {
		return ""
	}
	return pv.Spec.CSI.VolumeHandle
}

// volumeByID returns nil if no volume has the ID.
func (c *cluster) volumeByID(ctx context.Context, id string) (*v1alpha1.CodedVolume, error) {
	return c.volumeWith(ctx, v1alpha1.VolumeIDField, id)
}

func (c *cluster) volumeWith(ctx context.Context, index, key string) (*v1alpha1.CodedVolume, error) {
	if key == "" {
		return nil, nil
	}
	var volumes v1alpha1.CodedVolumeList
	if err := c.List(ctx, &volumes, client.MatchingFields{index: key}); err != nil || len(volumes.Items) == 0 {
		return nil, err
	}
	return &volumes.Items[0], nil
}

// ownPods returns the agents, or the engines of one volume. They must not be modified.
func (c *cluster) ownPods(ctx context.Context, component, volumeID string) ([]corev1.Pod, error) {
	var pods corev1.PodList
	err := c.List(ctx, &pods, client.InNamespace(c.options.Namespace),
		client.MatchingFields{podsByRole: component + volumeID}, client.UnsafeDisableDeepCopy)
	return pods.Items, err
}

// agentsOn returns a node's agents, in order. They must not be modified.
func (c *cluster) agentsOn(ctx context.Context, node string) (agents []*corev1.Pod, err error) {
	var pods corev1.PodList
	err = c.List(ctx, &pods, client.InNamespace(c.options.Namespace), client.MatchingFields{agentsByNode: node}, client.UnsafeDisableDeepCopy)
	for i := range pods.Items {
		agents = append(agents, &pods.Items[i])
	}
	slices.SortFunc(agents, func(a, b *corev1.Pod) int { return cmp.Compare(a.Name, b.Name) })
	return agents, err
}

// ignoreStale drops the errors that come of a cache that lags. The event that is on its way
// starts another reconcile.
func ignoreStale(err error) error {
	if apierrors.IsConflict(err) || apierrors.IsNotFound(err) || apierrors.IsAlreadyExists(err) {
		return nil
	}
	return err
}

func (c *cluster) ownMeta(name, component string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: c.options.Namespace, Name: name, Labels: componentLabels(component)}
}
