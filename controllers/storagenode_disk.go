package controllers

import (
	"context"
	"fmt"
	"path"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// A StorageNode remembers its disks, since the node itself may start without one. An agent is told by an
// annotation of its pod, which the kubelet has even while the manager is down.

const (
	// lastDiskAnnotation holds an agent's Config.LastDisk, and lastDiskVariable hands it over at each start.
	lastDiskAnnotation = "codedvolume.io/last-disk"
	lastDiskVariable   = "CODEDVOLUME_LAST_DISK"
	// remountPause is how long an agent waits for a mount that only a new container would see.
	remountPause = time.Minute
)

// lastDisk returns the disk that an agent with this directory is to wait for, or "".
func lastDisk(storage *v1alpha1.StorageNode, disk *diskView, dir string) string {
	last := &disk.last
	if last.PathOnDisk == "" || last.Path != path.Clean(dir) || storage.Spec.ForgetDisk == last.DiskID || disk.spec.ForgetDisk == last.DiskID {
		return ""
	}
	return last.DiskID + ":" + last.PathOnDisk
}

// dataDirOf returns the node's directory that an agent's pod has. The pod may be older than the options.
func dataDirOf(pod *corev1.Pod) string {
	for _, volume := range pod.Spec.Volumes {
		if volume.HostPath != nil {
			return volume.HostPath.Path
		}
	}
	return ""
}

// tellOfDisk keeps what a running agent's pod says of its disk current. It restarts an agent that would
// otherwise wait in vain.
func (r *nodeReconciler) tellOfDisk(ctx context.Context, storage *v1alpha1.StorageNode, disk *diskView) error {
	current, pod := r.fleet.latest.Load(), disk.pod.DeepCopy()
	if current == nil || deleting(pod) {
		return nil
	}
	told, last := pod.Annotations[lastDiskAnnotation], lastDisk(storage, disk, dataDirOf(pod))
	if current.Survey.DiskTrouble(disk.place).Fault == agent.DiskMissing && current.nodes[storage.Name] != nil {
		// A mount at the data directory reaches a running container, and one above it does not.
		blind := disk.last.PathOnDisk != "/" && time.Since(pod.CreationTimestamp.Time) > remountPause
		if forgotten := last == "" && told != ""; (forgotten || blind) && !current.nodes[storage.Name].cordoned() {
			return r.remove(ctx, pod)
		}
	}
	if last == "" || last == told {
		return nil
	}
	before := client.MergeFrom(pod.DeepCopy())
	metav1.SetMetaDataAnnotation(&pod.ObjectMeta, lastDiskAnnotation, last)
	return client.IgnoreNotFound(r.Patch(ctx, pod, before))
}

// diskMessage says what is wrong with a disk, and what to do.
func diskMessage(disk *diskView, trouble agent.Trouble) string {
	switch {
	case trouble.Fault == policy.DiskCloned:
		return trouble.Cause + "; it is not used while the other is. If the disk was moved here, unmount it at the other place and delete that agent's pod. " +
			"Erase nothing unless the two are different devices, and the other is ready and its volumes are Healthy"
	case trouble.Fault != agent.DiskMissing:
		return trouble.Cause + "; it takes no new shards, and those on it are rebuilt elsewhere after their volumes' repairDelay"
	case disk.isDataDir():
		return fmt.Sprintf("%s; mount it at %s or, if it is gone for good, set spec.forgetDisk to %s", trouble.Cause, disk.last.Path, disk.last.DiskID)
	}
	return fmt.Sprintf("%s; mount it at %s or, if it is gone for good, take it out of spec.disks", trouble.Cause, disk.last.Path)
}

// announceDisk emits the events for a status that has been written.
func (r *nodeReconciler) announceDisk(storage *v1alpha1.StorageNode, before, now *v1alpha1.DiskStatus) {
	tell := func(eventType, reason, format string, args ...any) {
		r.tell(storage, eventType, reason, now.Path+": "+fmt.Sprintf(format, args...))
	}
	switch {
	case before.DiskID != "" && before.DiskID != now.DiskID:
		tell(corev1.EventTypeNormal, "DiskChanged", "disk %s has taken the place of disk %s", now.DiskID, before.DiskID)
	case before.DiskID != now.DiskID && !now.DataDir:
		tell(corev1.EventTypeNormal, "DiskAdded", "disk %s is in use", now.DiskID)
	}
	if now.Reason != before.Reason && (now.Reason == pathOverlaps || now.Reason == directoryInUse || slices.Contains(diskFaults, agent.Fault(now.Reason))) {
		tell(corev1.EventTypeWarning, now.Reason, "%s", now.Message)
	}
}
