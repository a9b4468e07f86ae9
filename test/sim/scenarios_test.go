package sim

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// Each scenario shows one of the rules of docs/architecture.md.

func TestAVolumeUnderAnOldNameSharesNothing(t *testing.T) {
	play(t, func(w *world, e *engine) {
		namesake, p := w.volume, w.newProcess("namesake")
		namesake.ID = agent.NewVolumeID()
		config := volume.Config{Volume: namesake, Agents: w.manager.addresses(), Dial: w.dialer(p), Logger: w.logger(p)}
		got := bytes.Repeat([]byte{1}, format.BlockBytes)
		err := w.call(aWhile, func(ctx context.Context) (err error) {
			for shard, n := range w.manager.placed {
				err = errors.Join(err, w.probe(n).Create(ctx, namesake, shard, w.history.sizeBytes))
			}
			v, attachErr := volume.Attach(ctx, config)
			if attachErr != nil {
				return errors.Join(err, attachErr)
			}
			err = errors.Join(err, v.ReadAt(ctx, got, offsetOf(0)), v.WriteAt(ctx, noise[:format.BlockBytes], offsetOf(1)), v.Close(ctx))
			for _, n := range w.manager.placed {
				err = errors.Join(err, w.probe(n).Delete(ctx, namesake.ID))
			}
			return err
		})
		w.need(err == nil && !slices.ContainsFunc(got, func(b byte) bool { return b != 0 }), "the namesake is not empty: %v", err)
		w.need(e.readAll() && e.flush(aWhile), "the first volume was disturbed")
	})
}

func TestARecordWaitsForEveryMemberOrForARecordedChange(t *testing.T) {
	play(t, func(w *world, e *engine) {
		w.shard(3).disk.stalledUntil = w.until(time.Minute)
		w.need(e.write(0, 1, false, time.Second) && !e.flush(writeset.LagLimit), "a flush passed a member that had not synced")
		w.need(e.flush(time.Second-writeset.LagLimit), "the write set kept a stalled member")
		for _, shard := range []int{0, 1, 2, 4, 5} {
			w.need(!w.durableState(shard).Root.WriteSet.Has(3), "shard %d has not stored the new write set", shard)
		}
	})
}

func TestWritesWaitBelowMinWriteShardsAndResume(t *testing.T) {
	play(t, func(w *world, e *engine) {
		w.takeAway(0, 5)
		w.need(e.readAll(), "k shards do not serve reads")
		w.need(e.write(0, 1, false, time.Second) && !e.flush(aWhile), "four shards acknowledged a flush")
		w.need(e.volume.Status().Waiting != "", "the status does not say why writes wait")
		w.bringBack(5)
		w.need(e.flush(aWhile), "writes do not resume")
	})
}

func TestAShardThatWasLeftOutIsNeverBelieved(t *testing.T) {
	play(t, func(w *world, e *engine) {
		w.takeAway(0)
		e.store(0, 1)
		written := w.history.lastContent
		e.kill()
		w.takeAway(1, 2)
		w.bringBack(0)
		next := w.startEngine()
		w.sleep(aWhile)
		w.need(next.volume == nil || !next.read(0, 1, time.Minute), "three shards and a stale one gave a block")
		w.bringBack(1)
		w.eventually("the engine attaches", func() bool { return next.volume != nil })
		w.need(next.found(0) == written, "a flushed write is gone")
	})
}

