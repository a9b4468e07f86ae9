// Package scrub reads every stored byte of an agent's shards now and then, to find damage.
package scrub

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/pacing"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	defaultBytesPerSecond = 32 << 20
	defaultInterval       = 7 * 24 * time.Hour
)

// Scrubber reads shards, one at a time, so that damage is found while the other shards can mend it.
// What it finds shows in the shard's report, on which the engine or the manager orders a repair.
type Scrubber struct {
	store    *shardstore.Store
	log      *slog.Logger
	rate     pacing.Limiter
	interval time.Duration
	wake     chan struct{}

	mu sync.Mutex
	// queue holds each shard at most twice: as the first, which is being read, and as one that waits.
	queue []*shardstore.Shard
}

// New returns a scrubber that reads each shard once in an interval, at a rate. Zeros mean the defaults.
func New(store *shardstore.Store, log *slog.Logger, interval time.Duration, bytesPerSecond int64) *Scrubber {
	return &Scrubber{
		store: store, log: log, wake: make(chan struct{}, 1),
		rate:     pacing.NewLimiter(cmp.Or(bytesPerSecond, defaultBytesPerSecond)),
		interval: cmp.Or(max(interval, 0), defaultInterval),
	}
}

// Has reports whether a shard is being read, or waits to be.
func (s *Scrubber) Has(shard *shardstore.Shard) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.queue, shard)
}

// Add has a shard read as soon as those before it are done.
func (s *Scrubber) Add(shard *shardstore.Shard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 || !slices.Contains(s.queue[1:], shard) {
		s.queue = append(s.queue, shard)
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// next drops the first shard if it is done, and returns the one to read.
func (s *Scrubber) next(done bool) *shardstore.Shard {
	s.mu.Lock()
	defer s.mu.Unlock()
	if done {
		s.queue = slices.Delete(s.queue, 0, 1)
	}
	if len(s.queue) == 0 {
		return nil
	}
	return s.queue[0]
}

// Run scrubs until ctx ends.
func (s *Scrubber) Run(ctx context.Context) {
	ticker := time.NewTicker(min(max(s.interval/4, time.Second), time.Minute))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-ticker.C:
			for _, shard := range s.store.Shards() {
				reopen(ctx, shard)
				_ = shard.TrimJournal(ctx) // It only takes more room.
				if time.Since(time.Unix(shard.State().ScrubbedUnix, 0)) >= s.interval && !s.Has(shard) {
					s.Add(shard)
				}
			}
		}
		for shard := s.next(false); shard != nil && ctx.Err() == nil; shard = s.next(true) {
			if err := s.scrub(ctx, shard); err != nil && ctx.Err() == nil {
				s.log.Warn("a scrub did not finish", "volume", shard.Volume.ID, "error", err)
			}
		}
	}
}

// reopen tries again the segments that could not be opened. Unlike a repair, that needs no other shard.
func reopen(ctx context.Context, shard *shardstore.Shard) {
	for _, id := range shard.Summary().Damaged {
		if shard.Length(id) == format.FirstRecordOffset {
			_ = shard.Reload(ctx, id) // It stays damaged, and the next tick tries again.
		}
	}
}

func (s *Scrubber) scrub(ctx context.Context, shard *shardstore.Shard) error {
	for _, id := range shard.Segments() {
		if err := s.scrubSegment(ctx, shard, id); errors.Is(err, format.ErrDamaged) {
			s.log.Warn("a scrub found damage", "volume", shard.Volume.ID, "error", err)
		} else if err != nil && !errors.Is(err, shardstore.ErrMissing) {
			return err
		}
	}
	if err := shard.VerifyJournal(ctx); err != nil {
		return err
	}
	return shard.Scrubbed(ctx, time.Now())
}

func (s *Scrubber) scrubSegment(ctx context.Context, shard *shardstore.Shard, id format.SegmentID) error {
	length := shard.Held(id)
	reader, err := shard.Open(id)
	if err != nil {
		return err
	}
	defer reader.Close()
	reader.DropCache()
	defer reader.DropCache()
	if err := reader.VerifyStart(); err != nil {
		return err
	}
	for offset := uint32(format.FirstRecordOffset); offset < length; {
		h, err := reader.Verify(offset)
		if err != nil {
			return err
		}
		if err := s.rate.Wait(ctx, int(h.End()-offset)); err != nil {
			return err
		}
		offset = h.End()
	}
	return nil
}
