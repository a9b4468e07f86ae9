package volume

import (
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// This file tells from the shards' reports whether a volume has an engine to ask, or may be attached.

// standing is where a volume stands for a caller with a request.
type standing struct {
	state engineState
	// epoch is that of the attached engine, or else the newest that any has reserved.
	epoch uint64
}

type engineState int

const (
	// unwritable has too few shards in reach to commit a root, whatever its engine does.
	unwritable engineState = iota + 1
	attached
	unheard
	// reserved and granted are the two stages of an attach that has stored no root, and so has served no I/O.
	reserved
	granted
	// died has an engine that was seen to die. If its device has a holder, a successor is about to attach.
	died
	detached
)

func standingOf(view quorum.View) standing {
	if view.Voters.Len() < view.Volume.MinWriteShards {
		return standing{state: unwritable}
	}
	_, streaming := streams(view)
	rooted := view.Root.Version.Epoch
	newest := max(view.Reserved.Epoch, view.Granted.Epoch, rooted)
	switch {
	case view.Attached:
		return standing{attached, streaming}
	case view.EngineUnheard():
		return standing{unheard, newest}
	case view.Granted.Epoch > rooted:
		return standing{granted, newest}
	case view.Reserved.Epoch > rooted && mayWinReservation(view):
		return standing{reserved, newest}
	case view.Root.IsOpen():
		return standing{died, newest}
	default:
		return standing{detached, newest}
	}
}

// mayWinReservation reports whether any engine has the newest reserved epoch on k shards, or may yet get it.
// Rivals that reserve at once can split the shards so that none does.
func mayWinReservation(view quorum.View) bool {
	held, most, open := map[format.Grant]int{}, 0, 0
	for _, r := range view.Reports {
		if r == nil || r.State.Reserved.Epoch < view.Reserved.Epoch {
			open++
			continue
		}
		held[r.State.Reserved]++
		most = max(most, held[r.State.Reserved])
	}
	return most+open >= view.Volume.Code.K
}

// streams returns the shards that have an engine's stream, and the newest such engine's epoch.
func streams(view quorum.View) (shards format.ShardSet, epoch uint64) {
	for shard, r := range view.Reports {
		if r != nil && r.Attached {
			shards, epoch = shards.With(shard), max(epoch, r.State.Granted.Epoch)
		}
	}
	return shards, epoch
}
