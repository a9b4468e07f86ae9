package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// Construction names a family of codes.
// +kubebuilder:validation:Enum=AccessOptimal;Long;ReedSolomon
type Construction string

// The constructions.
const (
	AccessOptimal Construction = "AccessOptimal"
	Long          Construction = "Long"
	ReedSolomon   Construction = "ReedSolomon"
)

// ParityRepair says how a lost parity shard is rebuilt.
// +kubebuilder:validation:Enum=Optimal;Decode
type ParityRepair string

// The kinds of parity repair.
const (
	ParityRepairOptimal ParityRepair = "Optimal"
	ParityRepairDecode  ParityRepair = "Decode"
)

// FSType names a filesystem.
// +kubebuilder:validation:Enum=ext4;xfs
type FSType string

// The filesystems.
const (
	Ext4 FSType = "ext4"
	XFS  FSType = "xfs"
)

// CodedVolumeSpec is the volume that is asked for.
//
// +kubebuilder:validation:XValidation:rule="self.construction != 'AccessOptimal' || (self.k >= 2 && ((self.r == 2 && self.k <= 14) || (self.r == 3 && self.k <= 12))) || (self.r == 1 && self.k >= 1 && self.k <= 16)",message="AccessOptimal takes r=2 with k from 2 to 14, or r=3 with k from 2 to 12; Long takes r=3 with k from 2 to 16; ReedSolomon takes r from 1 to 4 with k from 1 to 16"
// +kubebuilder:validation:XValidation:rule="self.construction != 'Long' || (self.r == 3 && self.k >= 2 && self.k <= 16)",message="Long takes r=3 with k from 2 to 16; AccessOptimal takes r=2 with k from 2 to 14, or r=3 with k from 2 to 12; ReedSolomon takes r from 1 to 4 with k from 1 to 16"
// +kubebuilder:validation:XValidation:rule="self.construction != 'ReedSolomon' || (self.r >= 1 && self.r <= 4 && self.k >= 1 && self.k <= 16)",message="ReedSolomon takes r from 1 to 4 with k from 1 to 16; AccessOptimal takes r=2 with k from 2 to 14, or r=3 with k from 2 to 12; Long takes r=3 with k from 2 to 16"
// +kubebuilder:validation:XValidation:rule="!has(self.minWriteShards) || (self.minWriteShards >= self.k && self.minWriteShards > self.r && self.minWriteShards <= self.k + self.r)",fieldPath=".minWriteShards",message="minWriteShards must lie between max(k, r+1) and k+r"
// +kubebuilder:validation:XValidation:rule="self.volumeMode == 'Block' || self.fsType != 'xfs' || !isQuantity(string(self.size)) || !quantity(string(self.size)).isLessThan(quantity('300Mi'))",fieldPath=".size",message="xfs needs a size of at least 300Mi"
// +kubebuilder:validation:XValidation:rule="has(self.source) == has(oldSelf.source) && (!has(self.source) || self.source == oldSelf.source)",fieldPath=".source",message="source cannot be changed"
// +kubebuilder:validation:XValidation:rule="!has(self.fromBackup) || !has(self.source)",fieldPath=".fromBackup",message="give source or fromBackup, not both"
// +kubebuilder:validation:XValidation:rule="has(self.fromBackup) == has(oldSelf.fromBackup) && (!has(self.fromBackup) || self.fromBackup == oldSelf.fromBackup)",fieldPath=".fromBackup",message="fromBackup cannot be changed"
// +kubebuilder:validation:XValidation:rule="has(self.encryption) == has(oldSelf.encryption)",fieldPath=".encryption",message="encryption cannot be turned on or off: copy the volume to a new one"
type CodedVolumeSpec struct {
	// Size is the volume's capacity, from 16Mi to 16Ti. It is rounded up to a
	// multiple of 4096 bytes. It can grow, and cannot shrink.
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('16Mi')) && !quantity(string(self)).isGreaterThan(quantity('16Ti'))",message="size must be a quantity from 16Mi to 16Ti, such as 10Gi"
	Size resource.Quantity `json:"size"`

	// K is the number of data shards. Any k shards give back the volume. Changing k, r,
	// construction, parityRepair or minWriteShards copies the volume to new shards while it serves.
	// +kubebuilder:default=4
	// +optional
	K int32 `json:"k,omitempty"`

	// R is the number of parity shards, and so of lost nodes that the volume survives.
	// +kubebuilder:default=2
	// +optional
	R int32 `json:"r,omitempty"`

	// Construction is the family of the code. AccessOptimal takes r=2 with k
	// from 2 to 14, or r=3 with k from 2 to 12. Long takes r=3 with k from 2 to
	// 16. ReedSolomon takes r from 1 to 4 with k from 1 to 16, and has no cheap repair.
	// Where r is 1 no code has one, and the default gives ReedSolomon.
	// +kubebuilder:default=AccessOptimal
	// +optional
	Construction Construction `json:"construction,omitempty"`

	// ParityRepair is Optimal to rebuild a parity shard as cheaply as a data
	// shard, or Decode to rebuild it from k whole shards.
	// +kubebuilder:default=Optimal
	// +optional
	ParityRepair ParityRepair `json:"parityRepair,omitempty"`

	// MinWriteShards is how many shards must be in reach for writes to go on,
	// from max(k, r+1) to k+r. The default is max(k+1, r+1), and max(k, 2) where r is 1.
	// With a failureDomain it is lowered as far as writes need to survive the loss of one
	// domain. status.minWriteShards has the value in use.
	// +optional
	MinWriteShards int32 `json:"minWriteShards,omitempty"`

	// RepairDelay is how long a node may be silent before its shard is rebuilt
	// elsewhere. A volume with no redundancy left waits 30s at most, unless the node is cordoned.
	// +kubebuilder:default="5m"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="self.matches('^([0-9]{1,5}([.][0-9]+)?(ms|s|m|h))+$') && duration(self) <= duration('87600h')",message="repairDelay must be a duration in s, m and h, such as 30s, 5m or 1h30m"
	// +optional
	RepairDelay *metav1.Duration `json:"repairDelay,omitempty"`

	// FailureDomain is a node label, such as topology.kubernetes.io/zone. Shards
	// spread evenly over its values, at most r to each, on nodes that have the
	// label. By default each node is a domain. After a change, rebalancing moves the shards.
	// +kubebuilder:validation:MaxLength=317
	// +optional
	FailureDomain string `json:"failureDomain,omitempty"`

	// NodeSelector keeps shards on nodes that have these labels. After a change, rebalancing moves the others.
	// +kubebuilder:validation:MaxProperties=32
	// +optional
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`

	// DiskSelector keeps shards on disks that have all these tags.
	// +listType=set
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:MaxLength=63
	// +kubebuilder:validation:items:Pattern=`^[A-Za-z0-9]([A-Za-z0-9_.-]*[A-Za-z0-9])?$`
	// +optional
	DiskSelector []string `json:"diskSelector,omitempty"`

	// Limits bounds the rate of the volume's reads and writes. A change takes effect while it serves.
	// +optional
	Limits *Limits `json:"limits,omitempty"`

	// FSType is the filesystem that is made at first use. A Block volume ignores it.
	// +kubebuilder:default=ext4
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="fsType cannot be changed"
	// +optional
	FSType FSType `json:"fsType,omitempty"`

	// VolumeMode is Filesystem, or Block for a raw device.
	// +kubebuilder:default=Filesystem
	// +kubebuilder:validation:Enum=Filesystem;Block
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="volumeMode cannot be changed"
	// +optional
	VolumeMode corev1.PersistentVolumeMode `json:"volumeMode,omitempty"`

	// SectorSize is the device's logical sector size in bytes: 4096, or 512 for
	// software that needs it, such as SQL Server and virtual machines. A write
	// that covers only part of a 4096-byte block costs a read of that block.
	// +kubebuilder:default=4096
	// +kubebuilder:validation:Enum=512;4096
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="sectorSize cannot be changed"
	// +optional
	SectorSize int32 `json:"sectorSize,omitempty"`

	// ReclaimPolicy is Delete to free the data when the CodedVolume is deleted, by name or
	// with its namespace. With Retain the data passes to a CodedVolume in the operator's
	// namespace. The PV says the same. Deleting only the PVC frees nothing either way.
	// +kubebuilder:default=Delete
	// +optional
	ReclaimPolicy ReclaimPolicy `json:"reclaimPolicy,omitempty"`

	// MaxSnapshotSpace has new VolumeSnapshots refused while status.snapshotSpace is this much or more.
	// It deletes none and stops no write, so those that exist can grow past it. Backups and clones go on.
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('1Mi'))",message="maxSnapshotSpace must be a quantity of 1Mi or more, such as 50Gi; leave it out for no cap"
	// +optional
	MaxSnapshotSpace *resource.Quantity `json:"maxSnapshotSpace,omitempty"`

	// Source makes the volume a copy of another, or of one of its snapshots. It
	// must be at least as large, and have the same fsType unless it is Block. Its
	// sectorSize must be the same, except that a filesystem can go from 4096 to 512.
	// A copy of an encrypted volume must be encrypted too.
	// +optional
	Source *Source `json:"source,omitempty"`

	// FromBackup has the volume restored from a backup, with any code. The rules
	// for its size, fsType and sectorSize are those of a source.
	// +optional
	FromBackup *BackupReference `json:"fromBackup,omitempty"`

	// Encryption has the volume encrypted at rest. It is chosen when the volume is made.
	// +optional
	Encryption *Encryption `json:"encryption,omitempty"`
}

// CodedVolume is a block volume whose bytes are erasure-coded over k+r nodes.
// Creating one gives a bound PersistentVolumeClaim of the same name.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=cv
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:selectablefield:JSONPath=".status.volumeID"
// +kubebuilder:selectablefield:JSONPath=".status.claim"
// +kubebuilder:printcolumn:name="Code",type=string,JSONPath=".status.code"
// +kubebuilder:printcolumn:name="Size",type=string,JSONPath=".status.size"
// +kubebuilder:printcolumn:name="Phase",type=string,JSONPath=".status.phase"
// +kubebuilder:printcolumn:name="Shards",type=string,JSONPath=".status.readyShards"
// +kubebuilder:printcolumn:name="Node",type=string,JSONPath=".status.attachment.node"
// +kubebuilder:printcolumn:name="Claim",type=string,JSONPath=".status.claim"
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=".metadata.creationTimestamp"
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=".status.conditions[?(@.type=='Ready')].message"
// +kubebuilder:validation:XValidation:rule="!has(self.status) || !has(self.status.size) || !isQuantity(string(self.spec.size)) || !quantity(string(self.spec.size)).isLessThan(quantity(string(self.status.size)))",fieldPath=".spec.size",message="a volume cannot shrink: size must be at least status.size"
type CodedVolume struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec CodedVolumeSpec `json:"spec"`
	// +optional
	Status CodedVolumeStatus `json:"status,omitzero"`
}

// CodedVolumeList is a list of CodedVolumes.
// +kubebuilder:object:root=true
type CodedVolumeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []CodedVolume `json:"items"`
}
