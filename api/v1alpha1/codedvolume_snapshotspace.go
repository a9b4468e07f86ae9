package v1alpha1

import "fmt"

// ConditionSnapshotsAllowed is false while a volume's snapshots keep spec.maxSnapshotSpace or more. Only a
// volume with that field has it.
const ConditionSnapshotsAllowed = "SnapshotsAllowed"

// ReasonSnapshotSpaceFull is why it is false.
const ReasonSnapshotSpaceFull = "SnapshotSpaceFull"

// CheckSnapshotSpace says why the volume takes no new VolumeSnapshot, or returns nil. The snapshots of backups, clones
// and changes of code are never refused: each is dropped once it has served, or replaces the one before it.
func (v *CodedVolume) CheckSnapshotSpace() error {
	most, kept := v.Spec.MaxSnapshotSpace, v.Status.SnapshotSpace
	if most == nil || kept == nil || kept.Cmp(*most) < 0 {
		return nil
	}
	return fmt.Errorf("the snapshots of volume %s have reached its maxSnapshotSpace of %s, so new ones are refused: delete the oldest, or raise that", v.DisplayName(), most)
}
