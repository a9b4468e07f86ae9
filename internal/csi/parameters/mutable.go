package parameters

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// byDefault, as minWriteShards, undoes one that was named before. A class cannot do that by leaving it out.
const byDefault = "default"

// Modify sets the fields of a spec that a VolumeAttributesClass names, and leaves the others. It does not check the code.
func Modify(spec *v1alpha1.CodedVolumeSpec, mutable map[string]string) error {
	for _, key := range slices.Sorted(maps.Keys(mutable)) {
		switch value := strings.TrimSpace(mutable[key]); {
		case key == "minWriteShards" && strings.EqualFold(value, byDefault):
			spec.MinWriteShards = 0
		case slices.Contains([]string{"k", "r", "construction", "parityRepair", "minWriteShards"}, key):
			if err := set(spec, key, value); err != nil {
				return fmt.Errorf("parameter %s: %w", key, err)
			}
		case !strings.HasPrefix(key, SidecarPrefix):
			return fmt.Errorf("parameter %s: a VolumeAttributesClass takes only k, r, construction, parityRepair and minWriteShards", key)
		}
	}
	return nil
}

// Override returns a StorageClass's parameters, with those of a VolumeAttributesClass in their place.
func Override(class, mutable map[string]string) (map[string]string, error) {
	var named v1alpha1.CodedVolumeSpec
	if err := Modify(&named, mutable); err != nil {
		return nil, err
	}
	merged := make(map[string]string, len(class)+len(mutable))
	maps.Copy(merged, class)
	for key, value := range mutable {
		switch {
		case key == "minWriteShards" && named.MinWriteShards == 0:
			delete(merged, key)
		case !strings.HasPrefix(key, SidecarPrefix):
			merged[key] = value
		}
	}
	return merged, nil
}
