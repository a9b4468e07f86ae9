package recode_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var steps = []recode.Step{
	recode.StepBegun, recode.StepAttached, recode.StepTargeted, recode.StepStored, recode.StepCopied, recode.StepMirrored,
	recode.StepHeld, recode.StepMarked, recode.StepTookOver, recode.StepSwitched,
}

func isFinal(step recode.Step) bool {
	return slices.Index(steps, step) >= slices.Index(steps, recode.StepMarked)
}

// atEachStep runs a test on a volume with a snapshot and writers, whose change has stopped at each step in turn.
func atEachStep(t *testing.T, test func(e *engine, next *log, step recode.Step, stopWriters func()), passphrases ...keys.Passphrase) {
	t.Parallel()
	for _, step := range steps {
		t.Run(string(step), func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne}, passphrases...)
			e := f.newEngine(f.first, nil)
			if step == recode.StepStored {
				e.storeOften()
			}
			stop := e.attach().filled().scribble()
			e.snapshot(f.first, format.NewSnapshotID())
			next := f.later(1, twoTwo, 0)
			e.changeUpTo(f.first, next, step)
			test(e, next, step, stop)
		})
	}
}

func TestACrashAtEachStep(t *testing.T) {
	p, err := keys.ParsePassphrase([]byte("a long passphrase"))
	if err != nil {
		t.Fatal(err)
	}
	atEachStep(t, func(dead *engine, next *log, _ recode.Step, stop func()) {
		dead.crash()
		stop()
		e := dead.successor(dead.f.first, next).attach().replay()
		stop = e.scribble()
		e.awaitSwitch(next)
		stop()
		e.checkStored(next)
	}, p)
}

func TestAWithdrawalAtEachStep(t *testing.T) {
	atEachStep(t, func(e *engine, next *log, step recode.Step, stop func()) {
		f, serving := e.f, e.f.first
		if e.withdraw(f.first, next); isFinal(step) {
			e.awaitSwitch(next)
			serving = next
		} else {
			e.trapAt("")
			f.awaitWithdrawal(f.first, next)
			f.free(next)
		}
		f.awaitFlushes(1)
		stop()
		e.checkStored(serving)
	})
}

func TestAnOldWriterAtEachStep(t *testing.T) {
	atEachStep(t, func(old *engine, next *log, _ recode.Step, stop func()) {
		f := old.f
		// It is cut off, with whatever it had taken, and comes back once its successor has begun to write.
		old.freeze(f.first, true)
		old.freeze(next, true)
		e := f.newEngine(f.first, next).attach()
		flushed := make(chan error, 1)
		go func() { flushed <- old.Flush(f.ctx) }()
		old.trapAt("")
		old.freeze(f.first, false)
		old.freeze(next, false)
		if err := <-flushed; !errors.Is(err, volume.ErrFenced) {
			f.Fatalf("the old writer's flush gave %v", err)
		}
		stop()
		if err := old.successor(f.first, next).tryAttach(f.ctx); !errors.Is(err, volume.ErrFenced) {
			f.Fatalf("resuming the old writer's device gave %v", err)
		}
		stop = e.replay().scribble()
		e.awaitSwitch(next)
		stop()
		e.checkStored(next)
	})
}

func TestAnOldWriterThatComesLateLeavesTheNewLogAlone(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	old := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoTwo, 0)
	old.changeUpTo(f.first, next, recode.StepBegun)
	old.freeze(f.first, true)
	// It is of the same device, so only its epoch tells the two apart.
	e := old.successor(f.first, next).attach()
	e.awaitSwitch(next)

	// With the old log out of its reach, only the new one can stop it.
	old.trapAt("")
	before := f.statuses(next)[0].Epoch
	stop := e.scribble()
	f.awaitFlushes(10)
	stop()
	if old.count(recode.StepAttached) > 0 || f.statuses(next)[0].Epoch != before {
		t.Fatal("the old writer has attached the new log")
	}
	e.checkStored(next)
}

