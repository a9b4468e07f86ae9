package balance

import (
	"fmt"
	"testing"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

func TestDirectoriesOfOneFilesystemShareItsSpace(t *testing.T) {
	const shardBytes = 10 * gib
	places := []placement.Place{"a", "a:/1", "b"}
	for name, tt := range map[string]struct {
		shards    [3]int
		freeBytes int64
		moves     int
	}{
		"the filesystems are even":         {[3]int{4, 4, 8}, 1000 * gib, 0},
		"the shared one is lighter":        {[3]int{4, 4, 16}, 1000 * gib, 4},
		"its free space is promised":       {[3]int{10, 10, 40}, 205 * gib, 0},
		"its free space is enough for one": {[3]int{10, 10, 40}, 215 * gib, 1},
	} {
		var disks []Disk
		var volumes []Volume
		for i, place := range places {
			d := Disk{Turns: 8, Disk: placement.Disk{Place: place, Open: true, CapacityBytes: 1000 * gib, FreeBytes: 1000 * gib, CommittedBytes: int64(tt.shards[i]) * shardBytes}}
			if i < 2 {
				d.Siblings, d.SharedBytes, d.FreeBytes = places[1-i:2-i], int64(tt.shards[1-i])*shardBytes, tt.freeBytes
			}
			disks = append(disks, d)
			for n := range tt.shards[i] {
				volumes = append(volumes, Volume{
					ID: fmt.Sprint(place, n), Weight: shardBytes, Shards: []placement.Place{place},
					Request: placement.Request{ShardBytes: shardBytes, OvercommitPercent: 100, PerDomain: 1},
				})
			}
		}
		if got := Next(disks, volumes, 8).Moves; len(got) != tt.moves {
			t.Errorf("%s: got %+v, want %d moves", name, got, tt.moves)
		}
	}
}
