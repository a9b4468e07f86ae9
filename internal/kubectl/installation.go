package kubectl

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
)

// component is a value of own.ComponentLabel.
type component string

const (
	componentManager    component = "manager"
	componentController component = "csi-controller"
	componentPlugin     component = "csi-node"
	componentAgent      component = "agent"
	componentEngine     component = "engine"
)

// installation is all that doctor goes by. A map is nil if the user may not read its kind.
type installation struct {
	namespace string
	now       time.Time
	// unread names what the user may not read.
	unread []string

	pods        map[component][]*corev1.Pod
	deployments map[string]*appsv1.Deployment
	daemonSets  map[string]*appsv1.DaemonSet
	drivers     map[string]*storagev1.CSIDriver
	classes     map[string]*storagev1.StorageClass
	volumes     []v1alpha1.CodedVolume
	leaderless  bool
	// These are empty in a cluster that lacks their CRDs.
	repositories v1alpha1.BackupRepositoryList
	schedules    v1alpha1.BackupScheduleList

	// The rest is by node.
	nodes    map[string]*corev1.Node
	storage  map[string]*v1alpha1.StorageNode
	csiNodes map[string]*storagev1.CSINode
	// addresses are those of the dataDirs' agents that run.
	addresses map[string]string
	probes    map[string]probe
}

// probe is what a node's plugin found, or why it could not be asked.
type probe struct {
	nodecheck.Report
	err error
}

func (c *cluster) ownPods(ctx context.Context) (map[component][]*corev1.Pod, error) {
	var list corev1.PodList
	err := c.List(ctx, &list, client.InNamespace(c.operatorNamespace), own.Labels())
	pods := map[component][]*corev1.Pod{}
	for i := range list.Items {
		of := component(list.Items[i].Labels[own.ComponentLabel])
		pods[of] = append(pods[of], &list.Items[i])
	}
	return pods, err
}

func (c *cluster) errNotHere() error {
	return fmt.Errorf("namespace %s has no pod of CodedVolume: install it, or give --operator-namespace", c.operatorNamespace)
}

func (c *cluster) installation(ctx context.Context) (in *installation, err error) {
	in = &installation{namespace: c.operatorNamespace, now: time.Now(), addresses: map[string]string{}}
	if in.pods, err = c.ownPods(ctx); err != nil {
		return nil, err
	}
	here := client.InNamespace(in.namespace)
	if err := errors.Join(
		c.readNodes(ctx, in),
		readByName(ctx, c, in, "Deployments", &appsv1.DeploymentList{}, &in.deployments, here, own.Labels()),
		readByName(ctx, c, in, "DaemonSets", &appsv1.DaemonSetList{}, &in.daemonSets, here, own.Labels()),
		readByName(ctx, c, in, "CSIDrivers", &storagev1.CSIDriverList{}, &in.drivers),
		readByName(ctx, c, in, "CSINodes", &storagev1.CSINodeList{}, &in.csiNodes),
		readByName(ctx, c, in, "StorageClasses", &storagev1.StorageClassList{}, &in.classes),
		c.readBackupKind(ctx, in, "BackupRepositories", &in.repositories),
		c.readBackupKind(ctx, in, "BackupSchedules", &in.schedules),
	); err != nil {
		return nil, err
	}
	if len(in.pods)+len(in.deployments) == 0 {
		return nil, c.errNotHere()
	}
	switch all, err := c.inventory(ctx, selection{}); {
	case apierrors.IsForbidden(err):
		in.unread = append(in.unread, "CodedVolumes")
	case err != nil:
		return nil, err
	default:
		in.volumes = all.volumes
	}
	for _, pod := range in.pods[componentAgent] {
		for _, container := range pod.Spec.Containers {
			if container.Name == "agent" && len(container.Ports) > 0 && ready(pod) && furtherDisk(pod) == "" {
				in.addresses[pod.Spec.NodeName] = net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(container.Ports[0].ContainerPort)))
			}
		}
	}
	return in, nil
}

func (c *cluster) readNodes(ctx context.Context, in *installation) error {
	var storage v1alpha1.StorageNodeList
	if err := c.List(ctx, &storage); err != nil {
		return err
	}
	in.storage = map[string]*v1alpha1.StorageNode{}
	for i := range storage.Items {
		in.storage[storage.Items[i].Name] = &storage.Items[i]
	}
	return readByName(ctx, c, in, "Nodes", &corev1.NodeList{}, &in.nodes)
}

// readByName lists a kind that doctor can do without.
func readByName[T client.Object](
	ctx context.Context, c *cluster, in *installation, kind string, list client.ObjectList, into *map[string]T, options ...client.ListOption,
) error {
	if allowed, err := c.listIfAllowed(ctx, list, options...); !allowed {
		in.unread = append(in.unread, kind)
		return err
	}
	items, err := meta.ExtractList(list)
	*into = map[string]T{}
	for _, item := range items {
		(*into)[item.(T).GetName()] = item.(T)
	}
	return err
}

// podOn returns a component's pod on a node, or nil. Of agents it returns the dataDir's. During an update it prefers the one that is ready.
func (in *installation) podOn(of component, node string) (found *corev1.Pod) {
	for _, pod := range in.pods[of] {
		if pod.Spec.NodeName == node && furtherDisk(pod) == "" && (found == nil || ready(pod)) {
			found = pod
		}
	}
	return found
}

// nodeNames lists those that keep shards or mount volumes, or should.
func (in *installation) nodeNames() []string {
	names := slices.Collect(maps.Keys(in.storage))
	for _, pod := range in.pods[componentPlugin] {
		if pod.Spec.NodeName != "" {
			names = append(names, pod.Spec.NodeName)
		}
	}
	for name := range in.nodes {
		if in.wantsPlugin(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
