package volume

import (
	"context"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// blockRange checks a range of bytes and returns its blocks. The caller holds mu.
func (v *Volume) blockRange(offset, length int64) (from, to uint64, err error) {
	if err := v.Err(); err != nil {
		return 0, 0, err
	}
	if v.closing {
		return 0, 0, ErrClosed
	}
	if offset < 0 || length < 0 || offset > v.size || length > v.size-offset {
		return 0, 0, fmt.Errorf("%d bytes at offset %d are outside volume %s, which has %d", length, offset, v.info.Name, v.size)
	}
	if offset%format.BlockBytes != 0 || length%format.BlockBytes != 0 {
		return 0, 0, fmt.Errorf("%d bytes at offset %d are not whole blocks of %d", length, offset, format.BlockBytes)
	}
	return uint64(offset / format.BlockBytes), uint64((offset + length) / format.BlockBytes), nil
}

// ReadAt fills p with whole blocks. While too few shards have them it waits, until ctx ends.
func (v *Volume) ReadAt(ctx context.Context, p []byte, offset int64) error {
	var delay time.Duration
	for patience := readPatience; ; patience = min(2*patience, maxReadPatience) {
		// Each attempt looks the blocks up again, as the cleaner may have moved them.
		pieces, err := v.resolve(p, offset)
		if err == nil && len(pieces) > 0 {
			err = v.readPieces(ctx, pieces, offset, patience)
		}
		if ended := v.Err(); ended != nil {
			return ended
		}
		if !v.reader.mayPass(err) {
			return err
		}
		if delay == firstRetryDelay {
			v.log.Warn("a read waits", "offset", offset, "reason", err)
			v.countWaitingRead(1, err)
			defer v.countWaitingRead(-1, err)
		}
		if peer.Sleep(ctx, delay) != nil {
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		}
		delay = nextDelay(delay)
	}
}

func (v *Volume) countWaitingRead(change int, reason error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.readsWaiting, v.readReason = v.readsWaiting+change, "reads wait: "+reason.Error()
}

// resolve fills what it can of p from memory, and returns the pieces that hold the rest.
func (v *Volume) resolve(p []byte, offset int64) (pieces []piece, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	from, to, err := v.blockRange(offset, int64(len(p)))
	if err != nil {
		return nil, err
	}
	part := func(start, end uint64) []byte {
		return p[(start-from)*format.BlockBytes : (end-from)*format.BlockBytes]
	}
	next := from
	v.overlay.Each(from, to, func(e blockmap.Extent) {
		pieces = v.index.resolve(pieces, next, part(next, e.Start))
		v.queue.copyOut(e, part(e.Start, e.End()))
		next = e.End()
	})
	return v.index.resolve(pieces, next, part(next, to)), nil
}
