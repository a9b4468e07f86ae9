package policy

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
)

const (
	// transferPatience is how long a transfer may be hindered. That covers an agent's restart.
	transferPatience = 2 * time.Minute
	// enginePatience is how long a switch waits for an engine that is starting, whose attach might miss both disks.
	enginePatience = 30 * time.Second
	// switchPatience is how long an engine has to hear of a switch, before the shard is claimed regardless.
	switchPatience = 5 * time.Minute
)

// transferStep takes a shard's transfer from one record to the next. Either may be none.
type transferStep struct {
	shard         int
	from          Place
	before, after Transfer
	// why is set if it is given up.
	why string
}

// evict has a whole shard leave a disk that works. It copies first where it can.
func (r repairPlanner) evict(v AssessedVolume, kept []Place, shard int, p *Plan) {
	c := r.cluster
	if moving, _ := v.transfer(); moving >= 0 || !v.Health.Complete() || len(p.Moves) > 0 || p.transfer != nil {
		return
	}
	if v.hasFormerCopies() && !v.Health.HasHoles() {
		return // The next review retires them.
	}
	r.replace(v, kept, shard, p)
	if len(p.Moves) > 0 && c.mayCopyFirst(v) && c.TakesTransfers(p.Moves[0].To) {
		c.planBeginning(v, shard, Transfer{To: p.Moves[0].To, Reason: Eviction}, p)
		p.Moves, kept[shard] = nil, v.Shards[shard].Place
	}
}

// countEvictions has those that copy take their targets' turns, from other whole volumes. Repairs have had theirs.
func (r repairPlanner) countEvictions() {
	for _, t := range r.cluster.transfers {
		if t.Reason == Eviction && t.copies() {
			r.cluster.space.startRepair(t.To, math.MaxInt)
		}
	}
}

// stagedTarget returns the disk that has been copying a shard, if it may still take it, or "".
func (r repairPlanner) stagedTarget(v AssessedVolume, kept []Place, shard int) Place {
	if t := v.Shards[shard].Transfer; t.copies() && r.unfit(v, kept, shard) == "" {
		return t.To
	}
	return ""
}

// unfit is unfitTarget for a transfer whose space has been promised.
func (r repairPlanner) unfit(v AssessedVolume, kept []Place, shard int) string {
	return r.cluster.unfitTarget(v.Volume, kept, shard, v.Shards[shard].Transfer.To, r.cluster.placementRequest(v.Volume, 0))
}

// tendTransfer plans the next step of a volume's transfer, once its repairs have been planned.
func (r repairPlanner) tendTransfer(v AssessedVolume, kept []Place, p *Plan) {
	c := r.cluster
	shard, t := v.transfer()
	if shard < 0 || kept[shard] != v.Shards[shard].Place {
		return
	}
	step := &transferStep{shard: shard, from: v.Shards[shard].Place, before: t, after: t}
	if p.transfer = step; t.Stage == Switching {
		if c.At.Sub(t.Since) > switchPatience {
			step.after = Transfer{}
		}
		return
	}
	evicting := c.evicts(v.Volume, shard)
	if evicting {
		step.after.Reason, step.after.BytesPerSecond = Eviction, 0
	}
	r.advance(v, step)
	hindered := !step.after.HinderedSince.IsZero() && c.At.Sub(step.after.HinderedSince) >= transferPatience
	if evicting && v.Health.Complete() && (hindered || !c.mayCopyFirst(v)) && r.stagedTarget(v, kept, shard) != "" {
		// An eviction must end. The repair keeps what has been copied, and gets the rest from any shard.
		p.transfer, p.Moves = nil, append(p.Moves, Move{Shard: shard, From: step.from, To: t.To})
		return
	}
	if step.why = r.groundsToGiveUp(v, kept, shard, p); step.why == "" && hindered {
		step.why = step.after.Hindrance
	}
	if step.why != "" {
		step.after = Transfer{}
	}
}

