package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// Phase sums up a volume's health.
// +kubebuilder:validation:Enum=Pending;Healthy;Degraded;Repairing;Unavailable
type Phase string

const (
	// PhasePending means that the shards do not exist yet.
	PhasePending Phase = "Pending"
	// PhaseHealthy means that every shard is whole, and no block is lost.
	PhaseHealthy Phase = "Healthy"
	// PhaseDegraded means that a shard or a block is lost, and no shard is being rebuilt.
	PhaseDegraded Phase = "Degraded"
	// PhaseRepairing means that a shard is being rebuilt or is catching up.
	PhaseRepairing Phase = "Repairing"
	// PhaseUnavailable means that fewer than k shards are in reach.
	PhaseUnavailable Phase = "Unavailable"
)

// The types of condition.
const (
	// ConditionReady is true of a volume that can be read and written and whose
	// consumer's I/O is served, and of a storage node whose agents answer, and whose disks work.
	ConditionReady = "Ready"
	// ConditionRedundant is true when every shard is whole.
	ConditionRedundant = "Redundant"
	// ConditionSpread is false when losing one failure domain would stop writes, or two shards share a node.
	ConditionSpread = "Spread"
	// ConditionResized is false when spec.size does not fit, or the namespace may not have it.
	ConditionResized = "Resized"
)

// ShardState says what a shard is worth at present. Only a Ready one counts.
// +kubebuilder:validation:Enum=Pending;Ready;Offline;Blank;CatchingUp;Rebuilding
type ShardState string

const (
	// ShardPending is placed and not yet made.
	ShardPending ShardState = "Pending"
	// ShardReady is complete and current.
	ShardReady ShardState = "Ready"
	// ShardOffline is on a node whose agent does not answer, or cannot use it.
	ShardOffline ShardState = "Offline"
	// ShardBlank is missing from its node's disk, and waits to be rebuilt.
	ShardBlank ShardState = "Blank"
	// ShardCatchingUp lacks some records.
	ShardCatchingUp ShardState = "CatchingUp"
	// ShardRebuilding is being built from nothing.
	ShardRebuilding ShardState = "Rebuilding"
)

// RepairMethod says how a shard was rebuilt.
// +kubebuilder:validation:Enum=MSR;Decode;Copy
type RepairMethod string

const (
	// RepairMSR used a projection from each of the other shards.
	RepairMSR RepairMethod = "MSR"
	// RepairDecode used k whole shards.
	RepairDecode RepairMethod = "Decode"
	// RepairCopy used an older copy of the same shard.
	RepairCopy RepairMethod = "Copy"
)

// Shard is where one shard lives, and its state.
type Shard struct {
	// Index is the shard's number. The first k hold data, the rest parity.
	Index int32 `json:"index"`
	// Node keeps the shard. It is empty for a shard that adoption did not find.
	// +optional
	Node string `json:"node,omitempty"`
	// Path names the node's disk that keeps the shard. It is empty for the chart's dataDir.
	// +optional
	Path string `json:"path,omitempty"`
	// State is Ready when the shard is complete and current.
	State ShardState `json:"state"`
	// OfflineSince is when the wait for the shard's agent began: when it stopped
	// answering or, if later, when the volume could be read again.
	// +optional
	OfflineSince *metav1.Time `json:"offlineSince,omitempty"`
	// Trouble is set while something is wrong with the shard's disk, and for a while after.
	// +optional
	Trouble *ShardTrouble `json:"trouble,omitempty"`
	// DiskID names the disk that was last seen to hold the shard. If that disk
	// turns up at another path or node, the shard follows it.
	// +optional
	DiskID string `json:"diskID,omitempty"`
	// FormerNodes keep older copies of the shard until this one is whole.
	// +listType=set
	// +optional
	FormerNodes []string `json:"formerNodes,omitempty"`
	// FormerDisks says which disk keeps each of those copies. It is left out if all are in their node's dataDir.
	// +listType=atomic
	// +optional
	FormerDisks []DiskReference `json:"formerDisks,omitempty"`
	// Progress is set while the shard is being rebuilt.
	// +optional
	Progress *RepairProgress `json:"progress,omitempty"`
	// Move is set while the shard moves to another disk.
	// +optional
	Move *ShardMove `json:"move,omitempty"`
}

