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

// A VolumeAttributesClass takes the keys of a code, and those of settings that take effect with no copy.
var (
	codeKeys    = []string{"k", "r", "construction", "parityRepair", "minWriteShards"}
	settingKeys = []string{"iops", "bytesPerSecond", "diskSelector", "maxSnapshotSpace"}
)

// NamesCode reports whether a VolumeAttributesClass says anything of the code.
func NamesCode(mutable map[string]string) bool {
	return slices.ContainsFunc(codeKeys, func(key string) bool { return mutable[key] != "" })
}

// Modify sets the fields of a spec that a VolumeAttributesClass names, and leaves the others. It does not check the code.
func Modify(spec *v1alpha1.CodedVolumeSpec, mutable map[string]string) error {
	for _, key := range slices.Sorted(maps.Keys(mutable)) {
		switch value := strings.TrimSpace(mutable[key]); {
		case key == "minWriteShards" && strings.EqualFold(value, byDefault):
			spec.MinWriteShards = 0
		case slices.Contains(codeKeys, key), slices.Contains(settingKeys, key):
			if err := set(spec, key, value); err != nil {
				return fmt.Errorf("parameter %s: %w", key, err)
			}
		case !strings.HasPrefix(key, SidecarPrefix):
			return fmt.Errorf("parameter %s: a VolumeAttributesClass takes only %s", key, strings.Join(slices.Concat(codeKeys, settingKeys), ", "))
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
