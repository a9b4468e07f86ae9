// Package scrub reads every stored byte of an agent's shards now and then, to find damage, and looks much more
// often for files that have gone.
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
	// turnBytes is how much of one shard is read before the next has its turn.
	turnBytes = 1 << 20
	// auditInterval is the longest pause between audits of the shards' files.
	auditInterval = 15 * time.Second
	trimInterval  = time.Minute
)

// Scrubber reads shards, so that damage is found while the other shards can mend it. Those that are being read
// take turns, so a small one never waits for a large one to end. What it finds shows in the shard's report, on
// which the engine or the manager orders a repair.
type Scrubber struct {
	store    *shardstore.Store
	log      *slog.Logger
	rate     pacing.Limiter
	interval time.Duration
	wake     chan struct{}

	mu sync.Mutex
	// queue holds each shard at most once. The first has its turn.
	queue []*job
}

// job is the scrub of one shard.
type job struct {
	shard *shardstore.Shard
	// routine is set if nobody asked for it. Only one such runs at a time.
	routine bool
	// started and again are guarded by Scrubber.mu. A scrub that is asked for after it has started runs again.
	started, again bool

	// segments lists those that are left, and offset is how far the first has been read, or zero.
	segments []format.SegmentID
	offset   uint32
}

// New returns a scrubber that reads each shard once in an interval, at a rate. Zeros mean the defaults.
func New(store *shardstore.Store, log *slog.Logger, interval time.Duration, bytesPerSecond int64) *Scrubber {
	return &Scrubber{
		store: store, log: log, wake: make(chan struct{}, 1),
		rate:     pacing.NewLimiter(cmp.Or(bytesPerSecond, defaultBytesPerSecond)),
		interval: cmp.Or(max(interval, 0), defaultInterval),
	}
}

// Has reports whether a shard is being read.
func (s *Scrubber) Has(shard *shardstore.Shard) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.find(shard) != nil
}

func (s *Scrubber) find(shard *shardstore.Shard) *job {
	if i := slices.IndexFunc(s.queue, func(j *job) bool { return j.shard == shard }); i >= 0 {
		return s.queue[i]
	}
	return nil
}

// Add has a shard read from its start.
func (s *Scrubber) Add(shard *shardstore.Shard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if j := s.find(shard); j != nil {
		j.again = j.started
	} else {
		s.enqueue(&job{shard: shard})
	}
}

func (s *Scrubber) enqueue(j *job) {
	s.queue = append(s.queue, j)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// addDue starts the routine scrub of the next shard that is due after one, unless such a scrub is running.
// Going round lets a shard whose scrub keeps failing hold up no other.
func (s *Scrubber) addDue(after *shardstore.Shard) {
	shards := s.store.Shards()
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.ContainsFunc(s.queue, func(j *job) bool { return j.routine }) {
		return
	}
	for _, shard := range shards[slices.Index(shards, after)+1:] {
		if time.Since(time.Unix(shard.State().ScrubbedUnix, 0)) >= s.interval && s.find(shard) == nil {
			s.enqueue(&job{shard: shard, routine: true})
			return
		}
	}
}

// Run scrubs and audits until ctx ends.
func (s *Scrubber) Run(ctx context.Context) {
	var audits sync.WaitGroup
	defer audits.Wait()
	audits.Go(func() { s.audit(ctx) })
	for ctx.Err() == nil {
		j := s.first()
		if j == nil {
			select {
			case <-ctx.Done():
			case <-s.wake:
			}
			continue
		}
		done, err := s.turn(ctx, j)
		if err != nil && ctx.Err() == nil {
			s.log.Warn("a scrub did not finish", "volume", j.shard.Volume.ID, "error", err)
		}
		if s.endTurn(done); done && j.routine && slices.Contains(s.store.Shards(), j.shard) {
			s.addDue(j.shard)
		}
	}
}

// audit also finishes deletions, and trims the journals on some of its ticks. Two tickers that fire together would be served in random order.
func (s *Scrubber) audit(ctx context.Context) {
	trimPeriod := min(max(s.interval/4, time.Second), trimInterval)
	period := min(trimPeriod, auditInterval)
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for tick := 1; ; tick++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, shard := range s.store.Shards() {
			if tick%int(trimPeriod/period) == 0 {
				_ = shard.TrimJournal(ctx) // It only takes more room.
			}
			if err := shard.Audit(ctx); err != nil && ctx.Err() == nil {
				s.log.Debug("an audit did not finish", "volume", shard.Volume.ID, "error", err)
			}
		}
		if err := s.store.FinishDeletions(ctx); err != nil && ctx.Err() == nil {
			s.log.Debug("what is left of a deleted shard cannot be removed", "error", err)
		}
		s.addDue(nil)
	}
}

// first returns the job whose turn it is, or nil.
func (s *Scrubber) first() *job {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		return nil
	}
	j := s.queue[0]
	if !j.started {
		j.started, j.segments = true, j.shard.Segments()
	}
	return j
}

func (s *Scrubber) endTurn(done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	j := s.queue[0]
	if s.queue = slices.Delete(s.queue, 0, 1); !done {
		s.queue = append(s.queue, j)
	} else if j.again {
		s.queue = append(s.queue, &job{shard: j.shard})
	}
}

// turn reads on in a shard, and reports whether its scrub has ended.
func (s *Scrubber) turn(ctx context.Context, j *job) (done bool, err error) {
	if len(j.segments) == 0 {
		if err := errors.Join(j.shard.SaveDamage(ctx), j.shard.VerifyJournal(ctx)); err != nil {
			return true, err
		}
		return true, j.shard.Scrubbed(ctx, time.Now())
	}
	more, err := s.readOn(ctx, j)
	if !more {
		j.segments, j.offset = j.segments[1:], 0
	}
	if errors.Is(err, shardstore.ErrMissing) {
		return false, nil
	}
	return err != nil, err
}

// readOn reads one turn's worth of a job's first segment, and reports whether that has more.
func (s *Scrubber) readOn(ctx context.Context, j *job) (more bool, err error) {
	id := j.segments[0]
	length := j.shard.Held(id)
	reader, err := j.shard.Open(id)
	if err != nil {
		return false, err
	}
	defer reader.Close()
	intact := true
	if j.offset == 0 {
		reader.DropCache()
		intact, j.offset = reader.VerifyStart() == nil, format.FirstRecordOffset
	}
	from := j.offset
	for j.offset < length && j.offset-from < turnBytes {
		next, ok := reader.Check(j.offset)
		j.offset, intact = next, intact && ok
	}
	if !intact {
		s.log.Warn("a scrub found damage", "volume", j.shard.Volume.ID, "segment", id, "from", from, "to", j.offset)
	}
	if j.offset >= length {
		reader.DropCache()
	}
	return j.offset < length, s.rate.Wait(ctx, int(j.offset-from))
}
