package format

import (
	"bytes"
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/codedvolume/codedvolume/internal/keys"
)

const (
	// MaxSegments bounds the segments of a volume, and the parts of its checkpoint.
	MaxSegments = 1 << 19
	// MaxStateBytes bounds an encoded root or state.
	MaxStateBytes = 8 << 20
)

// RootVersion orders roots. Only the engine of an epoch makes roots of that epoch.
type RootVersion struct{ Epoch, Sequence uint64 }

// Compare returns a negative number if v is older than w, and zero if they are equal.
func (v RootVersion) Compare(w RootVersion) int {
	return cmp.Or(cmp.Compare(v.Epoch, w.Epoch), cmp.Compare(v.Sequence, w.Sequence))
}

// SegmentID names a segment. No two engines share an epoch and none rewrites an offset, so an ID and
// an offset name the same record on every disk and for ever.
type SegmentID struct{ Epoch, Number uint64 }

func (id SegmentID) String() string { return fmt.Sprintf("%016x-%016x", id.Epoch, id.Number) }

// Member is the disk that holds a shard. Each enrolment takes the next generation.
type Member struct {
	Disk       DiskID
	Generation uint64
}

// Excludes reports whether knowing m to hold a shard rules out that other holds it. Two disks can claim one
// generation if the first reached few agents. The greater ID then wins, so that all agents come to agree.
func (m Member) Excludes(other Member) bool {
	if m.Generation != other.Generation {
		return m.Generation > other.Generation
	}
	if m.Generation > 0 {
		return bytes.Compare(m.Disk[:], other.Disk[:]) > 0
	}
	return m.Disk != DiskID{} && m.Disk != other.Disk
}

// MergeMembers raises each of known to its counterpart in seen, where that is newer.
func MergeMembers(known, seen []Member) {
	for i, m := range seen[:min(len(seen), len(known))] {
		if !known[i].Excludes(m) {
			known[i] = m
		}
	}
}

// ShardSet is a set of shard numbers.
type ShardSet uint32

// AllShards returns the set of shards 0 to n−1.
func AllShards(n int) ShardSet { return 1<<n - 1 }

// With returns s with the shard added.
func (s ShardSet) With(shard int) ShardSet { return s | 1<<shard }

// Has reports whether the shard is in s.
func (s ShardSet) Has(shard int) bool { return s&(1<<shard) != 0 }

// Len returns the number of shards in s.
func (s ShardSet) Len() int { return bits.OnesCount32(uint32(s)) }

// List returns the shards of s in order.
func (s ShardSet) List() []int {
	list := make([]int, 0, s.Len())
	for ; s != 0; s &= s - 1 {
		list = append(list, bits.TrailingZeros32(uint32(s)))
	}
	return list
}

// Segment is a sealed segment. Bytes past Length are not part of the log.
type Segment struct {
	ID     SegmentID
	Length uint32
	// KeepTail has agents keep those bytes, because they were cut while a member was out of reach.
	KeepTail bool
	// Snapshots has bit i set if the root's snapshot i needs the segment.
	Snapshots uint64
}

// Position is where a record starts.
type Position struct {
	Segment uint64
	Offset  uint32
}

