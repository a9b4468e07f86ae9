package parameters

import (
	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/fit"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// ReadChecked is [Read] with the default k and r. It fails for parameters with which every claim is refused.
func ReadChecked(parameters map[string]string) (v1alpha1.CodedVolumeSpec, error) {
	shape, err := fit.ShapeOf(parameters)
	if err != nil {
		return v1alpha1.CodedVolumeSpec{}, err
	}
	spec, err := Read(parameters)
	if err != nil {
		return spec, err
	}
	spec.K, spec.R = int32(shape.K), int32(shape.R)
	code := msrcode.Params{K: shape.K, R: shape.R, Construction: msrcode.Construction(spec.Construction), ParityRepair: msrcode.ParityRepair(spec.ParityRepair)}
	return spec, format.Volume{ID: format.NewVolumeID(), Code: code, MinWriteShards: int(spec.MinWriteShards)}.Validate()
}
