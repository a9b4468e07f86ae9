// Package quorum decides, from what shards report, which root is the latest, where the log ends and
// which shards are whole. Its functions are pure. docs/architecture.md gives the argument behind them.
package quorum

import (
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Report is what one shard says of itself. Slices of reports go by shard, with nil for no answer.
type Report struct {
	State format.State
	// Open is the mark of the open segment of State.Root.
	Open    format.Mark
	Entries format.HeldEntries
	// Lacking is set if a repair has anything to do.
	Lacking bool
	// Rotten is set if all that it has to do is to mend bad blocks.
	Rotten bool
	// Holes is what no repair can mend. A shard that has nothing else wrong is whole.
	Holes     []format.Hole
	Attached  bool
	Departure Departure
	// Uncollected is set if the shard holds bytes that its root leaves out.
	Uncollected bool
	// SeeksTail is set unless the shard's repairs cannot fetch what lies past its AckBound.
	SeeksTail bool
	// InStep is set if the shard has had every request since an attached engine gave it a root.
	InStep bool
	// KnownFormat is the newest format version that the shard's agent will store.
	KnownFormat format.Version
}

// View is what a set of reports says together.
type View struct {
	Volume  format.Volume
	Reports []*Report
	// Claims lists the newest disk known for each shard.
	Claims []format.Member
	// Voters are the shards that answered from a disk that no newer one has replaced.
	Voters format.ShardSet
	// Root is the newest root, or nil if no shard answered.
	Root              *format.Root
	Reserved, Granted format.Grant
	// Attached is set if an engine is connected to any shard.
	Attached bool
}

// Merge combines reports.
func Merge(volume format.Volume, reports []*Report) View {
	v := View{Volume: volume, Reports: reports, Claims: make([]format.Member, volume.Shards())}
	for _, r := range reports {
		if r == nil {
			continue
		}
		format.MergeMembers(v.Claims, r.State.Claims)
		if v.Root == nil || r.State.Root.Version.Compare(v.Root.Version) > 0 {
			v.Root = &r.State.Root
		}
		if r.State.Reserved.Epoch > v.Reserved.Epoch {
			v.Reserved = r.State.Reserved
		}
		if v.Granted.Admits(r.State.Granted) {
			v.Granted = r.State.Granted
		}
		v.Attached = v.Attached || r.Attached
	}
	for shard, r := range reports {
		if r != nil && !v.Claims[shard].Excludes(r.State.Self) {
			v.Voters = v.Voters.With(shard)
		}
	}
	return v
}

// Quorate reports whether k shards vote. Any k include a member of the latest write set.
func (v View) Quorate() bool { return v.Voters.Len() >= v.Volume.Code.K }

// Answered returns the shards that gave a report.
func (v View) Answered() (shards format.ShardSet) {
	for shard, r := range v.Reports {
		if r != nil {
			shards = shards.With(shard)
		}
	}
	return shards
}

// HasRoot reports whether a shard answered with the newest root.
func (v View) HasRoot(shard int) bool {
	return v.Reports[shard] != nil && v.Reports[shard].State.Root.Version == v.Root.Version
}

// Format returns the version that the volume is bound to. That is the newest root's, unless that root
// tried to raise it and was never committed: nothing was written under it, and one of its members still has
// an older version. The agents may have been taken back to an older build since.
func (v View) Format() format.Version {
	bound := v.Root.Format
	// A shard hears of the journal only under a root that was committed.
	heard := func(r *Report) bool {
		return r != nil && (r.Entries.Covered != format.EntryID{} || len(r.Entries.Runs) > 0)
	}
	if v.committed() || v.Root.Journal.Last.Sequence > 0 || slices.ContainsFunc(v.Reports, heard) {
		return bound
	}
	for shard, r := range v.Reports {
		if v.Voters.Has(shard) && v.Root.WriteSet.Has(shard) && v.Root.Members[shard] == r.State.Self {
			bound = min(bound, r.State.Root.Format)
		}
	}
	return bound
}

// Tail describes the newest root's open segment by three offsets.
type Tail struct {
	// Acked is known to have been acknowledged.
	Acked uint32
	// Decodable is held by k shards.
	Decodable uint32
	// Bound, unless zero, is an offset past which nothing was or will be acknowledged.
	Bound uint32
}

// Tail weighs the reports on the open segment.
func (v View) Tail() Tail {
	t := Tail{Acked: format.FirstRecordOffset, Decodable: format.FirstRecordOffset}
	var lengths []uint32
	for shard, r := range v.Reports {
		if v.HasRoot(shard) {
			lengths = append(lengths, r.Open.Synced)
			t.Acked = max(t.Acked, r.Open.Acked)
		}
	}
	slices.Sort(lengths)
	if spare := len(lengths) - v.Volume.Code.K; spare >= 0 {
		t.Decodable = lengths[spare]
	}
	empty := len(lengths) == 0 || lengths[len(lengths)-1] == format.FirstRecordOffset
	for shard := range v.Reports {
		// A limit that a header contradicts comes from a disk restored from an old copy.
		for _, bound := range v.ackLimits(shard, empty) {
			if bound >= t.Acked && (t.Bound == 0 || bound < t.Bound) {
				t.Bound = bound
			}
		}
	}
	return t
}

// final reports whether a shard that answered takes nothing more under the newest root.
func (v View) final(shard int) bool {
	state := &v.Reports[shard].State
	return state.Granted.Epoch > v.Root.Version.Epoch || state.Frozen.Compare(v.Root.Version) >= 0
}

// ackLimits returns the offsets past which one shard can prove that no flush was acknowledged. Zero
// means no proof.
func (v View) ackLimits(shard int, empty bool) (bounds [2]uint32) {
	r := v.Reports[shard]
	if r == nil {
		return bounds
	}
	final := v.final(shard)
	switch {
	case v.HasRoot(shard):
		bounds[0] = r.State.AckBound
		if final && r.State.Witness {
			bounds[1] = r.Open.Synced
		}
	case final && empty && v.Root.WriteSet.Has(shard) && v.Voters.Has(shard):
		// Nothing is appended under a root until every member has it.
		bounds[0] = format.FirstRecordOffset
	}
	return bounds
}

// End returns where the open segment ends: all that k shards decode is kept, provided that nothing
// past it can have been acknowledged.
func (t Tail) End() (uint32, error) {
	if t.Bound == 0 {
		return 0, errors.New("no intact member of the last write set is in reach to say where the log ends")
	}
	if t.Decodable < t.Bound {
		return 0, fmt.Errorf("the last %d bytes of each shard may hold flushed writes, and too few shards have them", t.Bound-t.Decodable)
	}
	return t.Decodable, nil
}

// Writing reports whether a shard is taking an attached engine's writes. Reports are not taken at one
// instant, so its own root may be a step behind the newest. One that is further behind may have been left out of a
// root between the two, which a member with a full disk is without losing its stream.
func (v View) Writing(shard int) bool {
	r := v.Reports[shard]
	if r == nil || !r.InStep || !r.State.Witness || r.State.JournalLost {
		return false
	}
	own, newest := r.State.Root.Version, v.Root.Version
	return own.Epoch == newest.Epoch && own.Sequence+1 >= newest.Sequence && v.Root.WriteSet.Has(shard) && v.Root.Members[shard] == r.State.Self
}

// Snapshots returns the users' in the newest root, and whether every later recovery is sure to find the same.
// It is once more than r shards had them from that root's engine, since any k include one of those.
func (v View) Snapshots() (snapshots []format.Snapshot, certain bool) {
	if !v.Quorate() {
		return nil, false
	}
	snapshots = format.OwnSnapshots(v.Root)
	return snapshots, v.settled(func(r *format.Root) bool {
		return slices.EqualFunc(format.OwnSnapshots(r), snapshots, func(a, b format.Snapshot) bool { return a.ID == b.ID })
	})
}

// settled reports whether more than r shards have had a root that agrees from the newest root's engine. Any k include
// one of those.
func (v View) settled(agrees func(*format.Root) bool) bool {
	witnesses := 0
	for _, shard := range v.Voters.List() {
		if state := &v.Reports[shard].State; state.Witness && state.Root.Version.Epoch == v.Root.Version.Epoch && agrees(&state.Root) {
			witnesses++
		}
	}
	return witnesses > v.Volume.Code.R
}

// Whole reports, by shard, which hold everything that may have been acknowledged.
func (v View) Whole() []bool {
	whole := make([]bool, len(v.Reports))
	if v.Root == nil {
		return whole
	}
	tail, notWhole := v.Tail(), format.AllShards(len(whole))&^v.Voters
	for _, shard := range v.Voters.List() {
		if !v.holdsLog(shard, tail) {
			notWhole = notWhole.With(shard)
		}
	}
	notWhole = v.shortOfEntries(notWhole)
	for shard := range whole {
		whole[shard] = !notWhole.Has(shard)
	}
	return whole
}

// UpToDate is Whole, with bad blocks overlooked. Any k such shards give back all but a few blocks.
func (v View) UpToDate() []bool {
	v.Reports = slices.Clone(v.Reports)
	for shard, r := range v.Reports {
		if r != nil && r.Rotten {
			mended := *r
			mended.Lacking, v.Reports[shard] = false, &mended
		}
	}
	return v.Whole()
}

func (v View) holdsLog(shard int, tail Tail) bool {
	switch r := v.Reports[shard]; {
	case r.Lacking:
		return false
	case v.Writing(shard):
		return true
	default:
		return v.HasRoot(shard) && (!v.Root.IsOpen() || (r.State.AckBound != 0 || r.State.Witness) && r.Open.Synced >= v.Owed(r, tail))
	}
}

// Owed returns how much of the open segment a shard with the newest root must hold, beside what its AckBound asks for.
// Like an attach, a shard keeps all that k others decode, and even past its AckBound: the witness that it had that
// from may be a disk that was restored from an old copy.
func (v View) Owed(r *Report, tail Tail) uint32 {
	switch {
	case r.State.AckBound == 0:
		return max(tail.Acked, tail.Decodable)
	case r.SeeksTail && !v.Attached:
		return tail.Decodable
	}
	return 0
}
