package policy

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// Assessment is what a survey says of one provisioned volume.
type Assessment struct {
	health.Shards
	// Held goes by shard. It is nil where the agent is silent, or lacks the shard or cannot use it.
	Held []*agent.ShardStatus
	// Troubles goes by shard, and has what its agent says is wrong now.
	Troubles []agent.Trouble
	// standing has a shard whose older disk stands in for it, and is what Held has.
	standing format.ShardSet
	// staged has, for a Blank shard, the copy that its repair will adopt. It is nil if none has one.
	staged map[int]*agent.StagedCopy
}

// Assess gives each of a volume's shards its state.
func Assess(v *Volume, s Survey) Assessment {
	a := Assessment{
		Shards: health.Shards{K: v.K, MinWriteShards: v.MinWriteShards, States: make([]health.ShardState, len(v.Shards))},
		Held:   make([]*agent.ShardStatus, len(v.Shards)), Troubles: make([]agent.Trouble, len(v.Shards)),
	}
	for i, shard := range v.Shards {
		a.Held[i], a.Troubles[i] = s.usableCopy(shard.Place, v.ID, i), s.trouble(shard.Place, v.ID)
	}
	whole := agent.Whole(a.Held)
	for i, shard := range v.Shards {
		switch {
		case whole[i]:
			a.States[i] = health.Ready
			if a.Troubles[i].Fault == agent.RepairsFailing {
				a.Troubles[i] = agent.Trouble{} // It needs none.
			}
		case a.Troubles[i].Fault.Disables():
			a.States[i] = health.Offline
		case a.Held[i] != nil && s[shard.Place].Overdue && (shard.State == health.Ready || shard.State == health.Offline):
			// The others have gone on without it, and it is slow to say why: its node has most likely died.
			a.States[i], a.Held[i] = health.Offline, nil
		case a.Held[i] != nil:
			a.States[i] = unfinishedState(shard)
		case s.Answers(shard.Place) && s.Held(shard.Place, v.ID) == nil:
			a.States[i] = health.Blank
			a.noteStaged(i, s.Staged(shard.Place, v.ID, i))
		default:
			// A node that holds another of the volume's shards is no use for this one.
			a.States[i] = health.Offline
		}
	}
	a.standIn(v, s)
	if a.Ready() < len(a.States) {
		a.Rotten = max(0, agent.UpToDate(a.Held)-a.Ready())
	}
	a.awaitRepairsEnd(v)
	return a
}

func (a *Assessment) noteStaged(shard int, staged *agent.StagedCopy) {
	if staged == nil {
		return
	}
	if a.staged == nil {
		a.staged = map[int]*agent.StagedCopy{}
	}
	a.staged[shard] = staged
}

// awaitRepairsEnd keeps a whole shard from turning Ready until its repair has ended, a moment later. So
// whoever waits for the shard also finds that repair reported. A shard that reads need does not wait.
func (a Assessment) awaitRepairsEnd(v *Volume) {
	for i, shard := range v.Shards {
		if a.States[i] == health.Ready && shard.State != health.Ready &&
			a.Repairing(i) && a.Held[i].Repair.BytesRebuilt > 0 && a.ReadMargin() > 0 {
			a.States[i] = unfinishedState(shard)
		}
	}
}

// unfinishedState is the state of a shard that is in reach, and has more to do.
func unfinishedState(shard Shard) health.ShardState {
	if shard.State == health.Blank || shard.State == health.Rebuilding || len(shard.FormerPlaces) > 0 {
		return health.Rebuilding
	}
	return health.CatchingUp
}

// Repairing reports whether a shard's agent is running a repair of it.
func (a Assessment) Repairing(shard int) bool {
	return a.Held[shard] != nil && a.Held[shard].Repair != nil && a.Held[shard].Repair.Running
}

// repairFailure returns why a shard's last repair failed, or "" if it did not.
func (a Assessment) repairFailure(shard int) string {
	if a.Held[shard] == nil || a.Held[shard].Repair == nil {
		return ""
	}
	return a.Held[shard].Repair.Error
}

// Epoch is the highest that a shard's agent holds.
func (a Assessment) Epoch() (epoch uint64) {
	for _, held := range a.Held {
		if held != nil {
			epoch = max(epoch, held.Epoch)
		}
	}
	return epoch
}

// wholeBytes is what a whole shard stores now. One that is behind is no guide: it lacks new
// segments, and keeps some that the others have deleted.
func (a Assessment) wholeBytes() (bytes int64) {
	for i, held := range a.Held {
		if a.States[i] == health.Ready {
			bytes = max(bytes, held.StoredBytes)
		}
	}
	return bytes
}

// lackingBytes is how much a shard that is in reach will grow on its way to being whole.
func (a Assessment) lackingBytes(shard int) int64 {
	switch a.States[shard] {
	case health.Blank:
		if staged := a.staged[shard]; staged != nil {
			return max(0, a.wholeBytes()-staged.StoredBytes)
		}
		return a.wholeBytes()
	case health.CatchingUp, health.Rebuilding:
		return max(0, a.wholeBytes()-a.Held[shard].StoredBytes)
	default:
		return 0
	}
}

// CanAttach reports whether an engine would find the k shards that it needs. They need not be whole.
func (a Assessment) CanAttach() bool { return a.Present() >= a.K }

// FinishedRepair is a repair that succeeded and rebuilt something. The end of a move for balance is none.
type FinishedRepair struct {
	Shard int
	Place Place
	agent.RepairStatus
}

// UnreportedRepair returns the latest finished repair, or nil if the record knows of it already. Its end
// is cut to the microsecond, as it will be when it is stored.
func (a Assessment) UnreportedRepair(v *Volume) (latest *FinishedRepair) {
	fruitful := func(r *agent.RepairStatus) bool {
		return !r.Running && r.Error == "" && r.BytesRebuilt > 0 && !r.ForBalance
	}
	since := v.LastRepairEnded
	for i, held := range a.Held {
		if held == nil || held.Repair == nil {
			continue
		}
		r := held.Repair
		if !fruitful(r) && held.EarlierRepair != nil {
			r = held.EarlierRepair
		}
		if ended := r.Finished.Truncate(time.Microsecond); fruitful(r) && ended.After(since) {
			latest = &FinishedRepair{Shard: i, Place: v.Shards[i].Place, RepairStatus: *r}
			latest.Finished, since = ended, ended
		}
	}
	return latest
}