func TestARestartedCopyGoesOnWhereItWas(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	dead := f.newEngine(f.first, nil).storeOften().attach().filled()
	next := f.later(1, twoTwo, 0)
	dead.changeUpTo(f.first, next, recode.StepStored)
	dead.runTo(recode.StepStored)
	dead.crash()
	e := f.newEngine(f.first, next)
	e.trapAt(recode.StepCopied)
	e.attach().awaitTrap()
	if copied, left := agent.Filled(f.statuses(next)); copied != sizeBytes/4*3 || left != 0 || e.count(recode.StepTargeted) > 0 {
		t.Fatalf("%d bytes were copied, and %d are left", copied, left)
	}
	e.awaitSwitch(next)
	e.checkStored(next)
}

func TestWritesThatOnlyTheNewLogGotAreUndone(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	dead := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoTwo, 3)
	dead.changeUpTo(f.first, next, recode.StepMirrored)
	want, stored := slices.Clone(f.model.want), f.statuses(next)[0].StoredBytes
	dead.freeze(f.first, true)
	// One block had data, and the other was a hole.
	dead.write(sizeBytes/2-block, 2*block)
	dead.trapAt("")
	f.eventually("the new log has them", func() bool {
		return !slices.ContainsFunc(f.statuses(next), func(s *agent.ShardStatus) bool { return s.StoredBytes <= stored })
	})
	dead.crash()

	f.model.want = want
	e := f.newEngine(f.first, next).attach()
	e.awaitSwitch(next)
	e.checkStored(next)
}

func TestASwitchThatReachedOneShardIsFinalOrNeverWas(t *testing.T) {
	for name, seen := range map[string]bool{"seen": true, "missed": false} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne})
			dead := f.newEngine(f.first, nil).attach().filled()
			next := f.later(1, twoTwo, 3)
			dead.changeUpTo(f.first, next, recode.StepHeld)
			dead.relays[f.first][1].frozen.Store(true)
			dead.relays[f.first][2].frozen.Store(true)
			dead.trapAt("")
			f.eventually("one shard has the switch", func() bool { return f.root(f.first).Change.State == format.ChangeSwitched })
			dead.crash()

			away, serving := 0, f.first
			if seen {
				away, serving = 1, next
			}
			f.stop(away)
			e := f.newEngine(f.first, next)
			e.withdraw(f.first, next)
			if e.attach(); e.Log().ID != serving.ID {
				t.Fatalf("revision %d serves", e.Log().Revision)
			}
			e.write(0, block)
			f.must(e.Close(f.ctx))

			// The next engine meets the shard that this one did not.
			f.start(away)
			f.stop(1 - away)
			if e = f.newEngine(f.first, next); !seen {
				e.withdraw(f.first, next)
			}
			if e.attach(); e.Log().ID != serving.ID {
				t.Fatalf("revision %d serves the next engine", e.Log().Revision)
			}
			f.start(1 - away)
			e.verify()
		})
	}
}

func TestOrdersThatGoBackInTime(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	neverBegun, forgotten, passed, last := f.later(1, twoTwo, 0), f.later(2, twoTwo, 0), f.later(3, twoTwo, 0), f.later(4, twoTwo, 0)
	e.withdraw(f.first, neverBegun)
	f.awaitWithdrawal(f.first, neverBegun)

	e.changeUpTo(f.first, forgotten, recode.StepHeld)
	e.order(f.first, neverBegun)
	e.trapAt("")
	f.awaitWithdrawal(f.first, forgotten)

	e.changeUpTo(f.first, passed, recode.StepCopied)
	e.crash()
	e = f.newEngine(f.first, last).attach()
	e.awaitSwitch(last)
	if e.count(recode.StepWithdrawn) != 1 || f.statuses(neverBegun)[0].Epoch != 0 {
		t.Fatalf("the steps were %v", e.steps)
	}

	// Neither this engine nor the next goes back to the old log.
	e.order(f.first, forgotten)
	e.write(0, block)
	f.must(e.Close(f.ctx))
	e = f.newEngine(f.first, nil)
	ctx, cancel := context.WithTimeout(f.ctx, 300*time.Millisecond)
	defer cancel()
	if err := e.tryAttach(ctx); err == nil {
		t.Fatalf("revision %d was attached with no address of the current one", e.Log().Revision)
	}
	if _, err := volume.Attach(f.ctx, f.config(f.first)); !errors.As(err, new(volume.MovedError)) {
		t.Fatalf("attaching the old log gave %v", err)
	}
	attached := make(chan error)
	go func() { attached <- e.tryAttach(f.ctx) }()
	e.order(last, nil)
	f.must(<-attached)
	e.verify()

	// The old shards are gone, and the orders still call them the volume.
	f.free(f.first)
	e.crash()
	e.successor(f.first, last).attach().checkStored(last)
}

