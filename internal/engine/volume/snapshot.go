package volume

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// watchInterval is how often an open snapshot asks which agents answer.
const watchInterval = 5 * time.Second

// ErrNoSnapshot means that a snapshot has been dropped, or was never taken.
var ErrNoSnapshot = format.ErrNoSnapshot

// SnapshotInfo describes a snapshot.
type SnapshotInfo struct {
	ID format.SnapshotID
	// Taken is by the clock of the engine that took it.
	Taken     time.Time
	SizeBytes int64
}

func describeSnapshot(s format.Snapshot) SnapshotInfo {
	return SnapshotInfo{ID: s.ID, Taken: time.Unix(0, s.TakenUnixNano), SizeBytes: s.SizeBytes}
}

// ListSnapshots returns a volume's snapshots, oldest first. It fences nobody and changes nothing. While fewer
// than k shards answer it waits, for a bounded time.
func ListSnapshots(ctx context.Context, config Config) ([]SnapshotInfo, error) {
	c, err := newContact(config)
	if err != nil {
		return nil, err
	}
	defer c.release(ErrClosed)
	ctx, cancel := context.WithTimeout(ctx, c.tuning.AgentPatience)
	defer cancel()
	var list []SnapshotInfo
	err = c.persist(ctx, func(time.Duration) error {
		answers := c.links.Inspect(ctx, false)
		if err := answers.Err(); err != nil {
			return notYetError{err}
		}
		for _, s := range format.OwnSnapshots(answers.Root) {
			list = append(list, describeSnapshot(s))
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("list the snapshots of volume %s: %w", c.info.Name, err)
	}
	return list, nil
}

// Snapshot is a snapshot that is open for reading. It fences nobody and changes nothing. While too few shards
// answer, a method that takes a context waits until that ends, unless [OpenCurrent] opened it. It is safe for
// concurrent use.
type Snapshot struct {
	info SnapshotInfo
	// unkept is set if the volume has no such snapshot, and this is its state under root.
	unkept bool
	root   format.RootVersion
	// index always maps the same. indexes guards its cache, and that of any other which it is compared with.
	index   *index.Index
	indexes sync.Mutex
	// contact is for whoever has put a token in turn. Its reader, and what never changes, are for all.
	contact *contact
	turn    chan struct{}
	// rereads counts those of all reads together.
	rereads atomic.Int64
}

// OpenSnapshot loads a snapshot's index. The caller must close the result. If the volume has no such snapshot,
// the error matches [ErrNoSnapshot].
func OpenSnapshot(ctx context.Context, config Config, id format.SnapshotID) (*Snapshot, error) {
	c, err := newContact(config)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{contact: c, turn: make(chan struct{}, 1)}
	if s.info, s.index, err = s.load(ctx, id); err != nil {
		s.Close()
		return nil, s.failed(id, err)
	}
	c.life.goroutines.Go(s.watchAgents)
	return s, nil
}

// watchAgents keeps the reader up to date on where the agents are, and which of them answer. A read that has
// to go round one succeeds, so nothing else would.
func (s *Snapshot) watchAgents() {
	c := s.contact
	for peer.Sleep(c.life, watchInterval) == nil {
		_ = s.persist(c.life, func(time.Duration) error { // A read that needs what has failed meets the error too.
			c.reader.Prefer(c.links.Inspect(c.life, false).Answered())
			return nil
		})
	}
}

// Close lets go of the agents. Calls that are under way then fail.
func (s *Snapshot) Close() {
	s.contact.life.end(ErrClosed)
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	s.contact.release(ErrClosed)
}

// ID returns the snapshot's. After [OpenCurrent] it is one that the volume does not list, and that another call
// returns only for the same contents.
func (s *Snapshot) ID() format.SnapshotID { return s.info.ID }

// Size returns the volume's length in bytes when the snapshot was taken.
func (s *Snapshot) Size() int64 { return s.info.SizeBytes }

// Taken returns when the snapshot was taken, by the clock of the engine that took it or of [OpenCurrent]'s caller.
func (s *Snapshot) Taken() time.Time { return s.info.Taken }

func (s *Snapshot) blocks() uint64 { return uint64(s.Size() / format.BlockBytes) }

// Mapped returns, in order, the runs of blocks from from up to to that hold anything, lost ones included.
func (s *Snapshot) Mapped(ctx context.Context, from, to uint64) ([]format.Run, error) {
	runs, err := index.MappedRuns(s.paging(ctx, s.index), from, min(to, s.blocks()))
	if err != nil {
		return nil, s.failed(s.info.ID, err)
	}
	return runs, nil
}

// Changed returns a function that gives, in order, the runs of a range that may differ from an earlier snapshot
// of the same volume: those written or discarded since, and those whose place either snapshot has lost. If the
// volume no longer has the snapshot with that ID and time, the error matches [ErrNoSnapshot].
//
// The cleaner leaves a snapshot's segments alone, so its moves are no change. The exceptions are the blocks that
// it rescues from a damaged segment, and those that it was moving when the earlier snapshot was taken.
//
// Only a read shows whether a record can be decoded. So a block that stays in its record is unchanged, even if
// it has become lost or has come back. A caller must itself read again what it found lost in the earlier snapshot.
//
// The earlier snapshot's index is in memory only during the call.
func (s *Snapshot) Changed(ctx context.Context, since format.SnapshotID, taken time.Time) (func(from, to uint64) []format.Run, error) {
	info, older, err := s.load(ctx, since)
	if err == nil && !info.Taken.Equal(taken) {
		err = fmt.Errorf("%w: one of that ID was taken at another time", ErrNoSnapshot)
	}
	if err != nil {
		return nil, s.failed(since, err)
	}
	changes, err := index.Compare(s.paging(ctx, s.index), s.paging(ctx, older))
	if err != nil {
		return nil, s.failed(since, err)
	}
	blocks := s.blocks()
	return func(from, to uint64) []format.Run { return changes.Runs(from, min(to, blocks)) }, nil
}

func (s *Snapshot) failed(id format.SnapshotID, err error) error {
	if s.unkept && id == s.info.ID {
		return fmt.Errorf("read volume %s with no snapshot: %w", s.contact.info.Name, err)
	}
	return fmt.Errorf("read snapshot %s of volume %s: %w", id, s.contact.info.Name, err)
}

// load returns the index of any of the volume's snapshots.
func (s *Snapshot) load(ctx context.Context, id format.SnapshotID) (info SnapshotInfo, x *index.Index, err error) {
	c := s.contact
	err = s.persist(ctx, func(patience time.Duration) (err error) {
		var root *format.Root
		if info, root, err = c.findSnapshot(ctx, id); err != nil {
			return err
		}
		if x, err = index.Load(ctx, c.reader, root, format.Segment{}, c.tuning.readerLimits(), patience); err == nil && !x.Doubted() {
			return nil
		}
		return c.unlessDropped(ctx, id, err)
	})
	return info, x, err
}

// persist is [contact.persist] for one caller at a time.
func (s *Snapshot) persist(ctx context.Context, attempt func(patience time.Duration) error) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		return s.contact.persist(ctx, attempt)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// findSnapshot asks for the newest root, and returns it as of a snapshot.
func (c *contact) findSnapshot(ctx context.Context, id format.SnapshotID) (SnapshotInfo, *format.Root, error) {
	view, err := c.inspect(ctx)
	if err != nil {
		return SnapshotInfo{}, nil, err
	}
	past, err := view.Root.AsOf(id)
	if err != nil {
		return SnapshotInfo{}, nil, err
	}
	return describeSnapshot(view.Root.Snapshots[format.FindSnapshot(view.Root.Snapshots, id)]), past, nil
}

// unlessDropped returns the outcome of a read that has missed something, once it has seen that the snapshot
// still exists. The segments of one that was dropped meanwhile look lost too.
func (c *contact) unlessDropped(ctx context.Context, id format.SnapshotID, outcome error) error {
	if _, _, err := c.findSnapshot(ctx, id); err != nil {
		return err
	}
	return outcome
}