func TestAnOldWriterIsFencedEvenByABlankDisk(t *testing.T) {
	play(t, func(w *world, old *engine) {
		for _, n := range w.manager.placed {
			w.network.cuts[route{old.name, n.name}] = cut{until: time.Now().Add(forever), refuses: true}
			w.network.cuts[route{n.name, old.name}] = w.network.cuts[route{old.name, n.name}]
		}
		next := w.attach()
		w.need(next.epoch > old.epoch, "epoch %d follows %d", next.epoch, old.epoch)
		w.replaceDisks(0)
		delete(w.network.cuts, route{old.name, w.shard(0).name})
		delete(w.network.cuts, route{w.shard(0).name, old.name})
		w.need(old.write(0, 1, false, time.Second) && !old.flush(time.Minute), "the old engine flushed")
		w.need(w.statuses()[0] == nil, "a blank disk took something from the old engine")

		w.startRepair(0, 0)
		w.eventually("the old engine learns of its end", old.dead)
		w.need(errors.Is(old.volume.Err(), volume.ErrFenced), "it ended with %v", old.volume.Err())
		w.need(next.readAll() && next.flush(aWhile), "the new engine was disturbed")
	})
}

func TestARecordThatKShardsDecodeIsKeptAndSpread(t *testing.T) {
	play(t, func(w *world, e *engine) {
		written := e.sendOnlyTo(4)
		next := w.attach()
		w.need(next.found(0) == written, "a record on four shards was cut")
		next.store(1, 1)
		next.kill()
		w.takeAway(0, 1)
		w.need(w.attach().found(0) == written, "the kept record did not reach the whole write set")
	})
}

func TestACutRecordKeepsItsBytesUntilEveryMemberIsBackAndNeverReturns(t *testing.T) {
	play(t, func(w *world, e *engine) {
		written := e.sendOnlyTo(4)
		open := w.durableState(0).Root.Open
		_, file := w.segmentFile(0, open)
		length := len(file.durable)
		w.takeAway(3)
		next := w.attach()
		w.need(next.found(0) != written, "three shards decoded a record")
		next.store(1, 1)
		w.sleep(aWhile)
		w.need(!file.removed && len(file.durable) == length, "the cut bytes went while a member was out of reach")

		w.bringBack(3)
		w.eventually("every shard drops the cut bytes", func() bool {
			return !slices.ContainsFunc(w.allShards().List(), func(shard int) bool {
				_, file := w.segmentFile(shard, open)
				return file != nil && len(file.cached) >= length
			})
		})
		next.kill()
		w.need(w.attach().found(0) != written, "a cut record came back")
	})
}

func TestNeitherDamageNorABlankDiskEndsTheLog(t *testing.T) {
	for name, spoil := range map[string]func(*world, int){
		"blank": func(w *world, shard int) { w.replaceDisks(shard) },
		"damaged": func(w *world, shard int) {
			name, file := w.segmentFile(shard, w.durableState(shard).Root.Open)
			w.takeAway(shard)
			w.shard(shard).disk.flipBit(name, file, len(file.durable)-1, 0)
			w.bringBack(shard)
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world, e *engine) {
				w.sleep(aWhile) // The cleaner comes to rest, so that the next record is the last.
				e.store(0, 1)
				written := w.history.lastContent
				e.kill()
				w.takeAway(2)
				spoil(w, 0)
				spoil(w, 1)
				next := w.startEngine()
				w.sleep(aWhile)
				w.need(next.volume == nil || !next.read(0, 1, time.Minute), "three sound shards gave a block")
				w.bringBack(2)
				w.eventually("the engine attaches", func() bool { return next.volume != nil })
				w.need(next.found(0) == written, "a flushed write was cut")
			})
		})
	}
}

func TestADiscardFreesNothingUntilItIsDurable(t *testing.T) {
	play(t, func(w *world, e *engine) {
		e.sealSegment()
		w.sleep(aWhile)
		sealed := w.durableState(0).Root.Sealed
		left := func() (files int) {
			for _, segment := range sealed {
				if _, file := w.segmentFile(0, segment.ID); file != nil {
					files++
				}
			}
			return files
		}
		w.takeAway(4, 5)
		w.need(e.write(0, len(e.writing), true, time.Second), "the discard waits")
		w.sleep(aWhile)
		w.need(len(sealed) > 0 && left() == len(sealed), "a discard that was not durable freed a segment")

		w.bringBack(4, 5)
		w.need(e.flush(aWhile), "the discard is not flushed")
		for range 64 {
			e.store(1, 1) // The cleaner does not stir for less garbage than this makes.
		}
		w.eventually("its space is free", func() bool { return left() == 0 })
		w.cutAllPower(nil, time.Second)
		w.sleep(2 * time.Second)
		w.eventually("an engine attaches", func() bool { return w.engine() != nil && w.engine().volume != nil })
		w.need(w.engine().found(0) == 0, "a discarded block came back")
	})
}

