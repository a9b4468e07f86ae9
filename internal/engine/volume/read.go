package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// ErrLost means that a read has met a block which is beyond decoding. Writing or discarding the block heals it.
var ErrLost = logread.ErrLost

// smallReadBytes is the longest read that is finished by the goroutine which receives it.
const smallReadBytes = 32 << 10

// ReadAt fills p with whole blocks. While they need a shard that is out of reach it waits, until ctx ends. If
// any is beyond decoding, it fails with [ErrLost].
func (v *Volume) ReadAt(ctx context.Context, p []byte, offset int64) error {
	if len(p) > smallReadBytes {
		return v.read(ctx, p, offset)
	}
	done := make(chan error, 1)
	v.BeginRead(ctx, p, offset, func(err error) { done <- err })
	v.SendReads()
	return <-done
}

// BeginRead is ReadAt for a small read whose caller cannot wait. It calls done, which must not wait either,
// once. The agents are asked at the next SendReads.
func (v *Volume) BeginRead(ctx context.Context, p []byte, offset int64, done func(error)) {
	v.mu.Lock()
	pieces, err := v.resolveHeld(p, offset)
	v.mu.Unlock()
	if errors.Is(err, index.ErrAbsent) {
		go func() { done(v.read(ctx, p, offset)) }()
		return
	}
	if err != nil || len(pieces) == 0 {
		done(cmp.Or(v.Err(), err))
		return
	}
	v.reader.Begin(ctx, pieces, logread.Patience, func(err error) {
		if v.reader.MayPass(err) || errors.Is(err, ErrLost) {
			go func() { done(v.read(ctx, p, offset)) }()
		} else {
			done(cmp.Or(v.Err(), err))
		}
	})
}

// SendReads sends the requests of the reads that have begun.
func (v *Volume) SendReads() { v.reader.Send() }

func (v *Volume) read(ctx context.Context, p []byte, offset int64) error {
	var delay time.Duration
	for patience := logread.Patience; ; patience = logread.MorePatience(patience) {
		// Each attempt looks the blocks up again, as the cleaner may have moved them.
		with := v.fetching(ctx, patience)
		pieces, err := v.resolve(with, p, offset)
		if err == nil && len(pieces) > 0 {
			err = v.reader.ReadRun(ctx, slices.Clone(pieces), offset, v.tuning.RecordBytes, patience)
		}
		if ended := v.Err(); ended != nil {
			return ended
		}
		// A segment that was cleaned and deleted during the attempt looks lost too.
		if errors.Is(err, ErrLost) {
			if v.stillAt(with, pieces, p, offset) {
				v.suspect(pieces, err)
				return err
			}
		} else if !v.reader.MayPass(err) {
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

// stillAt reports whether the blocks of a read are where they were.
func (v *Volume) stillAt(with index.With, pieces []logread.Piece, p []byte, offset int64) bool {
	now, err := v.resolve(with, p, offset)
	return err == nil && slices.EqualFunc(pieces, now, func(a, b logread.Piece) bool {
		return a.Segment == b.Segment && a.Span == b.Span && a.From == b.From && len(a.Into) == len(b.Into)
	})
}

// resolve fills what it can of p from the queue, and returns the pieces of the log that hold the rest.
func (v *Volume) resolve(with index.With, p []byte, offset int64) (pieces []logread.Piece, err error) {
	err = with(func(*index.Index) (err error) {
		pieces, err = v.resolveHeld(p, offset)
		return err
	})
	return pieces, err
}

// resolveHeld is resolve for a caller that holds mu.
func (v *Volume) resolveHeld(p []byte, offset int64) (pieces []logread.Piece, err error) {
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
