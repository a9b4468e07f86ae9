package controllers

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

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
	due bool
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
// attempt, so a caller that changes its mind only has to stop calling.
func (w *repositoryWorker) deleteBackup(id repository.ID) (done bool, fault obstacle) {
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
	if !d.due && time.Since(d.ended) >= w.options.listPatience() {
		d.due = true
		c.wanted.give()
	}
	return false, d.fault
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

// runDeletions counts a backup as deleted only once a listing lacks it, or its VolumeBackup would be made again.
func (w *repositoryWorker) runDeletions(ctx context.Context) {
	c := &w.chores
	c.mu.Lock()
	maps.DeleteFunc(c.deletions, func(_ repository.ID, d *deletion) bool { return !d.due && time.Since(d.ended) > listInterval })
	ids := slices.DeleteFunc(slices.Collect(maps.Keys(c.deletions)), func(id repository.ID) bool { return !c.deletions[id].due })
	c.mu.Unlock()
	if len(ids) == 0 {
		return
	}
	var fault obstacle
	after := w.latest.Load()
	if after.good() {
		if _, err := after.opened.Delete(ctx, ids...); err != nil {
			fault = repositoryFault(err)
		}
		after = w.list(ctx)
	}
	if after != nil && !after.good() {
		fault = after.fault
	}
	c.mu.Lock()
	for _, id := range ids {
		// If the manifest has gone and its room has not, a clean-up frees that.
		*c.deletions[id] = deletion{ended: time.Now(), fault: fault, done: after.good() && !after.has(id.String())}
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
