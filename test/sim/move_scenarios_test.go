package sim

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	movedShard = 2
	// slowRate has a copy take some seconds, in playCopy.
	slowRate = 64 << 10
)

// playMove is playWith for a manager that runs, and moves by copying first.
func playMove(t *testing.T, entryBytes int, script func(*world, *engine)) {
	t.Helper()
	playMoveOf(t, fourTwo, entryBytes, script)
}

func playMoveOf(t *testing.T, code msrcode.Params, entryBytes int, script func(*world, *engine)) {
	t.Helper()
	playShape(t, agent.Volume{Code: code, MinWriteShards: agent.DefaultMinWriteShards(code.K, code.R)}, entryBytes, func(w *world, e *engine) {
		w.moves.allowed, w.manager.paused = true, false
		w.manager.record.RepairDelay = time.Minute
		w.eventually("the volume is Healthy", func() bool { return w.manager.record.Phase == health.Healthy })
		script(w, e)
	})
}

// playCopy gives a script a slow move whose copy is half done, and its disks.
func playCopy(t *testing.T, script func(e *engine, from, to *node)) {
	t.Helper()
	playMove(t, noJournal, func(w *world, e *engine) {
		// The log must be longer than the burst that a rate allows, so this engine frees nothing.
		e.close(aWhile)
		w.idleUsers, w.tuning.SegmentBytes, w.tuning.ReplayBytes, w.tuning.SlackBytes = true, 1<<20, 1<<30, 1<<30
		for e = w.attach(); w.statuses()[movedShard].StoredBytes < 2<<20; {
			e.store(0, len(e.writing))
		}
		w.need(w.moveUntil(moveCopies, wantedMove{movedShard, slowRate}, aWhile), "no move begins")
		to := w.target()
		w.eventually("half is copied", func() bool { return w.staged(to).StoredBytes > 1<<20 })
		w.need(w.staged(to).StoredBytes < 2<<20, "the copy has ignored its rate")
		script(e, w.shard(movedShard), to)
	})
}

// target is that of the move, or of the one that last ended.
func (w *world) target() *node {
	if _, t := w.transfer(); t.Stage != "" {
		return w.at(t.To)
	}
	return w.shard(movedShard)
}

// staged returns a node's staged copy, or a zero one.
func (w *world) staged(n *node) (c agent.StagedCopy) {
	_ = w.call(time.Nanosecond, func(ctx context.Context) error { // An agent that is down lists nothing.
		status, err := w.probe(n).Status(ctx)
		if len(status.Staged) > 0 {
			c = status.Staged[0]
		}
		return err
	})
	return c
}

func (w *world) awaitShardOn(n *node) agent.RepairStatus {
	w.eventually("the shard has moved", func() bool { return w.shard(movedShard) == n })
	return w.awaitShard(movedShard)
}

func TestAMoveKeepsTheVolumeHealthyAndHardlyPausesItsWriter(t *testing.T) {
	for _, entryBytes := range []int{noJournal, 64 << 10} {
		playMove(t, entryBytes, func(w *world, e *engine) {
			from := w.shard(movedShard)
			w.idleUsers, w.moves.undisturbed, w.moves.wanted = true, true, &wantedMove{movedShard, slowRate}
			for deadline := time.Now().Add(aWhile); w.shard(movedShard) == from || w.manager.record.AboutToSwitch(); {
				w.need(active(deadline), "the move does not end")
				// The engine takes up to ordersDelay to hear of the switch, and must not wait for that.
				w.need(e.write(0, 1, false, time.Second) && e.flush(time.Second/2), "a flush has waited")
				w.need(w.durableState(0).Root.WriteSet == w.allShards(), "the write set has shrunk")
				w.sleep(w.between(20*time.Millisecond, 80*time.Millisecond))
			}
			w.moves.undisturbed = false
		})
	}
}

// playSwitch gives a script a switch that is recorded, and that the engine has not heard of.
func playSwitch(t *testing.T, script func(e *engine, from, to *node)) {
	t.Helper()
	playMove(t, noJournal, func(w *world, e *engine) {
		from := w.shard(movedShard)
		w.idleUsers, w.moves.untold = true, true
		w.need(w.moveUntil(moveRecorded, wantedMove{shard: movedShard}, aWhile), "no switch is recorded")
		w.eventually("the target expects the engine", func() bool { return w.staged(w.target()).TakingOver })
		script(e, from, w.target())
		w.moves.untold = false
	})
}

func TestWritesDoNotWaitForAKubeletThatIsSlowToTellOfASwitch(t *testing.T) {
	playSwitch(t, func(e *engine, _, to *node) {
		e.moves.undisturbed = true
		for range 60 {
			e.need(e.write(0, 1, false, time.Second) && e.flush(time.Second/2), "a flush has waited")
			e.sleep(time.Second)
		}
		e.followPlacement()
		e.need(e.write(0, 1, false, time.Second) && e.flush(time.Second/2), "the takeover is slow")
		e.awaitShardOn(to)
		e.moves.undisturbed = false
	})
}