func TestANodeOfBothLogsIsLostHalfway(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	stop := e.scribble()
	next := f.later(1, fourTwo, 0)
	e.changeUpTo(f.first, next, recode.StepTargeted)
	f.stop(1)
	e.awaitSwitch(next)
	stop()
	e.checkStored(next)
}

func TestTheSwitchWaitsUntilTheNewLogIsAsSafeAsTheOld(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoTwo})
	e := f.newEngine(f.first, nil).attach().filled()
	stop := e.scribble()
	next := f.later(1, fourTwo, 3)
	e.changeUpTo(f.first, next, recode.StepTargeted)
	f.stop(8)
	for range 5 {
		e.runTo(recode.StepMirrored)
	}
	if e.count(recode.StepHeld) > 0 {
		t.Fatal("writes were held with one shard to spare, where the old log has two")
	}
	f.start(8)
	e.runTo(recode.StepHeld)
	if whole := agent.Whole(f.statuses(next)); slices.Contains(whole, false) {
		t.Fatalf("the whole shards are %v", whole)
	}
	e.awaitSwitch(next)
	stop()
	e.checkStored(next)
}

func TestAFrozenNewLogStallsNothing(t *testing.T) {
	t.Parallel()
	for _, step := range []recode.Step{recode.StepBegun, recode.StepCopied, recode.StepMirrored} {
		t.Run(string(step), func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne})
			e := f.newEngine(f.first, nil).attach().filled()
			next := f.later(1, twoTwo, 0)
			e.changeUpTo(f.first, next, step)
			e.freeze(next, true)
			// After the last pass, this is found only once writes are held.
			e.write(0, block)
			e.trapAt("")
			stop := e.scribble()
			f.awaitFlushes(20)
			e.snapshot(f.first, format.NewSnapshotID())
			e.freeze(next, false)
			e.awaitSwitch(next)
			stop()
			e.checkStored(next)
		})
	}
}

func TestAFullNewLogStallsNothingAndCanBeWithdrawn(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoTwo, 3)
	for _, i := range next.nodes {
		f.nodes[i].full.Store(true)
	}
	stop := e.scribble()
	e.changeUpTo(f.first, next, recode.StepTargeted)
	e.trapAt("")
	f.awaitFlushes(20)
	if e.count(recode.StepCopied) > 0 {
		t.Fatal("a full log was filled")
	}
	e.withdraw(f.first, next)
	f.awaitWithdrawal(f.first, next)
	stop()
	e.checkStored(f.first)
}

func TestWritesThatOutrunTheCopyAreSlowedUntilItEnds(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoOne, 3)
	e.changeUpTo(f.first, next, recode.StepAttached)
	for _, r := range e.relays[next] {
		r.slow.Store(true)
	}
	stop := e.scribble()
	e.awaitSwitch(next)
	stop()
	e.checkStored(next)
}

func TestAReadOutlastsOldShardsThatAreFreedDuringTheSwitch(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoOne, 3)
	e.changeUpTo(f.first, next, recode.StepTookOver)
	f.free(f.first)
	got, read := make([]byte, sizeBytes), make(chan error, 1)
	go func() { read <- e.ReadAt(f.ctx, got, 0) }()
	select {
	case err := <-read:
		t.Fatalf("a read of freed shards gave %v", err)
	case <-time.After(300 * time.Millisecond):
	}
	e.awaitSwitch(next)
	f.must(<-read)
	f.compare("the read", got, f.model.want)
}