// Root says what the log consists of. An engine appends under a root only once every member of its
// write set has stored it.
type Root struct {
	// Format is the volume's format version. Storing a root is the only step that changes it.
	Format    Version
	Version   RootVersion
	SizeBytes int64
	// Members lists, by shard, the newest disk known.
	Members  []Member
	WriteSet ShardSet
	// Open is the segment being appended to, or zero.
	Open        SegmentID
	NextSegment uint64
	// Written is set once a sealed segment has held a record.
	Written bool
	// Copying is set while the volume holds only part of its first contents: a copy, or a new filesystem. A
	// later log of a volume has it from its creation until it has taken over.
	Copying bool
	// TookOver is set in a later log from the root that first clears Copying, which may be set again. It is stored from V2 on.
	TookOver bool
	// Cleanable is set if an engine would find enough to free that one should be started for it. It is stored
	// from V2 on, and nothing but space depends on it.
	Cleanable bool
	// Sealed is in order of number, which is the log's order.
	Sealed []Segment
	// The block map is Checkpoint's parts, then every record of the segments from ReplayFrom on.
	Checkpoint []Position
	ReplayFrom uint64
	// Journal is stored from V2 on.
	Journal Journal
	// Loss is stored from V2 on. It is for the status: no read depends on it.
	Loss Loss
	// Keys has an encrypted volume's key, wrapped under each passphrase that opens it. It is stored from V2 on.
	Keys []keys.Wrapped
	// Change and Fill are stored from V2 on, and Setback with a Change.
	Change  Change
	Setback Setback
	Fill    Fill
	// Snapshots has the oldest first, apart from working ones.
	Snapshots []Snapshot
	// SnapshotBytes counts the blocks that the volume no longer maps, in the segments that snapshots other than working
	// ones need. It is stored from V2 on, with Snapshots. It is for the status: no read depends on it.
	SnapshotBytes int64
}

// IsOpen reports whether records may follow the sealed segments.
func (r *Root) IsOpen() bool { return r.Open != SegmentID{} }

// SealedBytes returns the length of one shard of the sealed segments.
func (r *Root) SealedBytes() (bytes int64) {
	for _, s := range r.Sealed {
		bytes += int64(s.Length)
	}
	return bytes
}

// Find returns the sealed segment with this ID.
func (r *Root) Find(id SegmentID) (Segment, bool) {
	i, ok := slices.BinarySearchFunc(r.Sealed, id.Number, func(s Segment, n uint64) int { return cmp.Compare(s.ID.Number, n) })
	if !ok || r.Sealed[i].ID != id {
		return Segment{}, false
	}
	return r.Sealed[i], true
}

// EncodeRoot returns r in its stored form.
func EncodeRoot(r *Root) []byte {
	e := begin(kindRoot, r.Format)
	e.root(r)
	return e.seal()
}

// DecodeRoot reverses [EncodeRoot], for a volume of so many shards.
func DecodeRoot(b []byte, shards int) (Root, error) {
	d := open(kindRoot, b)
	d.require(len(b) <= MaxStateBytes, "it is too long")
	r := d.root(shards)
	return r, d.finish()
}

const (
	writtenFlag = 1 << iota
	copyingFlag
	cleanableFlag
	keyedFlag
	changeFlag
	fillFlag
	tookOverFlag

	v2Flags = cleanableFlag | keyedFlag | changeFlag | fillFlag | tookOverFlag
)

func (r *Root) flags() (flags uint64) {
	if r.Written {
		flags |= writtenFlag
	}
	if r.Copying {
		flags |= copyingFlag
	}
	if r.Cleanable && r.Format >= V2 {
		flags |= cleanableFlag
	}
	if len(r.Keys) > 0 && r.Format >= V2 {
		flags |= keyedFlag
	}
	if r.Change.State != NoChange && r.Format >= V2 {
		flags |= changeFlag
	}
	if r.Fill != (Fill{}) && r.Format >= V2 {
		flags |= fillFlag
	}
	if r.TookOver && r.Format >= V2 {
		flags |= tookOverFlag
	}
	return flags
}

func (e *encoder) root(r *Root) {
	e.version(r.Version)
	e.uint(uint64(r.SizeBytes))
	for _, m := range r.Members {
		e.member(m)
	}
	e.uint(uint64(r.WriteSet))
	e.segmentID(r.Open)
	e.uint(r.NextSegment)
	e.uint(r.flags())
	e.uint(uint64(len(r.Sealed)))
	var previous SegmentID
	for _, s := range r.Sealed {
		e.segmentID(SegmentID{s.ID.Epoch - previous.Epoch, s.ID.Number - previous.Number})
		e.uint(uint64(s.Length))
		e.bool(s.KeepTail)
		previous = s.ID
	}
	e.positions(r.Checkpoint)
	e.uint(r.ReplayFrom)
	if r.Format >= V2 {
		e.entryID(r.Journal.Covered)
		e.uint(r.Journal.Last.Sequence)
		e.loss(r.Loss)
	}
	if r.flags()&keyedFlag != 0 {
		e.keys(r.Keys)
	}
	if r.flags()&changeFlag != 0 {
		e.change(r.Change)
		e.setback(r.Setback)
	}
	if r.flags()&fillFlag != 0 {
		e.fill(r.Fill)
	}
	e.snapshots(r)
}

