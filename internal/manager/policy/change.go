package policy

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// The stages of a change of code.
const (
	CodeCurrent     Reason = "Current"
	ChangeCreating  Reason = "Creating"
	ChangeCopying   Reason = "Copying"
	ChangeStalled   Reason = "Stalled"
	ChangeSwitching Reason = "Switching"
	ChangeTakenBack Reason = "TakingBack"
)

// ChangeCase is what the next step of a provisioned volume's change of code goes by.
type ChangeCase struct {
	// Logs have been through [Cluster.FollowSuccession].
	Logs
	Wanted Code
	// FreshID is the ID that a log gets if it is placed now.
	FreshID string
	// Snapshots counts those that the volume has, or is about to have.
	Snapshots int
	// AwaitsContents is set if the volume has yet to be filled from its source or its backup.
	AwaitsContents bool
	// Engine is nil if the record names none.
	Engine *Engine
	// Reader names something that still reads the former log, or is "".
	Reader string
	// Progress is what [Cluster.TrackFill] last gave for Next. It is zero if that is unknown.
	Progress FillProgress
}

// ChangePlan is that step.
type ChangePlan struct {
	// Logs are the records to review, and then to store.
	Logs
	// Free must be left before they are stored.
	Free Tombstones
	// Create allows the next log's missing shards to be made, once they are.
	Create bool
	// Ordered is set if the engine is to be told of the next log, with Withdraw. The volume then needs an engine.
	Ordered bool
	// Switched is set if the current log takes no more writes, so that I/O depends on the next.
	Switched bool
	// Reason and Message give the stage, or why a change that is wanted cannot begin or be ordered. Blocked is set for the latter.
	Reason  Reason
	Message string
	Blocked bool
	Events  Events
}

// changePlanner has what the current log's shards say.
type changePlanner struct {
	ChangePlan
	cluster *Cluster
	wanted  Code
	health  Assessment
	last    agent.Change
	in      ChangeCase
	now     time.Time
}

// PlanChange brings a volume one step nearer to the code that is wanted.
func (c *Cluster) PlanChange(in ChangeCase, now time.Time) ChangePlan {
	p := changePlanner{ChangePlan: ChangePlan{Logs: in.Logs, Free: Tombstones{}}, cluster: c, wanted: in.Wanted, in: in, now: now}
	p.health = Assess(c.locate(in.Current, new(Events)), c.Survey)
	p.last = agent.LastChange(p.health.Held)
	if p.Former != nil && in.Reader == "" {
		p.Free.add(p.Former.ID, p.Former.AllPlaces()...)
		p.Events.Note("FormerLogFreed", "freeing the %d shards of the former code", len(p.Former.Shards))
		p.Former = nil
	}
	if p.Next != nil && rulesOut(p.last, p.Next.ID, p.Next.Revision) {
		p.Free.add(p.Next.ID, p.Next.AllPlaces()...)
		p.Events.Note("ChangeTakenBack", "took back the change to %s%s, and freeing its shards", p.target(), p.sinceGivenUp())
		p.Next, p.Withdraw = nil, false
	}
	if p.Next == nil {
		p.takeUp()
	}
	p.Current = p.noteNamed(p.Current)
	switch {
	case p.Next != nil:
		p.Next = p.noteNamed(p.Next)
		p.carryOn()
	case c.satisfies(p.Current, p.wanted):
		p.Reason, p.Message = CodeCurrent, "the volume has the code that its spec asks for"
	default:
		p.begin(in)
	}
	c.sweep(p.Logs, p.last, p.Free)
	return p.ChangePlan
}

// satisfies reports whether a log has the code that is wanted. The default of minWriteShards depends on the nodes,
// and a volume is never copied just because those have changed.
func (c *Cluster) satisfies(v *Volume, wanted Code) bool {
	return wanted.Admits(v.Code()) && (wanted.MinWriteShards != 0 || !v.MinWriteShardsNamed || v.MinWriteShards == c.DefaultMinWriteShards(v))
}

// noteNamed has a log that is the one wanted remember whether its minWriteShards was asked for.
func (p *changePlanner) noteNamed(v *Volume) *Volume {
	if p.cluster.satisfies(v, p.wanted) {
		v = v.clone()
		v.MinWriteShardsNamed = p.wanted.MinWriteShards != 0
	}
	return v
}

func (p *changePlanner) target() string { return p.Next.Code().beside(p.Current.Code()) }

// takeUp gives a record to a change that only the shards know of. One that no root records was never begun, or
// only on orders that are still on their way, so it is withdrawn.
func (p *changePlanner) takeUp() {
	c := p.cluster
	if p.last.To.Revision > p.Current.Revision && !p.last.Withdrawn {
		p.Next = c.discover(p.Current, p.last.To)
		p.Withdraw = !p.last.Switched && !Assess(p.Next, c.Survey).CanAttach()
	} else if stray := p.highestLog(); p.health.Readable() && stray.Revision > max(p.Current.Revision, p.last.To.Revision) {
		p.Next, p.Withdraw = c.discover(p.Current, stray), true
	}
	if p.Next != nil {
		p.Events.Note("ChangeFound", "the shards know of a change to %s", p.target())
	}
}

