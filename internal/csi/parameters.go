package csi

import (
	"fmt"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi/parameters"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	defaultBytes = 1 << 30
	minBytes     = format.MinNewVolumeBytes
	minXFSBytes  = 300 << 20
	maxBytes     = 16 << 40
)

// specFor turns a request into a spec. The API server defaults it and checks the code.
func specFor(request *csi.CreateVolumeRequest) (v1alpha1.CodedVolumeSpec, error) {
	merged, err := parameters.Override(request.GetParameters(), request.GetMutableParameters())
	if err != nil {
		return v1alpha1.CodedVolumeSpec{}, invalid(err)
	}
	spec, err := parameters.ReadForClaim(merged)
	if err != nil {
		return spec, invalid(err)
	}

	spec.VolumeMode = corev1.PersistentVolumeFilesystem
	if first := request.GetVolumeCapabilities()[0]; first.GetBlock() != nil {
		spec.VolumeMode = corev1.PersistentVolumeBlock
	} else if spec.FSType == "" {
		spec.FSType = v1alpha1.FSType(first.GetMount().GetFsType())
	}
	for _, c := range request.GetVolumeCapabilities() {
		if err := checkCapability(&spec, c); err != nil {
			return spec, invalid(err)
		}
	}

	least := int64(minBytes)
	if spec.FSType == v1alpha1.XFS && spec.VolumeMode == corev1.PersistentVolumeFilesystem {
		least = minXFSBytes
	}
	spec.Size, err = sizeFor(request.GetCapacityRange(), least)
	return spec, err
}

// sizeFor picks the least size within the range that a volume can have.
func sizeFor(r *csi.CapacityRange, leastBytes int64) (resource.Quantity, error) {
	required, limit := r.GetRequiredBytes(), r.GetLimitBytes()
	if required < 0 || limit < 0 {
		return resource.Quantity{}, status.Error(codes.InvalidArgument, "a size cannot be negative")
	}
	if limit == 0 || limit > maxBytes {
		limit = maxBytes
	}
	if required == 0 {
		required = min(defaultBytes, limit/4096*4096)
	}
	size := *resource.NewQuantity(max(required, leastBytes), resource.BinarySI)
	if required > limit || v1alpha1.CapacityBytes(size) > limit {
		return resource.Quantity{}, status.Errorf(codes.OutOfRange,
			"no size fits the request: a volume is a multiple of 4096 bytes from %s to 16Ti",
			resource.NewQuantity(leastBytes, resource.BinarySI))
	}
	return size, nil
}

// checkCapability refuses a use that the volume was not made for.
func checkCapability(spec *v1alpha1.CodedVolumeSpec, c *csi.VolumeCapability) error {
	if err := checkAccess(c); err != nil {
		return err
	}
	if (c.GetBlock() != nil) != (spec.VolumeMode == corev1.PersistentVolumeBlock) {
		return fmt.Errorf("the volume's volumeMode is %s", spec.VolumeMode)
	}
	if asked := c.GetMount().GetFsType(); asked != "" && !strings.EqualFold(asked, string(spec.FSType)) {
		return fmt.Errorf("the volume's fsType is %q, not %q", spec.FSType, asked)
	}
	return nil
}
