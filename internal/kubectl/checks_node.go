package kubectl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
)

// outage says why a node counts as down, or is "".
func (in *installation) outage(name string) string {
	node := in.nodes[name]
	if node == nil && in.nodes != nil && name != "" {
		return "its Node has been deleted"
	}
	for _, c := range cmp.Or(node, &corev1.Node{}).Status.Conditions {
		if c.Type == corev1.NodeReady && c.Status != corev1.ConditionTrue {
			return fmt.Sprintf("the node is down or not ready (%s)", cmp.Or(strings.TrimSuffix(c.Message, "."), string(c.Status)))
		}
	}
	// Kubernetes takes most of a minute to notice.
	if _, runs := in.addresses[name]; runs && in.probes[name].err != nil && in.execError() == nil && in.reachOf(name) == (reach{missed: true}) {
		return "the node seems to be down: neither its plugin nor its agent answers"
	}
	return ""
}

func (in *installation) nodeChecks(node string) (checks []check) {
	mounts, stores := in.podOn(componentPlugin, node) != nil || in.wantsPlugin(node), in.storage[node] != nil
	if outage := in.outage(node); outage != "" {
		f := fault{outage, "see `kubectl describe node " + node + "`"}
		if stores {
			f.remedy += "; if the node is gone for good, run `kubectl coded evict " + node + "`"
		}
		if in.nodes != nil && in.nodes[node] == nil && stores {
			f.remedy = fmt.Sprintf("if it will not return, run `kubectl coded evict %s`, and then `kubectl delete storagenode %[1]s`", node)
		}
		if mounts {
			checks = append(checks, failed(node, checkPlugin, f))
		}
		if stores {
			checks = append(checks, failed(node, checkAgent, f))
		}
		return checks
	}
	// A node may keep shards and mount nothing, or the other way round.
	if mounts {
		checks = in.pluginChecks(node)
	}
	if stores {
		checks = append(checks, in.storageChecks(node)...)
	}
	return checks
}

func (in *installation) pluginSet() *appsv1.DaemonSet {
	for _, set := range in.daemonSets {
		if component(set.Labels[own.ComponentLabel]) == componentPlugin {
			return set
		}
	}
	return nil
}

func (in *installation) wantsPlugin(node string) bool {
	set := in.pluginSet()
	return set != nil && in.nodes[node] != nil && admits(&set.Spec.Template.Spec, in.nodes[node])
}

func (in *installation) whyNoPlugin() string {
	return fmt.Sprintf("see `kubectl describe daemonsets,pods -n %s -l %s=%s`, and check the values csiNode.nodeSelector and csiNode.tolerations",
		in.namespace, own.ComponentLabel, componentPlugin)
}

func (in *installation) pluginChecks(node string) []check {
	pod := in.podOn(componentPlugin, node)
	if pod == nil {
		return []check{failed(node, checkPlugin, fault{"its pod is missing, so no volume can be mounted here", in.whyNoPlugin()})}
	}
	f := podFault(pod, in.now)
	found, asked := in.probes[node]
	switch registered := cmp.Or(in.csiNodes[node], &storagev1.CSINode{}).Spec.Drivers; {
	case f != fault{}:
		f = fault{f.message + ", so no volume can be mounted here", f.remedy + ", and check the value kubeletDir"}
	case in.csiNodes != nil && !slices.ContainsFunc(registered, func(d storagev1.CSINodeDriver) bool { return d.Name == v1alpha1.DriverName }):
		f = fault{"it has not registered with the kubelet, so no volume can be mounted here",
			fmt.Sprintf("check the value kubeletDir, and see `kubectl logs -n %s %s -c registrar`", pod.Namespace, pod.Name)}
	case found.err != nil && in.execError() == nil:
		f = fault{fmt.Sprintf("cannot run the checks in pod %s: %v", pod.Name, found.err),
			fmt.Sprintf("make `kubectl exec -n %s %s -- codedvolume help` work", pod.Namespace, pod.Name)}
	}
	checks := []check{judged(node, checkPlugin, f, "it runs")}
	if !asked || found.err != nil {
		return checks
	}
	var devices fault
	if found.Device != "" {
		// A container has the devices that there were when it started.
		devices = fault{found.Device, fmt.Sprintf(
			"on Linux 5.8 or later, run `modprobe -a fuse loop` on the node, and then `kubectl delete pod -n %s %s`", pod.Namespace, pod.Name)}
	}
	return append(checks, judged(node, checkDevices, devices, "an engine can serve a device"), in.networkCheck(node))
}