// highestLog returns the one of the highest revision that a node holds a shard of, if there is a later log at all.
func (p *changePlanner) highestLog() (highest agent.Volume) {
	for _, id := range p.cluster.laterLogs[p.Current.Identity()] {
		if v := p.cluster.describedBy(id); v.Revision > highest.Revision {
			highest = v
		}
	}
	return highest
}

// carryOn takes a change that has a record one step further.
func (p *changePlanner) carryOn() {
	c, recorded := p.cluster, p.last.To.ID.String() == p.Next.ID
	if used, found := c.usedLog(p.Next.ID); !p.Next.Provisioned && (found || recorded && !p.last.Withdrawn) {
		// The record is from a backup. An empty shard in a log that has data would pass for a good one.
		p.Next = c.discover(p.Current, cmp.Or(used, p.last.To))
	}
	p.Switched = recorded && p.last.Switched
	next := Assess(c.locate(p.Next, new(Events)), c.Survey)
	if why := p.groundsToWithdraw(next, recorded); why != "" && !p.Withdraw && !p.Switched {
		p.Withdraw = true
		p.Events.Note("TakingBack", "taking back the change to %s, since %s", p.target(), why)
	}
	if !p.Next.Provisioned && !p.Withdraw {
		p.Next = c.AwaitShards(p.Next, p.now)
		// Only k shards are sure to show whether the log has been begun.
		p.Create = !p.Next.Provisioned && p.health.Readable() && !p.Current.Deleting
		next = Assess(p.Next, c.Survey)
	}
	p.Ordered = p.Next.Provisioned || p.Withdraw
	p.report(next)
	// An agent or an engine may have changed since the change was placed. An engine that starts raises the format itself.
	if reason, why := p.formatObstacle(p.in.Engine); p.health.Readable() && p.last.To.Revision == 0 && reason != "" && reason != Attaching {
		p.Ordered, p.Blocked, p.Reason = false, true, reason
		p.Message = fmt.Sprintf("the change to %s can neither go on nor be taken back yet: %s", p.target(), why)
	}
}

// usedLog describes a log if an engine has had any of its shards.
func (c *Cluster) usedLog(id string) (log agent.Volume, used bool) {
	if slices.ContainsFunc(c.holders[id], func(place Place) bool { return c.Survey.Held(place, id).Epoch > 0 }) {
		return c.describedBy(id), true
	}
	return log, false
}

// groundsToWithdraw returns the end of a sentence, or "" if the change is to go on.
func (p *changePlanner) groundsToWithdraw(next Assessment, recorded bool) string {
	gone := 0
	for i, state := range next.States {
		if state == health.Blank && len(p.Next.Shards[i].FormerPlaces) == 0 {
			gone++
		}
	}
	switch {
	case p.cluster.satisfies(p.Current, p.wanted) || !p.cluster.satisfies(p.Next, p.wanted):
		return "the spec no longer asks for it"
	case recorded && p.givenUp() != "":
		return p.givenUp()
	case p.last.To.Revision >= p.Next.Revision && (!recorded || p.last.Withdrawn):
		return "the shards record another"
	case p.Next.Provisioned && gone > p.Next.R:
		return fmt.Sprintf("%d of its shards are gone from their disks", gone)
	}
	return ""
}

func (p *changePlanner) report(next Assessment) {
	to, spare := p.target(), min(p.Current.R, p.Next.R)
	switch stall := p.stall(next); {
	case p.Switched:
		p.Reason, p.Message = ChangeSwitching, fmt.Sprintf("everything has been copied, and the shards of %s are taking over", to)
	case p.Withdraw:
		p.Reason, p.Message = ChangeTakenBack, fmt.Sprintf("the change to %s is being taken back, and its shards are freed once an engine has recorded that", to)
		if p.in.Engine == nil {
			p.Message += "; " + noEngine
		}
	case !p.Next.Provisioned:
		p.Reason, p.Message = ChangeCreating, fmt.Sprintf("the shards of %s are being made", to)
	case !p.health.Writable():
		p.Reason, p.Message = ChangeStalled, fmt.Sprintf("the change to %s waits until the volume has enough shards to be written", to)
	case !next.Writable():
		p.Reason, p.Message = ChangeStalled, fmt.Sprintf(
			"the copy to %s needs %d of the new shards, and %d are in reach: it resumes by itself, and the volume serves meanwhile", to, next.MinWriteShards, next.Present())
	case next.Present()-next.K < spare:
		p.Reason, p.Message = ChangeStalled, fmt.Sprintf(
			"the volume is copied to %s, and switches only once %d of the new shards are whole: %d are in reach", to, next.K+spare, next.Present())
	case stall != "":
		p.Reason, p.Message = ChangeStalled, fmt.Sprintf("the change to %s %s", to, stall)
	default:
		p.Reason, p.Message = ChangeCopying, "the volume is being copied to "+to
	}
}
