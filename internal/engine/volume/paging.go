package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file has the ways to the index for lookups, which may need a page of the block map. None holds a lock while it
// reads one.

// fetching makes one attempt at each page.
func (v *Volume) fetching(ctx context.Context, patience time.Duration) index.With {
	return v.index.Fetching(ctx, v.withIndex, patience)
}

// paging waits while a page needs a shard that is out of reach, until ctx ends.
func (v *Volume) paging(ctx context.Context) index.With {
	return func(do func(*index.Index) error) error {
		var delay time.Duration
		for patience := logread.Patience; ; patience = logread.MorePatience(patience) {
			err := v.fetching(ctx, patience)(do)
			if !v.reader.MayPass(err) {
				return err
			}
			if ended := v.Err(); ended != nil {
				return ended
			}
			if delay = backoff.Next(delay); peer.Sleep(ctx, delay) != nil {
				return fmt.Errorf("%w: %w", ctx.Err(), err)
			}
		}
	}
}

// awaitPaged is await for an attempt that may need a page.
func (v *Volume) awaitPaged(ctx context.Context, attempt func() (done bool, err error)) error {
	for {
		err := v.await(ctx, attempt)
		if !errors.Is(err, index.ErrAbsent) {
			return err
		}
		var done bool
		err = v.paging(ctx)(func(*index.Index) (err error) {
			done, err = attempt()
			return err
		})
		if done || err != nil {
			return err
		}
	}
}

// paging returns the way to an index of this or another snapshot of the volume. It waits for shards as a read does.
func (s *Snapshot) paging(ctx context.Context, x *index.Index) index.With {
	locked := func(do func(*index.Index) error) error {
		s.indexes.Lock()
		defer s.indexes.Unlock()
		return do(x)
	}
	return func(do func(*index.Index) error) error {
		// The first attempt needs no turn, so lookups wait for each other only after they have failed.
		err := x.Fetching(ctx, locked, logread.Patience)(do)
		if !s.contact.reader.MayPass(err) {
			return err
		}
		return s.persist(ctx, func(patience time.Duration) error {
			return s.unlessFreed(ctx, x.Fetching(ctx, locked, patience)(do))
		})
	}
}
