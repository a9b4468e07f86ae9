package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// changeOneIn shares no factor with the other shares of the seeds.
	changeOneIn = 7
	// changeTime is long enough for a change that no fault holds up to reach any step.
	changeTime = 4 * ordersDelay
	// changeRounds is fewer than other seeds have, since each costs more.
	changeRounds = 4
)

// log is one of the volume's logs, as the simulator knows it whatever the manager has forgotten.
type log struct {
	agent.Volume
	// placed has the node that a record last named for each shard.
	placed []*node
	// olderDisks is what engines are told with the record.
	olderDisks format.ShardSet
	// ordered is set once an engine may have heard of it, served once one has used it, and givenUp once the manager
	// has decided to free it.
	ordered, served, givenUp bool
}

// logWith returns nil if no record has named the log.
func (w *world) logWith(id string) *log {
	if i := slices.IndexFunc(w.logs, func(l *log) bool { return l.ID.String() == id }); i >= 0 {
		return w.logs[i]
	}
	return nil
}

// logsAtStake returns those of which faults must leave enough shards.
func (w *world) logsAtStake() []*log {
	return slices.DeleteFunc(slices.Clone(w.logs), func(l *log) bool {
		planned := w.manager.next != nil && w.manager.next.ID == l.ID.String()
		return l.givenUp || !l.ordered && !planned
	})
}

// left reports whether a later log than one has served.
func (w *world) left(v agent.Volume) bool {
	return slices.ContainsFunc(w.logs, func(l *log) bool { return l.served && l.Revision > v.Revision })
}

// noteServed is called when an engine has attached a log, or switched to it.
func (w *world) noteServed(v agent.Volume) {
	l := w.logWith(v.ID.String())
	if slices.ContainsFunc(w.logs, func(other *log) bool { return other != l && other.served && other.Revision == l.Revision }) {
		w.fail("two logs of revision %d have served", l.Revision)
	}
	if l.served = true; l.givenUp && !w.left(v) {
		w.fail("log %s serves, and the manager has given it up", l.ID)
	}
}

// allowChanges has the manager and later engines look after changes of code.
func (w *world) allowChanges() {
	m := w.manager
	w.withChanges, m.standalone = true, false
	m.record.SizeBytes, m.wanted = w.history.sizeBytes, m.record.Code()
	w.changeTuning = recode.Tuning{
		PollInterval: w.between(100*time.Millisecond, 400*time.Millisecond), RetryInterval: w.between(time.Second, 4*time.Second),
		StoreInterval: pick(w, time.Microsecond, 4*time.Millisecond, time.Second), BatchBytes: pick[int64](w, 32, 64, 256) << 10,
		MirrorBytes: pick[int64](w, 8, 256) << 10, HoldBytes: pick[int64](w, 8, 64) << 10,
	}
	m.backUp()
}

// onStep is an engine's recode.Config.OnStep. Users write at every step but the one that repeats while a switch waits.
func (e *engine) onStep(p *process) func(recode.Step) {
	return func(s recode.Step) {
		e.mu.Lock()
		defer e.mu.Unlock()
		if p.dead() {
			return
		}
		e.event(e.name, "step", string(s), 0)
		if s != recode.StepMirrored && s != recode.StepStored {
			e.allow(users)
		}
		if s == recode.StepSwitched {
			e.result.switches++
			e.noteServed(e.recoded.Log())
		}
		e.reach(p, step(s))
	}
}

// wantCode edits the spec.
func (w *world) wantCode(params msrcode.Params) {
	resolved, _, err := format.Resolve(agent.Volume{ID: w.volume.ID, Name: w.volume.Name, Code: params})
	if err != nil {
		w.fail("%w", err)
	}
	w.manager.want(policy.Code{Params: resolved.Code})
}

// wantAnotherCode prefers the small ones, which cost less.
func (w *world) wantAnotherCode() {
	for m := w.manager; ; {
		w.wantCode(pick(w, twoOne, twoOne, twoTwo, fourTwo, pick(w, shapes...)))
		if !m.wanted.Same(m.record.Code()) {
			return
		}
	}
}

// trapChange brings a change of code about, unless one is wanted already. It returns nil if none reaches the step.
func (w *world) trapChange(s step) *trap {
	m := w.manager
	if m.wanted.Admits(m.record.Code()) {
		w.wantAnotherCode()
	}
	if w.engine() == nil {
		w.startEngine()
	}
	w.allowWork()
	if s == step(recode.StepWithdrawn) {
		earlier := w.trapChange(pick(w, changeSteps[:slices.Index(changeSteps, step(recode.StepMarked))]...))
		if earlier == nil {
			return nil
		}
		m.want(m.record.Code())
		w.until(2 * ordersDelay)
		w.after(2*ordersDelay, func() { close(earlier.released) })
	}
	if t := w.setTrap(s, 0); w.springs(t, changeTime) {
		return t
	}
	return nil
}

