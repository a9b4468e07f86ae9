package index

import (
	"errors"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// The changes in this file are durable once a root that FillRoot made afterwards is committed.

// ErrTooManySnapshots means that the volume has format.MaxSnapshots already.
var ErrTooManySnapshots = errors.New("too many snapshots")

// Grow raises the volume's size.
func (x *Index) Grow(sizeBytes int64) { x.sizeBytes = max(x.sizeBytes, sizeBytes) }

// Imitate gives a log that is being filled the size of the one that it is to follow, and counts it as written if that is.
func (x *Index) Imitate(sizeBytes int64, written bool) {
	x.sizeBytes, x.written = sizeBytes, x.written || written
}

// Copying reports whether the volume holds only part of its first contents.
func (x *Index) Copying() bool { return x.copying }

// SetCopying changes what Copying reports.
func (x *Index) SetCopying(copying bool) { x.copying = copying }

// TakeSnapshot has the next root take a snapshot, unless it exists.
func (x *Index) TakeSnapshot(id format.SnapshotID) error {
	return x.TakeSnapshotAs(format.Snapshot{ID: id})
}

// TakeSnapshotAs is TakeSnapshot for the copy of another log's, whose size and time it keeps unless the size is zero.
func (x *Index) TakeSnapshotAs(s format.Snapshot) error {
	if format.FindSnapshot(x.snapshots, s.ID) >= 0 || format.FindSnapshot(x.toTake, s.ID) >= 0 {
		return nil
	}
	if len(x.snapshots)+len(x.toTake) >= format.MaxSnapshots {
		return ErrTooManySnapshots
	}
	x.toTake = append(x.toTake, s)
	return nil
}

// CloneSnapshot adds a snapshot that differs from one that exists only in its ID.
func (x *Index) CloneSnapshot(original, id format.SnapshotID) error {
	i := format.FindSnapshot(x.snapshots, original)
	if i < 0 {
		return format.ErrNoSnapshot
	}
	if len(x.snapshots)+len(x.toTake) >= format.MaxSnapshots {
		return ErrTooManySnapshots
	}
	for _, seg := range x.segments {
		seg.Snapshots |= seg.Snapshots >> i & 1 << len(x.snapshots)
	}
	clone := x.snapshots[i]
	clone.ID = id
	x.snapshots = append(slices.Clip(x.snapshots), clone)
	return nil
}

// Snapshots returns those that have been taken. The caller must not change them.
func (x *Index) Snapshots() []format.Snapshot { return x.snapshots }

// KeepSnapshots drops all others, also those that are still to be taken.
func (x *Index) KeepSnapshots(keep func(format.Snapshot) bool) {
	for _, s := range slices.Concat(x.snapshots, x.toTake) {
		if !keep(s) {
			x.DropSnapshot(s.ID)
		}
	}
}

// DropSnapshot forgets a snapshot, if it exists, and unpins the segments that only it needed.
func (x *Index) DropSnapshot(id format.SnapshotID) {
	x.toTake = slices.DeleteFunc(x.toTake, func(s format.Snapshot) bool { return s.ID == id })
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

// FillRoot seals the open segment at what has been appended, takes the snapshots that are due, forgets
// the segments that nothing needs, and describes the rest in a root whose write set is chosen already.
func (x *Index) FillRoot(root *format.Root, now time.Time) {
	// With every shard back, nobody is left who could have shown that cut bytes were acknowledged.
	if root.WriteSet.Len() == len(root.Members) {
		for _, seg := range x.segments {
			seg.KeepTail = false
		}
	}
	for _, s := range x.toTake {
		x.pin(s, now)
	}
	x.toTake = nil
	x.dropDead()
	root.SizeBytes, root.Written, root.Copying = x.sizeBytes, x.written, x.copying
	root.Checkpoint, root.ReplayFrom, root.Snapshots = x.checkpoint, x.replayFrom, x.snapshots
	if root.Format >= format.V2 {
		root.Loss, x.lossChanged = x.Loss(format.MaxLostRuns), false
	}
	for _, seg := range x.segments {
		root.Sealed = append(root.Sealed, seg.Segment)
	}
}

// pin adds a snapshot, which keeps all that an attach would need of the log.
func (x *Index) pin(s format.Snapshot, now time.Time) {
	for _, seg := range x.segments {
		if !x.spent(seg) {
			seg.Snapshots |= 1 << len(x.snapshots)
		}
	}
	if s.SizeBytes == 0 {
		s.SizeBytes, s.TakenUnixNano = x.sizeBytes, NextSnapshotTime(x.snapshots, now)
	}
	s.Checkpoint, s.ReplayFrom = x.checkpoint, x.replayFrom
	x.snapshots = append(slices.Clip(x.snapshots), s)
}

// NextSnapshotTime returns, in Unix nanoseconds, the time of a snapshot that follows others. Times say which backup is
// the latest, so they rise whatever the clocks of the volume's engines do.
func NextSnapshotTime(earlier []format.Snapshot, now time.Time) int64 {
	taken := now.UnixNano()
	for _, s := range earlier {
		taken = max(taken, s.TakenUnixNano+1)
	}
	return taken
}

// spent reports whether the volume as it is now has no use for a sealed segment.
func (x *Index) spent(seg *segment) bool {
	return seg.Length == format.FirstRecordOffset || (!x.doubted && seg.live == 0 && seg.livePageBytes == 0 && !x.attachNeeds(seg))
}

// attachNeeds reports whether a segment stays until the next checkpoint at least, whatever is live in it.
func (x *Index) attachNeeds(seg *segment) bool { return x.inTail(seg) || seg.retained || seg.chained }

// pinned reports whether a segment stays whatever is live in it, so that cleaning it would gain nothing.
func (seg *segment) pinned() bool { return seg.KeepTail || seg.Snapshots != 0 }

func (x *Index) dropDead() {
	x.segments = slices.DeleteFunc(x.segments, func(seg *segment) bool {
		dead := x.spent(seg) && !seg.pinned()
		if dead {
			x.freeHolder(seg)
		}
		return dead
	})
}
