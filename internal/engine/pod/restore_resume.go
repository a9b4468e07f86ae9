package pod

import (
	"context"
	"sort"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/format"
)

// A restore writes one region after another, and what survives a crash is a prefix of the writes. So every region
// below the highest that holds anything is whole. The volume is its own record of progress, and needs no flush.

const regionBlocks = repository.RegionBytes / format.BlockBytes

// restoreTarget is a volume that holds the first part of a backup, and nothing else.
type restoreTarget struct {
	Volume
	// fromOffset is the start of the first region that may not be whole, and kept is what that holds already.
	fromOffset int64
	kept       []format.Run
}

// resume finds where an earlier restore stopped. A lost block is no proof that its region was reached, since damage
// to the index loses whole ranges. So the restore goes back to before the first one.
func resume(ctx context.Context, v Volume) (*restoreTarget, error) {
	blocks := uint64(v.Size() / format.BlockBytes)
	trusted := blocks
	if lost := v.Loss().Runs; len(lost) > 0 {
		trusted = lost[0].Start
	}
	target := &restoreTarget{Volume: v}
	// Downwards, so that a crash meanwhile leaves no gap under a region that holds something.
	for end := blocks; end > 0 && len(target.kept) == 0; {
		start := (end - 1) / regionBlocks * regionBlocks
		split := min(max(start, trusted), end)
		if doubtful := (format.Run{Start: split, End: end}); split < end {
			if err := v.Discard(ctx, doubtful.OffsetBytes(), doubtful.LengthBytes()); err != nil {
				return nil, err
			}
		}
		if start < split {
			var err error
			if target.kept, err = v.Mapped(ctx, start, split); err != nil {
				return nil, err
			}
		}
		target.fromOffset, end = int64(start)*format.BlockBytes, start
	}
	return target, nil
}

// WriteAt skips what the volume has, so that attempts which keep failing in one region leave no garbage.
func (t *restoreTarget) WriteAt(ctx context.Context, p []byte, offset int64) error {
	start, end := uint64(offset/format.BlockBytes), uint64((offset+int64(len(p)))/format.BlockBytes)
	if i := sort.Search(len(t.kept), func(i int) bool { return t.kept[i].End >= end }); i < len(t.kept) && t.kept[i].Start <= start {
		return nil
	}
	return t.Volume.WriteAt(ctx, p, offset)
}

func (t *restoreTarget) Lose(ctx context.Context, runs []format.Run) error {
	return t.MarkLost(ctx, runs)
}

func (*restoreTarget) Reached(context.Context, int64) error { return nil }
