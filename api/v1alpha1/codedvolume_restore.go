package v1alpha1

import (
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// ConditionRestored is true once a volume with a fromBackup has all of that backup.
const ConditionRestored = "Restored"

// BackupReference names a backup.
type BackupReference struct {
	// Name is that of a VolumeBackup in the CodedVolume's namespace or, for a volume that
	// was made for a PVC, in the PVC's.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	Name string `json:"name"`
}

// Restore says which backup a volume is restored from, and how far that is.
type Restore struct {
	// RepositoryName names the backup's BackupRepository.
	RepositoryName string `json:"repositoryName"`
	// BackupID names the backup there. It is chosen with the volume's ID, and never changes.
	BackupID string `json:"backupID"`
	// Namespace is the one that the backup was made from. It is empty if that volume had no cluster.
	// +optional
	Namespace string `json:"namespace,omitempty"`
	// Progress is estimated from the size of the shards.
	Progress TransferProgress `json:"progress"`
	// Failures counts the attempts that have failed since the last progress.
	// +optional
	Failures int32 `json:"failures,omitempty"`
	// LastFailure says why the last of them did.
	// +optional
	LastFailure string `json:"lastFailure,omitempty"`
	// RetryTime is the earliest time for the attempt after that one.
	// +optional
	RetryTime *metav1.MicroTime `json:"retryTime,omitempty"`
	// CompletionTime is set once the volume has all of the backup, and no longer needs it.
	// +optional
	CompletionTime *metav1.Time `json:"completionTime,omitempty"`
}

// CanRestore returns why a volume of this spec cannot start from a backup of another, or nil.
func (s *CodedVolumeSpec) CanRestore(from *BackedUpVolume) error {
	source := CodedVolumeSpec{VolumeMode: from.VolumeMode, FSType: from.FSType, SectorSize: from.SectorSize}
	if from.FSType == "" && from.VolumeMode != corev1.PersistentVolumeBlock {
		// Nobody recorded what it holds, so the spec is taken at its word.
		source.FSType = s.FSType
	}
	if from.Encrypted {
		source.Encryption = &Encryption{}
	}
	if from.Size != nil && CapacityBytes(s.Size) < CapacityBytes(*from.Size) {
		return fmt.Errorf("it is of a volume of %s: ask for at least that size", from.Size)
	}
	return s.CanCopy(&source)
}