func (d *decoder) root(shards int) Root {
	r := Root{Format: d.format, Version: d.version(), SizeBytes: int64(d.upTo(MaxVolumeBytes)), Members: d.members(shards)}
	d.require(CheckSize(r.SizeBytes) == nil, "its size is impossible")
	r.WriteSet = ShardSet(d.upTo(1<<shards - 1))
	r.Open, r.NextSegment = d.segmentID(), d.uint()
	flags := d.upTo(writtenFlag | copyingFlag | v2Flags)
	r.Written, r.Copying, r.Cleanable = flags&writtenFlag != 0, flags&copyingFlag != 0, flags&cleanableFlag != 0
	r.TookOver = flags&tookOverFlag != 0
	d.require(flags&v2Flags == 0 || r.Format >= V2, "it has a flag of a later version")
	var previous SegmentID
	for n := d.count(MaxSegments); n > 0 && d.err == nil; n-- {
		step := d.segmentID()
		s := Segment{ID: SegmentID{previous.Epoch + step.Epoch, previous.Number + step.Number}, Length: d.offset(), KeepTail: d.bool()}
		d.require(s.ID.Number > previous.Number && s.ID.Number < r.NextSegment, "its segments are out of order")
		d.require(s.Length >= FirstRecordOffset, "a segment is too short")
		r.Sealed, previous = append(r.Sealed, s), s.ID
	}
	d.require(!r.IsOpen() || r.Open.Number > previous.Number && r.Open.Number < r.NextSegment, "its open segment is out of order")
	r.Checkpoint, r.ReplayFrom = d.positions(), d.uint()
	if r.Format >= V2 {
		r.Journal.Covered = d.entryID()
		r.Journal.Last = EntryID{r.Journal.Covered.Epoch, d.upTo(maxSequence)}
		d.require(!r.Journal.Covered.After(r.Journal.Last), "its journal ends before it starts")
		r.Loss = d.loss(shards)
	}
	if flags&keyedFlag != 0 {
		r.Keys = d.keys()
	}
	if flags&changeFlag != 0 {
		r.Change, r.Setback = d.change(), d.setback()
	}
	if flags&fillFlag != 0 {
		r.Fill = d.fill()
	}
	d.snapshots(&r)
	return r
}

func (e *encoder) positions(list []Position) {
	e.uint(uint64(len(list)))
	for _, p := range list {
		e.uint(p.Segment)
		e.uint(uint64(p.Offset))
	}
}

func (d *decoder) positions() (list []Position) {
	for n := d.count(MaxSegments); n > 0 && d.err == nil; n-- {
		list = append(list, Position{d.uint(), d.offset()})
	}
	return list
}

func (e *encoder) version(v RootVersion) { e.uint(v.Epoch); e.uint(v.Sequence) }
func (d *decoder) version() RootVersion  { return RootVersion{d.uint(), d.uint()} }

func (e *encoder) segmentID(id SegmentID) { e.uint(id.Epoch); e.uint(id.Number) }
func (d *decoder) segmentID() SegmentID   { return SegmentID{d.uint(), d.uint()} }

func (e *encoder) member(m Member) { e.raw(m.Disk[:]); e.uint(m.Generation) }
func (d *decoder) member() Member  { return Member{d.id(), d.uint()} }

func (d *decoder) members(shards int) []Member {
	members := make([]Member, shards)
	for i := range members {
		members[i] = d.member()
	}
	return members
}