func TestANewerWriteBeatsTheCleanersCopyOnReplayToo(t *testing.T) {
	play(t, func(w *world, e *engine) {
		for races := 0; races < 8; {
			// Every other block stays live, which leaves the cleaner much to copy.
			for block := 0; block < len(e.writing) && time.Since(w.phases.seen[cleaning]) > phaseLinger; block += 2 {
				e.store(block, 1)
			}
			w.need(time.Since(w.start) < time.Hour, "the cleaner never ran")
			if time.Since(w.phases.seen[cleaning]) <= phaseLinger {
				races++
				e.store(0, len(e.writing))
				e.kill()
				e = w.attach()
				w.need(e.readAll(), "the volume cannot be read")
			}
		}
	})
}

func TestAShortOutageCostsOnlyWhatWasMissed(t *testing.T) {
	play(t, func(w *world, e *engine) {
		w.sleep(aWhile)
		w.takeAway(2)
		e.store(0, 1)
		w.bringBack(2)
		repair := w.awaitShard(2)
		w.need(repair.Method == agent.MethodMSR && repair.BytesRebuilt < 2*format.BlockBytes, "one block was missed, and the repair is %+v", repair)
	})
}

func TestRepairNeverFencesALiveEngine(t *testing.T) {
	play(t, func(w *world, e *engine) {
		w.replaceDisks(1)
		e.allow(roundOperations)
		w.startRepair(1, 0)
		repair := w.awaitShard(1)
		w.sleep(aWhile)
		w.need(repair.BytesRebuilt > 0 && !e.dead(), "the engine has ended, or the repair is %+v", repair)
		e.store(0, 1)
		w.need(w.durableState(0).Root.WriteSet.Has(1), "the replacement has not joined the write set")
	})
}

func TestRepairNeedsNoEngineAndOnlyKShardsAndSkipsATornTail(t *testing.T) {
	play(t, func(w *world, e *engine) {
		torn := e.sendOnlyTo(2)
		w.replaceDisks(5)
		w.takeAway(4)
		w.startRepair(5, 0)
		repair := w.awaitShard(5)
		w.need(repair.Method == agent.MethodDecode, "with four helpers the repair is %+v", repair)
		w.takeAway(0)
		w.need(w.attach().found(0) != torn, "a torn record was kept")
	})
}

func TestRepairResumesWhereItStopped(t *testing.T) {
	play(t, func(w *world, e *engine) {
		for range 6 {
			w.need(e.takeSnapshot(aWhile) != nil, "no snapshot") // Each keeps a segment of its own.
			e.store(0, len(e.writing))
		}
		e.close(aWhile)
		w.replaceDisks(3)
		w.startRepair(3, 0)
		whole := w.statuses()[3].MissingBytes
		for w.statuses()[3].MissingBytes > whole/2 {
			w.sleep(20 * time.Microsecond)
		}
		w.takeAway(3)
		w.bringBack(3)
		left := w.statuses()[3].MissingBytes
		w.need(0 < left && left <= whole/2, "%d of %d bytes are left", left, whole)
		w.startRepair(3, 0)
		w.need(w.awaitShard(3).BytesRebuilt <= left, "the repair began again")
	})
}

