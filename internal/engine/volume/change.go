package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// This file has the roots of a change of code, in both logs. Package recode says when each is due.

// succession is what a log keeps for changes of code. Volume.mu guards it.
type succession struct {
	// change, setback, fill and tookOver go into the next root.
	change   format.Change
	setback  format.Setback
	fill     format.Fill
	tookOver bool
	// settledAt is the sequence of the first root that has all that changeRoot was asked for.
	settledAt uint64
	// writeSets counts those that were committed.
	writeSets uint64
	// holes has those that Protected was last told of.
	holes []format.Hole
}

// fillRoot completes a root that the index has filled.
func (s *succession) fillRoot(info format.Volume, root *format.Root) {
	s.tookOver = s.tookOver || info.Revision > 0 && !root.Copying
	root.Change, root.Setback, root.Fill, root.TookOver = s.change, s.setback, s.fill, s.tookOver
}

// MovedError means that the volume has left the log that was to be attached, for good.
type MovedError struct {
	quorum.SwitchedError
	// Epoch is the highest that this log knows.
	Epoch uint64
}

// confirmSwitch commits again a switch that an attach has found. A first root may be on as few as k shards, which a
// later attach can miss.
func (a *attachment) confirmSwitch(ctx context.Context, v *Volume) error {
	v.stopCleaner()
	v.mu.Lock()
	to, wanted := v.succession.change.To, v.writeSet.WantRoot()
	v.wakeWriter.raise()
	v.mu.Unlock()
	if err := a.awaitRoot(ctx, v, wanted); err != nil {
		return err
	}
	return MovedError{quorum.SwitchedError{To: to}, v.grant.Epoch}
}

// Succeeded asks the agents once whether a later log of a volume has taken over. It fences nobody.
func Succeeded(ctx context.Context, config Config) (succeeded bool, err error) {
	c, err := newContact(config)
	if err != nil {
		return false, err
	}
	defer c.release(ErrClosed)
	err = c.persist(ctx, func(time.Duration) error {
		succeeded = c.links.Inspect(ctx, false).Succeeded()
		return nil
	})
	return succeeded, err
}

// predecessor is what a log that is being filled has from the one that serves.
type predecessor struct {
	epoch uint64
	keys  []keys.Wrapped
}

// AttachNext attaches the log that is to follow this one, with this one's key and lineage, and at exactly its epoch:
// a higher one could fence a successor. So an engine has one try for each log.
func (v *Volume) AttachNext(ctx context.Context, config Config) (*Volume, error) {
	v.mu.Lock()
	config.Resume, config.follows = new(v.lineage), &predecessor{v.grant.Epoch, v.keyring.stored}
	v.mu.Unlock()
	return Attach(ctx, config)
}

// Change returns the last change of code that began in this log. It may not be committed yet.
func (v *Volume) Change() format.Change {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.succession.change
}

// RecordChange commits a change of code's state. One that has ended takes the working snapshots with it. If ctx ends
// first, it may yet be committed.
func (v *Volume) RecordChange(ctx context.Context, change format.Change) error {
	return v.recordChange(ctx, change, format.Setback{})
}

// RecordSetback is RecordChange, and also says what hinders the change, or has ended it.
func (v *Volume) RecordSetback(ctx context.Context, change format.Change, cause format.Hindrance) error {
	return v.recordChange(ctx, change, format.Setback{Cause: cause, UnixSeconds: max(time.Now().Unix(), 0)})
}

func (v *Volume) recordChange(ctx context.Context, change format.Change, setback format.Setback) error {
	return v.changeRoot(ctx, func() error {
		if last := v.succession.change; last.State == format.ChangeSwitched {
			return quorum.SwitchedError{To: last.To}
		}
		if v.writeSet.Format() < format.V2 {
			return errors.New("a change of code needs format version 2, which the volume gets once all its agents are in reach and allow it")
		}
		if v.succession.change, v.succession.setback = change, setback; change.State != format.ChangeFilling {
			v.keepWorking(format.SnapshotID{})
		}
		return nil
	})
}

// keepWorking drops the working snapshots but one. The caller holds mu.
func (v *Volume) keepWorking(id format.SnapshotID) {
	v.index.KeepSnapshots(func(s format.Snapshot) bool { return !s.ID.Working() || s.ID == id })
}

// DropWorking drops all working snapshots but keep, which may be zero.
func (v *Volume) DropWorking(ctx context.Context, keep format.SnapshotID) error {
	return v.changeRoot(ctx, func() error {
		v.keepWorking(keep)
		return nil
	})
}

// TakeWorking is DropWorking, and also takes a working snapshot. That is a twin of original, with the same time, which
// lets the user drop that one. If original is zero, it has all writes that have returned.
func (v *Volume) TakeWorking(ctx context.Context, keep, original format.SnapshotID) (format.SnapshotID, error) {
	id := format.NewWorkingSnapshotID()
	if err := v.drain(ctx); err != nil {
		return id, err
	}
	return id, v.explainLimit(v.changeRoot(ctx, func() error {
		if v.keepWorking(keep); original == (format.SnapshotID{}) {
			return v.index.TakeSnapshot(id)
		}
		return v.index.CloneSnapshot(original, id)
	}))
}

// Outline is all of a log but its blocks.
type Outline struct {
	SizeBytes int64
	// Snapshots includes the working ones.
	Snapshots []SnapshotInfo
	Fill      format.Fill
	// Unfinished is set while the log holds only part of its first contents.
	Unfinished bool
	// Damaged is set if blocks, also a snapshot's, may have been lost in this log, and not before they were copied to it.
	Damaged bool

	written bool
	keys    []keys.Wrapped
	known   keys.Wrapped
}

