package quorum

import (
	"slices"
	"time"
)

// Departure says how an agent last lost its engine.
type Departure int

const (
	// Unseen is all that an agent knows which has restarted, is of an older build, or has an engine now.
	Unseen Departure = iota
	// HungUp is an engine that ended its stream, as the kernel does for a process that dies.
	HungUp
	// FellSilent is one that stopped answering. It may be paused or cut off, and come back.
	FellSilent
)

// EngineUnheard reports whether an engine that no agent hears may still have the volume: it has not detached,
// and was not seen to go.
func (v View) EngineUnheard() bool {
	// An engine that cannot write opens no segment either, and its root has too few members.
	if v.Root == nil || v.Attached || !v.Root.IsOpen() && v.Root.WriteSet.Len() >= v.Volume.MinWriteShards {
		return false
	}
	hungUp := false
	for shard, r := range v.Reports {
		// The engine may have gone on without any other shard.
		if v.HasRoot(shard) && r.State.Witness {
			if r.Departure == FellSilent {
				return true
			}
			hungUp = hungUp || r.Departure == HungUp
		}
	}
	// The open root of a few shards is no sign, since one that dropped out keeps its last.
	return !hungUp && v.Root.IsOpen() && v.Answered().Len() > v.Volume.Code.R
}

// SuccessorPatience is how long it takes an engine to follow one that has died, or to fence once it has reserved an epoch.
const SuccessorPatience = 5 * time.Second

// EngineAttaching reports whether an engine has fenced a shard, and has stored no root. It may be loading the index.
func (v View) EngineAttaching() bool {
	return v.Root != nil && slices.ContainsFunc(v.Reports, func(r *Report) bool {
		return r != nil && r.State.Granted.Token != 0 && r.State.Granted.Epoch > v.Root.Version.Epoch
	})
}

// EngineExpected reports whether a volume that has no engine may be about to get one: the last did not detach, so a holder
// may be starting its successor, or one has begun to attach.
func (v View) EngineExpected() bool {
	return v.Root != nil && !v.Attached && (v.Root.IsOpen() || v.Reserved.Epoch > v.Root.Version.Epoch)
}