func TestASilentShardMovesAfterTheDelayAndItsOldCopyOutlastsTheRepair(t *testing.T) {
	play(t, func(w *world, _ *engine) {
		old := w.shard(0)
		w.manager.paused, w.manager.record.RepairDelay = false, time.Minute
		w.takeAway(0)
		w.sleep(time.Minute / 2)
		w.need(w.shard(0) == old, "the shard moved before the delay")
		w.eventually("the shard moves", func() bool { return w.shard(0) != old })
		w.shard(0).disk.stalledUntil, old.downUntil = w.until(30*time.Second), time.Time{}
		w.startAgent(old)
		w.eventually("the old copy goes, or the shard goes back to it", func() bool { return old.retired || w.shard(0) == old })
		w.need(!old.retired || !w.notWhole().Has(0), "the old copy went before the new one was whole")
	})
}

func TestAnEngineThatDiesLosesOnlyWhatWasNotFlushed(t *testing.T) {
	play(t, func(w *world, e *engine) {
		w.need(e.write(0, 1, false, time.Second), "the write waits")
		unflushed := w.history.lastContent
		e.kill()
		next := w.attach()
		// That is why no engine resumes under a mount.
		w.need(next.found(0) != unflushed && next.epoch > e.epoch && next.readAll(), "the successor has the dead engine's memory")
		err := w.call(time.Second, func(ctx context.Context) error { return e.volume.Flush(ctx) })
		w.need(err != nil, "the dead engine flushed")
	})
}

// A former copy is used only if a status lists it, and nothing else asks for it.
func TestAShardThatFailedToOpenIsListedOnceItsDiskWorks(t *testing.T) {
	const shard = 2
	play(t, func(w *world, e *engine) {
		e.kill()
		w.takeAway(shard)
		w.shard(shard).disk.syncsFailUntil, w.shard(shard).disk.everySyncFails = w.until(10*time.Second), true
		w.bringBack(shard)
		w.need(w.statuses()[shard] == nil, "the shard opened although syncs fail")
		w.eventually("the shard is listed", func() bool { return w.statuses()[shard] != nil })
	})
}

// The restored disk looks like a witness that the last record was never acknowledged.
func TestARepairKeepsTheRecordThatARestoredDiskHasForgotten(t *testing.T) {
	t.Run("with every shard in reach", func(t *testing.T) { repairBesideARestoredDisk(t) })
	t.Run("once a shard that has it returns", func(t *testing.T) { repairBesideARestoredDisk(t, 0) })
}

func repairBesideARestoredDisk(t *testing.T, awayAtFirst ...int) {
	play(t, func(w *world, e *engine) {
		w.takeAway(4)
		e.store(1, 1)
		e.sealSegment()
		e.sleep(aWhile)
		old := w.shard(1).disk.top.clone()
		e.store(0, 1)
		flushed := w.history.lastContent
		e.kill()
		w.restore(w.shard(1), old, time.Millisecond)
		w.sleep(2*keepalive + 1)
		w.bringBack(1, 4)
		w.takeAway(awayAtFirst...)
		w.startRepair(4, 0)
		w.awaitShard(4)
		w.bringBack(awayAtFirst...)
		w.manager.paused = false
		w.awaitWhole()
		w.manager.paused = true
		w.takeAway(3, 5)
		w.need(w.attach().found(0) == flushed, "the flushed block is gone")
	})
}

func TestADeletionThatTheDiskFailsHalfwayIsFinishedUnasked(t *testing.T) {
	const shard = 2
	for _, restarts := range []bool{false, true} {
		play(t, func(w *world, e *engine) {
			n := w.shard(shard)
			e.kill()
			n.disk.syncsFailUntil, n.disk.everySyncFails = w.until(10*time.Second), true
			err := w.call(aWhile, func(ctx context.Context) error { return w.probe(n).Delete(ctx, w.volume.ID) })
			if restarts {
				w.killAgent(n, time.Millisecond)
			}
			w.need(err != nil && n.holds(w.logs[0]), "the deletion succeeded although syncs fail")
			w.eventually("the shard's directory is gone", func() bool { return !n.holds(w.logs[0]) })
		})
	}
}