// damaged goes by the holes too: only live blocks are marked as lost, and only some time later. The caller holds mu.
func (v *Volume) damaged() bool {
	return v.index.DamagedBlocks() > 0 || v.index.Holed(v.succession.holes) || v.index.Holed(quorum.Holes(v.damage.reports))
}

// Outline waits until all that was asked of a root is committed, also by calls that have given up, and describes the log.
func (v *Volume) Outline(ctx context.Context) (o Outline, err error) {
	err = v.await(ctx, func() (bool, error) {
		if v.writeSet.Committed() < v.succession.settledAt {
			return false, v.Err()
		}
		o = Outline{
			SizeBytes: v.size, Fill: v.succession.fill, Unfinished: v.index.Copying(), Damaged: v.damaged(),
			written: v.index.Written() || !v.queue.empty(), keys: v.keyring.stored, known: v.keyring.known,
		}
		for _, s := range v.index.Snapshots() {
			o.Snapshots = append(o.Snapshots, describeSnapshot(s))
		}
		return true, v.Err()
	})
	return o, err
}

// Find returns the snapshot with an ID.
func (o Outline) Find(id format.SnapshotID) (SnapshotInfo, bool) {
	if i := slices.IndexFunc(o.Snapshots, func(s SnapshotInfo) bool { return s.ID == id }); i >= 0 {
		return o.Snapshots[i], true
	}
	return SnapshotInfo{}, false
}

// has goes by the time too, since a snapshot that was dropped can be taken again under its ID.
func (o Outline) has(s SnapshotInfo) bool {
	own, ok := o.Find(s.ID)
	return ok && own.Taken.Equal(s.Taken)
}

// Lacks returns the oldest of the user's snapshots that another log has, and this one has not.
func (o Outline) Lacks(other Outline) (SnapshotInfo, bool) {
	if i := slices.IndexFunc(other.Snapshots, func(s SnapshotInfo) bool { return !s.ID.Working() && !o.has(s) }); i >= 0 {
		return other.Snapshots[i], true
	}
	return SnapshotInfo{}, false
}

// Imitates reports whether [Volume.StoreFill] has nothing to take over from another log.
func (o Outline) Imitates(other Outline) bool {
	_, surplus := other.Lacks(o)
	return !surplus && o.SizeBytes == other.SizeBytes && (o.written || !other.written) && slices.Equal(o.keys, other.keys) && o.known == other.known
}

// awaitsTakeOver reports whether this is a later log that does not serve yet. The caller holds mu.
func (v *Volume) awaitsTakeOver() bool {
	return v.info.Revision > 0 && v.index.Copying() && !v.succession.tookOver
}

// StoreFill makes the writes so far durable in a log that is being filled, and then commits one root. That has fill,
// and the size and keys of the log that serves. It drops the snapshots that are neither that log's nor fill's Base,
// and takes copies. If it fails, nothing may be written until another call has succeeded.
func (v *Volume) StoreFill(ctx context.Context, serving Outline, fill format.Fill, copies ...SnapshotInfo) error {
	if err := v.drain(ctx); err != nil {
		return err
	}
	return v.changeRoot(ctx, func() error {
		if !v.awaitsTakeOver() {
			return fmt.Errorf("log %s has served volume %s already, and is not to be filled", v.info.ID, v.info.Name)
		}
		v.index.Imitate(serving.SizeBytes, serving.written)
		v.keyring.stored, v.keyring.known = serving.keys, serving.known
		v.index.KeepSnapshots(func(s format.Snapshot) bool {
			return s.ID == fill.Base || !s.ID.Working() && serving.has(describeSnapshot(s))
		})
		for _, s := range copies {
			if err := v.index.TakeSnapshotAs(format.Snapshot{ID: s.ID, SizeBytes: s.SizeBytes, TakenUnixNano: s.Taken.UnixNano()}); err != nil {
				return err
			}
		}
		v.succession.fill = fill
		return nil
	})
}

// ProveWritable makes the writes so far durable, and commits a root, as [Volume.TakeOver] will have to. A flush would
// not do: with nothing to sync, it succeeds on fewer shards than a write needs.
func (v *Volume) ProveWritable(ctx context.Context) error {
	if err := v.drain(ctx); err != nil {
		return err
	}
	return v.changeRoot(ctx, func() error { return nil })
}

// TakeOver commits that a later log is the volume from now on, unless it has. The log before it must have committed
// the switch.
func (v *Volume) TakeOver(ctx context.Context) error {
	v.mu.Lock()
	due := v.awaitsTakeOver()
	v.mu.Unlock()
	if !due {
		return nil
	}
	return v.changeRoot(ctx, func() error {
		v.index.SetCopying(false)
		v.keepWorking(format.SnapshotID{})
		v.succession.fill = format.Fill{}
		return nil
	})
}

// ShortOfSpace reports whether writes to new blocks wait for a full disk.
func (v *Volume) ShortOfSpace() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	space, _ := v.writeSet.Space()
	return space >= writeset.Low
}

// Protected asks the agents whether so many shards are whole and take writes. It returns a function that reports,
// without asking, whether they were, and have missed no record since. That never holds for a log that is damaged.
func (v *Volume) Protected(ctx context.Context, shards int) (still func() bool) {
	v.mu.Lock()
	links, writeSets := v.agents.links.Copy(), v.succession.writeSets
	v.mu.Unlock()
	view, whole := links.Inspect(ctx, false).View, 0
	for shard, is := range view.Whole() {
		if is && view.Writing(shard) {
			whole++
		}
	}
	v.mu.Lock()
	v.succession.holes = quorum.Holes(view.Reports)
	v.mu.Unlock()
	return func() bool {
		v.mu.Lock()
		defer v.mu.Unlock()
		return min(whole, v.writeSet.WholeShards()) >= shards && v.succession.writeSets == writeSets && !v.damaged()
	}
}
