package volume

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// ReadAt fills p with whole blocks. While too few shards have them it waits, until ctx ends.
func (v *Volume) ReadAt(ctx context.Context, p []byte, offset int64) error {
	var delay time.Duration
	for patience := logread.Patience; ; patience = logread.MorePatience(patience) {
		// Each attempt looks the blocks up again, as the cleaner may have moved them.
		pieces, err := v.resolve(p, offset)
		if err == nil && len(pieces) > 0 {
			err = v.reader.ReadRun(ctx, pieces, offset, v.tuning.RecordBytes, patience)
		}
		if ended := v.Err(); ended != nil {
			return ended
		}
		if !v.reader.MayPass(err) {
			return err
		}
		if delay == backoff.First {
			v.log.Warn("a read waits", "offset", offset, "reason", err)
			v.stalled.count(1, err)
			defer v.stalled.count(-1, err)
		}
		if peer.Sleep(ctx, delay) != nil {
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		}
		delay = backoff.Next(delay)
	}
}

// resolve fills what it can of p from the queue, and returns the pieces of the log that hold the rest.
func (v *Volume) resolve(p []byte, offset int64) (pieces []logread.Piece, err error) {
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
	v.queue.overlay.Each(from, to, func(e blockmap.Extent) {
		if err == nil {
			pieces, err = v.index.Resolve(pieces, next, part(next, e.Start))
		}
		v.queue.copyOut(e, part(e.Start, e.End()))
		next = e.End()
	})
	if err != nil {
		return nil, err
	}
	return v.index.Resolve(pieces, next, part(next, to))
}

// stalledReads counts the reads that wait for shards, for the status.
type stalledReads struct {
	mu    sync.Mutex
	reads int
	why   error
}

func (s *stalledReads) count(change int, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reads, s.why = s.reads+change, why
}

func (s *stalledReads) reason() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reads == 0 {
		return ""
	}
	return "reads wait: " + s.why.Error()
}
