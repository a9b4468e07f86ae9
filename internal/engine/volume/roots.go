package volume

import (
	"context"
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

// This file has the changes that a root makes durable: of the size, the snapshots and the mark of a copy.

// changeRoot calls change with mu held, and waits until a root that is made afterwards is committed.
func (v *Volume) changeRoot(ctx context.Context, change func() error) error {
	var wanted uint64
	return v.await(ctx, func() (bool, error) {
		if wanted == 0 {
			if err := change(); err != nil {
				return false, err
			}
			wanted = v.writeSet.WantRoot()
			v.succession.settledAt = wanted
			v.wakeWriter.raise()
		}
		return v.writeSet.Committed() >= wanted, nil
	})
}

// Grow makes the volume larger, durably.
func (v *Volume) Grow(ctx context.Context, size int64) error {
	if err := format.CheckSize(size); err != nil {
		return err
	}
	if present := v.Size(); size < present {
		return fmt.Errorf("volume %s has %d bytes and cannot shrink to %d", v.info.Name, present, size)
	} else if size == present {
		return v.Err()
	}
	return v.changeRoot(ctx, func() error {
		v.index.Grow(size)
		return nil
	})
}

// MarkCopying records, durably, whether the volume holds only part of its first contents: a copy, or a new filesystem.
func (v *Volume) MarkCopying(ctx context.Context, copying bool) error {
	if err := v.drain(ctx); err != nil {
		return err
	}
	return v.changeRoot(ctx, func() error {
		v.index.SetCopying(copying)
		return nil
	})
}

// TakeSnapshot keeps the volume as a power cut would leave it, just after a flush. It copies nothing. A
// snapshot that exists stays as it is. If ctx ends first, the snapshot may yet be taken.
func (v *Volume) TakeSnapshot(ctx context.Context, id format.SnapshotID) error {
	if err := v.drain(ctx); err != nil {
		return err
	}
	return v.explainLimit(v.changeRoot(ctx, func() error { return v.index.TakeSnapshot(id) }))
}

func (v *Volume) explainLimit(err error) error {
	if errors.Is(err, index.ErrTooManySnapshots) {
		return fmt.Errorf("volume %s has %d snapshots, which is the most: delete one first", v.info.Name, format.MaxSnapshots)
	}
	return err
}

// DropSnapshot deletes a snapshot, if it exists, and frees the segments that only it needed.
func (v *Volume) DropSnapshot(ctx context.Context, id format.SnapshotID) error {
	return v.changeRoot(ctx, func() error {
		v.index.DropSnapshot(id)
		return nil
	})
}