// Attachment is one run of an engine.
type Attachment struct {
	// Node is where the engine runs.
	Node string `json:"node"`
	// Pod names the engine's pod, in the operator's namespace.
	Pod string `json:"pod"`
	// PodUID is set once the pod has been made.
	// +optional
	PodUID types.UID `json:"podUID,omitempty"`
	// Epoch is the least epoch that the engine may take.
	Epoch int64 `json:"epoch"`
	// Ready is true once the engine's device may be used.
	// +optional
	Ready bool `json:"ready,omitempty"`
	// Background is true of an engine that no pod has asked for. It takes or
	// drops snapshots, copies the source or the backup, changes the passphrase or frees garbage, and then stops.
	// +optional
	Background bool `json:"background,omitempty"`
	// Image is the one that the engine was last given.
	// +optional
	Image string `json:"image,omitempty"`
	// Restarts counts how often the engine's container was restarted under its mount, upgrades included.
	// +optional
	Restarts int32 `json:"restarts,omitempty"`
	// Upgrade is set until the engine serves with the manager's image.
	// +optional
	Upgrade *EngineUpgrade `json:"upgrade,omitempty"`
}

// EngineUpgrade says why an engine has yet to serve with the manager's image.
type EngineUpgrade struct {
	// Reason is Upgrading, Queued, UpgradeStopped, TurnedOff, NoHolder, AgentsUpgrading, Busy,
	// TooFewShards, NotServing or PreflightRefused.
	Reason string `json:"reason"`
	// Message says the same for a person.
	Message string `json:"message"`
}

// Repair describes a finished rebuild of one shard.
type Repair struct {
	// Shard is the index of the shard that was rebuilt.
	Shard int32 `json:"shard"`
	// Node rebuilt it.
	Node string `json:"node"`
	// Path names that node's disk. It is empty for the chart's dataDir.
	// +optional
	Path string `json:"path,omitempty"`
	// Method is MSR, Decode or Copy.
	Method RepairMethod `json:"method"`
	// BytesRebuilt is how much of the shard was rebuilt.
	BytesRebuilt int64 `json:"bytesRebuilt"`
	// BytesTransferred is how much the helpers sent for it.
	BytesTransferred int64 `json:"bytesTransferred"`
	// StartTime is when the repair began.
	StartTime metav1.MicroTime `json:"startTime"`
	// CompletionTime is when it ended.
	CompletionTime metav1.MicroTime `json:"completionTime"`
}

