package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
)

// Each scenario shows one of the journal's rules in docs/architecture.md.

// smallFlushBytes sends a flush of up to two blocks to the journal.
const smallFlushBytes = 2 * format.BlockBytes

// playJournal is play with the journal. The script starts at rest, in a segment that has room.
func playJournal(t *testing.T, script func(*world, *engine)) {
	t.Helper()
	playWith(t, smallFlushBytes, func(w *world, e *engine) {
		w.sleep(aWhile)
		script(w, e)
	})
}

// journal flushes a write of one block, and returns what it wrote and the shards that hold it.
func (e *engine) journal(block int) (written content, holders []int) {
	e.store(block, 1)
	for _, n := range e.newestHolders() {
		holders = append(holders, n.shard)
	}
	e.need(len(holders) > e.code().R, "shards %v hold the entry", holders)
	return e.history.lastContent, holders
}

func (w *world) others(shards []int) []int {
	return slices.DeleteFunc(w.allShards().List(), func(shard int) bool { return slices.Contains(shards, shard) })
}

// expectNoAttach starts an engine, which must wait.
func (w *world) expectNoAttach(why string) *engine {
	e := w.startEngine()
	w.sleep(aWhile)
	w.need(e.volume == nil, "an engine attached although %s", why)
	return e
}

func (e *engine) awaitAttach() *engine {
	e.eventually("the engine attaches", func() bool { return e.volume != nil })
	return e
}

func TestASmallFlushNeedsOnlyRPlusOneAndSurvivesTheLossOfR(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		_, file := w.segmentFile(0, w.durableState(0).Root.Open)
		length := len(file.cached)
		written, holders := e.journal(0)
		w.need(len(holders) == 3 && len(file.cached) == length, "the flush went to shards %v, or to a record", holders)
		e.kill()
		w.takeAway(holders...)
		w.bringBack(holders[2])
		w.need(w.attach().found(0) == written, "a flushed write is gone")
	})
}

func TestASmallFlushGoesRoundAStalledHolderAtOnce(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		_, holders := e.journal(0)
		for _, shard := range holders[:2] {
			w.shard(shard).disk.stalledUntil = w.until(time.Second)
		}
		w.need(e.write(1, 1, false, time.Second) && e.flush(100*time.Millisecond), "the flush waits for a stalled member")
	})
}

func TestASmallFlushCoversARecordThatIsNotYetSynced(t *testing.T) {
	playWith(t, 256<<10, func(w *world, e *engine) {
		w.sleep(aWhile)
		// The record that this fills reaches three shards, and is lost.
		for _, shard := range w.others(w.quickestThree(e)) {
			w.network.cuts[route{e.name, w.shard(shard).name}] = cut{until: time.Now().Add(forever)}
		}
		blocks := w.tuning.RecordBytes/format.BlockBytes + 1
		w.need(e.write(0, blocks, false, time.Second) && e.flush(time.Second), "the flush waits for the record")
		e.kill()
		w.need(w.attach().readAll(), "the volume cannot be read")
	})
}

// quickestThree starts a new segment, and returns the shards that take the next entry.
func (w *world) quickestThree(e *engine) []int {
	w.need(e.call(aWhile, e.newRoot) == nil, "no new root")
	_, holders := e.journal(len(e.writing) - 1)
	return holders
}

func TestADamagedEntryIsNotAnAbsentOne(t *testing.T) {
	for name, spoil := range map[string]func(*world, *node){
		"a flipped bit": (*world).damageNewestEntry,
		"a page of zeros": func(w *world, n *node) {
			_, file := w.journalFile(n)
			_, offset := w.newestEntry(n)
			clear(file.durable[offset:][:2*format.BlockBytes])
			clear(file.cached[offset:][:2*format.BlockBytes])
		},
		"a file cut short": func(w *world, n *node) {
			_, file := w.journalFile(n)
			_, offset := w.newestEntry(n)
			file.durable, file.cached = file.durable[:offset], file.cached[:offset]
		},
		"a missing file": func(w *world, n *node) {
			dir := n.disk.find(w.volume.ID.String())
			delete(dir.entries, "journal")
			delete(dir.durableEntries, "journal")
		},
	} {
		t.Run(name, func(t *testing.T) {
			playJournal(t, func(w *world, e *engine) {
				written, holders := e.journal(0)
				e.kill()
				w.takeAway(holders...)
				spoil(w, w.shard(holders[0]))
				w.bringBack(holders[0])
				// The loss must outlast the mending of the file.
				w.takeAway(holders[0])
				w.bringBack(holders[0])
				next := w.expectNoAttach("the only holder in reach is damaged")
				w.bringBack(holders[1])
				w.need(next.awaitAttach().found(0) == written, "a flushed write is gone")
			})
		})
	}
}

