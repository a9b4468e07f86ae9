package controllers

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
)

const (
	cleanUpInterval = 24 * time.Hour
	// cleanUpRetry is the least time between two clean-ups. Each lists every object.
	cleanUpRetry = 3 * time.Hour
	choreTimeout = 12 * time.Hour
	// maxDeletions bounds the backups that one worker is deleting. Others ask again.
	maxDeletions = 1024
)

// chores is the work that frees room in a repository. It can take hours, so it runs beside the listings.
type chores struct {
	wanted nudge

	mu        sync.Mutex
	deletions map[repository.ID]*deletion
	// cleanUpDue is set from when a clean-up is asked for until it has ended.
	cleanUpDue bool
	// abandoned has the backups that were given up, whose uploads the clean-up frees.
	abandoned map[string]bool
	cleanUp   cleanUp
}

// deletion is the state of one backup's.
type deletion struct {
	// asker is the VolumeBackup that last asked for it.
	asker client.ObjectKey
	due   bool
	// abort is set while an attempt is in flight, and ends that.
	abort context.CancelFunc
	// ended is when the last attempt did. Fault is why that failed, and done is set if it did not.
	ended time.Time
	fault obstacle
	done  bool
}

// cleanUp is the outcome of the last one. Ended is zero if there has been none.
type cleanUp struct {
	ended time.Time
	freed repository.Freed
	fault obstacle
}

// deleteBackup asks for a backup to be deleted, and says how that is going. Each call after a failure allows one more
// attempt, and a caller that changes its mind must call withdrawDeletion.
func (w *repositoryWorker) deleteBackup(id repository.ID, asker client.ObjectKey) (done bool, fault obstacle) {
	c := &w.chores
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.deletions[id]
	switch {
	case d == nil && len(c.deletions) >= maxDeletions:
		c.wanted.give()
		return false, obstacle{}
	case d == nil:
		d = &deletion{}
		c.deletions[id] = d
	case d.done:
		delete(c.deletions, id)
		return true, obstacle{}
	}
	d.asker = asker
	if !d.due && time.Since(d.ended) >= w.options.listPatience() {
		d.due = true
		c.wanted.give()
	}
	return false, d.fault
}

// withdrawDeletion takes back what a VolumeBackup has asked for. It reports whether an attempt is still in flight.
// That is then cancelled, and so ends soon whatever the server does.
func (ws *repositoryWorkers) withdrawDeletion(asker client.ObjectKey) (inFlight bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, w := range ws.byName {
		inFlight = w.chores.withdraw(asker) || inFlight
	}
	return inFlight
}

func (c *chores) withdraw(asker client.ObjectKey) (inFlight bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, d := range c.deletions {
		switch {
		case d.asker != asker:
		case d.abort != nil:
			d.abort()
			inFlight = true
		default:
			delete(c.deletions, id)
		}
	}
	return inFlight
}

// askCleanUp starts a clean-up, unless one runs or has lately.
func (w *repositoryWorker) askCleanUp(abandoned map[string]bool) {
	c := &w.chores
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.cleanUpDue && time.Since(c.cleanUp.ended) >= cleanUpRetry {
		c.cleanUpDue, c.abandoned = true, abandoned
		c.wanted.give()
	}
}

func (w *repositoryWorker) lastCleanUp() cleanUp {
	w.chores.mu.Lock()
	defer w.chores.mu.Unlock()
	return w.chores.cleanUp
}

func (w *repositoryWorker) keepFreeing(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.chores.wanted:
		}
		bounded, cancel := context.WithTimeout(ctx, choreTimeout)
		w.runDeletions(bounded)
		w.runCleanUp(bounded)
		cancel()
	}
}

// beginDeletions returns those that are due, which are in flight from now on.
func (c *chores) beginDeletions(abort context.CancelFunc) map[repository.ID]*deletion {
	c.mu.Lock()
	defer c.mu.Unlock()
	batch := map[repository.ID]*deletion{}
	for id, d := range c.deletions {
		if d.due {
			batch[id], d.abort = d, abort
		} else if time.Since(d.ended) > listInterval {
			delete(c.deletions, id)
		}
	}
	return batch
}

// runDeletions counts a backup as deleted only once a listing lacks it, or its VolumeBackup would be made again.
// If one of a batch is withdrawn, the others are asked for again.
func (w *repositoryWorker) runDeletions(ctx context.Context) {
	c := &w.chores
	attempt, abort := context.WithCancel(ctx)
	defer abort()
	batch := c.beginDeletions(abort)
	if len(batch) == 0 {
		return
	}
	var fault obstacle
	after := w.latest.Load()
	if after.good() {
		if _, err := after.opened.Delete(attempt, slices.Collect(maps.Keys(batch))...); err != nil && !errors.Is(attempt.Err(), context.Canceled) {
			fault = repositoryFault(err)
		}
	}
	c.mu.Lock()
	for _, d := range batch {
		d.abort = nil
	}
	c.mu.Unlock()
	if after.good() {
		after = w.list(ctx)
	}
	if after != nil && !after.good() {
		fault = after.fault
	}
	c.mu.Lock()
	for id, d := range batch {
		// If the manifest has gone and its room has not, a clean-up frees that.
		*d = deletion{asker: d.asker, ended: time.Now(), fault: fault, done: after.good() && !after.has(id.String())}
	}
	c.mu.Unlock()
	if after != nil {
		// This wakes the VolumeBackups that wait for the outcome.
		w.announce(ctx, after, after)
	}
}

func (w *repositoryWorker) runCleanUp(ctx context.Context) {
	c := &w.chores
	c.mu.Lock()
	due, abandoned := c.cleanUpDue, c.abandoned
	c.mu.Unlock()
	if !due {
		return
	}
	freed, err := freeLeftovers(ctx, w.latest.Load().opened, abandoned)
	outcome := cleanUp{ended: time.Now(), freed: freed}
	if err != nil {
		outcome.fault = repositoryFault(err)
	}
	c.mu.Lock()
	c.cleanUpDue, c.abandoned, c.cleanUp = false, nil, outcome
	c.mu.Unlock()
	// The next listing brings the outcome to the status.
	w.hurried.give()
}

// freeLeftovers deletes abandoned backups by their IDs first, since one that died as it committed never expires.
func freeLeftovers(ctx context.Context, repo *repository.Repository, abandoned map[string]bool) (freed repository.Freed, err error) {
	unfinished, err := repo.Unfinished(ctx)
	var ids []repository.ID
	for _, u := range unfinished {
		if abandoned[u.ID.String()] {
			ids = append(ids, u.ID)
		}
	}
	if len(ids) > 0 {
		freed, err = repo.Delete(ctx, ids...)
	}
	pruned, failure := repo.Prune(ctx)
	return repository.Freed{Objects: freed.Objects + pruned.Objects, Bytes: freed.Bytes + pruned.Bytes}, errors.Join(err, failure)
}