// groundsToGiveUp returns "" if there are none.
func (r repairPlanner) groundsToGiveUp(v AssessedVolume, kept []Place, shard int, p *Plan) string {
	c, t, evicting := r.cluster, v.Shards[shard].Transfer, r.cluster.evicts(v.Volume, shard)
	// Its target may be the only spare disk.
	rebuilds := len(p.Moves) > 0 || p.Reason == NoSpareNode
	for i, state := range v.Health.States {
		rebuilds = rebuilds || i != shard && (state == health.Blank || state == health.Rebuilding)
	}
	switch {
	case v.Deleting:
		return "the volume is being deleted"
	case c.changing[v.Identity()]:
		return "the volume changes its code"
	case rebuilds:
		return "the volume needs a repair"
	case t.Reason == Eviction && !evicting:
		return "the eviction has been withdrawn"
	case !evicting && slices.ContainsFunc(v.Shards, c.mustLeave):
		return "another shard is evicted"
	case !c.Survey.Answers(t.To) && c.Survey.DiskTrouble(t.To).Fault == "" && c.restartsAgent(t.To):
		return "" // It may be back in a moment.
	}
	if why := r.unfit(v, kept, shard); why != "" {
		return fmt.Sprintf("%s %s", t.To, why)
	}
	return ""
}

// advance notes what hinders a copy, or takes it to the next stage.
func (r repairPlanner) advance(v AssessedVolume, step *transferStep) {
	c, t := r.cluster, &step.after
	hindrance, timed := c.hindrance(v, step.shard)
	if t.Hindrance = hindrance; !timed {
		t.HinderedSince = time.Time{}
	} else if t.HinderedSince.IsZero() {
		t.HinderedSince = c.At
	}
	next := t.Stage
	switch {
	case hindrance != "":
		next = Copying
	case !c.Survey.Staged(t.To, v.ID, step.shard).CaughtUp:
	case t.Stage == Copying:
		next = Copied
	case !v.Attached || v.Health.Held[step.shard].Attached || c.At.Sub(t.Since) >= enginePatience:
		next = Switching
	}
	if next != t.Stage {
		t.Stage, t.Since = next, c.At
	}
}

// hindrance says what keeps a shard's copy from advancing or switching, and whether that must end within a time. A
// source that is out of reach has its repairDelay, after which the copy is worth most.
func (c *Cluster) hindrance(v AssessedVolume, shard int) (why string, timed bool) {
	to := v.Shards[shard].Transfer.To
	staged := c.Survey.Staged(to, v.ID, shard)
	restarts := func(place Place) bool {
		process := c.disks[place].Agent
		return process != nil && (!process.Ready || process.Stopping)
	}
	switch {
	case !c.Survey.Answers(to):
		return "its target is out of reach", true
	case v.Health.States[shard] == health.Offline:
		return "its source is out of reach", false
	case !v.Health.Complete():
		return "the volume is not whole", true
	case staged == nil || staged.Source == "":
		return "its target has not begun to copy", true
	case staged.Error != "":
		return "the copy fails: " + staged.Error, true
	case staged.Yielding:
		return "it yields to a repair", false
	case restarts(to) || slices.ContainsFunc(v.Places(), restarts):
		return "an agent is restarting", true
	}
	return "", false
}

// followTransfer records the planned step, and reports whether the shards must be assessed anew.
func (r *Review) followTransfer() (reassess bool) {
	step := r.Plan.transfer
	if step == nil {
		return false
	}
	// The plan may be older than the record.
	shard := &r.Volume.Shards[step.shard]
	_, recorded := r.Volume.transfer()
	if shard.Place != step.from || recorded != shard.Transfer || recorded.To != step.before.To || recorded.Stage != step.before.Stage {
		return false
	}
	switch after := step.after; {
	case step.why != "":
		r.Events.Note("MoveGivenUp", "gave up moving shard %d to %s, since %s", step.shard, recorded.To, step.why)
	case recorded.Stage == "":
		r.Events.Note("Moving", "copying shard %d from %s to %s, for reason %s", step.shard, step.from, after.To, after.Reason)
	case recorded.Stage == Switching:
		reassess = after.Stage == ""
	case after.Stage == Switching:
		*shard, reassess = shard.MovedTo(after.To, health.Ready), true
	}
	shard.Transfer = step.after
	return reassess
}
