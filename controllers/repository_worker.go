package controllers

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/plain"
)

// No reconciler sends a request to S3. Each repository has a worker that does, and the reconcilers go by its latest
// listing. So a server that is slow or dead holds up nothing but its own worker.

const (
	listInterval = 5 * time.Minute
	listTimeout  = 30 * time.Minute
	// questionLifetime is how long a worker recalls who has asked for a fresh listing.
	questionLifetime = time.Hour
)

// listPatience is how long the manager retries a request to S3, and the first wait after a listing has failed.
func (o *Options) listPatience() time.Duration { return 5 * o.PollInterval }

// listing is what one look at a repository found. It is never modified.
type listing struct {
	// number counts the worker's listings.
	number int
	ended  time.Time
	// fault is why the look failed. The rest is then that of the last one that did not, and opened is nil if none.
	fault obstacle
	// failingSince is when the first of the looks that have failed in a row ended.
	failingSince time.Time
	opened       *repository.Repository
	catalog      repository.Catalog
	// backups and unreadable have the catalog by ID.
	backups    map[string]*repository.Backup
	unreadable map[string]error
	// bases has, by volume ID, the snapshot of the latest of that volume's backups that had one.
	bases map[string]string
}

func newListing(opened *repository.Repository, catalog repository.Catalog) listing {
	l := listing{opened: opened, catalog: catalog, backups: map[string]*repository.Backup{}, unreadable: map[string]error{}, bases: map[string]string{}}
	for i := range catalog.Backups {
		b := &catalog.Backups[i]
		if l.backups[b.ID.String()] = b; !b.NoSnapshot {
			l.bases[b.VolumeID.String()] = b.Snapshot.String()
		}
	}
	for _, u := range catalog.Unreadable {
		l.unreadable[u.ID.String()] = u.Err
	}
	return l
}

// good reports whether there is a listing, and it tells what the repository holds.
func (l *listing) good() bool { return l != nil && l.fault == obstacle{} }

func (l *listing) has(id string) bool { return l.backups[id] != nil || l.unreadable[id] != nil }

func repositoryFault(err error) obstacle {
	return obstacle{policy.Reason(access.CauseOf(err)), plain.Text(access.Explain(err.Error()))}
}

// repositoryWorker does all the manager's I/O with one repository, for as long as its settings stay as they are.
type repositoryWorker struct {
	// settings changes with whatever opens the repository, but for the credentials.
	settings string
	// way has the latest credentials. It cannot be used if refusal is set, which says why.
	way     atomic.Pointer[access.Access]
	refusal error
	options *Options
	// announce is told of each listing and the one before, which may be nil.
	announce func(ctx context.Context, before, after *listing)
	stop     context.CancelFunc

	latest  atomic.Pointer[listing]
	hurried nudge
	// looking is held during a listing, so that none replaces a later one.
	looking sync.Mutex
	chores  chores

	mu        sync.Mutex
	begun     int
	questions map[string]question
}

// question is a wish for a listing that is newer than some event.
type question struct {
	number int
	asked  time.Time
}

// nudge wakes a loop. It must have room for one.
type nudge chan struct{}

func (n nudge) give() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// listedAfter reports whether l began after the first call with that event. That call asks for such a listing.
func (w *repositoryWorker) listedAfter(l *listing, event string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	q, known := w.questions[event]
	if !known {
		q = question{number: w.begun + 1, asked: time.Now()}
		w.questions[event] = q
		w.hurried.give()
	}
	return l != nil && l.number >= q.number
}

func (w *repositoryWorker) keepListing(ctx context.Context) {
	var backoff time.Duration
	for ctx.Err() == nil {
		wait := listInterval
		if w.list(ctx).good() {
			backoff = 0
		} else {
			backoff = min(max(2*backoff, w.options.listPatience()), time.Minute)
			wait = backoff
		}
		time.Sleep(minPollGap)
		select {
		case <-ctx.Done():
		case <-w.hurried:
		case <-time.After(wait):
		}
	}
}

