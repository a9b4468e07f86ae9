package kubectl

import (
	"cmp"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// minFreePercent is the share of a disk below which doctor complains. An agent's reserve is less.
const minFreePercent = 10

// dataDir describes the disk that every storage node has. Its agent stands for the node in the checks of the network.
func (in *installation) dataDir(node string) v1alpha1.DiskStatus {
	return diskStatuses(in.storage[node])[0]
}

func furtherDisk(pod *corev1.Pod) string { return pod.Annotations[v1alpha1.DiskAnnotation] }

func (in *installation) storageChecks(node string) (checks []check) {
	f := in.agentFault(node)
	if f != (fault{}) {
		checks = append(checks, failed(node, checkAgent, f))
	}
	if in.leaderless {
		return checks
	}
	disks := diskStatuses(in.storage[node])
	if f == (fault{}) {
		checks = append(checks, passed(node, checkAgent, "it answers the manager, and its disk works"))
		checks = append(checks, spaceChecks(node, disks[0], len(disks) > 1)...)
	}
	for _, d := range disks[1:] {
		f := in.diskFault(node, d)
		c := judged(node, checkAgent, f, "it answers the manager, and its disk works")
		c.Path = d.Path
		if checks = append(checks, c); c.OK {
			checks = append(checks, spaceChecks(node, d, true)...)
		}
	}
	return checks
}

// diskFault is agentFault for a further disk.
func (in *installation) diskFault(node string, d v1alpha1.DiskStatus) fault {
	var pod *corev1.Pod
	for _, agent := range in.pods[componentAgent] {
		if agent.Spec.NodeName == node && furtherDisk(agent) == d.Path {
			pod = agent
		}
	}
	var f fault
	switch {
	case d.Ready && pod != nil:
		f = podFault(pod, in.now)
	case d.Ready:
	case pod == nil && in.nodes[node] != nil && in.nodes[node].Spec.Unschedulable:
		f = fault{"the node is cordoned, and its agent is away", "run `kubectl uncordon " + node + "`"}
	case pod == nil:
		f = fault{d.Message, "see `kubectl describe storagenode " + node + "`"}
	case isDiskReason(d.Reason):
		f = fault{d.Message, in.afterSwap(pod)}
	default:
		f = fault{d.Message, cmp.Or(podFault(pod, in.now).remedy, fmt.Sprintf("see `kubectl logs -n %s %s`", in.namespace, pod.Name))}
	}
	if f != (fault{}) {
		f.message = "disk " + d.Path + ": " + f.message
	}
	return f
}

func (in *installation) afterSwap(agent *corev1.Pod) string {
	return fmt.Sprintf("see the node's kernel log and mounts; after swapping the disk, run `kubectl delete pod -n %s %s`", in.namespace, agent.Name)
}

// spaceChecks returns one, unless the disk's space is not known.
func spaceChecks(node string, d v1alpha1.DiskStatus, oneOfSeveral bool) []check {
	if d.Free == nil || d.Capacity == nil {
		return nil
	}
	free, capacity := d.Free.Value(), d.Capacity.Value()
	c := passed(node, checkSpace, fmt.Sprintf("%s of %s is free", size(free), size(capacity)))
	if d.Promised != nil {
		c.Message += fmt.Sprintf(", and %s is promised", size(d.Promised.Value()))
	}
	remedy := "grow the disk, delete data or volumes, or add a node and run `kubectl coded evict " + node + "`"
	if oneOfSeveral {
		c.Message, remedy = "disk "+d.Path+": "+c.Message, "grow the disk, delete data or volumes, or add a disk and set evict on this one in the StorageNode's spec.disks"
	}
	if !d.DataDir {
		c.Path = d.Path
	}
	if free*100 >= capacity*minFreePercent {
		return []check{c}
	}
	if kept := d.KeptFree; kept != nil && !kept.IsZero() {
		remedy += fmt.Sprintf("; the value keepFree leaves another %s of the disk to others", size(kept.Value()))
	}
	if len(d.Orphans) > 0 {
		remedy += fmt.Sprintf("; its StorageNode also lists %d orphans", len(d.Orphans))
	}
	c.OK, c.Message, c.Remedy = false, c.Message+"; writes wait once it is nearly full", remedy
	return []check{c}
}

// hasDisk reports whether any of a node's disks has a selector's tags, and whether such a one takes new shards.
func hasDisk(node *v1alpha1.StorageNode, selector []string) (has, open bool) {
	disks := slices.DeleteFunc(slices.Clone(diskStatuses(node)), func(d v1alpha1.DiskStatus) bool { return !placement.HasTags(d.Tags, selector) })
	return len(disks) > 0, slices.ContainsFunc(disks, func(d v1alpha1.DiskStatus) bool { return d.AcceptsShards })
}
