package schedule

import (
	"cmp"
	"slices"
	"time"
)

// State is what a backup or a snapshot is worth.
type State int

const (
	// Unfinished may yet become any of the others.
	Unfinished State = iota
	// Good can be restored.
	Good
	// Lossy can be restored, but for blocks that the volume had lost.
	Lossy
	// Failed was given up, and holds nothing.
	Failed
	// Damaged was complete once. One missing object can damage all the backups that share it, and may come back.
	Damaged
)

// Restorable reports whether it is Good or Lossy.
func (s State) Restorable() bool { return s == Good || s == Lossy }

// Point is a recovery point: a backup or a snapshot.
type Point struct {
	Name  string
	State State
	// Time is the moment that it shows, or until that is known, when it was asked for.
	Time time.Time
	// Seen is when the cluster knew of it, if that can be told. Time goes by the clock of an engine, which may be ahead.
	Seen time.Time
	// Claim is the name of its claim.
	Claim string
	// VolumeID is "" until its volume is known.
	VolumeID string
	// Managed is set if the schedule counts it, and may delete it.
	Managed bool
}

// History is the points of one claim's present volume, newest first.
type History []Point

// HistoryOf leaves out the points of a claim's earlier volumes. After a disaster those may be all that
// is left, and an empty volume that has taken the claim's name must not push them out.
func HistoryOf(points []Point, claim, volumeID string) History {
	var history History
	for _, p := range points {
		if p.Claim == claim && (p.VolumeID == volumeID || p.VolumeID == "" && !p.State.Restorable()) {
			history = append(history, p)
		}
	}
	slices.SortFunc(history, func(a, b Point) int { return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(b.Name, a.Name)) })
	return history
}

// LastSuccess returns the time of the newest point that can be restored, managed or not, or zero.
func (h History) LastSuccess() time.Time {
	if i := slices.IndexFunc(h, func(p Point) bool { return p.State.Restorable() }); i >= 0 {
		if seen := h[i].Seen; !seen.IsZero() && seen.Before(h[i].Time) {
			return seen
		}
		return h[i].Time
	}
	return time.Time{}
}

// Unfinished returns the name of a managed point that is still being made, or "".
func (h History) Unfinished() string {
	if i := slices.IndexFunc(h, func(p Point) bool { return p.Managed && p.State == Unfinished }); i >= 0 {
		return h[i].Name
	}
	return ""
}

// Retention says how many points of a history are kept.
type Retention struct{ Restorable, Failed int }

// Surplus names the managed points to delete. A point goes once enough restorable ones are newer, and a failed one
// also once enough failed ones are. An unfinished one stays, and so does the newest that has lost no block.
func (h History) Surplus(keep Retention) (names []string) {
	var restorable, good, failed int
	for _, p := range h {
		if !p.Managed {
			continue
		}
		surplus := restorable >= max(keep.Restorable, 1)
		switch p.State {
		case Unfinished:
			surplus = false
		case Good:
			surplus = surplus && good > 0
			restorable, good = restorable+1, good+1
		case Lossy:
			restorable++
		case Failed:
			surplus = surplus || failed >= keep.Failed
			failed++
		case Damaged:
		}
		if surplus {
			names = append(names, p.Name)
		}
	}
	return names
}
