package shardstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// errUnchanged tells update that there is nothing to store.
var errUnchanged = errors.New("unchanged")

// exclusively runs do with the state, which nothing else changes meanwhile.
func (s *Shard) exclusively(ctx context.Context, do func(state *format.State) error) error {
	if s.owner.refusal != nil {
		return s.owner.refusal
	}
	if err := s.change.acquire(ctx); err != nil {
		return err
	}
	defer s.change.release()
	s.mu.Lock()
	state, closed := s.state, s.closed
	s.mu.Unlock()
	if closed {
		return s.errClosed()
	}
	state.Claims = slices.Clone(state.Claims)
	return do(&state)
}

func (s *Shard) update(ctx context.Context, edit func(state *format.State) error) error {
	return s.exclusively(ctx, func(state *format.State) error {
		if err := edit(state); errors.Is(err, errUnchanged) {
			return nil
		} else if err != nil {
			return err
		}
		return s.store(*state)
	})
}

// updateFor is update for a caller that knows the format up to a version. One that could not read the
// shard is refused before it fences or freezes anything.
func (s *Shard) updateFor(ctx context.Context, known format.Version, edit func(state *format.State) error) error {
	return s.update(ctx, func(state *format.State) error {
		if err := s.CheckKnown(known); err != nil {
			return err
		}
		return edit(state)
	})
}

// CheckKnown returns an error if the shard has a newer format than a caller knows.
func (s *Shard) CheckKnown(known format.Version) error {
	if stored := s.State().Root.Format; known < stored {
		return fmt.Errorf("%w: volume %s has format version %d, and the caller's build knows only version %d, so use a newer one",
			ErrConflict, s.Volume.Name, stored, known)
	}
	return nil
}

func fenced(held, asked format.Grant) error {
	return fmt.Errorf("%w: epoch %d was given to another engine, and this one has %d", ErrFenced, held.Epoch, asked.Epoch)
}

func superseded(l format.Lineage) error {
	return fmt.Errorf("%w: another engine has come since the device of epoch %d was made", ErrFenced, l.First.Epoch)
}

// checkGrant checks that g is the grant that the state holds.
func checkGrant(state *format.State, g format.Grant) error {
	switch {
	case state.Granted == g && g.Token != 0:
		return nil
	case state.Granted.Admits(g):
		return fmt.Errorf("%w: epoch %d has not been granted here", ErrConflict, g.Epoch)
	default:
		return fenced(state.Granted, g)
	}
}

// CheckWriter returns an error unless g may write, and a channel that closes when that may change.
func (s *Shard) CheckWriter(g format.Grant) (<-chan struct{}, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, s.errClosed()
	}
	return s.regranted, cmp.Or(checkGrant(&s.state, g), s.owner.refusal)
}

// CheckReader returns an error if an engine of this epoch has been fenced.
func (s *Shard) CheckReader(epoch uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state.Granted.Epoch > epoch {
		return fenced(s.state.Granted, format.Grant{Epoch: epoch})
	}
	return nil
}

// Reserve sets an epoch's number aside for one engine, and fences nobody.
func (s *Shard) Reserve(ctx context.Context, g format.Grant, resumes format.Lineage, known format.Version) error {
	return s.updateFor(ctx, known, func(state *format.State) error {
		if !resumes.MayReserve(state) {
			return superseded(resumes)
		}
		if !state.Reserved.Admits(g) {
			return fmt.Errorf("%w: epoch %d is reserved already", ErrConflict, state.Reserved.Epoch)
		}
		state.Reserved = g
		return nil
	})
}

// Fence grants an epoch. When it returns, older engines can add nothing, and all that they did add is
// durable and counted.
func (s *Shard) Fence(ctx context.Context, g format.Grant, resumes format.Lineage, known format.Version) error {
	err := s.updateFor(ctx, known, func(state *format.State) error {
		if state.Granted == g {
			return errUnchanged
		}
		if !state.Granted.Admits(g) {
			return fenced(state.Granted, g)
		}
		if resumes.BrokenBy(state.Granted) {
			return superseded(resumes)
		}
		raise(state, g, g)
		return nil
	})
	if err != nil {
		return err
	}
	return s.awaitAppends(ctx)
}

// awaitAppends returns once the records and the entry that were admitted before are durable and counted.
func (s *Shard) awaitAppends(ctx context.Context) error {
	if err := s.withJournal(ctx, func() error { return nil }); err != nil {
		return err
	}
	return s.Sync(ctx, s.State().Root.Open)
}

func raise(state *format.State, reserved, granted format.Grant) {
	if state.Granted.Admits(granted) {
		state.Granted = granted
	}
	for _, g := range []format.Grant{reserved, granted} {
		if g.Epoch > state.Reserved.Epoch {
			state.Reserved = g
		}
	}
}

