package quorum

import (
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Change returns the newest root's record of a change of code. It is certain if every later attach will find it too.
func (v View) Change() (change format.Change, certain bool) {
	if !v.Quorate() {
		return format.Change{}, false
	}
	return v.Root.Change, v.settled(func(r *format.Root) bool { return r.Change == v.Root.Change })
}

// Succeeded reports whether a later log of a volume has taken over. Its engine says so only after the log before it
// has committed the switch, so one shard's word is enough, and stays true when that log is gone.
func Succeeded(s *format.State) bool {
	return s.Volume.Revision > 0 && (s.Root.TookOver || !s.Root.Copying)
}

// Succeeded reports whether any shard says that the log has taken over.
func (v View) Succeeded() bool {
	return slices.ContainsFunc(v.Reports, func(r *Report) bool { return r != nil && Succeeded(&r.State) })
}

// HandedOver reports whether a witness, which may be the shard itself, shows that a shard's log was copied to a later
// one. to is a log that has taken over. A log that was made anew for a record from a backup has the ID of one that was
// copied, and writes that are nowhere else, so a witness speaks only for the disks that it knows.
func HandedOver(shard, witness *format.State, to format.VolumeID) bool {
	if change := witness.Root.Change; change.State != format.ChangeSwitched && change.To.ID != to {
		return false
	}
	return shard == witness || shard.Volume.Same(witness.Volume) && witness.Claims[shard.Shard].Disk == shard.Self.Disk &&
		shard.Root.Version.Compare(witness.Root.Version) <= 0
}

// ErrUnfinishedSwitch refuses a change to a log that has not taken over. The log before it may yet serve instead.
var ErrUnfinishedSwitch = errors.New("its switch to a new code is not finished: let its cluster's engine finish that, or read the volume with export")

// AwaitsTakeOver reports whether this is a later log, and no shard says that it has taken over.
func (v View) AwaitsTakeOver() bool { return v.Volume.Revision > 0 && !v.Succeeded() }

// SwitchedError means that a log takes no more writes, because its volume has moved to another.
type SwitchedError struct{ To format.Volume }

func (e SwitchedError) Error() string {
	return fmt.Sprintf("the volume has changed its code to %d+%d, and these shards are out of date: use the %d shards of its log %s",
		e.To.Code.K, e.To.Code.R, e.To.Shards(), e.To.ID)
}

// Current returns the place of the log that has a volume's contents, among views of different logs of it. Each has a
// root. If that log is not among them, it returns the nearest thing to it, and an error.
func Current(logs []View) (int, error) {
	current := -1
	for i, l := range logs {
		if !l.AwaitsTakeOver() && (current < 0 || l.Volume.Revision > logs[current].Volume.Revision) {
			current = i
		}
	}
	if current < 0 {
		v := logs[0].Volume
		return 0, fmt.Errorf("log %s was being filled for a change of code to %d+%d, and has not taken over: use the shards of the volume's earlier code too",
			v.ID, v.Code.K, v.Code.R)
	}
	// Fewer than k shards may show a switch that was never committed, and that a later engine has written past.
	change, _ := logs[current].Change()
	if change.State != format.ChangeSwitched {
		return current, nil
	}
	if next := slices.IndexFunc(logs, func(l View) bool { return l.Volume.ID == change.To.ID }); next >= 0 {
		return next, nil
	}
	return current, SwitchedError{change.To}
}
