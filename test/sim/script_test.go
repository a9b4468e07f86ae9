package sim

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// These are the words in which scenarios are written.

const (
	scenarioSeeds = 4
	// aWhile is longer than any wait that the product should come out of by itself.
	aWhile  = 2 * time.Minute
	forever = 24 * time.Hour
)

var errScriptEnded = errors.New("the script has failed")

// play runs a script on a 4+2 volume, with an engine that has flushed every block and a manager that is
// paused. The seeds vary the timing. Afterwards the volume must heal, and any k shards must give it back.
// Every flush waits for its record, as a large one does.
func play(t *testing.T, script func(*world, *engine)) {
	t.Helper()
	playWith(t, noJournal, script)
}

// playWith is play, with flushes of up to so many bytes going to the journal.
func playWith(t *testing.T, entryBytes int, script func(*world, *engine)) {
	t.Helper()
	playShape(t, agent.Volume{Code: fourTwo, MinWriteShards: 5}, entryBytes, script)
}

// playShape is playWith for any code.
func playShape(t *testing.T, shape agent.Volume, entryBytes int, script func(*world, *engine)) {
	t.Helper()
	for seed := uint64(1); seed <= scenarioSeeds; seed++ {
		r := simulate(t, seed, shape, output{}, func(w *world) {
			defer endOfScript()
			w.manager.paused, w.tuning.EntryBytes = true, entryBytes
			e := w.attach()
			e.store(0, len(e.writing))
			script(w, e)
			clear(w.network.cuts)
			w.bringBack(w.allShards().List()...)
			w.manager.paused = false
			w.heal()
			w.readFromAnyK()
		})
		if r.err != nil {
			t.Errorf("seed %d fails %v", seed, r.err)
		}
	}
}

// endOfScript is deferred by whatever calls need.
func endOfScript() {
	if stop := recover(); stop != nil && stop != any(errScriptEnded) {
		panic(stop)
	}
}

// need ends the script unless something holds, and all has gone well so far.
func (w *world) need(holds bool, format string, args ...any) {
	if !holds {
		w.fail("%s\n%s", fmt.Sprintf(format, args...), w.describe())
	}
	if w.failed() {
		panic(errScriptEnded)
	}
}

func (w *world) eventually(what string, holds func() bool) { w.need(w.await(what, holds), "") }

func (w *world) attach() *engine {
	e := w.startEngine()
	w.eventually("an engine attaches", func() bool { return e.volume != nil })
	return e
}

// store writes and flushes.
func (e *engine) store(block, count int) {
	e.need(e.write(block, count, false, aWhile) && e.flush(aWhile), "%s cannot store block %d", e.name, block)
}

// newRoot has the engine commit a root that changes nothing else.
func (e *engine) newRoot(ctx context.Context) error { return e.volume.MarkCopying(ctx, false) }

// sealSegment writes until a new segment is open.
func (e *engine) sealSegment() {
	for open := e.durableState(0).Root.Open; e.durableState(0).Root.Open == open; {
		e.store(1, 1)
	}
}

// sendOnlyTo has a write of block 0 reach only the first shards, kills the engine, and returns what was written.
func (e *engine) sendOnlyTo(shards int) content {
	// In a full segment, a root would go out instead of the record.
	e.sealSegment()
	e.sleep(aWhile)
	for _, n := range e.manager.placed[shards:] {
		e.network.cuts[route{e.name, n.name}] = cut{until: time.Now().Add(forever)}
	}
	e.need(e.write(0, 1, false, time.Second) && !e.flush(time.Second), "%d shards acknowledged a flush", shards)
	e.kill()
	return e.history.lastContent
}

// found returns what an engine reads in a block that it has not written.
func (e *engine) found(block int) content {
	e.need(e.read(block, 1, aWhile), "%s cannot read block %d", e.name, block)
	return e.history.blocks[block].found[e.epoch]
}

func (w *world) shard(shard int) *node { return w.manager.placed[shard] }

// takeAway cuts agents' power until bringBack.
func (w *world) takeAway(shards ...int) {
	for _, shard := range shards {
		w.cutPower(w.shard(shard), time.Nanosecond)
		w.shard(shard).downUntil = time.Now().Add(forever)
	}
}

func (w *world) bringBack(shards ...int) {
	for _, shard := range shards {
		w.shard(shard).downUntil = time.Time{}
		w.startAgent(w.shard(shard))
		w.eventually("an agent starts", w.shard(shard).up)
	}
}

// replaceDisks has agents start again on blank disks.
func (w *world) replaceDisks(shards ...int) {
	w.takeAway(shards...)
	for _, shard := range shards {
		w.wipe(w.shard(shard))
	}
	w.bringBack(shards...)
}

func (w *world) startRepair(shard int, bytesPerSecond int64) {
	request := agent.RepairRequest{Volume: w.volume, Shard: shard, Agents: w.manager.addresses(), BytesPerSecond: bytesPerSecond}
	err := w.call(aWhile, func(ctx context.Context) error { return w.probe(w.shard(shard)).Repair(ctx, request) })
	w.need(err == nil, "repair shard %d: %v", shard, err)
}

// awaitShard waits until a shard is whole, and returns its last repair.
func (w *world) awaitShard(shard int) agent.RepairStatus {
	w.eventually("a shard is whole", func() bool {
		s := w.statuses()[shard]
		return !w.notWhole().Has(shard) && s.Repair != nil && !s.Repair.Running
	})
	return *w.statuses()[shard].Repair
}

// durableState is the state that a shard's disk would hold after a power cut.
func (w *world) durableState(shard int) format.State {
	state, err := format.DecodeState(w.shard(shard).disk.find(w.volume.ID.String()).durableEntries["state"].durable)
	w.need(err == nil, "the state of shard %d: %v", shard, err)
	return state
}

// segmentFile returns nil if the shard has none.
func (w *world) segmentFile(shard int, id format.SegmentID) (name string, file *inode) {
	name = w.volume.ID.String() + "/" + id.String() + ".seg"
	return name, w.shard(shard).disk.find(name)
}
