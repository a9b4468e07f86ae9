package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// withChanges has the progress stored after every batch. Half of the seeds have a holder.
func withChanges(w *world) {
	w.allowChanges()
	w.withHolders, w.changeTuning.StoreInterval, w.changeTuning.BatchBytes = w.seed%4 < 2, time.Nanosecond, 32<<10
}

// stopInChange returns a trap that has caught the engine on its way to 2+2.
func (w *world) stopInChange(s step) *trap {
	w.wantCode(twoTwo)
	t := w.trapChange(s)
	w.need(t != nil, "no engine reached the step %q", s)
	return t
}

func TestAChangeOfCodeSurvivesEachBlowAtEachStep(t *testing.T) {
	for i, s := range changeSteps {
		for _, b := range blowsAt(s) {
			t.Run(fmt.Sprintf("%s at %s", blowNames[b], s), func(t *testing.T) {
				playOnce(t, uint64(i)+uint64(b), twoOne, withChanges, func(w *world, e *engine) {
					w.need(e.takeSnapshot(aWhile) != nil, "no snapshot was taken")
					e.store(4, 8)
					w.deal(w.stopInChange(s), b, 5*time.Second)
					w.need(w.result.struck[s][b] == 1, "the blow was not dealt")
				})
			})
		}
	}
}

// The first attempt has copied writes that the old log then loses with its engine.
func TestWritesThatOnlyTheNewLogHasDoNotComeBack(t *testing.T) {
	playOnce(t, 2, twoOne, withChanges, func(w *world, e *engine) {
		// With so many nodes the two logs share none.
		for range 4 {
			w.eventually("a spare agent starts", w.addNode().up)
		}
		// Their writes would have the same blocks copied again, or cover them.
		w.idleUsers = true
		mirrored := w.stopInChange(step(recode.StepMirrored))
		w.sleep(time.Second)
		for _, n := range w.manager.placed {
			w.network.cuts[route{e.name, n.name}] = cut{until: time.Now().Add(forever)}
		}
		w.need(e.write(0, 20, false, time.Second), "a write waits")
		lost := w.history.lastContent
		close(mirrored.released)
		w.sleep(time.Second)
		e.kill()

		begun := w.setTrap(step(recode.StepBegun), 0)
		next := w.attach()
		w.need(w.springs(begun, aWhile) && next.readAll() && next.found(19) != lost, "the old log has the write")
		close(begun.released)
		w.finishChanges()
		w.need(next.readAll(), "the new log cannot be read")
	})
}

// The write comes after the last pass, so it is copied while writes are held.
func TestASwitchHasTheLastWrite(t *testing.T) {
	prepare := func(w *world) {
		withChanges(w)
		w.changeTuning.HoldBytes = 1 << 20
	}
	playOnce(t, 3, twoOne, prepare, func(w *world, e *engine) {
		mirrored := w.stopInChange(step(recode.StepMirrored))
		w.sleep(time.Second)
		e.store(0, 1)
		marked := w.setTrap(step(recode.StepMarked), 0)
		close(mirrored.released)
		w.need(w.springs(marked, aWhile), "the volume does not switch")
		e.kill()
		w.need(w.attach().readAll(), "the next engine cannot read")
	})
}

// The old writer stands with the switch in the old log, while its successor goes on to the new one.
func TestAnOldWriterCannotFlushBesideASwitch(t *testing.T) {
	playOnce(t, 2, twoOne, withChanges, func(w *world, e *engine) {
		marked := w.stopInChange(step(recode.StepMarked))
		w.manager.paused = true
		w.attach().store(0, 8)
		w.need(!e.flush(time.Second), "the old writer has flushed")
		close(marked.released)
		w.manager.paused = false
	})
}

func TestTheCodeChangesTwiceUnderOneDevice(t *testing.T) {
	playOnce(t, 4, twoOne, withChanges, func(w *world, e *engine) {
		for _, code := range []msrcode.Params{fourTwo, twoTwo} {
			e.scribble()
			w.wantCode(code)
			w.finishChanges()
			e.scribble()
			e.crash(time.Millisecond)
			w.need(e.readAll(), "the device has failed")
		}
		w.need(w.volume.Revision == 2, "the volume is in its log %d", w.volume.Revision)
	})
}

// Each backup is from before, during or after a change whose old shards have been freed since.
func TestTheManagerFindsTheVolumeFromEachBackup(t *testing.T) {
	for backup, more := 0, true; more; backup++ {
		playOnce(t, 1, twoOne, withChanges, func(w *world, e *engine) {
			more = false
			w.wantCode(twoTwo)
			w.finishChanges()
			e.store(0, 8)
			if more = backup < len(w.manager.backups); more {
				w.putBack(w.manager.backups[backup])
				w.killEngine(nil, time.Millisecond)
			}
		})
	}
}

// The restore loses the tombstone, and the shards that showed the switch have been freed.
func TestAShardThatSleptThroughTwoChangesAndARestoreIsKeptAsAnOrphan(t *testing.T) {
	playOnce(t, 1, twoTwo, withChanges, func(w *world, e *engine) {
		m, first, sleeper := w.manager, w.logs[0], w.shard(0)
		w.takeAway(0)
		for _, code := range []msrcode.Params{twoOne, twoTwo} {
			w.wantCode(code)
			w.eventually("the code changes", func() bool { return m.former == nil && m.wanted.Admits(m.record.Code()) })
		}
		w.sleep(aWhile)
		w.putBack(m.backups[0])
		w.sleep(aWhile)
		sleeper.downUntil = time.Time{}
		w.startAgent(sleeper)
		w.sleep(aWhile)
		w.need(sleeper.holds(first), "the manager has freed a shard that it cannot know to be copied")
	})
}