func TestAMoveStaysHealthyWhileItsTargetFetchesTheTail(t *testing.T) {
	playSwitch(t, func(e *engine, from, to *node) {
		w := e.world
		w.network.cuts[route{to.name, from.name}] = cut{time.Now().Add(forever), true}
		e.store(0, 1)
		e.followPlacement()
		w.need(w.moveUntil(moveEnrolled, wantedMove{}, aWhile), "the target does not enrol")
		for _, n := range w.manager.placed {
			w.network.cuts[route{to.name, n.name}] = cut{until: time.Now().Add(2 * time.Second)}
		}
		w.spawn(func() { _ = e.write(1, 1, false, time.Second) && e.flush(aWhile) }) // The script's end finds out.
		for deadline := time.Now().Add(5 * time.Second); active(deadline); w.sleep(100 * time.Millisecond) {
			w.need(w.seemsHealthy(), "the volume is not Healthy")
		}
		w.need(w.notWhole() == 0, "the target is not whole")
	})
}

func TestADetachedVolumeMoves(t *testing.T) {
	for _, end := range []func(*engine){func(e *engine) { e.kill() }, func(e *engine) { e.close(aWhile) }} {
		playMove(t, 64<<10, func(w *world, e *engine) {
			e.store(0, 1)
			end(e)
			w.sleep(aWhile)
			from := w.shard(movedShard)
			w.moves.undisturbed, w.moves.wanted = true, &wantedMove{shard: movedShard}
			w.eventually("the shard has moved", func() bool { return w.shard(movedShard) != from && !w.manager.record.AboutToSwitch() })
			w.moves.undisturbed = false
		})
	}
}

func TestAHealthyVolumeSurvivesTheLossOfROthersAtEachStepOfAMove(t *testing.T) {
	// Where k ≤ r, only the steps of the switch are any different.
	for code, steps := range map[msrcode.Params][]moveStep{fourTwo: moveSteps, twoTwo: {moveRecorded, moveClaims}, {K: 2, R: 3}: {moveRecorded, moveClaims}} {
		for _, step := range steps {
			t.Run(fmt.Sprintf("%d+%d %s", code.K, code.R, step), func(t *testing.T) {
				playMoveOf(t, code, 64<<10, func(w *world, e *engine) {
					w.idleUsers = true
					stop := false
					w.spawn(func() {
						for block := 0; !stop && !e.dead(); block = (block + 1) % len(e.writing) {
							_ = e.write(block, 1, false, time.Second) && e.flush(time.Second) // It is killed midway.
							w.sleep(50 * time.Millisecond)
						}
					})
					defer func() { stop = true }()
					w.need(w.moveUntil(step, wantedMove{shard: movedShard}, aWhile), "the move does not get there")
					w.need(w.wipeOthersIfHealthy(), "the volume is not Healthy")
				})
			})
		}
	}
}

func TestAClaimThatLosesROthersOutlastsAShortAbsenceOfOneMore(t *testing.T) {
	playMove(t, noJournal, func(w *world, _ *engine) {
		w.idleUsers = true
		w.need(w.moveUntil(moveClaims, wantedMove{shard: movedShard}, aWhile), "the move does not get there")
		source := w.moveSource()
		w.need(w.wipeOthersIfHealthy(), "the volume is not Healthy")
		w.stopAgent(source, 5*time.Second)
		w.sleep(10 * time.Second)
	})
}

// The manager may go back to the source on the word of that one other shard, so the two must not miss a takeover.
func TestATakeOverIsNeverHiddenFromItsSourceAndKMinusOneOthers(t *testing.T) {
	playMoveOf(t, twoTwo, noJournal, func(w *world, e *engine) {
		from := w.shard(movedShard)
		w.idleUsers, w.moves.untold = true, true
		w.need(w.moveUntil(moveRecorded, wantedMove{shard: movedShard}, aWhile), "no switch is recorded")
		to := w.target()
		w.eventually("the target expects the engine", func() bool { return w.staged(to).TakingOver })
		w.manager.paused = true
		for _, n := range []*node{from, w.shard(0)} {
			w.network.cuts[route{to.name, n.name}] = cut{time.Now().Add(forever), true}
		}
		e.followPlacement()
		w.sleep(time.Minute)
		w.need(w.durableState(1).Claims[movedShard].Generation > 0, "the target has not tried")
		w.need(w.shardStatus(to, w.volume.ID) == nil, "the target has enrolled")
		w.moves.untold = false
	})
}