// reach is what the plugins found when they tried one node's agent.
type reach struct {
	// local is set if its own node's reached it, remote if another did, and missed if another did not.
	local, remote, missed bool
}

func (in *installation) reachOf(node string) (r reach) {
	address, runs := in.addresses[node]
	for from, found := range in.probes {
		switch _, missed := found.Unreachable[address]; {
		case !runs || found.err != nil:
		case from == node:
			r.local = !missed
		case missed:
			r.missed = true
		default:
			r.remote = true
		}
	}
	return r
}

// managerMisses reports whether the manager is known not to reach a node's agent.
func (in *installation) managerMisses(node string) bool {
	if in.leaderless || in.storage[node] == nil {
		return false
	}
	d := in.dataDir(node)
	return !d.Ready && !isDiskReason(d.Reason)
}

// isDiskReason tells what an agent has said of its disk from what the manager says of a silent agent.
func isDiskReason(reason string) bool { return strings.HasPrefix(reason, "Disk") }

// isLost reports whether those who miss a node's agent are not to blame for it: no other node reaches it, and
// a second witness agrees. That is the manager, or two nodes that do reach another's.
func (in *installation) isLost(node string) bool {
	if r := in.reachOf(node); r.remote || !r.missed {
		return false
	}
	witnesses := 0
	for from, found := range in.probes {
		if from == node || found.err != nil {
			continue
		}
		for other, address := range in.addresses {
			if _, missed := found.Unreachable[address]; other != from && !missed {
				witnesses++
				break
			}
		}
	}
	return witnesses >= 2 || in.managerMisses(node)
}

func (in *installation) networkCheck(node string) check {
	remedy := "let pods of namespace " + in.namespace + " reach the agents' port: check NetworkPolicies, firewalls and the CNI"
	if in.reachOf(node).local && in.isLost(node) {
		return failed(node, checkNetwork, fault{"its agent runs, but no other node reaches it", remedy})
	}
	var (
		missed  []string
		cause   string
		reached int
	)
	for _, other := range slices.Sorted(maps.Keys(in.addresses)) {
		switch why, isMissed := in.probes[node].Unreachable[in.addresses[other]]; {
		case !isMissed:
			reached++
		case in.outage(other) == "" && !in.isLost(other) && (other != node || !in.managerMisses(node)):
			missed, cause = append(missed, other), cmp.Or(cause, why)
		}
	}
	if len(missed) > 0 {
		return failed(node, checkNetwork, fault{fmt.Sprintf("it cannot reach the agents on %s (%s)", some(missed), cause), remedy})
	}
	return passed(node, checkNetwork, fmt.Sprintf("it reaches all %d running agents", reached))
}

func (in *installation) agentFault(node string) fault {
	pod, d := in.podOn(componentAgent, node), in.dataDir(node)
	look := fmt.Sprintf("see `kubectl describe node %s` and `kubectl describe pod -n %s agent-%[1]s`; if the node is gone for good, run `kubectl coded evict %[1]s`", node, in.namespace)
	switch {
	case pod == nil && in.nodes[node] != nil && in.nodes[node].Spec.Unschedulable:
		return fault{"the node is cordoned, and its agent is away", "run `kubectl uncordon " + node + "`"}
	case pod == nil:
		return fault{"its pod is missing", "see `kubectl describe storagenode " + node + "`"}
	case isDiskReason(d.Reason) && !in.leaderless:
		return fault{d.Message, in.afterSwap(pod)}
	case podFault(pod, in.now) != fault{}:
		return podFault(pod, in.now)
	case in.managerMisses(node) && in.reachOf(node).remote:
		return fault{"other nodes reach its port, but " + cmp.Or(d.Message, unreached),
			fmt.Sprintf("see `kubectl logs -n %s %s`, and check the network of the manager's node", in.namespace, pod.Name)}
	case in.managerMisses(node):
		return fault{cmp.Or(d.Message, unreached), look}
	case in.isLost(node):
		return fault{"no other node reaches it", look}
	}
	return fault{}
}
