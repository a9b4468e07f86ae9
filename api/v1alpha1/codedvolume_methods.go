package v1alpha1

import "k8s.io/apimachinery/pkg/api/resource"

// VolumeIDField selects a CodedVolume by its ID.
const VolumeIDField = "status.volumeID"

const blockBytes = 4096

// CapacityBytes is the capacity of a volume of the given size: whole blocks, rounded up.
func CapacityBytes(size resource.Quantity) int64 {
	return (size.Value() + blockBytes - 1) / blockBytes * blockBytes
}

// GrantedBytes is the volume's present capacity, or 0 if it has not been placed.
func (v *CodedVolume) GrantedBytes() int64 {
	if v.Status.Size == nil {
		return 0
	}
	return CapacityBytes(*v.Status.Size)
}

// IsDynamic reports whether the CSI driver made the volume for a PVC.
func (v *CodedVolume) IsDynamic(operatorNamespace string) bool {
	return v.Namespace == operatorNamespace && v.Labels[DynamicLabel] == "true"
}
