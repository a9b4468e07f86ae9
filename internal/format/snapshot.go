package format

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// MaxSnapshots bounds the snapshots of a volume. Each has a bit in [Segment].
const MaxSnapshots = 64

// ErrNoSnapshot means that a snapshot has been dropped, or was never taken.
var ErrNoSnapshot = errors.New("no such snapshot")

// SnapshotID is a snapshot's random identity.
type SnapshotID [16]byte

// NewSnapshotID returns an ID that no other snapshot has.
func NewSnapshotID() SnapshotID { return SnapshotID(NewVolumeID()) }

func (id SnapshotID) String() string { return hex.EncodeToString(id[:]) }

// ParseSnapshotID reads an ID's 32 hexadecimal digits.
func ParseSnapshotID(s string) (SnapshotID, error) {
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != len(SnapshotID{}) {
		return SnapshotID{}, fmt.Errorf("%q is not a snapshot's ID, which has 32 hexadecimal digits", s)
	}
	return SnapshotID(raw), nil
}

// Snapshot is what is kept of the root that took it. Its segments are marked in every later root.
type Snapshot struct {
	ID            SnapshotID
	SizeBytes     int64
	TakenUnixNano int64
	Checkpoint    []Position
	ReplayFrom    uint64
}

// FindSnapshot returns the place of a snapshot in a list, or -1.
func FindSnapshot(snapshots []Snapshot, id SnapshotID) int {
	return slices.IndexFunc(snapshots, func(s Snapshot) bool { return s.ID == id })
}

// AsOf returns a closed root whose log is a snapshot's. If r has no such snapshot, the error lists the others.
func (r *Root) AsOf(id SnapshotID) (*Root, error) {
	i := FindSnapshot(r.Snapshots, id)
	if i < 0 {
		var others strings.Builder
		own := OwnSnapshots(r)
		for _, s := range own {
			fmt.Fprintf(&others, "; %s was taken at %s", s.ID, time.Unix(0, s.TakenUnixNano).UTC().Format(time.RFC3339))
		}
		return nil, fmt.Errorf("%w: the volume has %d%s", ErrNoSnapshot, len(own), &others)
	}
	s := r.Snapshots[i]
	past := &Root{Format: r.Format, SizeBytes: s.SizeBytes, Checkpoint: s.Checkpoint, ReplayFrom: s.ReplayFrom}
	for _, seg := range r.Sealed {
		if seg.Snapshots&(1<<i) != 0 {
			past.Sealed = append(past.Sealed, Segment{ID: seg.ID, Length: seg.Length})
		}
	}
	return past, nil
}

// Brief returns r without the lists that grow with the volume.
func (r *Root) Brief() Root {
	brief := *r
	brief.Sealed, brief.Checkpoint, brief.Snapshots = nil, nil, slices.Clone(r.Snapshots)
	for i := range brief.Snapshots {
		brief.Snapshots[i].Checkpoint = nil
	}
	return brief
}

// snapshots ends a root. One that has none stores nothing.
func (e *encoder) snapshots(r *Root) {
	if len(r.Snapshots) == 0 {
		return
	}
	e.uint(uint64(len(r.Snapshots)))
	for _, s := range r.Snapshots {
		e.raw(s.ID[:])
		e.uint(uint64(s.SizeBytes))
		e.uint(uint64(s.TakenUnixNano))
		e.positions(s.Checkpoint)
		e.uint(s.ReplayFrom)
	}
	for _, seg := range r.Sealed {
		e.uint(seg.Snapshots)
	}
	if r.Format >= V2 {
		e.uint(uint64(r.SnapshotBytes))
	}
}

func (d *decoder) snapshots(r *Root) {
	if !d.more() {
		return
	}
	count := d.count(MaxSnapshots)
	d.require(count > 0, "bytes follow its end")
	for range count {
		s := Snapshot{d.id(), int64(d.upTo(MaxVolumeBytes)), int64(d.uint()), d.positions(), d.uint()}
		d.require(CheckSize(s.SizeBytes) == nil && FindSnapshot(r.Snapshots, s.ID) < 0, "a snapshot is impossible")
		r.Snapshots = append(r.Snapshots, s)
	}
	for i := range r.Sealed {
		r.Sealed[i].Snapshots = d.upTo(1<<count - 1)
	}
	if r.Format >= V2 {
		r.SnapshotBytes = int64(d.upTo(MaxSegments * MaxSegmentBlocks * BlockBytes))
	}
}
