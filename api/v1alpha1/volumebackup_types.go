package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	// VerifyAnnotation, on a VolumeBackup, has all of it read and checked each time that it gets a new value.
	VerifyAnnotation = "codedvolume.io/verify"
	// FoundLabel, set to "true", is on the VolumeBackups that the manager made for what it found in a repository.
	FoundLabel = "codedvolume.io/found"
	// ConditionVerified is the outcome of a backup's last verification. It is unknown if that could not finish.
	ConditionVerified = "Verified"
)

// BackupPhase sums up a backup.
// +kubebuilder:validation:Enum=Pending;Running;Completed;Failed
type BackupPhase string

const (
	// BackupPending means that it waits for its claim, its repository, its snapshot or its turn.
	BackupPending BackupPhase = "Pending"
	// BackupRunning means that it is being uploaded, or waits to be tried again.
	BackupRunning BackupPhase = "Running"
	// BackupCompleted means that the repository holds all of it.
	BackupCompleted BackupPhase = "Completed"
	// BackupFailed means that it was given up, or that the repository no longer holds all of it.
	BackupFailed BackupPhase = "Failed"
)

// VolumeBackupSpec asks for a new backup, or names one that exists.
// +kubebuilder:validation:XValidation:rule="has(self.claimName) != has(self.backupID)",message="give claimName for a new backup, or backupID for one that the repository has"
// +kubebuilder:validation:XValidation:rule="has(self.claimName) == has(oldSelf.claimName)",message="claimName and backupID cannot be changed"
type VolumeBackupSpec struct {
	// RepositoryName names a BackupRepository that this namespace is granted.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="repositoryName cannot be changed"
	RepositoryName string `json:"repositoryName"`
	// ClaimName names the PersistentVolumeClaim to back up, in this namespace.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="claimName cannot be changed"
	// +optional
	ClaimName string `json:"claimName,omitempty"`
	// BackupID names a backup that the repository has already.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{16}$`
	// +kubebuilder:validation:MaxLength=16
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="backupID cannot be changed"
	// +optional
	BackupID string `json:"backupID,omitempty"`
	// ReclaimPolicy is Delete to delete the backup from the repository when the VolumeBackup is
	// deleted by name, or Retain. Deleting its namespace, its repository or the operator never does.
	// Unset, it means Delete with claimName, and Retain with backupID.
	// +optional
	ReclaimPolicy ReclaimPolicy `json:"reclaimPolicy,omitempty"`
}

// TransferProgress says how far a backup, a verification or a restore is.
type TransferProgress struct {
	// DoneBytes of TotalBytes are finished. Both count the volume's bytes.
	DoneBytes int64 `json:"doneBytes"`
	// TotalBytes is what has changed since the last backup, or all that a backup holds.
	TotalBytes int64 `json:"totalBytes"`
}

// BackedUpVolume describes the volume that a backup was made from.
type BackedUpVolume struct {
	// Namespace is that of its claim. It is empty if the volume had no cluster.
	// +optional
	Namespace string `json:"namespace,omitempty"`
	// ClaimName is the name of its claim, or of the volume if it had no cluster.
	ClaimName string `json:"claimName"`
	// VolumeID names it on disks.
	VolumeID string `json:"volumeID"`
	// Size is its capacity, and the least that a restore needs.
	// +optional
	Size *resource.Quantity `json:"size,omitempty"`
	// Code is its code. A restore may have any.
	// +optional
	Code string `json:"code,omitempty"`
	// VolumeMode is empty if the volume had no cluster.
	// +optional
	VolumeMode corev1.PersistentVolumeMode `json:"volumeMode,omitempty"`
	// FSType is its filesystem, if it had one.
	// +optional
	FSType FSType `json:"fsType,omitempty"`
	// SectorSize is its device's.
	// +optional
	SectorSize int32 `json:"sectorSize,omitempty"`
	// Encrypted is true if it was encrypted at rest. A backup always is.
	// +optional
	Encrypted bool `json:"encrypted,omitempty"`
}

// VolumeBackupStatus is how a backup went.
type VolumeBackupStatus struct {
	// Phase is Pending, Running, Completed or Failed.
	// +optional
	Phase BackupPhase `json:"phase,omitempty"`
	// BackupID names the backup in its repository.
	// +optional
	BackupID string `json:"backupID,omitempty"`
	// Volume describes what it is a backup of.
	// +optional
	Volume *BackedUpVolume `json:"volume,omitempty"`
	// Schedule names the BackupSchedule that made it, if one did.
	// +optional
	Schedule string `json:"schedule,omitempty"`
	// SnapshotID names the snapshot that it is read from.
	// +optional
	SnapshotID string `json:"snapshotID,omitempty"`
	// WithoutSnapshot is true if the volume could take no snapshot, and is read as it stands.
	// +optional
	WithoutSnapshot bool `json:"withoutSnapshot,omitempty"`
	// StartTime is when its turn came.
	// +optional
	StartTime *metav1.Time `json:"startTime,omitempty"`
	// SnapshotTime is the moment that it shows.
	// +optional
	SnapshotTime *metav1.MicroTime `json:"snapshotTime,omitempty"`
	// CompletionTime is when it was finished or given up.
	// +optional
	CompletionTime *metav1.Time `json:"completionTime,omitempty"`
	// Progress is set while it is being uploaded or verified.
	// +optional
	Progress *TransferProgress `json:"progress,omitempty"`
	// Failures counts the attempts to upload it that have failed.
	// +optional
	Failures int32 `json:"failures,omitempty"`
	// FailuresWithProgress counts those of them that got further than any before, and so are not held against it.
	// +optional
	FailuresWithProgress int32 `json:"failuresWithProgress,omitempty"`
	// RemainingBytes is what the last of those had left to do.
	// +optional
	RemainingBytes *int64 `json:"remainingBytes,omitempty"`
	// RetryTime is when the next attempt begins, after one has failed.
	// +optional
	RetryTime *metav1.Time `json:"retryTime,omitempty"`
	// DataBytes is what it holds, without holes.
	// +optional
	DataBytes int64 `json:"dataBytes,omitempty"`
	// UploadedBytes is what it added to the repository.
	// +optional
	UploadedBytes int64 `json:"uploadedBytes,omitempty"`
	// LostBytes is what the volume had lost. Those blocks fail to read in a restored volume too.
	// +optional
	LostBytes int64 `json:"lostBytes,omitempty"`
	// Verified is the value of the annotation codedvolume.io/verify that the condition Verified answers.
	// +optional
	Verified string `json:"verified,omitempty"`
	// Conditions has Ready, which is true while it can be restored, and Verified.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// VolumeBackup is a backup of one claim. A PersistentVolumeClaim restores it by
// its dataSourceRef, and a CodedVolume by its fromBackup.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=cvb
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Claim",type=string,JSONPath=".status.volume.claimName"
// +kubebuilder:printcolumn:name="Repository",type=string,JSONPath=".spec.repositoryName"
// +kubebuilder:printcolumn:name="Phase",type=string,JSONPath=".status.phase"
// +kubebuilder:printcolumn:name="Size",type=string,JSONPath=".status.volume.size"
// +kubebuilder:printcolumn:name="Taken",type=date,JSONPath=".status.snapshotTime"
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=".status.conditions[?(@.type=='Ready')].message"
type VolumeBackup struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec VolumeBackupSpec `json:"spec"`
	// +optional
	Status VolumeBackupStatus `json:"status,omitzero"`
}

// VolumeBackupList is a list of VolumeBackups.
// +kubebuilder:object:root=true
type VolumeBackupList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []VolumeBackup `json:"items"`
}
