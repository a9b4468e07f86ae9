package controllers

import (
	"fmt"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// An entry of status.snapshots is first taken, then dropped, and only then forgotten, even if it is deleted
// at once. So no engine can take a snapshot, on old orders, after its entry has gone.

// trackSnapshots keeps status.snapshots in line with the shards, and with the clones that need one.
func trackSnapshots(status *v1alpha1.CodedVolumeStatus, held []*agent.ShardStatus, copies []v1alpha1.CodedVolume, events *policy.Events) {
	stored, certain := agent.Snapshots(held)
	for _, s := range stored {
		listSnapshot(status, v1alpha1.Snapshot{ID: s.ID}, format.MaxSnapshots)
		if entry := status.Snapshot(s.ID); certain && entry != nil && entry.CreationTime == nil {
			entry.CreationTime, entry.SizeBytes = &metav1.MicroTime{Time: s.Taken}, s.SizeBytes
			events.Note("SnapshotTaken", "took snapshot %s", s.ID)
		}
	}
	status.Snapshots = slices.DeleteFunc(status.Snapshots, func(entry v1alpha1.Snapshot) bool {
		return certain && entry.Deleted && entry.CreationTime != nil &&
			!slices.ContainsFunc(stored, func(s agent.Snapshot) bool { return s.ID == entry.ID })
	})
	for i := range copies {
		if clone := &copies[i]; clone.Spec.Source.SnapshotID == "" && clone.Status.Provisioned {
			addSnapshot(status, v1alpha1.Snapshot{ID: sourceSnapshot(clone), Deleted: true})
		}
	}
}

// addSnapshot asks for a new one, if there is a place for it.
func addSnapshot(status *v1alpha1.CodedVolumeStatus, entry v1alpha1.Snapshot) {
	listSnapshot(status, entry, policy.SnapshotLimit(status.Change != nil))
}

func listSnapshot(status *v1alpha1.CodedVolumeStatus, entry v1alpha1.Snapshot, limit int) {
	if status.Snapshot(entry.ID) == nil && len(status.Snapshots) < limit {
		status.Snapshots = append(status.Snapshots, entry)
	}
}

func droppable(entry v1alpha1.Snapshot, copies []v1alpha1.CodedVolume) bool {
	return entry.Deleted && entry.CreationTime != nil &&
		!slices.ContainsFunc(copies, func(v v1alpha1.CodedVolume) bool { return sourceSnapshot(&v) == entry.ID })
}

// snapshotOrders returns the IDs that the engine is to take, and to drop.
func snapshotOrders(status *v1alpha1.CodedVolumeStatus, copies []v1alpha1.CodedVolume) (take, drop []string) {
	for _, entry := range status.Snapshots {
		if entry.CreationTime == nil {
			take = append(take, entry.ID)
		} else if droppable(entry, copies) {
			drop = append(drop, entry.ID)
		}
	}
	return take, drop
}

// snapshotUsers names what a deleted volume must stay for, or returns "". A backup's snapshot goes with its volume.
func snapshotUsers(volume *v1alpha1.CodedVolume, copies []v1alpha1.CodedVolume, options *Options) string {
	var kept []string
	for _, entry := range volume.Status.Snapshots {
		if !entry.Deleted && entry.Repository == "" {
			kept = append(kept, entry.ID)
		}
	}
	switch {
	case len(kept) > 0 && !leavesOrphans(volume, options):
		return fmt.Sprintf("its snapshots to be deleted (%s)", strings.Join(kept, ", "))
	case len(copies) > 0:
		return "volume " + copies[0].DisplayName() + " to be copied from it"
	}
	return ""
}

// snapshotsSettled reports whether the status lists just the snapshots that the shards keep for good.
func snapshotsSettled(status *v1alpha1.CodedVolumeStatus, held []*agent.ShardStatus) bool {
	stored, _ := agent.Snapshots(held)
	return len(stored) <= len(status.Snapshots) &&
		!slices.ContainsFunc(status.Snapshots, func(entry v1alpha1.Snapshot) bool { return entry.Deleted || entry.CreationTime == nil })
}
