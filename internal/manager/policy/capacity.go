package policy

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// Capacity is the room for new volumes of one kind, in sizes before coding.
type Capacity struct {
	// LargestBytes is the largest that [Cluster.Place] would place, and TotalBytes about what all that fit add up to.
	LargestBytes, TotalBytes int64
}

// Capacity goes by a volume's code, selectors and failure domain. It promises no space.
func (c *Cluster) Capacity(v *Volume) Capacity {
	shard, total := placement.Room(c.space.current(), c.placementRequest(v, 0), v.K+v.R, c.Survey.SameFilesystem)
	largest := min(shard*int64(v.K), format.MaxVolumeBytes)
	if largest < format.MinNewVolumeBytes {
		return Capacity{}
	}
	return Capacity{LargestBytes: largest - largest%format.BlockBytes, TotalBytes: total * int64(v.K)}
}

// CheckPlace returns the error that [Cluster.Place] would. It promises no space.
func (c *Cluster) CheckPlace(v *Volume, sizeBytes int64) error {
	_, err := placement.Choose(c.space.current(), c.placementRequest(v, sizeBytes), v.K+v.R)
	return err
}

// current returns a copy of the disks, so that a long search keeps no volume waiting.
func (l *ledger) current() []placement.Disk {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.disks)
}
