package sim

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// sealedStripe detaches the volume, and returns the record of its first block, which has several blocks a shard.
func sealedStripe(w *world, e *engine) (*stripe, content) {
	e.sealSegment()
	e.store(0, 16)
	c := w.history.blocks[0].latest(e.epoch).content
	e.close(aWhile)
	w.sleep(2*keepalive + 1)
	return w.readLayout().places[c].stripe, c
}

func (w *world) flipIn(shard int, s *stripe, block uint32) {
	name, file := w.segmentFile(shard, s.segment)
	from, _ := s.Block(block)
	w.shard(shard).disk.flipBit(name, file, int(from), 0)
}

func (e *engine) waitsFor(block int) bool {
	err := e.call(aWhile, func(ctx context.Context) error {
		return e.volume.ReadAt(ctx, make([]byte, format.BlockBytes), offsetOf(block))
	})
	return errors.Is(err, context.DeadlineExceeded)
}

func TestABadBlockPastALostMarkCostsNoOtherBlock(t *testing.T) {
	play(t, func(w *world, e *engine) {
		s, _ := sealedStripe(w, e)
		w.takeAway(0)
		_, file := w.segmentFile(0, s.segment)
		for _, bytes := range [][]byte{file.cached, file.durable} {
			copy(bytes[format.MarkOffset:], format.EncodeMark(format.Mark{Synced: format.FirstRecordOffset}))
		}
		w.flipIn(0, s, 0)
		w.bringBack(0)
		status := w.statuses()[0]
		w.need(status.MissingBytes == 0 && status.DamagedSegments == 1, "the shard lacks %d bytes, and has %d damaged segments", status.MissingBytes, status.DamagedSegments)
	})
}

func TestABlockWaitsForANodeThatWasReplacedWhileOutOfReach(t *testing.T) {
	play(t, func(w *world, e *engine) {
		s, want := sealedStripe(w, e)
		away := w.shard(1)
		w.flipIn(0, s, 0)
		w.takeAway(1)
		w.replaceDisks(2)
		w.manager.paused = false
		w.eventually("the shard is rebuilt elsewhere", func() bool { return w.shard(1) != away && w.notWhole() == 0 })
		e = w.attach()
		w.need(e.waitsFor(0), "a read that needs the old node does not wait for it")
		away.downUntil = time.Time{}
		w.startAgent(away)
		w.need(e.found(0) == want, "the block is wrong")
	})
}

func TestABlockWaitsForASegmentThatCannotBeOpened(t *testing.T) {
	play(t, func(w *world, e *engine) {
		s, want := sealedStripe(w, e)
		w.replaceDisks(1, 2)
		w.takeAway(0)
		_, file := w.segmentFile(0, s.segment)
		file.unopenable = true
		w.bringBack(0)
		w.startRepair(1, 0)
		w.sleep(10 * time.Second)
		w.need(w.statuses()[1].UnmendableBytes == 0, "a repair has given up on blocks that the segment has")
		file.unopenable = false
		w.need(w.attach().found(0) == want, "the block is wrong")
	})
}

func TestARepairGoesPastARecordWhoseHeaderNoShardHas(t *testing.T) {
	play(t, func(w *world, e *engine) {
		s, _ := sealedStripe(w, e)
		for shard := range 5 {
			name, file := w.segmentFile(shard, s.segment)
			w.shard(shard).disk.flipBit(name, file, int(s.Offset), 0)
		}
		w.replaceDisks(5)
		w.startRepair(5, 0)
		w.awaitShard(5)
		unmendable := w.statuses()[5].UnmendableBytes
		w.need(unmendable == int64(s.End()-s.Offset), "%d bytes were not rebuilt, and the record has %d", unmendable, s.End()-s.Offset)
		e = w.attach()
		// An attach replays that header, so nothing says which blocks the record had, and all of them need healing.
		w.need(e.do("discard", 0, aWhile, func(ctx context.Context) error { return e.volume.Discard(ctx, 0, offsetOf(0)) }), "the discard waits")
		e.store(0, len(e.writing))
	})
}

func TestARepairLeavesNoHoleInARecordThatWasNeverAcknowledged(t *testing.T) {
	play(t, func(w *world, e *engine) {
		flushed := w.history.blocks[0].latest(e.epoch).content
		e.sendOnlyTo(4)
		name, file := w.segmentFile(0, w.durableState(0).Root.Open)
		w.shard(0).disk.flipBit(name, file, len(file.durable)-1, 0)
		w.sleep(2*keepalive + 1)
		for _, shard := range []int{4, 5, 0} {
			w.startRepair(shard, 0)
			w.sleep(20 * time.Second)
		}
		w.need(!w.notWhole().Has(4) && !w.notWhole().Has(5), "the shards still owe a record that cannot be decoded")
		w.need(w.attach().found(0) == flushed, "the flushed block is gone")
	})
}

func TestABlockWaitsUntilEveryFormerCopyHasBeenTried(t *testing.T) {
	play(t, func(w *world, e *engine) {
		move := func() {
			spare := w.addNode()
			w.eventually("a spare agent starts", spare.up)
			w.manager.moveByHand(evicted, spare)
		}
		move()
		w.startRepair(evicted, 0)
		e.followPlacement()
		w.awaitShard(evicted)
		// Only the second disk has this record.
		_, want := sealedStripe(w, e)
		move()
		w.startRepair(evicted, 1)
		w.takeAway(evicted)
		w.replaceDisks(0, 1)
		w.bringBack(evicted)
		w.manager.paused = false
		w.eventually("the first copy has been tried", func() bool { s := w.statuses()[evicted]; return s != nil && s.UnmendableBytes > 0 })
		w.need(w.attach().found(0) == want, "the block is wrong")
	})
}

func TestABlankDiskThatHasClaimedAShardStillCopiesTheLastJournal(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		want, _ := e.journal(0)
		e.kill()
		spare := w.addNode()
		w.eventually("a spare agent starts", spare.up)
		w.manager.moveByHand(1, spare)
		w.startRepair(1, 0)
		w.replaceDisks(1, 3)
		w.takeAway(5)
		name, file := w.journalFile(w.shard(5))
		w.shard(5).disk.flipBit(name, file, 20, 0)
		w.bringBack(5)
		w.manager.paused = false
		w.need(w.attach().found(0) == want, "the flushed block is gone")
	})
}
