package controllers

import (
	"context"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// A StorageNode remembers its disk, since the node itself may start without it. The agent is told by an
// annotation of its pod, which the kubelet has even while the manager is down.

const (
	// lastDiskAnnotation holds an agent's Config.LastDisk, and lastDiskVariable hands it over at each start.
	lastDiskAnnotation = "codedvolume.io/last-disk"
	lastDiskVariable   = "CODEDVOLUME_LAST_DISK"
	// remountPause is how long an agent waits for a mount that only a new container would see.
	remountPause = time.Minute
)

// lastDisk returns the disk that an agent with this data directory is to wait for, or "".
func lastDisk(storage *v1alpha1.StorageNode, dataDir string) string {
	status := &storage.Status
	if status.PathOnDisk == "" || status.DataDir != dataDir || storage.Spec.ForgetDisk == status.DiskID {
		return ""
	}
	return status.DiskID + ":" + status.PathOnDisk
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
func (r *nodeReconciler) tellOfDisk(ctx context.Context, storage *v1alpha1.StorageNode, pod *corev1.Pod) error {
	current := r.fleet.latest.Load()
	if current == nil || deleting(pod) {
		return nil
	}
	told, last := pod.Annotations[lastDiskAnnotation], lastDisk(storage, dataDirOf(pod))
	if current.Survey.DiskTrouble(policy.Place(storage.Name)).Fault == agent.DiskMissing && current.nodes[storage.Name] != nil {
		// A mount at the data directory reaches a running container, and one above it does not.
		blind := storage.Status.PathOnDisk != "/" && time.Since(pod.CreationTimestamp.Time) > remountPause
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

// diskMessage says what is wrong with a node's disk, and what to do.
func diskMessage(storage *v1alpha1.StorageNode, trouble agent.Trouble) string {
	if trouble.Fault == agent.DiskMissing {
		return fmt.Sprintf("%s; mount it at %s or, if it is gone for good, set spec.forgetDisk to %s", trouble.Cause, storage.Status.DataDir, storage.Status.DiskID)
	}
	return trouble.Cause + "; it takes no new shards, and those on it are rebuilt elsewhere after their volumes' repairDelay"
}

// announceDisk emits the events for a status that has been written.
func (r *nodeReconciler) announceDisk(storage *v1alpha1.StorageNode, before *v1alpha1.StorageNodeStatus, trouble agent.Trouble) {
	if before.DiskID != "" && before.DiskID != storage.Status.DiskID {
		r.note(storage, "DiskChanged", "disk %s has taken the place of disk %s", storage.Status.DiskID, before.DiskID)
	}
	if was := meta.FindStatusCondition(before.Conditions, v1alpha1.ConditionReady); trouble.Fault != "" && (was == nil || was.Reason != string(trouble.Fault)) {
		r.warn(storage, string(trouble.Fault), "%s", diskMessage(storage, trouble))
	}
}
