package sim

import (
	"context"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

type rewriter interface {
	Rewrite(ctx context.Context, p []byte, offset int64) error
}

func TestAReplayedWriteNeedsNoPageOnAFullDisk(t *testing.T) {
	play(t, func(w *world, e *engine) {
		e.kill()
		w.tuning.MapCacheBytes, w.tuning.MapChanges = 1, 1
		e = w.attach()
		for block := 0; block < len(e.writing); block += 2 {
			e.store(block, 1)
		}
		w.sleep(time.Minute)
		for _, shard := range w.allShards().List() {
			w.shard(shard).disk.freeBytes = 48 << 20
		}
		w.sleep(time.Minute)
		// pagesFor counts the pages that are read to write a block's own bytes to it.
		pagesFor := func(block int, write func(context.Context, []byte, int64) error) uint64 {
			data := make([]byte, format.BlockBytes)
			e.found(block).fill(data)
			before := pagesOf(e.volume).Read
			w.need(e.do("write", block, aWhile, func(ctx context.Context) error { return write(ctx, data, offsetOf(block)) }), "the write waits")
			return pagesOf(e.volume).Read - before
		}
		v, ok := e.volume.(rewriter)
		w.need(ok, "the volume cannot replay")
		w.need(pagesFor(1, v.Rewrite) == 0, "a replayed write has read a page")
		w.need(pagesFor(3, e.volume.WriteAt) > 0, "a new write needs no page either, so this shows nothing")
		for _, shard := range w.allShards().List() {
			w.shard(shard).disk.freeBytes = capacityBytes
		}
	})
}
