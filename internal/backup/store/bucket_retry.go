package store

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"
)

const (
	firstBackoff = 50 * time.Millisecond
	maxBackoff   = 15 * time.Second
	// strangerPatience applies until the server has taken a connection, so that a mistyped endpoint is soon reported.
	strangerPatience = 15 * time.Second
	// maxRegionChanges stops a server that names a new region each time.
	maxRegionChanges = 2
	// maxRenewals allows for credentials that were read while they were being replaced.
	maxRenewals = 2
)

// retry repeats an attempt while its failure may pass and the patience lasts, and returns the last failure.
func (b *bucket) retry(ctx context.Context, attempt func(context.Context, *client) error) error {
	var firstFailure time.Time
	backoff, regionChanges, renewals := firstBackoff, 0, 0
	for attempts := 1; ; attempts++ {
		c := b.client.Load()
		err := attempt(ctx, c)
		if err == nil || ctx.Err() != nil {
			return err
		}
		if attempts == 1 {
			firstFailure, ctx = time.Now(), askingFirst(ctx)
		}
		if region := otherRegion(err, c.region); region != "" && regionChanges < maxRegionChanges && b.useRegion(region) == nil {
			regionChanges++
			continue
		}
		if renewals < maxRenewals && b.renewedAfter(err, c.credentials) {
			renewals++
			continue
		}
		if !isPassing(err) {
			return err
		}
		left := b.currentPatience() - time.Since(firstFailure)
		if left <= 0 && attempts > 1 {
			return fmt.Errorf("gave up after %d attempts: %w", attempts, err)
		}
		select {
		case <-time.After(min(backoff/2+rand.N(backoff/2), left)):
		case <-ctx.Done():
			return err
		}
		backoff = min(2*backoff, maxBackoff)
	}
}

func (b *bucket) currentPatience() time.Duration {
	if b.transport.hasConnected.Load() {
		return b.patience
	}
	return min(b.patience, strangerPatience)
}
