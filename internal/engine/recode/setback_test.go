package recode_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// awaitGivingUp lets a change go on until it is withdrawn, and then has another succeed, as a manager would.
func (e *engine) awaitGivingUp(next *log, cause format.Hindrance, mend func()) {
	f := e.f
	f.Helper()
	e.trapAt("")
	f.eventually("the change ends", func() bool { return f.root(f.first).Change.State != format.ChangeFilling })
	if f.root(f.first).Change.State == format.ChangeSwitched {
		f.Fatal("the volume has switched")
	}
	f.awaitWithdrawal(f.first, next)
	if got := agent.LastChange(f.statuses(f.first)).Setback; got.Cause != cause || got.UnixSeconds == 0 {
		f.Fatalf("the old log records %+v", got)
	}
	mend()
	again := f.later(next.Revision+1, twoOne, 3)
	e.order(f.first, again)
	e.awaitSwitch(again)
	e.checkStored(again)
}

func TestACopyThatStandsStillDoesNotKeepTheVolumesDisksFull(t *testing.T) {
	t.Parallel()
	for name, restart := range map[string]bool{"with the new log attached": false, "with it out of a new engine's reach": true} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne})
			e := f.newEngine(f.first, nil).attach().filled()
			next := f.later(1, twoTwo, 3)
			e.changeUpTo(f.first, next, recode.StepCopied)
			if restart {
				e.crash()
				e = f.newEngine(f.first, next)
				e.freeze(next, true)
				e.attach()
			}
			e.freeze(next, true)
			f.must(e.Discard(f.ctx, 0, block))
			clear(f.model.want[:block])
			setFull := func(full bool) {
				for _, i := range f.first.nodes {
					f.nodes[i].full.Store(full)
				}
			}
			setFull(true)
			e.awaitGivingUp(next, format.ShortOfSpace, func() {
				setFull(false)
				f.eventually("the engine has room", func() bool { return e.Status().Waiting == "" })
			})
		})
	}
}

func TestAChangeWhoseNewLogCannotBeAttachedIsGivenUp(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoTwo, 3)
	config := f.config(next)
	config.MinEpoch = 100
	stranger, err := volume.Attach(f.ctx, config)
	f.must(err)
	f.must(stranger.Close(f.ctx))
	e.changeUpTo(f.first, next, recode.StepBegun)
	e.awaitGivingUp(next, format.NextFailed, func() {})
}

func TestANewLogThatHasLostBlocksIsGivenUp(t *testing.T) {
	t.Parallel()
	for name, overwrite := range map[string]bool{"the volume's": false, "only a snapshot's": true} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne})
			e := f.newEngine(f.first, nil).attach().filled()
			e.snapshot(f.first, format.NewSnapshotID())
			if overwrite {
				e.filled()
			}
			next := f.later(1, twoOne, 3)
			e.changeUpTo(f.first, next, recode.StepCopied)
			e.runTo(recode.StepCopied)
			segment := f.root(next).Sealed[0].ID
			for _, i := range next.nodes {
				file, err := os.OpenFile(filepath.Join(f.nodes[i].dir, next.ID.String(), segment.String()+".seg"), os.O_WRONLY, 0)
				f.must(err)
				_, err = file.WriteAt([]byte("rot rot rot rot"), format.FirstRecordOffset+3*block)
				f.must(errors.Join(err, file.Close(), f.nodes[i].client.Scrub(f.ctx, next.ID)))
			}
			f.eventually("the repairs have ended with holes", func() bool {
				statuses := f.statuses(next)
				return !slices.Contains(agent.Whole(statuses), false) && statuses[0].UnmendableBytes > 0
			})
			e.awaitGivingUp(next, format.NextDamaged, func() {})
		})
	}
}

func TestNoSwitchIsProposedToALogThatCannotTakeWrites(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	info := f.first.Volume
	info.ID, info.Origin, info.Revision, info.Code, info.MinWriteShards = format.NewLogID(info.ID), info.ID, 1, twoTwo, 4
	next := f.create(info, 3)
	e.changeUpTo(f.first, next, recode.StepMirrored)
	// The engine cannot know of this until it asks.
	e.relays[next][3].frozen.Store(true)
	e.trapAt("")
	for range 20 {
		time.Sleep(smallChange.PollInterval)
		if e.count(recode.StepHeld) > 0 {
			t.Fatal("the switch went ahead with three shards, where a write needs four")
		}
	}
	e.write(0, block)
	f.must(e.Flush(f.ctx))
	e.freeze(next, false)
	e.awaitSwitch(next)
	e.checkStored(next)
}

func TestANewLogThatIsTooSlowForAHoldIsReportedAndWaitsForALull(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil)
	// No log is quick enough for this.
	e.config.Tuning.HoldLimit = time.Microsecond
	e.attach().filled()
	next := f.later(1, twoOne, 3)
	e.changeUpTo(f.first, next, recode.StepMirrored)
	for agent.LastChange(f.statuses(f.first)).Setback.Cause != format.SwitchTooSlow {
		if e.count(recode.StepHeld) > 0 {
			t.Fatal("writes were held after a pass that took longer than a hold may")
		}
		f.must(e.Rewrite(f.ctx, f.model.want[:block], 0))
		passes := e.count(recode.StepMirrored)
		e.trapAt(recode.StepMirrored)
		f.eventually("the change goes on", func() bool { return e.count(recode.StepMirrored) > passes || e.count(recode.StepHeld) > 0 })
	}
	e.awaitSwitch(next)
	e.checkStored(next)
}

func TestAChangeEndsUnderRandomSingleBlocksAtDepth32(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoTwo, 3)
	const depth = 32
	var running sync.WaitGroup
	for w := range depth {
		running.Go(func() {
			for source := f.model.random(); e.Log().ID != next.ID; time.Sleep(time.Millisecond) {
				offset := (int(source.Uint64()%(sizeBytes/block/depth))*depth + w) * block
				p := f.model.want[offset:][:block]
				_, _ = source.Read(p)
				if err := e.WriteAt(f.ctx, p, int64(offset)); err != nil {
					t.Errorf("a write failed: %v", err)
					return
				}
			}
		})
	}
	e.order(f.first, next)
	running.Wait()
	e.awaitSwitch(next)
	e.checkStored(next)
}
