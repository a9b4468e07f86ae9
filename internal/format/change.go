package format

import (
	"bytes"
	"cmp"
	"math"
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

// Fill is a log's record of how far it has been filled from the one before.
type Fill struct {
	// Base, unless zero, is a snapshot that both logs have. Target is the one of the older log that is being copied.
	Base, Target SnapshotID
	// NextBlock is the first block that may still differ from Target's.
	NextBlock uint64
	// CopiedBytes and LeftBytes are for the status. LeftBytes is an estimate.
	CopiedBytes, LeftBytes int64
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
