package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// playOnce is play with one seed, a manager that runs, and an engine that prepare has had its say in.
func playOnce(t *testing.T, seed uint64, code msrcode.Params, prepare func(*world), script func(*world, *engine)) {
	t.Helper()
	r := simulate(t, seed, agent.Volume{Code: code, Encrypted: seed%2 == 0}, output{}, func(w *world) {
		defer endOfScript()
		prepare(w)
		e := w.attach()
		e.store(0, len(e.writing))
		script(w, e)
		if w.withChanges {
			w.finishChanges()
		}
		w.heal()
		w.readFromAnyK()
	})
	if r.err != nil {
		t.Errorf("seed %d fails %v", seed, r.err)
	}
}

func withHolders(w *world) { w.withHolders = true }

// scribble makes changes that overlap, and flushes none.
func (e *engine) scribble() {
	e.need(e.write(0, 4, false, aWhile) && e.write(2, 4, false, aWhile) && e.write(3, 1, true, aWhile), "%s cannot write", e.name)
}

// stopInRestart returns a trap that has caught the engine, which has acknowledged writes that no agent has.
func (e *engine) stopInRestart(s step) *trap {
	for _, n := range e.manager.placed {
		e.network.cuts[route{e.name, n.name}] = cut{until: time.Now().Add(forever), refuses: true}
	}
	e.scribble()
	t := e.setTrap(s, 0)
	if slices.Contains(resumeSteps, s) {
		e.crash(time.Millisecond)
	} else {
		e.spawn(func() {
			if e.write(1, 2, false, aWhile) {
				e.flush(aWhile)
			}
		})
	}
	clear(e.network.cuts)
	e.need(e.springs(t, aWhile), "%s never reached the step", e.name)
	return t
}

func TestAnEngineResumesAfterACrashAtEachStep(t *testing.T) {
	for i, s := range restartSteps {
		t.Run(string(s), func(t *testing.T) {
			playOnce(t, uint64(i), fourTwo, withHolders, func(w *world, e *engine) {
				w.deal(e.stopInRestart(s), crashed, time.Second)
				w.eventually("the engine resumes, and answers all", func() bool { return e.serves() && len(e.holder.unanswered) == 0 })
				w.need(e.readAll() && e.flush(aWhile), "the device has failed")
				// What was replayed is as durable as any other write.
				e.kill()
				w.need(w.attach().readAll(), "the next engine cannot read")
			})
		})
	}
}

// The other engine takes over while the first stands at the step, and has gone again when that one resumes.
func TestAnEngineDoesNotResumeOnceAnotherHasHadTheVolume(t *testing.T) {
	for i, s := range restartSteps {
		t.Run(string(s), func(t *testing.T) {
			playOnce(t, uint64(i), fourTwo, withHolders, func(w *world, e *engine) {
				caught := e.stopInRestart(s)
				for _, n := range w.manager.placed {
					w.network.cuts[route{e.name, n.name}] = cut{until: time.Now().Add(forever), refuses: true}
				}
				other := w.attach()
				other.store(0, 8)
				other.close(aWhile)
				e.crash(time.Millisecond)
				close(caught.released)
				clear(w.network.cuts)
				w.eventually("the old device fails", e.dead)
				w.need(errors.Is(e.cause, volume.ErrFenced), "it ended with %v", e.cause)
			})
		})
	}
}

// The ledger is smaller than the volume's queue here, so it has to flush by itself.
func TestAFullLedgerLosesNothing(t *testing.T) {
	playOnce(t, 1, twoOne, withHolders, func(w *world, e *engine) {
		for range 4 {
			for block := range 80 {
				w.need(e.write(block%16, maxRunBlocks, block%5 == 0, aWhile), "a write waits")
			}
			e.crash(time.Millisecond)
			w.need(e.readAll(), "a read waits")
		}
	})
}