// list opens the repository anew each time, since another cluster may have changed its key.
func (w *repositoryWorker) list(ctx context.Context) *listing {
	w.looking.Lock()
	defer w.looking.Unlock()
	number := w.beginListing()
	before, next := w.latest.Load(), listing{}
	if before != nil {
		next = *before
	}
	if opened, catalog, err := w.read(ctx, next.catalog); err != nil {
		if next.fault = repositoryFault(err); next.failingSince.IsZero() {
			next.failingSince = time.Now()
		}
	} else {
		next = newListing(opened, catalog)
	}
	next.number, next.ended = number, time.Now()
	if ctx.Err() == nil {
		w.latest.Store(&next)
		w.announce(ctx, before, &next)
	}
	return &next
}

func (w *repositoryWorker) beginListing() (number int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.questions, func(_ string, q question) bool { return time.Since(q.asked) > questionLifetime })
	select {
	case <-w.hurried: // This listing answers it.
	default:
	}
	w.begun++
	return w.begun
}

// renew has the worker use other credentials, if they are. A chore that is under way takes them up once it is denied.
func (w *repositoryWorker) renew(way *access.Access) {
	if w.refusal == nil && w.way.Swap(way).Credentials() != way.Credentials() {
		w.hurried.give()
	}
}

func (w *repositoryWorker) open(ctx context.Context) (*repository.Repository, error) {
	if w.refusal != nil {
		return nil, w.refusal
	}
	way := *w.way.Load()
	way.Renew = func() store.Credentials { return w.way.Load().Credentials() }
	if way.ReadOnly {
		return way.Open(ctx)
	}
	return way.OpenOrCreate(ctx)
}

func (w *repositoryWorker) read(ctx context.Context, earlier repository.Catalog) (*repository.Repository, repository.Catalog, error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	opened, err := w.open(ctx)
	if err != nil {
		return nil, repository.Catalog{}, err
	}
	catalog, err := opened.List(ctx, earlier)
	return opened, catalog, err
}

// repositoryWorkers has a worker for each BackupRepository, by name. The zero value is ready.
type repositoryWorkers struct {
	mu      sync.Mutex
	byName  map[string]*repositoryWorker
	running sync.WaitGroup
	closed  bool
}

// Start implements manager.Runnable. It ends the workers with the manager.
func (ws *repositoryWorkers) Start(ctx context.Context) error {
	<-ctx.Done()
	ws.mu.Lock()
	ws.closed = true
	for _, w := range ws.byName {
		w.stop()
	}
	ws.mu.Unlock()
	ws.running.Wait()
	return nil
}

// of returns a repository's worker and its latest listing. Either may be nil.
func (ws *repositoryWorkers) of(name string) (*repositoryWorker, *listing) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if w := ws.byName[name]; w != nil {
		return w, w.latest.Load()
	}
	return nil, nil
}

// replace stops a repository's worker, and starts the next unless that is nil.
func (ws *repositoryWorkers) replace(ctx context.Context, name string, next *repositoryWorker) error {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if last := ws.byName[name]; last != nil {
		last.stop()
		delete(ws.byName, name)
	}
	switch {
	case next == nil:
		return nil
	case ws.closed:
		return fmt.Errorf("open repository %s: the manager is stopping", name)
	case ws.byName == nil:
		ws.byName = map[string]*repositoryWorker{}
	}
	ctx, next.stop = context.WithCancel(context.WithoutCancel(ctx))
	next.hurried, next.questions = make(nudge, 1), map[string]question{}
	next.chores.wanted, next.chores.deletions = make(nudge, 1), map[repository.ID]*deletion{}
	ws.byName[name] = next
	ws.running.Go(func() { next.keepListing(ctx) })
	ws.running.Go(func() { next.keepFreeing(ctx) })
	return nil
}