// CodedVolumeStatus is a volume's health, and the record of where its data is.
type CodedVolumeStatus struct {
	// Phase is Pending, Healthy, Degraded, Repairing or Unavailable.
	// +optional
	Phase Phase `json:"phase,omitempty"`
	// Conditions are Ready, Redundant, Spread, Resized, Connected, Intact, CodeCurrent, LimitsApplied, PassphraseCurrent, Restored and SnapshotsAllowed.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
	// Claim is the namespace/name of the PersistentVolumeClaim through which pods use the volume.
	// +kubebuilder:validation:MaxLength=317
	// +optional
	Claim string `json:"claim,omitempty"`
	// FormerClaim takes the place of claim once that is deleted, and the volume is retained.
	// +kubebuilder:validation:MaxLength=317
	// +optional
	FormerClaim string `json:"formerClaim,omitempty"`
	// Code is k+r and the construction that are in use, for display.
	// +optional
	Code string `json:"code,omitempty"`
	// ReadyShards is the number of Ready shards out of k+r, for display.
	// +optional
	ReadyShards string `json:"readyShards,omitempty"`
	// VolumeID names the volume in certificates, in backups and to CSI, and its first log on disks. It never changes.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{32}$`
	// +optional
	VolumeID string `json:"volumeID,omitempty"`
	// Log is the log in use, with its code. The spec has the code that is wanted.
	// +optional
	Log *Log `json:"log,omitempty"`
	// Change is set while the volume moves to a log of another code.
	// +optional
	Change *CodeChange `json:"change,omitempty"`
	// FormerLog is the log that the volume has left, while a backup or a copy still reads it.
	// +optional
	FormerLog *OtherLog `json:"formerLog,omitempty"`
	// Size is the last spec.size that was granted.
	// +optional
	Size *resource.Quantity `json:"size,omitempty"`
	// MinWriteShards is how many shards a write needs, in the log in use.
	// +optional
	MinWriteShards int32 `json:"minWriteShards,omitempty"`
	// SectorSize is that of the device. It is stored with the shards, and never changes.
	// +optional
	SectorSize int32 `json:"sectorSize,omitempty"`
	// Encrypted says whether the volume's blocks are. It is stored with the shards, and never changes.
	// +optional
	Encrypted *bool `json:"encrypted,omitempty"`
	// SecretVersion is the last resourceVersion of the volume's Secret whose passphrase was seen
	// to be the only one that opens it. Once it is that of an edit, the old passphrase can go.
	// +optional
	SecretVersion string `json:"secretVersion,omitempty"`
	// SpecRetained is set once spec.reclaimPolicy has been Retain. Only then is Delete taken for a
	// change of mind, and not for a default that came back after a rollback dropped both fields.
	// +optional
	SpecRetained bool `json:"specRetained,omitempty"`
	// PVReclaimPolicy is what the volume's PV last said. If it is Retain, deleting the
	// namespace keeps the data, whatever the spec says. A volume made for a PVC has none.
	// +optional
	PVReclaimPolicy ReclaimPolicy `json:"pvReclaimPolicy,omitempty"`
	// Shards lists the k+r shards of the log in use, in order.
	// +listType=map
	// +listMapKey=index
	// +kubebuilder:validation:MaxItems=20
	// +optional
	Shards []Shard `json:"shards,omitempty"`
	// Provisioned is true once every shard has been made. From then on a
	// missing shard is only ever rebuilt from the others.
	// +optional
	Provisioned bool `json:"provisioned,omitempty"`
	// Initialized is true once the volume has been handed to a node. From then
	// on it is never formatted, or overwritten from its source or its backup.
	// +optional
	Initialized bool `json:"initialized,omitempty"`
	// RequestedNode is the node that Kubernetes wants the volume attached to.
	// +optional
	RequestedNode string `json:"requestedNode,omitempty"`
	// Attachment is the current engine, if there is one.
	// +optional
	Attachment *Attachment `json:"attachment,omitempty"`
	// ObservedEpoch is the highest epoch that an agent has been seen to hold.
	// +optional
	ObservedEpoch int64 `json:"observedEpoch,omitempty"`
	// GrantedEpoch is the highest epoch that an engine has been allowed to take.
	// +optional
	GrantedEpoch int64 `json:"grantedEpoch,omitempty"`
	// LostBytes is how much of the volume is beyond decoding. Reading those bytes fails,
	// and writing or discarding them heals.
	// +optional
	LostBytes int64 `json:"lostBytes,omitempty"`
	// LostRanges lists the first of them, in order.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=128
	// +optional
	LostRanges []ByteRange `json:"lostRanges,omitempty"`
	// LastRepair is the latest repair that rebuilt anything.
	// +optional
	LastRepair *Repair `json:"lastRepair,omitempty"`
	// Scrub is the latest scrub that the annotation codedvolume.io/scrub asked for.
	// +optional
	Scrub *Scrub `json:"scrub,omitempty"`
	// Snapshots lists those that exist, and those that are being taken.
	// +listType=map
	// +listMapKey=id
	// +kubebuilder:validation:MaxItems=64
	// +optional
	Snapshots []Snapshot `json:"snapshots,omitempty"`
	// SnapshotSpace is what the snapshots keep beyond the volume's live data, before coding: the disks hold
	// (k+r)/k times as much. It goes in whole MiB, and may lag by a sixteenth while the volume is attached.
	// +optional
	SnapshotSpace *resource.Quantity `json:"snapshotSpace,omitempty"`
	// Restore is set from the moment that a volume with a fromBackup is placed.
	// +optional
	Restore *Restore `json:"restore,omitempty"`
	// TakeBack says whether the CSI driver may delete a copy whose source is gone.
	// +optional
	TakeBack *TakeBack `json:"takeBack,omitempty"`
	// Recovery is set after an engine or the filesystem has failed under a pod.
	// +optional
	Recovery *Recovery `json:"recovery,omitempty"`
}
