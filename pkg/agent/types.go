// Package agent is the server that keeps shards on one disk, and its client.
//
// An agent appends what a volume's engine sends, serves reads, and computes projections for other
// agents. As a replacement it pulls projections from all other shards and rebuilds its own. It knows
// nothing of block addresses.
package agent

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

type (
	// VolumeID is a volume's random identity.
	VolumeID = format.VolumeID
	// DiskID is the random identity of an agent's directory.
	DiskID = format.DiskID
	// Volume is what never changes about a volume: its ID, Name, Code and MinWriteShards.
	Volume = format.Volume
)

// MaxVolumeBytes is the size of the largest volume. Sizes are multiples of 4096.
const MaxVolumeBytes = format.MaxVolumeBytes

// NewVolumeID returns an ID that no other volume has.
func NewVolumeID() VolumeID { return format.NewVolumeID() }

// ParseVolumeID reads an ID's 32 hexadecimal digits.
func ParseVolumeID(s string) (VolumeID, error) { return format.ParseVolumeID(s) }

// DefaultMinWriteShards returns the size of the smallest write set of a volume that names none.
func DefaultMinWriteShards(k, r int) int { return format.DefaultMinWriteShards(k, r) }

// Status describes an agent's disk.
type Status struct {
	Disk                     DiskID
	CapacityBytes, FreeBytes int64
	Shards                   []ShardStatus
	// Trouble is that of the whole disk, and Suspect is set for a while after any.
	Trouble Trouble
	Suspect bool
	// ShardTroubles goes by the text of a volume's ID. A shard that cannot be opened is here, and not in Shards.
	ShardTroubles map[string]Trouble
	// PathOnDisk is where the agent's directory lies within its filesystem, or "" if it does not know.
	PathOnDisk string
	// Filesystem is the same for the agents of one machine whose directories share their space, or "" if that is not known.
	Filesystem string
	// KeptFreeBytes is what [Config.KeepFree] comes to. CapacityBytes and FreeBytes leave it out.
	KeptFreeBytes int64
	// CanStage is set if the agent knows [Client.Stage]. Staged has its copies, which are not among Shards.
	CanStage bool
	Staged   []StagedCopy
}

// ShardStatus describes a shard as its own agent sees it. [Whole] compares it with the others.
type ShardStatus struct {
	Volume    Volume
	Shard     int
	SizeBytes int64
	// FormatVersion is the version of the stored format. It rises once the volume's engine and all its
	// agents know a newer one.
	FormatVersion int
	// StoredBytes is the length of the shard's files.
	StoredBytes int64
	// MissingBytes is what the shard knows that it lacks.
	MissingBytes int64
	// DamagedSegments counts the segments in which a read or a scrub found a bad block.
	DamagedSegments int
	// UnmendableBytes is how much of the shard a repair found beyond decoding. It does not count as damaged,
	// and goes once the volume's blocks that needed it are overwritten or discarded.
	UnmendableBytes int64
	// RetryDue is set when a repair should try those bytes again, in case a disk has come back.
	RetryDue bool
	// Epoch is the newest that the agent has granted. It is zero until the volume is first attached.
	Epoch    uint64
	Attached bool
	// Scrubbed is when the last scrub ended or, before the first, when the shard was made.
	Scrubbed  time.Time
	Scrubbing bool
	// Repair is the running repair or the last since the agent started, and nil if there was none.
	Repair *RepairStatus
	// EarlierRepair is the last before that which succeeded and rebuilt anything, or nil. A caller that
	// polls may have missed its end.
	EarlierRepair *RepairStatus

	report *quorum.Report
}

// RepairMethod is a way to rebuild a shard.
type RepairMethod string

const (
	// MethodMSR rebuilds from projections of all other shards.
	MethodMSR RepairMethod = "MSR"
	// MethodDecode rebuilds from k whole shards.
	MethodDecode RepairMethod = "Decode"
	// MethodCopy copies an older disk of the same shard.
	MethodCopy RepairMethod = "Copy"
)

