package controllers

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/plain"
)

// maxOrphans bounds those that a node lists. Its disks have equal parts of that.
const maxOrphans = 256

// The reasons of a disk's status, beside those of a trouble.
const (
	agentAnswers    = "AgentAnswers"
	agentNotRunning = "AgentNotRunning"
	agentSilent     = "AgentSilent"
	directoryInUse  = "DirectoryInUse"
	pathOverlaps    = "PathOverlaps"
)

// reportDisk brings the status of one of a node's disks up to date. What a silent agent last reported stays.
func reportDisk(disks []diskView, index int, node *corev1.Node, current *fleetView) v1alpha1.DiskStatus {
	disk := &disks[index]
	out, placed := disk.last, current.PlacedOn(disk.place)
	out.Tags, out.Removing, out.Unlisted = disk.spec.Tags, disk.removing && !disk.unlisted, disk.unlisted
	// With snapshots, the promise follows the writes. Not each of them is worth an update.
	if promised := roughly(current.PromisedBytes(disk.place)); out.Promised == nil || out.Shards != int32(len(placed)) ||
		max(out.Promised.Value()-promised.Value(), promised.Value()-out.Promised.Value()) > promised.Value()/100 {
		out.Promised = promised
	}
	out.Shards, out.AcceptsShards = int32(len(placed)), current.AcceptsShards(disk.place)
	if current.Survey.Answers(disk.place) {
		answer := current.Survey[disk.place]
		reportSpace(&out, answer)
		out.Orphans = orphansOf(answer, placed, out.Tombstones)
		out.Orphans = out.Orphans[:min(len(out.Orphans), max(maxOrphans/len(disks), 1))]
		out.SharesFilesystemWith = ""
		if i := slices.IndexFunc(disks[:index], func(d diskView) bool { return current.Survey.SameFilesystem(d.place, disk.place) }); i >= 0 {
			out.SharesFilesystemWith = disks[i].last.Path
		}
		if polled := current.disk(disk.place); polled != nil && polled.pod != nil {
			out.Path = path.Clean(dataDirOf(polled.pod))
		}
	}
	out.Reason, out.Message = diagnose(disk, node, current)
	if out.Ready = out.Reason == agentAnswers; out.Since == nil || out.Ready != disk.last.Ready {
		out.Since = new(metav1.NewTime(current.At).Rfc3339Copy())
	}
	switch {
	case !disk.removing:
	case disk.unlisted:
		out.Message += "; spec.disks lacks this disk, so it takes no new shards: list it again, with its tags"
	case out.Shards > 0:
		out.Message += "; the disk goes once its shards have moved, and their volumes' condition Redundant says what they wait for"
	case len(out.Orphans) > 0:
		out.Message += "; the disk goes once its orphans are adopted, or listed in spec.discardOrphans"
	}
	return out
}

// diagnose says whether a disk is ready, and if not what to do.
func diagnose(disk *diskView, node *corev1.Node, current *fleetView) (reason, message string) {
	answer, pod := current.Survey[disk.place], agentPodName(disk.place)
	switch trouble := current.Survey.DiskTrouble(disk.place); {
	case disk.overlap != "":
		return pathOverlaps, disk.overlapMessage()
	case trouble.Fault != "":
		return string(trouble.Fault), diskMessage(disk, trouble)
	case current.Survey.Answers(disk.place):
		return agentAnswers, "the agent answers"
	case node == nil:
		return "NodeDeleted", "the Node is gone: delete this StorageNode if it will not return"
	case answer == nil && node.Spec.Unschedulable && disk.pod == nil:
		return "Cordoned", "the agent starts when the node is uncordoned, or when a volume cannot do without it"
	case lockedOut(disk.pod):
		return directoryInUse, "another agent has this directory, which is a link to another disk of the node or a second mount of it: " +
			"take one of the two out of spec.disks"
	case answer == nil && !disk.isDataDir() && disk.pod != nil && !podMounted(disk.pod):
		return agentNotRunning, fmt.Sprintf("pod %s is not running, and starts only if %s exists on the node and is a directory", pod, disk.spec.Path)
	case answer == nil:
		return agentNotRunning, "pod " + pod + " is not running"
	}
	// The error's text changes from call to call. Its code does not.
	return agentSilent, fmt.Sprintf("the agent at %s does not answer (%s)", answer.Address, status.Code(answer.Err))
}

// lockedOut reports whether an agent, whose pod may be nil, has last ended because another has its directory.
func lockedOut(pod *corev1.Pod) bool {
	return pod != nil && !podReady(pod) && slices.ContainsFunc(pod.Status.ContainerStatuses, func(c corev1.ContainerStatus) bool {
		ended := cmp.Or(c.State.Terminated, c.LastTerminationState.Terminated)
		return c.Name == agentComponent && ended != nil && strings.Contains(ended.Message, vfs.ErrLocked.Error())
	})
}

