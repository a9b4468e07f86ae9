package shardstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/agent/journal"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

// This file keeps the promises about a shard's journal. Package journal keeps its bytes.

const journalFile = "journal"

func (s *Shard) withJournal(ctx context.Context, do func() error) error {
	if err := s.journalLock.acquire(ctx); err != nil {
		return err
	}
	defer s.journalLock.release()
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return s.errClosed()
	}
	return do()
}

// useJournal is withJournal for work that can come upon damage. If it fails, the file is looked at afresh.
func (s *Shard) useJournal(ctx context.Context, do func() error) error {
	err := s.withJournal(ctx, do)
	if errors.Is(err, format.ErrDamaged) || isNotExist(err) {
		err = errors.Join(err, s.VerifyJournal(ctx))
	}
	return err
}

// AppendEntry stores an entry durably, for the engine that holds g. One of that engine's own must name the
// open segment of the root that it is sent under, and is refused whenever a record would be.
func (s *Shard) AppendEntry(ctx context.Context, g format.Grant, open format.SegmentID, e format.Entry) error {
	return s.useJournal(ctx, func() error {
		if err := s.mayJournal(g, open, e.ID); err != nil {
			return err
		}
		return s.journal.Put(e)
	})
}

// mayJournal is checked under the journal's lock, which Fence and Claim take after they change the state.
func (s *Shard) mayJournal(g format.Grant, open format.SegmentID, id format.EntryID) error {
	state := s.State()
	if id.Epoch < g.Epoch {
		// An engine that spreads its predecessor's entry acknowledges nothing by that.
		return checkGrant(&state, g)
	}
	if err := s.mayAppend(g, open); err != nil {
		return err
	}
	if !state.Root.TakesEntries() || id.Epoch != state.Root.Version.Epoch {
		return fmt.Errorf("%w: root %v takes no entry %s", ErrConflict, state.Root.Version, id)
	}
	return nil
}

// RestoreEntries durably stores entries that other shards hold.
func (s *Shard) RestoreEntries(ctx context.Context, entries []format.Entry) error {
	return s.useJournal(ctx, func() error { return s.journal.Put(entries...) })
}

// ReleaseEntries frees the entries up to one that the log covers.
func (s *Shard) ReleaseEntries(covered format.EntryID) { s.journal.Release(covered) }

// ReadEntries returns the held entries from one on, until they come to so many bytes.
func (s *Shard) ReadEntries(ctx context.Context, from format.EntryID, bytes int) (entries [][]byte, err error) {
	err = s.useJournal(ctx, func() (err error) {
		entries, err = s.journal.Read(from, bytes)
		return err
	})
	return entries, err
}

// TookOverJournal records that the shard holds every entry that may have been acknowledged under a root.
// Those are listed, apart from the ones up to covered.
func (s *Shard) TookOverJournal(ctx context.Context, root format.RootVersion, covered format.EntryID, entries []format.EntryID) error {
	if err := s.useJournal(ctx, func() error { return s.journal.ReleaseDurably(covered) }); err != nil {
		return err
	}
	return s.update(ctx, func(state *format.State) error {
		if state.Root.Version != root || !state.JournalLost {
			return errUnchanged
		}
		held := s.journal.Held()
		for _, id := range entries {
			if id.After(held.Covered) && !held.Has(id) {
				return fmt.Errorf("%w: journal entry %s", ErrMissing, id)
			}
		}
		state.JournalLost = false
		return nil
	})
}

// VerifyJournal reads the whole journal from the disk, notes any loss, and mends its damaged pages.
func (s *Shard) VerifyJournal(ctx context.Context) error {
	return s.exclusively(ctx, func(*format.State) error { return s.withJournal(ctx, s.loadJournal) })
}

func (s *Shard) loadJournal() error {
	mode := vfs.Update
	if s.owner.readOnly {
		mode = vfs.Read
	}
	return s.journal.Load(mode, func() error {
		state := s.State()
		if !keepsJournal(&state) {
			return nil
		}
		s.owner.log.Warn("the journal is damaged", "volume", s.Volume.ID)
		state.JournalLost = true
		return s.store(state)
	})
}

// keepsJournal reports whether a state vouches for the shard's journal.
func keepsJournal(state *format.State) bool {
	return state.Root.Format >= format.V2 && !state.JournalLost
}

// ensureJournal makes the file durable before a state vouches for it, so that its absence shows a loss.
func (s *Shard) ensureJournal(state *format.State) error {
	if !keepsJournal(state) {
		return nil
	}
	s.journalLock.wait()
	defer s.journalLock.release()
	return s.owner.withRoom(s.journal.Ensure)
}

// TrimJournal gives back the room of a journal that has been idle since the last call.
func (s *Shard) TrimJournal(ctx context.Context) error { return s.withJournal(ctx, s.journal.Trim) }

func (s *Shard) newJournal() *journal.File {
	return journal.New(s.owner.fs, s.path(journalFile), s.Volume.ID)
}
