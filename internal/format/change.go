package format

import (
	"bytes"
	"cmp"
	"math"
	"slices"
)

// A volume changes its code by moving to another log, which agents keep as they would another volume. This file has
// what ties the logs of one volume together.

// kinBytes is how much of its ID every log of a volume shares, so that one certificate opens them all.
const kinBytes = 12

// Kin reports whether two IDs can be those of logs of one volume.
func Kin(a, b VolumeID) bool { return bytes.Equal(a[:kinBytes], b[:kinBytes]) }

// NewLogID returns an ID for a further log of a volume.
func NewLogID(origin VolumeID) VolumeID {
	for {
		id := NewVolumeID()
		if copy(id[:], origin[:kinBytes]); id != origin {
			return id
		}
	}
}

// Identity returns the ID by which a volume is known through all its logs: that of the first.
func Identity(v Volume) VolumeID { return cmp.Or(v.Origin, v.ID) }

// Named reports whether a user's text is a volume's name or ID, or the ID of this log of it.
func Named(v Volume, text string) bool {
	return v.Name == text || v.ID.String() == text || Identity(v).String() == text
}

// ChangeState says how far a change of code has come. A change goes from ChangeFilling to one of the two after it,
// and no further.
type ChangeState uint8

const (
	// NoChange means that none has ever begun in this log.
	NoChange ChangeState = iota
	// ChangeFilling means that this log serves, while the next is being filled.
	ChangeFilling
	// ChangeWithdrawn means that the next log will never serve, and may be deleted.
	ChangeWithdrawn
	// ChangeSwitched means that the next log has everything, and this one takes no more writes.
	ChangeSwitched
)

// Change is a log's record of the last change of code that began in it.
type Change struct {
	State ChangeState
	// To describes the next log. Each change has a higher revision than the last.
	To Volume
}

// Hindrance is what has kept an engine from finishing a change of code.
type Hindrance uint8

const (
	// NoHindrance means that the change runs, or has ended as it was ordered to.
	NoHindrance Hindrance = iota
	// SwitchTooSlow means that a switch would hold writes for too long. The engine goes on trying.
	SwitchTooSlow
	// ShortOfSpace means that the engine withdrew the change, since the disks of the log that serves were full.
	ShortOfSpace
	// NextDamaged means that it did so since the next log had lost blocks.
	NextDamaged
	// NextFailed means that it did so since it could not attach the next log, or had lost it.
	NextFailed
)

// Setback is an engine's word to the manager on a log's last change. It is kept in the log that serves, which can be
// written when the next cannot. No rule of safety depends on it.
type Setback struct {
	Cause Hindrance
	// UnixSeconds is when it was recorded, by the engine's clock.
	UnixSeconds int64
}

// Fill is a log's record of how far it has been filled from the one before.
type Fill struct {
	// Base, unless zero, is a working snapshot that both logs have. Target is the one of the older log that is being copied.
	Base, Target SnapshotID
	// NextBlock is the first block that may still differ from Target's.
	NextBlock uint64
	// CopiedBytes and LeftBytes are for the status. LeftBytes is an estimate.
	CopiedBytes, LeftBytes int64
}

// workingPrefix starts the ID of a snapshot that a change of code has taken for itself.
const workingPrefix = "working\x00"

// NewWorkingSnapshotID returns an ID for a snapshot that users never see.
func NewWorkingSnapshotID() SnapshotID {
	id := NewSnapshotID()
	copy(id[:], workingPrefix)
	return id
}

// Working reports whether a snapshot belongs to a change of code.
func (id SnapshotID) Working() bool { return string(id[:len(workingPrefix)]) == workingPrefix }

// OwnSnapshots returns a root's snapshots without the working ones.
func OwnSnapshots(r *Root) []Snapshot {
	return slices.DeleteFunc(slices.Clone(r.Snapshots), func(s Snapshot) bool { return s.ID.Working() })
}

func (e *encoder) change(c Change) {
	e.uint(uint64(c.State))
	e.volume(c.To)
}

func (d *decoder) change() Change {
	c := Change{ChangeState(d.upTo(uint64(ChangeSwitched))), d.volume()}
	d.require(c.State != NoChange && c.To.Revision > 0, "its change of code is impossible")
	return c
}

func (e *encoder) setback(s Setback) {
	e.uint(uint64(s.Cause))
	e.uint(uint64(s.UnixSeconds))
}

func (d *decoder) setback() Setback {
	return Setback{Hindrance(d.upTo(uint64(NextFailed))), int64(d.upTo(math.MaxInt64))}
}

func (e *encoder) fill(f Fill) {
	e.raw(f.Base[:])
	e.raw(f.Target[:])
	e.uint(f.NextBlock)
	e.uint(uint64(f.CopiedBytes))
	e.uint(uint64(f.LeftBytes))
}

func (d *decoder) fill() Fill {
	f := Fill{d.id(), d.id(), d.upTo(MaxVolumeBytes / BlockBytes), int64(d.upTo(math.MaxInt64)), int64(d.upTo(math.MaxInt64))}
	d.require(f != Fill{}, "its record of a fill is empty")
	return f
}
