package kubectl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi/parameters"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
	"github.com/codedvolume/codedvolume/internal/manager/fit"
)

// unreadyPatience is how long a volume may be not ready, as while it attaches, before doctor complains.
const unreadyPatience = 2 * time.Minute

const reinstall = "install or upgrade the chart again"

func (in *installation) controlChecks() []check {
	var leader, driver fault
	if in.leaderless {
		leader = fault{"its pods are ready, but none leads, so nothing is placed, attached or repaired",
			fmt.Sprintf("see `kubectl logs -n %s -l %s=%s`", in.namespace, own.ComponentLabel, componentManager)}
	}
	if in.drivers != nil && in.drivers[v1alpha1.DriverName] == nil {
		driver = fault{"the CSIDriver " + v1alpha1.DriverName + " is missing, so Kubernetes attaches no volume", reinstall}
	}
	checks := []check{
		judged("", checkManager, cmp.Or(in.deploymentFault(componentManager), leader), "it runs"),
		judged("", checkController, cmp.Or(in.deploymentFault(componentController), driver), "it runs"),
	}
	if in.daemonSets != nil && in.pluginSet() == nil {
		checks = append(checks, failed("", checkPlugin, fault{"its DaemonSet is missing, so no volume can be mounted", reinstall}))
	} else if len(in.pods[componentPlugin]) == 0 {
		checks = append(checks, failed("", checkPlugin, fault{"no node has its pod, so no volume can be mounted", in.whyNoPlugin()}))
	}
	if err := in.execError(); err != nil {
		checks = append(checks, failed("", checkExec, fault{fmt.Sprintf("no node's devices and network could be checked: %v", err),
			"make `kubectl exec` work in namespace " + in.namespace + ": it needs the right to pods/exec, and a route from the API server to the kubelets"}))
	}
	if len(in.storage) == 0 && !in.leaderless {
		checks = append(checks, failed("", checkAgent, fault{"no node keeps shards", "check the values agent.nodeSelector and agent.tolerations"}))
	}
	return checks
}

// deploymentFault demands every replica. One that works hides the others' failure only until it is needed elsewhere.
func (in *installation) deploymentFault(of component) fault {
	var deployment *appsv1.Deployment
	for _, d := range in.deployments {
		if component(d.Labels[own.ComponentLabel]) == of {
			deployment = d
		}
	}
	if in.deployments != nil && deployment == nil {
		return fault{"its Deployment is missing", reinstall}
	}
	var (
		running  int32
		stranded string
	)
	for _, pod := range in.pods[of] {
		switch f := podFault(pod, in.now); {
		case in.outage(pod.Spec.NodeName) != "":
			stranded = fmt.Sprintf(": pod %s is on node %s, which is down", pod.Name, pod.Spec.NodeName)
		case retired(pod):
		case f != fault{}:
			return f
		default:
			running++
		}
	}
	remedy := fmt.Sprintf("see `kubectl describe deployments,replicasets,pods -n %s -l %s=%s`", in.namespace, own.ComponentLabel, of)
	switch wanted := cmp.Or(deployment, &appsv1.Deployment{}).Spec.Replicas; {
	case wanted != nil && *wanted == 0:
		return fault{"no pod of it is ready, since it is scaled to zero", fmt.Sprintf("run `kubectl scale -n %s deployment/%s --replicas=1`", in.namespace, deployment.Name)}
	case running == 0:
		return fault{"no pod of it is ready" + stranded, remedy}
	case wanted != nil && running < *wanted:
		return fault{fmt.Sprintf("only %d of its %d pods are ready%s", running, *wanted, stranded), remedy}
	}
	return fault{}
}

// execError is set if no plugin could be asked, for a reason that is not one node's.
func (in *installation) execError() (err error) {
	for _, node := range slices.Sorted(maps.Keys(in.probes)) {
		if err = in.probes[node].err; err == nil {
			return nil
		}
	}
	if len(in.probes) > 1 || isRefusal(err) {
		return err
	}
	return nil
}

