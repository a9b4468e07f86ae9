// Package v1alpha1 defines the codedvolume.io API: CodedVolume, StorageNode, and the three kinds for backups.
//
// +kubebuilder:object:generate=true
// +groupName=codedvolume.io
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

//go:generate ../../config/generate

// Names that users and other tools rely on.
const (
	// DriverName is the CSI driver's name.
	DriverName = "codedvolume.io"
	// StorageClassName is the class of the PV and PVC that are made for a CodedVolume.
	StorageClassName = "codedvolume"
	// VolumeIDLabel carries a volume's ID on its engine pod and its PV.
	VolumeIDLabel = "codedvolume.io/volume-id"
	// DynamicLabel, set to "true" on a CodedVolume in the operator's namespace,
	// says that it was made for a PVC. Its PV has its name, and is the provisioner's.
	DynamicLabel = "codedvolume.io/dynamic"
	// AdoptAnnotation, on a new CodedVolume, gives the ID of shards that outlived
	// a CodedVolume of the same namespace and name. The new one takes them over.
	// While a CodedVolume has it, deleting that frees no shard.
	AdoptAnnotation = "codedvolume.io/adopt"
	// DiskAnnotation has the path of a disk other than the dataDir, on its agent's pod.
	DiskAnnotation = "codedvolume.io/disk"
	// ScrubAnnotation, on a CodedVolume, starts a scrub each time that it gets a new value.
	ScrubAnnotation = "codedvolume.io/scrub"
	// TakeBackAnnotation is how the CSI driver asks whether it may delete a copy whose source is gone.
	// It sets a new random value each time, and the manager answers in status.takeBack.
	TakeBackAnnotation = "codedvolume.io/take-back"
)

// GroupVersion is the group and version of this API.
var GroupVersion = schema.GroupVersion{Group: "codedvolume.io", Version: "v1alpha1"}

// AddToScheme registers this API's types.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion, &CodedVolume{}, &CodedVolumeList{}, &StorageNode{}, &StorageNodeList{},
		&BackupRepository{}, &BackupRepositoryList{}, &VolumeBackup{}, &VolumeBackupList{}, &BackupSchedule{}, &BackupScheduleList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
