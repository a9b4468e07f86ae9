package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// StorageNodeSpec is what an administrator asks of a node.
type StorageNodeSpec struct {
	// Unschedulable keeps new shards away. Those that are there stay.
	// +optional
	Unschedulable bool `json:"unschedulable,omitempty"`
	// Evict copies the node's shards to other nodes, and keeps new ones away.
	// +optional
	Evict bool `json:"evict,omitempty"`
	// DiscardOrphans lists the volume IDs of orphans to delete from this node, for good.
	// +listType=set
	// +kubebuilder:validation:MaxItems=256
	// +kubebuilder:validation:items:Pattern=`^[0-9a-f]{32}$`
	// +optional
	DiscardOrphans []string `json:"discardOrphans,omitempty"`
	// ForgetDisk, if it equals the diskID of any of the node's disks, stops the wait for that disk. The
	// agent then uses whatever filesystem the directory is on.
	// +kubebuilder:validation:MaxLength=32
	// +optional
	ForgetDisk string `json:"forgetDisk,omitempty"`
	// Disks lists the node's disks beside the chart's dataDir. Each gets an agent of its own.
	// One that is taken off the list hands over its shards first.
	// +listType=map
	// +listMapKey=path
	// +kubebuilder:validation:MaxItems=32
	// +optional
	Disks []Disk `json:"disks,omitempty"`
}

// Orphan is a shard on disk that no CodedVolume accounts for.
type Orphan struct {
	// VolumeID is the ID of the shard's log, which discardOrphans takes. Unless origin is set, it is the volume's too.
	VolumeID string `json:"volumeID"`
	// Origin is the ID of a volume that has changed its code, by which it is adopted.
	// +optional
	Origin string `json:"origin,omitempty"`
	// Name is the namespace and name that the volume had.
	Name string `json:"name"`
	// Code is the volume's k+r and construction.
	Code string `json:"code"`
	// Size is the volume's size.
	Size resource.Quantity `json:"size"`
	// Shard is the shard's index.
	Shard int32 `json:"shard"`
}

// StorageNodeStatus is what a node's agents last reported, and what they still owe.
type StorageNodeStatus struct {
	// Conditions holds Ready, which is true if every disk is ready.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
	// DiskID is the identity stored in the data directory. A wiped disk gets a new one.
	// +optional
	DiskID string `json:"diskID,omitempty"`
	// DataDir is the node's directory in which that disk was found.
	// +optional
	DataDir string `json:"dataDir,omitempty"`
	// PathOnDisk is where that directory lay within its filesystem: / if the disk
	// is mounted there. It tells a missing disk from a wiped one.
	// +optional
	PathOnDisk string `json:"pathOnDisk,omitempty"`
	// Capacity is the size of the filesystems of the disks that are ready, less KeptFree.
	// With none ready, it is what all last reported.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`
	// KeptFree is how much of those filesystems the agents leave free for others.
	// +optional
	KeptFree *resource.Quantity `json:"keptFree,omitempty"`
	// Free is the space that is left for shards, to within 1% of the capacity.
	// +optional
	Free *resource.Quantity `json:"free,omitempty"`
	// Promised is what the node's shards would take if their volumes were full, to within 1%.
	// +optional
	Promised *resource.Quantity `json:"promised,omitempty"`
	// AcceptsShards is false while no new shard would be placed here: the node is away, full,
	// cordoned or closed by its spec, or no longer matches the agents' selector and tolerations.
	// +optional
	AcceptsShards *bool `json:"acceptsShards,omitempty"`
	// Shards counts the shards that are placed here, former copies included.
	// +optional
	Shards int32 `json:"shards"`
	// Tombstones lists the IDs of volumes whose shard the data directory must free.
	// Each stays until the agent confirms.
	// +listType=set
	// +optional
	Tombstones []string `json:"tombstones,omitempty"`
	// Orphans lists up to 256 shards that no CodedVolume accounts for. They are kept.
	// +listType=map
	// +listMapKey=volumeID
	// +optional
	Orphans []Orphan `json:"orphans,omitempty"`
	// Disks describes each of the node's disks. The first is the data directory.
	// +listType=atomic
	// +optional
	Disks []DiskStatus `json:"disks,omitempty"`
}

// StorageNode is a node that keeps shards. The manager makes one, with the
// node's name, for each node that qualifies, and runs an agent for each of its disks.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=".status.conditions[?(@.type=='Ready')].status"
// +kubebuilder:printcolumn:name="Shards",type=integer,JSONPath=".status.shards"
// +kubebuilder:printcolumn:name="Free",type=string,JSONPath=".status.free"
// +kubebuilder:printcolumn:name="Capacity",type=string,JSONPath=".status.capacity"
// +kubebuilder:printcolumn:name="Evict",type=boolean,JSONPath=".spec.evict"
// +kubebuilder:printcolumn:name="Promised",type=string,JSONPath=".status.promised"
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=".metadata.creationTimestamp"
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=".status.conditions[?(@.type=='Ready')].message"
type StorageNode struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// +optional
	Spec StorageNodeSpec `json:"spec,omitzero"`
	// +optional
	Status StorageNodeStatus `json:"status,omitzero"`
}

// StorageNodeList is a list of StorageNodes.
// +kubebuilder:object:root=true
type StorageNodeList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []StorageNode `json:"items"`
}
