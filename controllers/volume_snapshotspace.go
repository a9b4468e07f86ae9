package controllers

import (
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// snapshotSpaceUnit is what status.snapshotSpace is rounded down to.
	snapshotSpaceUnit = 1 << 20
	// While a volume is attached, that field rises only in steps of itself over snapshotSpaceSteps.
	snapshotSpaceSteps = 16
)

// nextSnapshotSpace returns what status.snapshotSpace is to be, and whether that is news. A busy volume's count
// rises with every segment, which is not worth a write each time unless it reaches the cap.
func nextSnapshotSpace(volume *v1alpha1.CodedVolume, held []*agent.ShardStatus) (_ *resource.Quantity, news bool) {
	told := volume.Status.SnapshotSpace
	if len(volume.Status.Snapshots) == 0 {
		return nil, told != nil
	}
	bytes, known := agent.SnapshotSpace(held)
	if !known {
		return told, false
	}
	bytes -= bytes % snapshotSpaceUnit
	if told != nil && !worthTelling(told.Value(), bytes, volume.Spec.MaxSnapshotSpace, volume.Status.Attachment != nil) {
		return told, false
	}
	return resource.NewQuantity(bytes, resource.BinarySI), true
}

func worthTelling(toldBytes, bytes int64, most *resource.Quantity, attached bool) bool {
	if !attached || bytes <= toldBytes {
		return bytes != toldBytes
	}
	return bytes-toldBytes > toldBytes/snapshotSpaceSteps || most != nil && most.CmpInt64(toldBytes) > 0 && most.CmpInt64(bytes) <= 0
}

func (v volumeView) snapshotSpaceNews() bool {
	_, news := nextSnapshotSpace(v.CodedVolume, v.health.Held)
	return news
}

// trackSnapshotSpace sets status.snapshotSpace, and the condition of a volume that caps it.
func trackSnapshotSpace(volume *v1alpha1.CodedVolume, held []*agent.ShardStatus, events *policy.Events) {
	status := &volume.Status
	status.SnapshotSpace, _ = nextSnapshotSpace(volume, held)
	wasFull := meta.IsStatusConditionFalse(status.Conditions, v1alpha1.ConditionSnapshotsAllowed)
	refusal := volume.CheckSnapshotSpace()
	switch {
	case volume.Spec.MaxSnapshotSpace == nil:
		meta.RemoveStatusCondition(&status.Conditions, v1alpha1.ConditionSnapshotsAllowed)
	case refusal != nil:
		setCondition(volume, v1alpha1.ConditionSnapshotsAllowed, false, obstacle{v1alpha1.ReasonSnapshotSpaceFull, refusal.Error()})
	case status.SnapshotSpace == nil && len(status.Snapshots) > 0:
		meta.SetStatusCondition(&status.Conditions, conditionOf(volume, v1alpha1.ConditionSnapshotsAllowed, metav1.ConditionUnknown, obstacle{"NotCounted",
			"maxSnapshotSpace has no effect until the snapshots' space is counted, which needs k shards in reach and format version 2"}))
	default:
		setCondition(volume, v1alpha1.ConditionSnapshotsAllowed, true, obstacle{"BelowCap", "the snapshots keep less than maxSnapshotSpace"})
	}
	if refusal != nil && !wasFull {
		events.Warn(v1alpha1.ReasonSnapshotSpaceFull, "%v", refusal)
	} else if refusal == nil && wasFull {
		events.Note("SnapshotsAllowed", "new snapshots are taken again")
	}
}
