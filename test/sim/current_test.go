package sim

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

// readCurrent reads the volume as a backup with no snapshot does, and checks that each block is no older than its
// last write that was flushed before. It returns nil, and why, if it did not get to the end.
func (w *world) readCurrent(timeout time.Duration) (found []content, err error) {
	given, flushed := w.secrets, make([]*write, len(w.history.blocks))
	for block := range flushed {
		flushed[block] = w.history.blocks[block].lastFlushed()
	}
	image := slices.Repeat([]byte{0xee}, len(flushed)*format.BlockBytes)
	var lost []format.Run
	left, err := w.readBeside(timeout, func(ctx context.Context, config volume.Config) error {
		s, err := volume.OpenCurrent(ctx, config)
		if err != nil {
			return err
		}
		defer s.Close()
		lost, err = s.Read(ctx, []format.Run{{Start: firstBlock, End: firstBlock + uint64(len(flushed))}}, image)
		return err
	})
	if err != nil {
		expected := left || errors.Is(err, volume.ErrMovedOn) || errors.Is(err, volume.ErrNeedsShards) || errors.Is(err, context.DeadlineExceeded)
		if !expected && w.life.Err() == nil && !w.outdated(err, given) {
			w.fail("%w", err)
		}
		return nil, err
	}
	for block, since := range flushed {
		got, err := contentOf(image[block*format.BlockBytes:][:format.BlockBytes])
		writes := w.history.blocks[block].writes
		if err != nil || lost != nil || !slices.ContainsFunc(writes[slices.Index(writes, since):], func(w *write) bool { return w.content == got }) {
			w.fail("with no snapshot, block %d holds %d (%v) and %v are lost; %v was flushed, of %v", block, got, err, lost, since, writes)
		}
		found = append(found, got)
	}
	return found, nil
}

func (b *blockHistory) lastFlushed() *write {
	for _, w := range slices.Backward(b.writes) {
		if w.flushed {
			return w
		}
	}
	return nil
}

func TestKShardsGiveTheCurrentStateBesideAnEngineThatWaits(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		written, holders := e.journal(0)
		w.takeAway(holders[:2]...)
		w.need(e.write(1, 1, false, time.Second) && !e.flush(aWhile), "four shards acknowledged a flush")
		found, err := w.readCurrent(aWhile)
		w.need(err == nil && found[0] == written, "the write that only one journal has is gone: %v", err)
		w.bringBack(holders[:2]...)
		w.need(e.flush(aWhile), "the engine was fenced")
	})
}

func TestTheCurrentStateIsNotTakenFromShardsThatMayLackAFlush(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		_, holders := e.journal(0)
		e.kill()
		w.takeAway(holders...)
		w.replaceDisks(holders[0])
		_, err := w.readCurrent(aWhile)
		w.need(errors.Is(err, volume.ErrNeedsShards), "three shards and a blank disk gave %v", err)
	})
}

func TestTheCurrentStateIsNotTakenFromAShardThatIsBehind(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		w.takeAway(0)
		e.store(0, len(e.writing))
		e.kill()
		w.takeAway(1, 2)
		w.bringBack(0)
		_, err := w.readCurrent(aWhile)
		w.need(errors.Is(err, volume.ErrNeedsShards), "three shards and a stale one gave %v", err)
	})
}

// The writer goes round the blocks in order, by records and by entries. So at any instant their contents rise, but
// for one step down where it has got to.
func TestTheCurrentStateOfABusyVolumeIsOfOneInstant(t *testing.T) {
	playJournal(t, func(w *world, e *engine) {
		const blocks, rounds = 16, 20
		writing := true
		w.spawn(func() {
			defer endOfScript()
			defer func() { writing = false }()
			for step := range rounds * blocks / 4 {
				e.store(step*4%blocks, 3)
				e.store(step*4%blocks+3, 1)
			}
		})
		for last := false; !last; {
			last = !writing
			found, err := w.readCurrent(aWhile)
			w.need(err == nil || !last && errors.Is(err, volume.ErrMovedOn), "the read gave %v", err)
			if err != nil {
				continue
			}
			newest := slices.Index(found, slices.Max(found[:blocks]))
			w.need(slices.IsSorted(slices.Concat(found[newest+1:blocks], found[:newest+1])), "the volume never held %v", found)
		}
	})
}
