package parameters

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
)

const (
	// unlimited lifts a limit. A VolumeAttributesClass cannot do that by leaving it out.
	unlimited = "unlimited"
	// maxBytesPerSecond is the CRD's bound.
	maxBytesPerSecond = 1 << 40
)

func setIOPS(spec *v1alpha1.CodedVolumeSpec, value string) error {
	var iops int64
	if !strings.EqualFold(value, unlimited) {
		var err error
		if iops, err = strconv.ParseInt(value, 10, 32); err != nil || iops < throttle.MinIOPS {
			return fmt.Errorf("%q is neither a whole number from %d up nor %s", value, throttle.MinIOPS, unlimited)
		}
	}
	editLimits(spec, func(l *v1alpha1.Limits) { l.IOPS = int32(iops) })
	return nil
}

func setBytesPerSecond(spec *v1alpha1.CodedVolumeSpec, value string) error {
	var limit *resource.Quantity
	if !strings.EqualFold(value, unlimited) {
		bytes, err := resource.ParseQuantity(value)
		if err != nil || bytes.CmpInt64(throttle.MinBytesPerSecond) < 0 || bytes.CmpInt64(maxBytesPerSecond) > 0 {
			return fmt.Errorf("%q is neither a quantity from 1Mi to 1Ti, such as 100Mi, nor %s", value, unlimited)
		}
		limit = &bytes
	}
	editLimits(spec, func(l *v1alpha1.Limits) { l.BytesPerSecond = limit })
	return nil
}

func editLimits(spec *v1alpha1.CodedVolumeSpec, edit func(*v1alpha1.Limits)) {
	limits := *cmp.Or(spec.Limits, &v1alpha1.Limits{})
	edit(&limits)
	if spec.Limits = &limits; limits == (v1alpha1.Limits{}) {
		spec.Limits = nil
	}
}