// strikeChangeInTurn has the seeds go through every blow at every step.
func (w *world) strikeChangeInTurn() {
	turn := int(w.seed / changeOneIn)
	s, b := changeSteps[turn%len(changeSteps)], blow(turn/len(changeSteps))%blowCount
	if s == step(recode.StepStored) {
		w.changeTuning.StoreInterval = time.Microsecond
	}
	// The log has some blocks by the time that it is copied.
	w.provoke(ordinary)
	w.sleep(attemptTime)
	if t := w.trapChange(s); t != nil {
		w.deal(t, b, w.between(20*time.Millisecond, 12*time.Second))
	}
}

// strikeChange strikes a change of code at one step or several.
func (w *world) strikeChange() {
	if w.oneIn(6) {
		w.wantAnotherCode()
	}
	for from := 0; !w.failed(); {
		from += w.random.IntN(len(changeSteps) - from)
		t := w.trapChange(changeSteps[from])
		if t == nil {
			return
		}
		if w.oneIn(4) {
			// The round's other faults fall here.
			close(t.released)
			return
		}
		if w.dealAny(t); w.oneIn(2) {
			return
		}
	}
}

// restoreRecords puts one of the manager's backups back, and reports whether it did. A shard that has moved since then
// is lost to the manager, so that must be within the promise.
func (w *world) restoreRecords(d time.Duration) bool {
	m := w.manager
	backup, lost := pick(w, m.backups...), w.lost()
	if w.restoring() {
		return false
	}
	for _, record := range backup.logs().All() {
		l, moved, harmed := w.logWith(record.ID), 0, 0
		for shard, n := range l.placed {
			if n.place != record.Shards[shard].Place {
				moved++
			} else if lost.has(n) {
				harmed++
			}
		}
		if !l.givenUp && moved > 0 && moved+harmed > l.Code.R {
			return false
		}
	}
	w.putBack(backup)
	// The engine's pod is in the backup, or else another is started for the consumer.
	pick(w, func(*node, time.Duration) {}, w.killEngine, w.supersedeEngine)(nil, d)
	return true
}

func (w *world) putBack(backup records) {
	m := w.manager
	w.logf("restoring the manager's records to %v", &backup)
	m.forgetful, m.repairs = true, map[string]policy.RepairOrders{}
	m.store(backup.clone())
	m.tellEngine()
}

// otherLogs describes what the disks hold beside the log in use.
func (w *world) otherLogs() (text string) {
	for _, l := range w.logs {
		for _, n := range w.nodes {
			if l.ID != w.volume.ID && n.holds(l) {
				text += fmt.Sprintf("%s has %v of log %d: %s\n", n.name, n.disk.find(l.ID.String()).names(), l.Revision, n.describeState(l.ID))
			}
		}
	}
	return text
}

// discardOrphans does what is left to a user after a restore of the records: it asks for the deletion of an earlier
// log of which only shards are left that slept through its switch. Nothing shows the manager that those were copied.
func (w *world) discardOrphans() {
	for _, l := range w.logs {
		if !w.manager.forgetful || !l.served || l.Revision >= w.volume.Revision {
			continue
		}
		var sleepers []policy.Place
		witnessed := false
		for _, n := range w.nodes {
			if s, err := n.state(l.ID); err == nil {
				sleepers, witnessed = append(sleepers, n.place), witnessed || s.Root.Change.State == format.ChangeSwitched
			}
		}
		if !witnessed {
			w.manager.leaveTombstones(l.ID.String(), sleepers)
		}
	}
}

// finishChanges demands that the volume comes to have the code that is wanted, and no shard of another log.
func (w *world) finishChanges() {
	w.awaitCalm()
	m := w.manager
	w.await("the change of code ends", func() bool {
		if w.engine() == nil {
			w.startEngine()
		}
		if m.stage != policy.CodeCurrent || m.former != nil || !m.wanted.Admits(policy.CodeOf(w.volume)) {
			return false
		}
		w.discardOrphans()
		return w.otherLogs() == ""
	})
	// A log that was forgotten before any shard of it was made, or whose shards were all wiped, is gone too.
	for _, l := range w.logs {
		l.givenUp = l.givenUp || l.ID != w.volume.ID
	}
}
