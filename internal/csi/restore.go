package csi

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi/parameters"
)

// The external provisioner leaves a claim that names a backup to the manager, which takes these two steps of
// CreateVolume for it.

// VolumeFor returns the volume that CreateVolume would make for a claim, with the filesystem and the sector size of
// a backup's volume where the class names none. Mutable are the parameters of its VolumeAttributesClass. It makes nothing.
func (c *Controller) VolumeFor(
	claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass, mutable map[string]string, from *v1alpha1.BackedUpVolume,
) (*v1alpha1.CodedVolume, error) {
	if claim.Spec.Selector != nil {
		return nil, errors.New("a claim with a selector is not provisioned: remove it")
	}
	request := requestFor(claim, class)
	request.MutableParameters = mutable
	volume, err := c.describe(request)
	if err != nil {
		return nil, errors.New(status.Convert(err).Message())
	}
	spec := &volume.Spec
	spec.FSType, spec.SectorSize = cmp.Or(spec.FSType, from.FSType), cmp.Or(spec.SectorSize, from.SectorSize)
	return volume, nil
}

// Offer must succeed before a claim's volume gets its PV. It fails if the claim is gone, or the volume has changed.
func (c *Controller) Offer(ctx context.Context, volume *v1alpha1.CodedVolume, claim *corev1.PersistentVolumeClaim) error {
	return c.offer(ctx, volume, requester{client.ObjectKeyFromObject(claim), claim.UID})
}

var accessModes = map[corev1.PersistentVolumeAccessMode]csi.VolumeCapability_AccessMode_Mode{
	corev1.ReadWriteOnce:    csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER,
	corev1.ReadWriteOncePod: csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER,
	corev1.ReadOnlyMany:     csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY,
	corev1.ReadWriteMany:    csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER,
}

// requestFor returns what the external provisioner would ask for a claim, which has at least one access mode.
func requestFor(claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass) *csi.CreateVolumeRequest {
	request := &csi.CreateVolumeRequest{
		Name: "pvc-" + string(claim.UID), Parameters: map[string]string{},
		CapacityRange: &csi.CapacityRange{RequiredBytes: claim.Spec.Resources.Requests.Storage().Value()},
	}
	maps.Copy(request.Parameters, class.Parameters)
	request.Parameters[parameters.SidecarPrefix+"pvc/namespace"] = claim.Namespace
	request.Parameters[parameters.SidecarPrefix+"pvc/name"] = claim.Name
	request.Parameters[parameters.SidecarPrefix+"pv/name"] = request.Name

	mount := &csi.VolumeCapability_MountVolume{MountFlags: class.MountOptions}
	for key, value := range class.Parameters {
		if strings.EqualFold(key, "fstype") || key == parameters.SidecarPrefix+"fstype" {
			mount.FsType = value
		}
	}
	for _, mode := range claim.Spec.AccessModes {
		capability := &csi.VolumeCapability{
			AccessMode: &csi.VolumeCapability_AccessMode{Mode: accessModes[mode]}, AccessType: &csi.VolumeCapability_Mount{Mount: mount},
		}
		if claim.Spec.VolumeMode != nil && *claim.Spec.VolumeMode == corev1.PersistentVolumeBlock {
			capability.AccessType = &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}}
		}
		request.VolumeCapabilities = append(request.VolumeCapabilities, capability)
	}
	return request
}
