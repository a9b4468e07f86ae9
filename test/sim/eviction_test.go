package sim

import (
	"context"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

const evicted = 2

// playEviction gives a script the two ways in which an engine hears of a live shard's move, in both orders.
func playEviction(t *testing.T, script func(e *engine, first, second func())) {
	for _, order := range []string{"address first", "claim first"} {
		t.Run(order, func(t *testing.T) {
			play(t, func(w *world, e *engine) {
				old, spare := w.shard(evicted), w.addNode()
				w.eventually("a spare agent starts", spare.up)
				w.manager.moveByHand(evicted, spare)
				claim := func() {
					request := agent.RepairRequest{Volume: w.volume, Shard: evicted, Agents: w.manager.addresses(), Source: old.name}
					err := w.call(aWhile, func(ctx context.Context) error { return w.probe(spare).Repair(ctx, request) })
					w.need(err == nil, "order the copy: %v", err)
				}
				if order == "claim first" {
					script(e, claim, e.followPlacement)
				} else {
					script(e, e.followPlacement, claim)
				}
			})
		})
	}
}

func TestAnEvictionNeverShrinksTheWriteSet(t *testing.T) {
	for _, meanwhile := range []func(*engine){
		// The engine meets a claim in the answer to a record, in a heartbeat, or in the refusal of a root.
		func(*engine) {},
		func(e *engine) { e.sleep(3 * time.Second) },
		func(e *engine) {
			err := e.call(time.Second, func(ctx context.Context) error { return e.volume.MarkCopying(ctx, false) })
			e.need(err != nil, "a root was committed while a shard was between two disks")
		},
	} {
		playEviction(t, func(e *engine, first, second func()) {
			first()
			meanwhile(e)
			e.need(e.write(0, 1, false, time.Second) && !e.flush(4*time.Second), "a flush passed while a shard was between two disks")
			second()
			e.need(e.flush(3*time.Second), "writes still wait, although the new disk has joined")
			e.need(e.durableState(0).Root.WriteSet == e.allShards(), "the write set is %v", e.durableState(0).Root.WriteSet.List())
			e.awaitShard(evicted)
		})
	}
}

func TestWritesGoOnIfAnEvictionStopsHalfway(t *testing.T) {
	playEviction(t, func(e *engine, first, second func()) {
		first()
		e.need(e.write(0, 1, false, time.Second) && e.flush(15*time.Second), "writes wait for a disk that does not come")
		second()
	})
}

func TestAnEvictionDuringARootDoesNotShrinkTheWriteSet(t *testing.T) {
	playEviction(t, func(e *engine, first, second func()) {
		e.shard(4).disk.stalledUntil = e.until(time.Second)
		err := e.call(time.Second/2, func(ctx context.Context) error { return e.volume.MarkCopying(ctx, false) })
		e.need(err != nil, "a root passed a member that had not stored it")
		first()
		e.need(e.write(0, 1, false, time.Second) && !e.flush(4*time.Second), "a flush passed while a shard was between two disks")
		second()
		e.need(e.flush(3*time.Second) && e.durableState(0).Root.WriteSet == e.allShards(), "the new disk has not joined")
	})
}

// The manager can move a shard again before its first replacement has finished.
func TestAReplacementThatIsReplacedDoesNotTakeTheShardBack(t *testing.T) {
	play(t, func(w *world, e *engine) {
		for range 2 {
			spare := w.addNode()
			w.eventually("a spare agent starts", spare.up)
			w.manager.moveByHand(evicted, spare)
			w.startRepair(evicted, 0)
		}
		w.sleep(aWhile)
		claim := w.durableState(0).Claims[evicted]
		w.need(claim == w.durableState(evicted).Self && claim.Generation == 2, "two moves ended with the claim %+v", claim)
		e.followPlacement()
	})
}

// The older disk was whole without a record that was never acknowledged, and only it still knows that.
func TestAMoveKeepsWhatTheOlderDiskKnewOfTheLogsEnd(t *testing.T) {
	const moved = 5
	play(t, func(w *world, e *engine) {
		e.sendOnlyTo(4)
		w.sleep(aWhile) // The agents that were cut off notice that the engine has gone.
		w.replaceDisks(moved)
		w.startRepair(moved, 0)
		w.awaitShard(moved)
		w.startRepair(4, 0)
		w.awaitWhole()

		old, spare := w.shard(moved), w.addNode()
		w.eventually("a spare agent starts", spare.up)
		w.manager.moveByHand(moved, spare)
		request := agent.RepairRequest{Volume: w.volume, Shard: moved, Agents: w.manager.addresses(), Source: old.name}
		err := w.call(aWhile, func(ctx context.Context) error { return w.probe(spare).Repair(ctx, request) })
		w.need(err == nil, "order the copy: %v", err)
		w.takeAway(moved)
		w.replaceDisks(0, 1)
		w.bringBack(moved)
		err = w.call(aWhile, func(ctx context.Context) error { return w.probe(spare).Repair(ctx, request) })
		w.need(err == nil, "order the copy again: %v", err)
		w.awaitShard(moved)
	})
}
