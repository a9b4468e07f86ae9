package kubectl

import (
	"cmp"
	"slices"
	"strconv"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// snapshotSpace is what a volume's snapshots keep beyond its live data, before coding.
type snapshotSpace struct {
	Snapshots int `json:"snapshots"`
	// Bytes is nil until it has been counted, and MaxBytes if there is no cap.
	Bytes    *int64 `json:"bytes,omitempty"`
	MaxBytes *int64 `json:"maxBytes,omitempty"`
}

func snapshotSpaceOf(v *v1alpha1.CodedVolume) *snapshotSpace {
	s := &snapshotSpace{Snapshots: len(v.Status.Snapshots), Bytes: bytesOf(v.Status.SnapshotSpace), MaxBytes: bytesOf(v.Spec.MaxSnapshotSpace)}
	if s.Snapshots == 0 {
		if s.MaxBytes == nil {
			return nil
		}
		s.Bytes = new(int64)
	}
	return s
}

// snapshotTable has the volumes whose snapshots keep the most first.
func (r statusReport) snapshotTable() string {
	volumes := slices.DeleteFunc(slices.Clone(r.Volumes), func(v volumeStatus) bool { return v.SnapshotSpace == nil })
	if len(volumes) == 0 {
		return ""
	}
	slices.SortStableFunc(volumes, func(a, b volumeStatus) int {
		return cmp.Compare(orZero(b.SnapshotSpace.Bytes), orZero(a.SnapshotSpace.Bytes))
	})
	var rows [][]string
	for _, v := range volumes {
		s := v.SnapshotSpace
		rows = append(rows, []string{v.label(), strconv.Itoa(s.Snapshots), optionalSize(s.Bytes), optionalSize(s.MaxBytes)})
	}
	return r.cut([]string{"SNAPSHOTS OF", "COUNT", "KEEP", "CAP"}, rows, "volume")
}

func bytesOf(q *resource.Quantity) *int64 {
	if q == nil {
		return nil
	}
	return new(q.Value())
}

func orZero(bytes *int64) int64 { return *cmp.Or(bytes, new(int64)) }

func optionalSize(bytes *int64) string {
	if bytes == nil {
		return "-"
	}
	return size(*bytes)
}
