package policy

import (
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// This file says why a change of code does not advance, and when one that an engine has given up begins again.

const (
	// fillPatience is how long a copy may show no progress. An engine has to start, and load two indexes.
	fillPatience = 2 * time.Minute
	// The rest after a change that was given up is four times as long for each change that has not ended in a switch.
	firstRest, longestRest = time.Minute, time.Hour

	noEngine = "no engine runs, and the volume's other conditions and its events say why"
)

// givenUp returns why an engine has withdrawn the last change unasked, or "" if none has.
func (p *changePlanner) givenUp() string {
	switch p.last.Setback.Cause {
	case format.ShortOfSpace:
		return "the volume's disks were full"
	case format.NextDamaged:
		return "the new shards had lost blocks"
	case format.NextFailed:
		return "the new shards could not be attached, as the engine's log explains"
	case format.NoHindrance, format.SwitchTooSlow:
	}
	return ""
}

// sinceGivenUp is givenUp as a clause.
func (p *changePlanner) sinceGivenUp() string {
	if why := p.givenUp(); why != "" {
		return ", since " + why
	}
	return ""
}

// rest goes by the revisions, so that it outlasts the manager and its records.
func (p *changePlanner) rest() time.Duration {
	rest := firstRest
	for revision := p.Current.Revision + 1; revision < p.last.To.Revision && rest < longestRest; revision++ {
		rest *= 4
	}
	return min(rest, longestRest)
}

// resting reports whether the change that is wanted was given up a short time ago. The time is another machine's, and
// may be in the future.
func (p *changePlanner) resting() bool {
	return p.givenUp() != "" && p.wanted.Admits(CodeOf(p.last.To)) && p.now.Sub(time.Unix(p.last.Setback.UnixSeconds, 0)).Abs() < p.rest()
}

// fullDisk names a disk of a log that is full, or returns "".
func (p *changePlanner) fullDisk(log *Volume) Place {
	for _, place := range log.Places() {
		if p.cluster.Survey.diskFull(place) {
			return place
		}
	}
	return ""
}

// stall returns the end of a sentence on a change that does not advance though its shards are in reach, or "".
func (p *changePlanner) stall(next Assessment) string {
	switch {
	case p.last.To.ID.String() == p.Next.ID && p.last.Setback.Cause == format.SwitchTooSlow && p.in.Engine != nil:
		return "cannot switch without holding writes for too long, and tries again now and then: write less for a few minutes, or look for a slow disk or link"
	case !p.standsStill(next):
		return ""
	case p.fullDisk(p.Next) != "":
		return fmt.Sprintf("stands still, since the disk on node %s is full: free some space", p.fullDisk(p.Next))
	case p.in.Engine == nil:
		return "stands still: " + noEngine
	case p.in.Engine.State != EngineServing:
		return fmt.Sprintf("stands still, since its engine on node %s is not ready", p.in.Engine.Node)
	}
	return fmt.Sprintf("has stood still for over %v: see the log of its engine on node %s", fillPatience, p.in.Engine.Node)
}

func (p *changePlanner) standsStill(next Assessment) bool {
	if p.in.Next == nil || p.in.Next.ID != p.Next.ID || p.in.Progress.At.IsZero() {
		return false
	}
	return p.cluster.At.Sub(p.cluster.TrackFill(p.in.Progress, next).At) >= fillPatience
}
