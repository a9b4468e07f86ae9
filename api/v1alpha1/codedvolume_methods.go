package v1alpha1

import (
	"cmp"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
)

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

// CanCopy returns why a volume of this spec cannot start from the bytes of one of another, or nil.
func (s *CodedVolumeSpec) CanCopy(source *CodedVolumeSpec) error {
	// A partition table counts in sectors, and XFS needs sectors no larger than those that it was made on.
	sector, sourceSector := cmp.Or(s.SectorSize, blockBytes), cmp.Or(source.SectorSize, blockBytes)
	switch {
	case source.Encryption != nil && s.Encryption == nil:
		return errors.New("the source is encrypted, and so must the copy be: give it spec.encryption, or a StorageClass with encryption.secretName")
	case sector > sourceSector, sector < sourceSector && s.VolumeMode == corev1.PersistentVolumeBlock:
		return fmt.Errorf("the source's sectorSize is %d, and so must the copy's be", sourceSector)
	case s.VolumeMode == corev1.PersistentVolumeBlock:
		return nil
	case source.VolumeMode == corev1.PersistentVolumeBlock:
		return fmt.Errorf("the source's volumeMode is %s, and so must the copy's be", source.VolumeMode)
	case s.FSType != source.FSType:
		return fmt.Errorf("the source's fsType is %s, and so must the copy's be", source.FSType)
	}
	return nil
}