func TestATornEntryBlocksNothing(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		kept, holders := e.journal(0)
		before := map[int][]byte{}
		for _, shard := range holders {
			_, file := w.journalFile(w.shard(shard))
			before[shard] = slices.Clone(file.durable)
		}
		w.need(e.write(0, 1, false, time.Second) && e.call(time.Second, e.volume.Flush) == nil, "the flush waits")
		e.kill()
		w.takeAway(w.allShards().List()...)
		for _, n := range w.newestHolders() {
			// One sector never reached the disk. On a shard that had no pages yet, it is still blank.
			_, file := w.journalFile(n)
			_, offset := w.newestEntry(n)
			old := make([]byte, format.BlockBytes)
			if format.FillPages(old, offset/format.BlockBytes-1, format.EntryID{}, nil); before[n.shard] != nil {
				old = before[n.shard][offset:]
			}
			copy(file.durable[offset:], old[:format.SectorBytes])
			copy(file.cached[offset:], old[:format.SectorBytes])
		}
		w.bringBack(slices.Concat(holders, w.others(holders)[:1])...)
		w.need(w.attach().found(0) == kept, "the write before the torn one is gone")
	})
}

func TestABlankDiskIsNoWitnessOfTheJournal(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		written, holders := e.journal(0)
		e.kill()
		// It enrols at k others of which one holds the entry, and cannot store it.
		w.takeAway(holders[1])
		w.replaceDisks(holders[0])
		w.shard(holders[0]).disk.journalFull = true
		w.startRepair(holders[0], 0)
		w.sleep(aWhile)
		w.takeAway(holders[2])
		w.shard(holders[0]).disk.journalFull = false
		next := w.expectNoAttach("a disk that has yet to take over is one of the k")
		w.bringBack(holders[1])
		w.need(next.awaitAttach().found(0) == written, "a flushed write is gone")
	})
}

func TestEveryDiskCanBeReplacedWhileOnlyTheJournalHasAWrite(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		e.journal(0)
		e.journal(1)
		e.kill()
		for shard := range w.volume.Shards() {
			w.replaceDisks(shard)
			w.startRepair(shard, 0)
			w.awaitShard(shard)
		}
		w.takeAway(0, 1)
		w.need(w.attach().readAll(), "the volume cannot be read")
	})
}

func TestAClaimFreezesTheJournal(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		_, holders := e.journal(0)
		// The engine goes on sending to a disk that has been replaced, and is not told of the new one.
		spare := w.addNode()
		w.eventually("a spare agent starts", spare.up)
		w.manager.moveByHand(holders[0], spare)
		w.startRepair(holders[0], 0)
		w.sleep(100 * time.Millisecond)
		w.need(e.write(1, 1, false, time.Second) && !e.flush(100*time.Millisecond), "a replaced disk counted towards a flush")
		e.followPlacement()
	})
}

func TestAnEntryThatAnAttachLeftOutNeverComesBack(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		kept, holders := e.journal(0)
		for _, shard := range w.others(holders[:1]) {
			w.network.cuts[route{e.name, w.shard(shard).name}] = cut{until: time.Now().Add(forever)}
		}
		w.need(e.write(0, 1, false, time.Second) && !e.flush(time.Second), "one shard acknowledged a flush")
		e.kill()
		// With k shards the next engine cannot code what it replays, so its root goes on naming these entries.
		w.takeAway(holders[:2]...)
		next := w.attach()
		w.need(next.found(0) == kept, "the attach did not find the last flush")
		next.kill()
		w.bringBack(holders[:2]...)
		w.need(w.attach().found(0) == kept, "an entry came back")
	})
}

func TestAnEntryThatAnAttachKeptIsSpreadFirst(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		_, holders := e.journal(0)
		for _, shard := range w.others(holders[:1]) {
			w.network.cuts[route{e.name, w.shard(shard).name}] = cut{until: time.Now().Add(forever)}
		}
		w.need(e.write(0, 1, false, time.Second) && !e.flush(time.Second), "one shard acknowledged a flush")
		e.kill()
		w.takeAway(holders[1:]...)
		next := w.attach()
		kept := next.found(0)
		next.kill()
		w.bringBack(holders[1:]...)
		w.takeAway(holders[0])
		w.need(w.attach().found(0) == kept, "the next attach decided otherwise")
	})
}

func TestARestoredHolderKeepsTheVolumeFromBeingWhole(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		e.journal(0)
		var old []*inode
		for _, n := range w.manager.placed {
			old = append(old, n.disk.top.clone())
		}
		written, holders := e.journal(0)
		e.kill()
		w.restore(w.shard(holders[0]), old[holders[0]], time.Millisecond)
		w.sleep(aWhile)
		w.need(w.notWhole() != 0, "every shard is whole, and two hold the last flush")
		w.manager.paused = false
		w.awaitWhole()
		w.takeAway(holders[1:]...)
		w.need(w.attach().found(0) == written, "a flushed write is gone")
	})
}