func reportSpace(out *v1alpha1.DiskStatus, answer *policy.Answer) {
	disk := &answer.Status
	out.DiskID, out.PathOnDisk, out.Capacity = disk.Disk.String(), disk.PathOnDisk, roughly(disk.CapacityBytes)
	out.KeptFree = roughly(disk.KeptFreeBytes)
	if out.Free == nil || max(out.Free.Value()-disk.FreeBytes, disk.FreeBytes-out.Free.Value()) > max(disk.CapacityBytes/100, 1<<20) {
		out.Free = roughly(disk.FreeBytes)
	}
}

func orphansOf(answer *policy.Answer, placed map[string]bool, tombstones []string) (orphans []v1alpha1.Orphan) {
	for id, shard := range answer.Shards {
		if !placed[id] && !slices.Contains(tombstones, id) {
			orphan := v1alpha1.Orphan{
				VolumeID: id, Name: plain.Text(shard.Volume.Name), Code: codeName(shard.Volume.Code),
				Size: *resource.NewQuantity(shard.SizeBytes, resource.BinarySI), Shard: int32(shard.Shard),
			}
			if shard.Volume.Revision > 0 {
				orphan.Origin = shard.Volume.Origin.String()
			}
			orphans = append(orphans, orphan)
		}
	}
	slices.SortFunc(orphans, byVolumeID)
	return orphans
}

func byVolumeID(a, b v1alpha1.Orphan) int { return cmp.Compare(a.VolumeID, b.VolumeID) }

// reportNode stores the status of a node's disks, of which the dataDir is the first, and sums them up.
func reportNode(storage *v1alpha1.StorageNode, disks []v1alpha1.DiskStatus) {
	out, dataDir := &storage.Status, &disks[0]
	out.Disks, out.DiskID, out.PathOnDisk, out.Tombstones = disks, dataDir.DiskID, dataDir.PathOnDisk, dataDir.Tombstones
	if dataDir.DiskID != "" && path.Clean(out.DataDir) != dataDir.Path {
		out.DataDir = dataDir.Path
	}
	out.Shards, out.Promised, out.AcceptsShards, out.Orphans = 0, nil, new(false), nil
	for i := range disks {
		out.Shards, out.Promised = out.Shards+disks[i].Shards, plus(out.Promised, disks[i].Promised)
		*out.AcceptsShards = *out.AcceptsShards || disks[i].AcceptsShards
		out.Orphans = append(out.Orphans, disks[i].Orphans...)
	}
	slices.SortStableFunc(out.Orphans, byVolumeID)
	out.Orphans = slices.CompactFunc(out.Orphans, func(a, b v1alpha1.Orphan) bool { return a.VolumeID == b.VolumeID })

	// Space on a sick disk is of no use. A node that is away altogether shows what it had.
	ready := slices.DeleteFunc(slices.Clone(disks), func(d v1alpha1.DiskStatus) bool { return !d.Ready })
	counted := ready
	if len(ready) == 0 {
		counted = disks
	}
	out.Capacity, out.KeptFree, out.Free = nil, nil, nil
	filesystems := map[string]bool{}
	for i := range counted {
		if d, filesystem := &counted[i], cmp.Or(counted[i].SharesFilesystemWith, counted[i].Path); !filesystems[filesystem] {
			filesystems[filesystem] = true
			out.Capacity, out.KeptFree, out.Free = plus(out.Capacity, d.Capacity), plus(out.KeptFree, d.KeptFree), plus(out.Free, d.Free)
		}
	}

	condition := metav1.Condition{
		Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue, Reason: agentAnswers, Message: dataDir.Message, ObservedGeneration: storage.Generation,
	}
	if i := slices.IndexFunc(disks, func(d v1alpha1.DiskStatus) bool { return !d.Ready }); i >= 0 {
		condition.Status, condition.Reason, condition.Message = metav1.ConditionFalse, disks[i].Reason, disks[i].Message
		if len(disks) > 1 {
			condition.Message = fmt.Sprintf("%d of %d disks are ready; %s: %s", len(ready), len(disks), disks[i].Path, disks[i].Message)
		}
	} else if len(disks) > 1 {
		condition.Message = fmt.Sprintf("all %d disks are ready", len(disks))
	}
	meta.SetStatusCondition(&out.Conditions, condition)
}

// plus takes nil for an amount that is not known.
func plus(a, b *resource.Quantity) *resource.Quantity {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return roughly(a.Value() + b.Value())
}

// roughly rounds down to a unit that people can read.
func roughly(bytes int64) *resource.Quantity {
	unit := int64(1 << 20)
	if bytes >= 100<<30 {
		unit = 1 << 30
	}
	return resource.NewQuantity(bytes/unit*unit, resource.BinarySI)
}