// classChecks finds the classes whose claims would stay Pending, however small.
func (in *installation) classChecks() (checks []check) {
	if in.nodes == nil || in.leaderless {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(in.classes)) {
		if class := in.classes[name]; class.Provisioner == v1alpha1.DriverName {
			checks = append(checks, judged("", checkClass, in.classFault(class), "StorageClass "+name+" has enough nodes"))
		}
	}
	return checks
}

// nodesWith goes by the storage nodes that have a disk with a selector's tags. It returns the labels of those that are
// open to new shards there, the labels of all of them, and the names of the rest.
func (in *installation) nodesWith(diskSelector []string) (open, all []map[string]string, closed []string) {
	for _, name := range slices.Sorted(maps.Keys(in.storage)) {
		node, storage := in.nodes[name], in.storage[name]
		has, accepts := hasDisk(storage, diskSelector)
		if node == nil || !has {
			continue
		}
		all = append(all, node.Labels)
		// A manager of the first release does not say that a cordoned node accepts no shards.
		if in.outage(name) == "" && accepts && !node.Spec.Unschedulable {
			open = append(open, node.Labels)
		} else {
			closed = append(closed, name)
		}
	}
	return open, all, closed
}

func (in *installation) classFault(class *storagev1.StorageClass) fault {
	message := "claims of StorageClass " + class.Name + " stay Pending: "
	spec, err := parameters.ReadChecked(class.Parameters)
	if err != nil {
		return fault{message + err.Error(), "correct its parameters"}
	}
	shape := fit.Shape{K: int(spec.K), R: int(spec.R), FailureDomain: spec.FailureDomain, NodeSelector: spec.NodeSelector}
	open, all, closed := in.nodesWith(spec.DiskSelector)
	if fit.OnNodes(open).Fits(shape) {
		return fault{}
	}
	message += fmt.Sprintf("%d+%d needs %d storage nodes", shape.K, shape.R, shape.K+shape.R)
	if len(shape.NodeSelector) > 0 {
		message += " that match " + class.Parameters["nodeSelector"]
	}
	remedy, otherwise := "add nodes, or widen the values agent.nodeSelector and agent.tolerations", "; "
	if len(spec.DiskSelector) > 0 {
		message, remedy = message+" with a disk tagged "+strings.Join(spec.DiskSelector, " and "), "tag more disks in the StorageNodes' spec.disks, or add nodes"
	}
	if shape.FailureDomain != "" {
		message += fmt.Sprintf(", at most %d in each %s", shape.R, shape.FailureDomain)
	}
	message += fmt.Sprintf(", and %d in all take new shards", len(open))
	if fit.OnNodes(all).Fits(shape) {
		remedy, otherwise = "bring back, reopen or make room on "+some(closed)+", or add nodes", "; "+fit.IfNotBack
	}
	if advice, ok := fit.OnNodes(open).Nearest(shape); ok {
		remedy += otherwise + advice.ForClass(fit.Class{Name: class.Name, Annotations: class.Annotations, Parameters: class.Parameters})
	}
	return fault{message, remedy}
}

// volumeChecks fails for volumes that do not serve, or have too few nodes to be made. One that only lacks
// a shard has its cause among the nodes' checks.
func (in *installation) volumeChecks() []check {
	if in.leaderless || len(in.volumes) == 0 {
		return nil
	}
	var names []string
	for i := range in.volumes {
		v := &in.volumes[i]
		ready := cmp.Or(meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionReady), &metav1.Condition{})
		stuck := ready.Status == metav1.ConditionFalse && in.now.Sub(ready.LastTransitionTime.Time) > unreadyPatience
		failing := v.Status.Provisioned && (stuck || v.Status.Phase == v1alpha1.PhaseUnavailable || v.Status.LostBytes > 0)
		if v.DeletionTimestamp.IsZero() && (failing || ready.Reason == fit.TooFewNodes) {
			names = append(names, v.DisplayName())
		}
	}
	if len(names) == 0 {
		return []check{passed("", checkVolumes, "none has stopped serving")}
	}
	return []check{failed("", checkVolumes, fault{"these are not ready, or have lost blocks: " + some(names), "see `kubectl coded status " + names[0] + "`"})}
}
