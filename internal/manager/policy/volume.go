package policy

import (
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// Volume is the manager's record of a volume: what was asked for, and where its shards are. Under
// Kubernetes it is stored in a CodedVolume. No function of this package changes one that it is given.
//
// A volume that changes its code has a record for each of its [Logs], as agents keep a volume for each.
type Volume struct {
	// ID is the log's. It is empty until the volume has been placed.
	ID string
	// Origin is the volume's lasting ID, and Revision orders its logs. Both are zero in the first.
	Origin   string
	Revision uint32
	// Name is for messages.
	Name                 string
	K, R, MinWriteShards int
	Construction         msrcode.Construction
	ParityRepair         msrcode.ParityRepair
	// MinWriteShardsNamed is set if MinWriteShards was asked for, and is not just the default of its day.
	MinWriteShardsNamed bool
	// UncopiedBytes is about how much a log that is being filled has yet to get, before coding.
	UncopiedBytes int64
	// SizeBytes is the capacity that has been granted.
	SizeBytes int64
	// SnapshotBytes is what its snapshots keep beyond its live data, before coding.
	SnapshotBytes int64
	// RepairDelay is how long a node may be silent before its shard is rebuilt elsewhere.
	RepairDelay time.Duration
	// NodeSelector, DiskSelector and FailureDomain say where shards may go, as in a placement.Request.
	NodeSelector  map[string]string
	DiskSelector  []string
	FailureDomain string

	// Provisioned is set once every shard has been made. A missing one is then only ever rebuilt.
	Provisioned bool
	// Attached is set while the volume has an engine.
	Attached     bool
	HasSnapshots bool
	Deleting     bool
	// Phase is that of the last review.
	Phase  health.Phase
	Shards []Shard
	// ObservedEpoch is the highest epoch that an agent has been seen to hold, and GrantedEpoch the
	// highest that an engine has been allowed to take.
	ObservedEpoch, GrantedEpoch uint64
	// LastRepairEnded is when the last repair that was reported ended, by its agent's clock.
	LastRepairEnded time.Time
}

// Shard is where one shard lives, and its state at the last review.
type Shard struct {
	// Place is empty for a shard that adoption did not find, or whose place now has another shard's disk.
	Place Place
	State health.ShardState
	// OfflineSince is when the wait for the node began. It is zero while nothing is waited for.
	OfflineSince time.Time
	Trouble      Trouble
	// Disk is the holder of the copy that was last seen at Place, or "" if another may have taken over since.
	Disk string
	// FormerPlaces keep older copies of the shard until this one is whole. The oldest comes first.
	FormerPlaces []Place
	Transfer     Transfer
}

// MovedTo returns the shard at another place, with the copy that it leaves among its former ones.
func (s Shard) MovedTo(place Place, state health.ShardState) Shard {
	former := slices.Concat(s.FormerPlaces, []Place{s.Place})
	return Shard{Place: place, State: state, FormerPlaces: slices.DeleteFunc(former, func(n Place) bool { return n == place || n == "" })}
}

// Places lists the place of each shard.
func (v *Volume) Places() []Place {
	places := make([]Place, len(v.Shards))
	for i, shard := range v.Shards {
		places[i] = shard.Place
	}
	return places
}

// AllPlaces lists every disk that keeps a shard of the volume, or a former copy of one.
func (v *Volume) AllPlaces() []Place {
	var places []Place
	for _, shard := range v.Shards {
		if shard.Place != "" {
			places = append(places, shard.Place)
		}
		places = append(places, shard.FormerPlaces...)
	}
	return places
}

// Nodes lists the node of each shard.
func (v *Volume) Nodes() []string {
	nodes := make([]string, len(v.Shards))
	for i, shard := range v.Shards {
		nodes[i] = shard.Place.Node()
	}
	return nodes
}

// shardBytes is what one shard takes when the volume has the given size and is full.
func (v *Volume) shardBytes(sizeBytes int64) int64 { return (sizeBytes + int64(v.K) - 1) / int64(v.K) }

// clone returns a record whose shards can be replaced without changing v.
func (v *Volume) clone() *Volume {
	next := *v
	next.Shards = slices.Clone(v.Shards)
	return &next
}