func TestASnapshotAndAnExportHaveWhatOnlyTheJournalHas(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		e.journal(0)
		s := e.takeSnapshot(aWhile)
		w.need(s != nil && w.readSnapshot(s, aWhile), "the snapshot cannot be read")
		e.journal(1)
		w.need(e.write(2, 1, true, time.Second) && e.flush(time.Second), "the discard waits")
		w.export()
		w.detached = false
	})
}

func TestAFlushWaitsForItsRecordWhereJournalsHaveNoRoom(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		for _, n := range w.manager.placed {
			n.disk.journalFull = true
		}
		w.need(e.write(0, 1, false, time.Second) && e.flush(100*time.Millisecond), "the flush waits for a journal")
		w.need(len(w.newestHolders()) == 0 && len(e.volume.Status().WriteSet) == 6, "a full journal took an entry, or cost a member")
	})
}

func TestAnIdleJournalGivesBackItsRoom(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		longest := func() (bytes int) {
			for _, n := range w.manager.placed {
				_, file := w.journalFile(n)
				bytes = max(bytes, len(file.cached))
			}
			return bytes
		}
		// No record is synced while one member is cut off, so the entries pile up.
		w.network.cuts[route{e.name, w.shard(w.others(w.quickestThree(e))[0]).name}] = cut{until: w.until(time.Second / 2)}
		for range 16 {
			w.need(e.write(0, 1, true, time.Second) && e.flush(time.Second), "the discard waits")
		}
		grown := longest()
		w.sleep(aWhile)
		w.need(longest() < grown, "a journal still has %d of %d bytes", longest(), grown)
		e.journal(0)
		e.close(aWhile)
		w.need(longest() == format.BlockBytes, "a journal of a closed volume has %d bytes", longest())
	})
}

func TestTheLastHoldersOfAnEntryAreNotReplaced(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		written, holders := e.journal(0)
		e.kill()
		// An engine that cannot write takes in a new disk, which then lacks the entry and is not lost.
		w.takeAway(holders[2])
		w.replaceDisks(holders[0])
		w.shard(holders[0]).disk.journalFull = true
		for _, shard := range w.others(holders) {
			w.shard(shard).disk.journalFull = true
		}
		w.startRepair(holders[0], 0)
		w.sleep(aWhile)
		w.bringBack(holders[2])
		next := w.startEngine()
		for w.durableState(holders[0]).Root.Version.Epoch == e.epoch {
			w.need(time.Since(w.start) < time.Hour, "the new disk gets no root")
			w.sleep(10 * time.Microsecond)
		}
		next.kill()
		w.takeAway(holders[1:]...)
		for _, n := range w.manager.placed {
			n.disk.journalFull = false
		}
		last := w.shard(holders[1])
		w.manager.paused = false
		w.sleep(2 * aWhile)
		w.need(w.shard(holders[1]) == last, "a disk with one of the last copies of an entry was replaced")
		w.bringBack(holders[1:]...)
		w.need(w.attach().found(0) == written, "a flushed write is gone")
	})
}

func TestAnEngineThatCannotCodeWhatItReplayedStillCloses(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		e.journal(0)
		e.kill()
		w.takeAway(0, 1)
		next := w.attach()
		w.need(next.call(time.Second, next.volume.Close) == nil, "the engine waits to write what is durable")
	})
}

func TestADiskFromBeforeTheJournalDoesNotTakeTheFormatBack(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		e.close(aWhile)
		w.attach().close(aWhile)
		old := w.shard(0).disk.top.clone()
		state := w.durableState(0)
		state.Root.Format, state.Root.Version.Sequence = format.V1, 0
		file := old.entries[w.volume.ID.String()].entries["state"]
		file.durable, file.cached = format.EncodeState(&state), format.EncodeState(&state)
		w.restore(w.shard(0), old, time.Millisecond)
		w.takeAway(5)
		w.sleep(time.Second)
		next := w.attach()
		w.need(next.volume.Status().Format == format.V2, "the volume has gone back to version 1")
	})
}

// The root still names the entries, and only the shards know that a record has covered them since.
func TestAReplacementRemembersWhichEntriesAreCovered(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		e.journal(0)
		e.grow(aWhile)
		named := w.durableState(0).Root.Journal
		w.need(named.Last != named.Covered, "the root names no live entry")
		w.sleep(writeset.WritebackDelay + 100*time.Millisecond)
		e.kill()
		for shard := range w.volume.Shards() {
			w.replaceDisks(shard)
			w.startRepair(shard, 0)
			w.awaitShard(shard)
			w.takeAway(shard)
			w.bringBack(shard)
		}
		w.need(w.notWhole() == 0, "the shards miss an entry that is covered")
	})
}