func TestAVolumeIsNotHealthyOnceItsEngineHasGoneOnWithoutEitherDisk(t *testing.T) {
	playSwitch(t, func(e *engine, _, to *node) {
		for _, n := range e.manager.placed {
			e.network.cuts[route{to.name, n.name}] = cut{until: time.Now().Add(forever)}
		}
		e.manager.paused = true
		e.followPlacement()
		e.need(e.seemsHealthy(), "the older disk does not stand in")
		e.store(0, 1)
		e.need(!e.seemsHealthy(), "a write is on neither disk, and the volume is Healthy")
	})
}

func TestARepairKeepsWhatWasCopiedFromASourceThatDies(t *testing.T) {
	playCopy(t, func(e *engine, from, to *node) {
		w := e.world
		whole := w.statuses()[0].StoredBytes
		w.takeAway(movedShard)
		from.retired = true
		if repair := w.awaitShardOn(to); repair.BytesTransferred > 2*whole {
			w.fail("the repair has moved %d bytes for a shard of %d, half of which it had", repair.BytesTransferred, whole)
		}
	})
}

func TestACopyResumesAfterAPowerCut(t *testing.T) {
	playCopy(t, func(e *engine, _, to *node) {
		w := e.world
		whole := w.statuses()[0].StoredBytes
		w.cutPower(to, time.Second)
		w.moves.undisturbed = true
		if repair := w.awaitShardOn(to); repair.BytesTransferred > whole*3/4 {
			w.fail("%d bytes of %d were copied again", repair.BytesTransferred, whole)
		}
		w.moves.undisturbed = false
	})
}

func TestAWriterDoesNotOutrunACopy(t *testing.T) {
	playCopy(t, func(e *engine, from, _ *node) {
		w := e.world
		for deadline := time.Now().Add(aWhile); w.shard(movedShard) == from; w.sleep(100 * time.Millisecond) {
			w.need(active(deadline), "the move does not end")
			e.store(0, len(e.writing))
		}
	})
}

func TestAMoveIsGivenUpAndItsCopyFreed(t *testing.T) {
	for name, strike := range map[string]func(w *world, to *node){
		"its target fills":      func(w *world, to *node) { w.fillDisk(to, aWhile) },
		"its target is evicted": func(w *world, to *node) { to.evictedUntil = w.until(aWhile) },
		"another shard is lost": func(w *world, _ *node) { w.replaceDisks(0) },
		"it cannot reach its source": func(w *world, to *node) {
			w.network.cuts[route{to.name, w.shard(movedShard).name}] = cut{time.Now().Add(forever), true}
		},
	} {
		t.Run(name, func(t *testing.T) {
			playCopy(t, func(e *engine, from, to *node) {
				w := e.world
				strike(w, to)
				w.awaitMovesEnd()
				w.need(w.shard(movedShard) == from, "the shard has moved")
			})
		})
	}
}

func TestAnEvictionEndsAlthoughItsCopyFails(t *testing.T) {
	playMove(t, noJournal, func(w *world, _ *engine) {
		from := w.shard(movedShard)
		for _, n := range w.nodes {
			w.network.cuts[route{n.name, from.name}] = cut{time.Now().Add(forever), true}
		}
		from.evictedUntil = time.Now().Add(forever)
		w.eventually("the shard has moved", func() bool { return w.shard(movedShard) != from })
		w.awaitShard(movedShard)
	})
}

func TestACopyYieldsToARepairThatItsSourceHelps(t *testing.T) {
	playCopy(t, func(e *engine, _, to *node) {
		w := e.world
		w.manager.paused = true
		w.sleep(2 * surveyTimeout)
		w.replaceDisks(0)
		w.startRepair(0, 8*slowRate)
		w.eventually("the copy yields", func() bool { return w.staged(to).Yielding })
		before := w.staged(to).StoredBytes
		w.sleep(3 * time.Second)
		w.need(w.statuses()[0].Repair.Running && w.staged(to).StoredBytes == before, "the copy has gone on beside a repair")
		w.awaitShard(0)
		w.eventually("the copy catches up", func() bool { return w.staged(to).CaughtUp })
	})
}

func TestAStagedCopyCountsForNothingAndDoesNotOutliveItsManager(t *testing.T) {
	playMove(t, noJournal, func(w *world, e *engine) {
		w.need(w.moveUntil(moveCopied, wantedMove{shard: movedShard}, aWhile), "nothing is copied")
		w.manager.paused = true
		to := w.target()
		e.close(aWhile)
		w.sleep(30 * time.Minute)
		claimed := slices.ContainsFunc(w.manager.placed, func(n *node) bool { return w.durableState(n.shard).Claims[movedShard].Generation > 0 })
		w.need(!claimed && w.shardStatus(to, w.volume.ID) == nil && w.staged(to).CaughtUp, "the copy is no longer just a copy")
		w.sleep(40 * time.Minute)
		w.need(len(w.stagedOn()) == 0, "the copy is still there")
		_, transfer := w.transfer()
		w.need(transfer.Stage == policy.Copied, "the record has changed")
	})
}
