package index

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

func TestSnapshotsKeepTheirOrderWhenTheClockGoesBack(t *testing.T) {
	var x Index
	x.pin(format.Snapshot{ID: format.NewSnapshotID()}, time.Unix(2000, 0))
	x.pin(format.Snapshot{ID: format.NewSnapshotID()}, time.Unix(1000, 0))
	if first, second := x.snapshots[0].TakenUnixNano, x.snapshots[1].TakenUnixNano; second <= first {
		t.Errorf("the second was taken at %d, and the first at %d", second, first)
	}
}