// Claim records that another shard is now held by member, and freezes the open segment of every root
// up to seen and of the shard's own. When it returns, the length of that segment is durable and final,
// and so are the entries under those roots.
func (s *Shard) Claim(ctx context.Context, shard int, member format.Member, seen format.RootVersion, known format.Version) error {
	return s.claim(ctx, shard, member, seen, known, false)
}

// ClaimUncontested is Claim, but never overrules another disk of member's generation. It may name this very shard, which
// then no longer counts, if member is of the next generation.
func (s *Shard) ClaimUncontested(ctx context.Context, shard int, member format.Member, seen format.RootVersion, known format.Version) error {
	return s.claim(ctx, shard, member, seen, known, true)
}

func (s *Shard) claim(ctx context.Context, shard int, member format.Member, seen format.RootVersion, known format.Version, uncontested bool) error {
	err := s.updateFor(ctx, known, func(state *format.State) error {
		if shard >= s.Volume.Shards() || shard == s.Index && (!uncontested || member.Generation != state.Self.Generation+1) {
			return fmt.Errorf("%w: shard %d cannot be claimed from shard %d", ErrConflict, shard, s.Index)
		}
		if held := state.Claims[shard]; held.Excludes(member) || uncontested && held != member && held.Generation == member.Generation {
			return fmt.Errorf("%w: disk %s holds shard %d", ErrConflict, state.Claims[shard].Disk, shard)
		}
		state.Claims[shard] = member
		state.Frozen = slices.MaxFunc([]format.RootVersion{state.Frozen, seen, state.Root.Version}, format.RootVersion.Compare)
		return nil
	})
	if err != nil {
		return err
	}
	return s.awaitAppends(ctx)
}

// AcceptRoot stores a root from the engine that holds g, which makes this disk a member of its write set.
func (s *Shard) AcceptRoot(ctx context.Context, g format.Grant, root format.Root) error {
	return s.update(ctx, func(state *format.State) error {
		if err := checkGrant(state, g); err != nil {
			return err
		}
		if err := checkRoot(state, g, &root); err != nil {
			return err
		}
		if root.Version == state.Root.Version && state.Witness {
			return errUnchanged
		}
		if previous := s.segment(state.Root.Open); previous != nil {
			previous.closeFile()
		}
		s.dropUnused()
		// The file is durable before the state, so that a witness without it knows of damage.
		if root.IsOpen() {
			if err := s.withSegment(ctx, root.Open, true, func(*segment) error { return nil }); err != nil {
				return err
			}
		}
		state.Root, state.Witness, state.AckBound, state.JournalLost = root, true, 0, false
		format.MergeMembers(state.Claims, root.Members)
		return nil
	})
}

func checkRoot(state *format.State, g format.Grant, root *format.Root) error {
	if root.Version.Epoch != g.Epoch || root.Version.Compare(state.Root.Version) < 0 {
		return fmt.Errorf("%w: root %v does not follow root %v", ErrConflict, root.Version, state.Root.Version)
	}
	if !root.WriteSet.Has(state.Shard) || root.Members[state.Shard] != state.Self {
		return fmt.Errorf("%w: this disk is not in the root's write set", ErrConflict)
	}
	for _, shard := range root.WriteSet.List() {
		if state.Claims[shard].Excludes(root.Members[shard]) {
			return fmt.Errorf("%w: shard %d has moved to disk %s", ErrConflict, shard, state.Claims[shard].Disk)
		}
	}
	return nil
}

// Learn takes over what other shards have promised, wherever that is newer. Only Self, Claims,
// Reserved, Granted, Root, AckBound and JournalLost of learnt are used.
func (s *Shard) Learn(ctx context.Context, learnt format.State) error {
	return s.update(ctx, func(state *format.State) error {
		if learnt.Self.Generation > state.Self.Generation {
			state.Self = learnt.Self
		}
		format.MergeMembers(state.Claims, learnt.Claims)
		raise(state, learnt.Reserved, learnt.Granted)
		switch order := learnt.Root.Version.Compare(state.Root.Version); {
		case order > 0:
			state.Root, state.Witness, state.AckBound = learnt.Root, false, learnt.AckBound
			state.JournalLost = state.JournalLost || learnt.JournalLost
		case order == 0 && learnt.AckBound != 0 && (state.AckBound == 0 || learnt.AckBound < state.AckBound):
			state.AckBound = learnt.AckBound
		}
		return nil
	})
}

// Scrubbed records the end of a scrub. That rewrites the state, which mends any damage to its file.
func (s *Shard) Scrubbed(ctx context.Context, at time.Time) error {
	return s.update(ctx, func(state *format.State) error {
		state.ScrubbedUnix = at.Unix()
		return nil
	})
}
