package recode

import (
	"context"
	"errors"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

// This file copies snapshots. What the new log's root says (format.Fill) is true after any crash:
//
//   - Its blocks before NextBlock are Target's.
//   - Any other is Base's, unless the new log has changed it since its own Base.
//
// So a round needs nothing that an engine remembers. The second rule covers writes that were copied and that the old
// log then lost in a crash.

// errNeedsRound means that the copy goes on with another snapshot.
var errNeedsRound = errors.New("another snapshot has to be copied")

// round makes the new log equal to one snapshot of the old: the one that it was left at, or else the oldest of the
// user's that it lacks, or else a new one. It reports whether the gate has all writes since, and those should be
// copied with no further snapshot.
func (c *change) round(ctx context.Context) (near bool, err error) {
	fill, latest, err := c.aim(ctx)
	if err != nil {
		return false, err
	}
	// A new target must be on record before any block of it is.
	if err := c.store(ctx, fill); err != nil {
		return false, err
	}
	target, err := c.from.OpenSnapshot(ctx, fill.Target)
	if err != nil {
		return false, err
	}
	defer target.Close()
	blocks, err := target.Differences(ctx, fill.Base)
	if err != nil {
		return false, err
	}
	strayed, err := c.to.Differences(ctx, fill.Base)
	if err != nil {
		return false, err
	}
	blocks.Merge(strayed)
	before := c.copiedBytes.Load()
	err = c.copyBlocks(ctx, target, blocks, fill.NextBlock, func(next uint64, leftBytes int64) error {
		fill.NextBlock, fill.LeftBytes = next, leftBytes
		if err := c.store(ctx, fill); err != nil {
			return err
		}
		c.reached(StepStored)
		return nil
	})
	if err == nil {
		err = c.rebase(ctx, fill.Target)
	}
	if err != nil || !latest {
		return false, err
	}
	shrinks := c.pace(c.copiedBytes.Load()-before, c.tuning.HoldBytes)
	return !shrinks || c.volume.gate.backlogBytes() <= c.tuning.MirrorBytes, nil
}

// aim chooses a round's target, and reports whether the gate notes all writes since that.
func (c *change) aim(ctx context.Context) (fill format.Fill, latest bool, err error) {
	old, next, err := c.outlines(ctx)
	if err != nil {
		return fill, false, err
	}
	if old.Unfinished {
		return fill, false, errors.New("the volume does not have its first contents yet")
	}
	fill = next.Fill
	c.copiedBytes.Store(max(c.copiedBytes.Load(), fill.CopiedBytes))
	_, inOld := old.Find(fill.Base)
	if _, inNext := next.Find(fill.Base); !inOld || !inNext {
		fill.Base = format.SnapshotID{}
	}
	if _, ok := old.Find(fill.Target); ok {
		return fill, false, nil
	}
	original, lacking := next.Lacks(old)
	c.volume.gate.take()
	fill.NextBlock, fill.LeftBytes = 0, 0
	if fill.Target, err = c.from.TakeWorking(ctx, fill.Base, original.ID); errors.Is(err, volume.ErrNoSnapshot) {
		return fill, false, errNeedsRound
	} else if err == nil {
		c.reached(StepTargeted)
	}
	return fill, !lacking, err
}

func (c *change) outlines(ctx context.Context) (old, next volume.Outline, err error) {
	if old, err = c.from.Outline(ctx); err == nil {
		next, err = c.to.Outline(ctx)
	}
	if err == nil && next.Damaged {
		err = errDamaged
	}
	return old, next, err
}

// rebase makes a target that has been copied the base. In the same root, the new log takes the user's snapshot that it
// is a twin of.
func (c *change) rebase(ctx context.Context, target format.SnapshotID) error {
	old, err := c.from.Outline(ctx)
	if err != nil {
		return err
	}
	copied, ok := old.Find(target)
	if !ok {
		return errNeedsRound
	}
	var twins []volume.SnapshotInfo
	for _, s := range old.Snapshots {
		if s.ID == target || !s.ID.Working() && s.Taken.Equal(copied.Taken) {
			twins = append(twins, s)
		}
	}
	if err := c.storeAs(ctx, old, format.Fill{Base: target}, twins...); err != nil {
		return err
	}
	c.reached(StepCopied)
	return c.from.DropWorking(ctx, target)
}

// store commits how far the copy is. Growth, new keys and dropped snapshots reach the new log with that.
func (c *change) store(ctx context.Context, fill format.Fill) error {
	old, err := c.from.Outline(ctx)
	if err != nil {
		return err
	}
	return c.storeAs(ctx, old, fill)
}

func (c *change) storeAs(ctx context.Context, old volume.Outline, fill format.Fill, copies ...volume.SnapshotInfo) error {
	if err := c.drain(ctx); err != nil {
		return err
	}
	// The second measure allows for the rounds that are still to come.
	fill.LeftBytes = max(fill.LeftBytes+c.volume.gate.backlogBytes(), c.from.Status().LiveBytes-c.to.Status().LiveBytes)
	fill.CopiedBytes = c.copiedBytes.Load()
	err := c.to.StoreFill(ctx, old, fill, copies...)
	c.stored = time.Now()
	return err
}
