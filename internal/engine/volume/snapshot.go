package volume

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// TakeSnapshot keeps the volume as a power cut would leave it, just after a flush. It copies nothing. A
// snapshot that exists stays as it is. If ctx ends first, the snapshot may yet be taken.
func (v *Volume) TakeSnapshot(ctx context.Context, id format.SnapshotID) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.drain(ctx); err != nil {
		return err
	}
	if format.FindSnapshot(v.index.snapshots, id) < 0 && !slices.Contains(v.roots.toTake, id) {
		if len(v.index.snapshots)+len(v.roots.toTake) >= format.MaxSnapshots {
			return fmt.Errorf("volume %s has %d snapshots, which is the most: delete one first", v.info.Name, format.MaxSnapshots)
		}
		v.roots.toTake = append(v.roots.toTake, id)
	}
	return v.awaitRoot(ctx)
}

// DropSnapshot deletes a snapshot, if it exists, and frees the segments that only it needed.
func (v *Volume) DropSnapshot(ctx context.Context, id format.SnapshotID) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.roots.toTake = slices.DeleteFunc(v.roots.toTake, func(other format.SnapshotID) bool { return other == id })
	v.index.dropSnapshot(id)
	return v.awaitRoot(ctx)
}

// takeSnapshot pins all that an attach would need of the log. No segment may be open.
func (x *index) takeSnapshot(id format.SnapshotID, size int64) {
	for _, seg := range x.segments {
		if !x.spent(seg) {
			seg.Snapshots |= 1 << len(x.snapshots)
		}
	}
	x.snapshots = append(slices.Clip(x.snapshots), format.Snapshot{
		ID: id, SizeBytes: size, TakenUnixNano: time.Now().UnixNano(), Checkpoint: x.checkpoint, ReplayFrom: x.replayFrom,
	})
}

func (x *index) dropSnapshot(id format.SnapshotID) {
	i := format.FindSnapshot(x.snapshots, id)
	if i < 0 {
		return
	}
	x.snapshots = slices.Concat(x.snapshots[:i], x.snapshots[i+1:])
	older := uint64(1)<<i - 1
	for _, seg := range x.segments {
		seg.Snapshots = seg.Snapshots&older | seg.Snapshots>>1&^older
	}
}
