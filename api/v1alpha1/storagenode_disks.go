package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// Disk is a directory of a node in which an agent of its own keeps shards.
type Disk struct {
	// Path is the directory, usually where the disk is mounted. It must exist.
	// If it is the chart's dataDir, the entry describes that disk, which needs none otherwise.
	// +kubebuilder:validation:MaxLength=255
	// +kubebuilder:validation:XValidation:rule="self.matches('^(/[A-Za-z0-9_.:@+=-]+)+$') && !self.matches('/[.][.]?(/|$)')",message="path must be an absolute directory such as /mnt/nvme1, of letters, digits and _.:@+=-, with no . or .. in it and no doubled or trailing slash"
	// +kubebuilder:validation:XValidation:rule="self.startsWith('/usr/local/') || !self.matches('^/((bin|boot|dev|etc|lib|lib32|lib64|proc|run|sbin|sys|usr|var/run|var/lib/(containerd|docker|etcd|kubelet))(/|$)|(home|root|tmp|var|var/lib|var/log)$)')",message="path must not be a device or one of the system's directories: mount the disk at a directory such as /mnt/nvme1, and give that"
	Path string `json:"path"`
	// Tags are what a volume's diskSelector chooses disks by.
	// +listType=set
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:MaxLength=63
	// +kubebuilder:validation:items:Pattern=`^[A-Za-z0-9]([A-Za-z0-9_.-]*[A-Za-z0-9])?$`
	// +optional
	Tags []string `json:"tags,omitempty"`
	// Unschedulable keeps new shards away. Those that are there stay.
	// +optional
	Unschedulable bool `json:"unschedulable,omitempty"`
	// Evict copies the disk's shards to other disks, and keeps new ones away.
	// +optional
	Evict bool `json:"evict,omitempty"`
	// ForgetDisk, if it equals the diskID in the disk's status, stops the wait for that
	// disk. The agent then uses whatever filesystem the directory is on.
	// +kubebuilder:validation:MaxLength=32
	// +optional
	ForgetDisk string `json:"forgetDisk,omitempty"`
}

// DiskStatus is what one disk's agent last reported, and what it still owes.
type DiskStatus struct {
	// Path is the disk's directory.
	Path string `json:"path"`
	// DataDir is true of the chart's dataDir, which every node has.
	// +optional
	DataDir bool `json:"dataDir,omitempty"`
	// Tags are those of the spec.
	// +listType=set
	// +optional
	Tags []string `json:"tags,omitempty"`
	// Removing is true of a disk that the spec no longer lists. It stays here until it holds nothing.
	// +optional
	Removing bool `json:"removing,omitempty"`
	// Unlisted is true of a disk that has shards, and that this StorageNode's spec has never listed, as after it was
	// deleted and made anew. The disk keeps its shards, and takes no new ones until it is listed.
	// +optional
	Unlisted bool `json:"unlisted,omitempty"`
	// Ready is true if the disk's agent answers, and the disk works.
	// +optional
	Ready bool `json:"ready"`
	// Since is when ready last changed, or else when the disk was added.
	// +optional
	Since *metav1.Time `json:"since,omitempty"`
	// Reason says in one word why the disk is ready, or is not.
	// +optional
	Reason string `json:"reason,omitempty"`
	// Message says the same for a person.
	// +optional
	Message string `json:"message,omitempty"`
	// DiskID is the identity stored on the disk. A wiped disk gets a new one.
	// +optional
	DiskID string `json:"diskID,omitempty"`
	// PathOnDisk is where the directory lay within its filesystem: / if the disk
	// is mounted there. It tells a missing disk from a wiped one.
	// +optional
	PathOnDisk string `json:"pathOnDisk,omitempty"`
	// SharesFilesystemWith is the path of an earlier disk in this list that is on the same
	// filesystem. Both show all its space, which is counted and promised only once.
	// +optional
	SharesFilesystemWith string `json:"sharesFilesystemWith,omitempty"`
	// Capacity is the size of the filesystem, less KeptFree.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`
	// KeptFree is how much of the filesystem the agent leaves free for others.
	// +optional
	KeptFree *resource.Quantity `json:"keptFree,omitempty"`
	// Free is the space that is left for shards, to within 1% of the capacity.
	// +optional
	Free *resource.Quantity `json:"free,omitempty"`
	// Promised is what the disk's shards would take if their volumes were full, to within 1%.
	// +optional
	Promised *resource.Quantity `json:"promised,omitempty"`
	// Shards counts the shards that are placed here, former copies included.
	// +optional
	Shards int32 `json:"shards"`
	// AcceptsShards is false while no new shard would be placed here.
	// +optional
	AcceptsShards bool `json:"acceptsShards"`
	// Tombstones lists the IDs of volumes whose shard this disk must free.
	// Each stays until the agent confirms.
	// +listType=set
	// +optional
	Tombstones []string `json:"tombstones,omitempty"`
	// Orphans lists shards that no CodedVolume accounts for, up to 256 for all the node's disks. They are kept.
	// +listType=map
	// +listMapKey=volumeID
	// +optional
	Orphans []Orphan `json:"orphans,omitempty"`
}

// DiskReference names one disk of one node.
type DiskReference struct {
	// Node has the disk.
	Node string `json:"node"`
	// Path is the disk's directory. It is empty for the chart's dataDir.
	// +optional
	Path string `json:"path,omitempty"`
}