// RepairStatus describes one repair.
type RepairStatus struct {
	Running bool
	// Error says why a repair that has ended left the shard incomplete.
	Error string
	// Method rebuilt the most bytes. It is empty if none were rebuilt.
	Method       RepairMethod
	BytesRebuilt int64
	// BytesDecoded is the part of BytesRebuilt that needed k whole shards.
	BytesDecoded int64
	// BytesTransferred counts the messages exchanged with other agents.
	BytesTransferred  int64
	Started, Finished time.Time
	// Source is that of its last [RepairRequest].
	Source string
	// TriedSources has those of the repairs that have succeeded since the shard last got a new hole, with
	// spaces between. Each is an address and, if that copy could be opened, a slash and its [ShardStatus.Holder].
	TriedSources string
	// ForBalance is set if it only ends a move that evens out the cluster, so that nothing has failed.
	ForBalance bool
}

// RepairRequest asks an agent to hold the whole of a shard.
type RepairRequest struct {
	Volume Volume
	Shard  int
	// Agents lists addresses by shard, with "" where there is none. The entry at Shard is not used.
	Agents []string
	// Source, if set, is an agent with an older copy of the same shard. What it has is copied.
	Source string
	// MinEpoch is an epoch known to have been granted. The shard refuses older engines.
	MinEpoch uint64
	// BytesPerSecond limits the repair's traffic. Zero leaves that to the agent.
	BytesPerSecond int64
}

// Whole reports which shards of one volume are complete and current. Its argument goes by shard, with
// nil for one that is absent or out of reach, and holds values that [Client.Status] returned.
func Whole(shards []*ShardStatus) []bool {
	whole := make([]bool, len(shards))
	if view, ok := merge(shards); ok {
		copy(whole, view.Whole())
	}
	return whole
}

// UpToDate counts, given what [Whole] takes, the shards that are whole or would be but for some bad blocks.
// A volume that has k of them can be read.
func UpToDate(shards []*ShardStatus) (count int) {
	if view, ok := merge(shards); ok {
		for _, current := range view.UpToDate() {
			if current {
				count++
			}
		}
	}
	return count
}

// Snapshot describes one snapshot of a volume.
type Snapshot struct {
	// ID has 32 hexadecimal digits.
	ID        string
	SizeBytes int64
	Taken     time.Time
}

// Snapshots lists a volume's snapshots, given what [Whole] takes. It reports false while too few shards
// agree for the list to be sure to outlast a crash.
func Snapshots(shards []*ShardStatus) (snapshots []Snapshot, certain bool) {
	view, ok := merge(shards)
	if !ok {
		return nil, false
	}
	stored, certain := view.Snapshots()
	for _, s := range stored {
		snapshots = append(snapshots, Snapshot{s.ID.String(), s.SizeBytes, time.Unix(0, s.TakenUnixNano)})
	}
	return snapshots, certain
}

// Contents reports, given what [Whole] takes, whether a volume has been written to, and whether its
// first contents, a copy or a new filesystem, were left unfinished.
func Contents(shards []*ShardStatus) (written, unfinished bool) {
	view, ok := merge(shards)
	if !ok || view.Root == nil {
		return false, false
	}
	return view.Root.Written, view.Root.Copying
}

func merge(shards []*ShardStatus) (view quorum.View, ok bool) {
	var volume Volume
	var reports []*quorum.Report
	for i, s := range shards {
		if s == nil || s.report == nil || s.report.State.Shard != i {
			continue
		}
		if reports == nil {
			volume = s.report.State.Volume
			reports = make([]*quorum.Report, volume.Shards())
		}
		if s.report.State.Volume.Same(volume) {
			reports[i] = s.report
		}
	}
	if reports == nil {
		return view, false
	}
	return quorum.Merge(volume, reports), true
}
