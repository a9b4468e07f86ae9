package volume

import (
	"context"
	"errors"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
)

// WriteAt writes whole blocks. They are visible when it returns, and durable after the next Flush. It
// waits while the queue or the agents' disks are full, until ctx ends.
func (v *Volume) WriteAt(ctx context.Context, p []byte, offset int64) error {
	return v.awaitPaged(ctx, v.writing(p, offset, false))
}

// BeginWrite is WriteAt for a caller that cannot wait. It calls done once.
func (v *Volume) BeginWrite(ctx context.Context, p []byte, offset int64, done func(error)) {
	attempt := v.writing(p, offset, false)
	v.mu.Lock()
	written, err := attempt()
	v.mu.Unlock()
	if written || err != nil && !errors.Is(err, index.ErrAbsent) {
		done(err)
	} else {
		go func() { done(v.awaitPaged(ctx, attempt)) }()
	}
}

// writing returns an attempt for awaitPaged, which writes as much as it can of what is left. A write that is owed
// waits for nothing but the queue.
func (v *Volume) writing(p []byte, offset int64, owed bool) func() (bool, error) {
	return func() (bool, error) {
		from, to, err := v.blockRange(offset, int64(len(p)))
		for err == nil && from < to {
			if !owed {
				if admitted, err := v.admits(from, to); !admitted {
					return false, err
				}
			}
			r := v.queue.open(byUser)
			if r == nil {
				return false, nil
			}
			taken := v.put(r, byUser, from, p)
			v.throttle.spend(taken)
			from, offset, p = from+uint64(taken/format.BlockBytes), offset+int64(taken), p[taken:]
		}
		return true, err
	}
}

// put adds as much of p as fits to the open record, and returns how much that is. The caller holds mu.
func (v *Volume) put(r *record, by author, start uint64, p []byte) int {
	// The writer needs to hear only of a new record, to time it, and of a full one.
	first := len(r.manifest.Ops) == 0
	taken := v.queue.write(r, by, start, p)
	if first || r.sealed {
		v.wakeWriter.raise()
	}
	return taken
}

// admits reports whether a user may write some blocks now. While space is low, blocks may still be
// overwritten and a few added, so that a filesystem can commit the deletions that will free it. The agents'
// heartbeats have a write that waits ask again. The caller holds mu.
func (v *Volume) admits(from, to uint64) (bool, error) {
	switch space, _ := v.writeSet.Space(); {
	case v.throttle.holds() || space == writeset.Exhausted:
		return false, nil
	case space == writeset.Low:
		mapped, err := v.index.Mapped(from, to)
		return err == nil && (mapped == to-from || v.trickle.admit(time.Now(), int64(to-from-mapped)*format.BlockBytes)), err
	default:
		return true, nil
	}
}

// Discard makes whole blocks read as zeros, and lets their space be freed. Like a write, it is durable
// after the next Flush.
func (v *Volume) Discard(ctx context.Context, offset, length int64) error {
	return v.await(ctx, func() (bool, error) {
		from, to, err := v.blockRange(offset, length)
		for err == nil && from < to {
			end := min(to, (from/blockmap.ChunkBlocks+1)*blockmap.ChunkBlocks)
			var mapped uint64
			if mapped, err = v.index.Mapped(from, end); errors.Is(err, index.ErrAbsent) {
				// A discard that frees nothing costs less than the page.
				mapped, err = 1, nil
			}
			if err == nil && mapped+v.queue.overlay.Count(from, end) > 0 {
				r := v.queue.open(byUser)
				if r == nil {
					return false, nil
				}
				v.queue.discard(r, from, end)
				v.wakeWriter.raise()
			}
			from, offset, length = end, int64(end)*format.BlockBytes, int64(to-end)*format.BlockBytes
		}
		return true, err
	})
}
