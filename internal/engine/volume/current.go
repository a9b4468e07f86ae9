package volume

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// This file opens a volume as it is now, for when too few shards can be written to take a snapshot.

// settleAttempts bounds how often OpenCurrent finds that the log has changed while it was being loaded.
const settleAttempts = 5

var (
	// ErrMovedOn means that a volume is being written, so that what [OpenCurrent] needs does not hold still, or has
	// been freed. A snapshot can then most likely be taken.
	ErrMovedOn = errors.New("the volume is being written, and no snapshot holds its state")
	// ErrNeedsShards means that the shards in reach lack some of that state, or cannot show that it has every flushed write.
	ErrNeedsShards = errors.New("too few intact, up-to-date shards are in reach")
)

// CheckReadable asks the agents once, and returns an error unless k shards answer.
func CheckReadable(ctx context.Context, config Config) error {
	c, err := newContact(config)
	if err != nil {
		return err
	}
	defer c.release(ErrClosed)
	return c.persist(ctx, func(time.Duration) error { return c.links.Inspect(ctx, false).Err() })
}

// OpenCurrent opens the volume as a power cut during the call would leave it, so with every write that was flushed
// before. It needs any k up-to-date shards, fences nobody and changes nothing. The caller must close the result.
//
// Nothing keeps that state. If an engine goes on and frees a part of it, a read of that part fails with [ErrMovedOn].
// The result's methods, like this call, wait for agents only for [Tuning.AgentPatience], and then fail with
// [ErrNeedsShards].
func OpenCurrent(ctx context.Context, config Config) (*Snapshot, error) {
	c, err := newContact(config)
	if err != nil {
		return nil, err
	}
	c.waitLimit = c.tuning.AgentPatience
	s := &Snapshot{contact: c, turn: make(chan struct{}, 1), unkept: true}
	changes, began := 0, time.Now()
	err = s.persist(ctx, func(patience time.Duration) error {
		err := s.loadCurrent(ctx, patience)
		if errors.Is(err, ErrMovedOn) {
			if changes++; changes < settleAttempts && time.Since(began) < c.waitLimit {
				return notYetError{err}
			}
		}
		return err
	})
	if err != nil {
		s.Close()
		return nil, s.failed(s.info.ID, err)
	}
	c.life.goroutines.Go(s.watchAgents)
	return s, nil
}

// loadCurrent makes one attempt. Whatever it finds, a failure too, counts only if the shards stood still meanwhile.
func (s *Snapshot) loadCurrent(ctx context.Context, patience time.Duration) error {
	c, began := s.contact, time.Now()
	view, err := c.inspect(ctx)
	if err != nil {
		return err
	}
	found, err := c.readHalted(ctx, view.Halted(), patience)
	later := c.links.Inspect(ctx, false)
	switch {
	case view.Answered()&^later.Answered() != 0:
		return notYetError{fmt.Errorf("shards %v have stopped answering", (view.Answered() &^ later.Answered()).List())}
	case !view.StoodStill(later.View):
		return ErrMovedOn
	case err != nil:
		return err
	case view.Root.Change.State == format.ChangeSwitched:
		return quorum.SwitchedError{To: view.Root.Change.To}
	case view.Root.Copying:
		return errUnfinished
	}
	for _, e := range found.entries {
		found.index.Overlay(e)
	}
	s.index, s.root = found.index, view.Root.Version
	s.info = SnapshotInfo{ID: found.name(), Taken: time.Unix(0, index.NextSnapshotTime(view.Root.Snapshots, began)), SizeBytes: view.Root.SizeBytes}
	return nil
}

// readHalted reads what an attach with the same view would.
func (c *contact) readHalted(ctx context.Context, view quorum.View, patience time.Duration) (recovery, error) {
	end, err := c.reader.FindEnd(ctx, view, patience)
	if err := cmp.Or(err, end.Doubt); err != nil {
		return recovery{}, err
	}
	return c.readLog(ctx, view, end.Segment, c.tuning.readerLimits(), patience)
}

// name returns an ID that only the same contents have. It includes the engine's random token, since a copy of the
// directories goes on to reuse epochs and places in the log.
func (r recovery) name() (id format.SnapshotID) {
	last := r.index.Covered()
	last.Sequence += uint64(len(r.entries))
	sum := sha256.Sum256(fmt.Appendf(format.EncodeRoot(r.view.Root), "%d %d %s", r.view.Granted.Token, r.end.Length, last))
	copy(id[:], sum[:])
	return id
}

// unlessMovedOn is [contact.unlessDropped] for the state under a root. Agents free nothing of it until they have a newer one.
func (c *contact) unlessMovedOn(ctx context.Context, root format.RootVersion, outcome error) error {
	view, err := c.inspect(ctx)
	if err != nil {
		return err
	}
	if view.Root.Version != root {
		return ErrMovedOn
	}
	return outcome
}
