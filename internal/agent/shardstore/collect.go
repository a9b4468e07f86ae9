package shardstore

import (
	"context"
	"errors"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Collect frees what the root with this version excludes. The caller knows that root to be on its whole
// write set: until then a recovery may still choose an older one.
func (s *Shard) Collect(ctx context.Context, version format.RootVersion) error {
	return s.exclusively(ctx, func(state *format.State) (err error) {
		if state.Root.Version != version {
			return nil
		}
		excluded, long := s.takeExcess()
		for _, sealed := range long {
			err = errors.Join(err, s.withSegment(ctx, sealed.ID, false, func(seg *segment) error { return s.cut(seg, sealed.Length) }))
		}
		if !state.Root.IsOpen() {
			err = errors.Join(err, s.withJournal(ctx, s.journal.Shrink))
		}
		// Unlinking many files is slow, and nothing waits for it. What is left over is found at the next start.
		if len(excluded) > 0 {
			s.owner.unlinks.Go(func() {
				s.unlink(excluded)
				s.owner.topUpBallast()
			})
		}
		return err
	})
}

// takeExcess forgets the segments that the root does not list, and finds those longer than it says.
func (s *Shard) takeExcess() (excluded []*segment, long []format.Segment) {
	ids := s.Segments()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		seg := s.segments[id]
		if sealed, ok := s.state.Root.Find(id); ok {
			if !sealed.KeepTail && seg.mark.Synced > sealed.Length {
				long = append(long, sealed)
			}
		} else if id != s.state.Root.Open {
			excluded = append(excluded, seg)
			delete(s.segments, id)
		}
	}
	return excluded, long
}

// dropUnused removes the empty segments that the root does not list. Each root that fails on another
// member leaves one, and nothing is collected until one succeeds. The caller holds change.
func (s *Shard) dropUnused() {
	var unused []*segment
	s.mu.Lock()
	for id, seg := range s.segments {
		if seg.mark.Synced == format.FirstRecordOffset && !seg.damaged && !s.listed(id) {
			unused = append(unused, seg)
			delete(s.segments, id)
		}
	}
	s.mu.Unlock()
	slices.SortFunc(unused, func(a, b *segment) int { return compareIDs(a.id, b.id) })
	s.unlink(unused)
}

func (s *Shard) cut(seg *segment, length uint32) error {
	defer seg.drop()
	if err := s.openFile(seg); err != nil {
		return err
	}
	s.setMark(seg, format.Mark{Synced: length, Acked: min(length, seg.mark.Acked)})
	if _, err := seg.file.WriteAt(format.EncodeMark(seg.mark), format.MarkOffset); err != nil {
		return err
	}
	if err := seg.file.Sync(); err != nil {
		return err
	}
	return seg.file.Truncate(int64(length))
}

func (s *Shard) unlink(segments []*segment) {
	for _, seg := range segments {
		seg.retire()
		if err := ignoreMissing(s.owner.fs.Remove(s.segmentPath(seg.id))); err != nil {
			s.owner.log.Warn("a dead segment cannot be removed", "volume", s.Volume.ID, "segment", seg.id, "error", err)
		}
	}
}
