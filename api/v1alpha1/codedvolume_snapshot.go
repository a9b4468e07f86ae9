package v1alpha1

import (
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// ReasonBadSource is why a volume is not Ready when it cannot be copied from its source.
const ReasonBadSource = "BadSource"

// Source is what a new volume is a copy of.
type Source struct {
	// VolumeID is the status.volumeID of a CodedVolume in the same namespace.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{32}$`
	// +kubebuilder:validation:MaxLength=32
	VolumeID string `json:"volumeID"`
	// SnapshotID is an ID from that volume's status.snapshots. Without it, the volume is copied as it is now.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{32}$`
	// +kubebuilder:validation:MaxLength=32
	// +optional
	SnapshotID string `json:"snapshotID,omitempty"`
}

// TakeBack is the manager's answer to the annotation codedvolume.io/take-back. It holds only for the
// value that it repeats, so an answer that was restored from a backup allows nothing.
type TakeBack struct {
	// Request is the value of the annotation that asked.
	Request string `json:"request"`
	// Allowed is true if the shards show that no engine has ever had the volume.
	// +optional
	Allowed bool `json:"allowed,omitempty"`
	// Message says why the volume may hold data.
	// +optional
	Message string `json:"message,omitempty"`
}

// Snapshot is a past state of a volume, which its shards keep.
type Snapshot struct {
	// ID names the snapshot on disks.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{32}$`
	ID string `json:"id"`
	// Name is the one that CSI gave it. It is empty for a clone's snapshot, a backup's, and one that adoption found.
	// +kubebuilder:validation:MaxLength=253
	// +optional
	Name string `json:"name,omitempty"`
	// Repository names the BackupRepository that it was taken for. The manager drops such a
	// snapshot once no backup needs it, and it never keeps a deleted volume.
	// +kubebuilder:validation:MaxLength=253
	// +optional
	Repository string `json:"repository,omitempty"`
	// CreationTime is set once the snapshot has been taken.
	// +optional
	CreationTime *metav1.MicroTime `json:"creationTime,omitempty"`
	// SizeBytes is the volume's capacity at that time.
	// +optional
	SizeBytes int64 `json:"sizeBytes,omitempty"`
	// Deleted has the snapshot dropped, once no volume is being copied from it.
	// +optional
	Deleted bool `json:"deleted,omitempty"`
}

// Snapshot returns the entry with an ID, or nil.
func (s *CodedVolumeStatus) Snapshot(id string) *Snapshot {
	if i := slices.IndexFunc(s.Snapshots, func(entry Snapshot) bool { return entry.ID == id }); i >= 0 {
		return &s.Snapshots[i]
	}
	return nil
}
