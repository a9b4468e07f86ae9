package shardstore

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/internal/agent/journal"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// Shard is one volume's directory. Locks are taken in the order change, a segment's lock or the journal's,
// damageLock, mu.
type Shard struct {
	Volume format.Volume
	Index  int
	Code   *msrcode.Code

	owner *Store
	dir   string
	// change serialises changes of the state.
	change lock
	// journalLock is held for all I/O of the journal.
	journalLock lock
	journal     *journal.File
	// damageLock is held while the damage file is written, which savers do in the background.
	damageLock lock
	savers     sync.WaitGroup

	mu       sync.Mutex
	state    format.State
	segments map[format.SegmentID]*segment
	closed   bool
	// stateBytes is the length of the state's file, or zero until that has been written.
	stateBytes int64
	// damageUnsaved is set while the damage file is behind, and saving while a saver has yet to look at it.
	damageUnsaved, saving bool
	// regranted is closed, and replaced, when the grant changes or the shard closes.
	regranted chan struct{}
}

// Summary is a shard's state and how much it holds of what its root lists.
type Summary struct {
	State format.State
	// Open is the mark of the root's open segment.
	Open                      format.Mark
	StoredBytes, MissingBytes int64
	Damaged                   []format.SegmentID
	// Holes lists at most format.MaxHoles, in the log's order.
	Holes   []format.Hole
	Entries format.HeldEntries
}

// Lacking reports whether a repair has anything to do.
func (s Summary) Lacking() bool {
	return s.MissingBytes > 0 || len(s.Damaged) > 0 || s.State.JournalLost
}

// Gap is a range of a segment that the shard should hold and does not.
type Gap struct {
	Segment  format.SegmentID
	From, To uint32
}

func (s *Shard) path(name string) string { return path.Join(s.dir, name) }

// Is checks that s is this shard of this volume.
func (s *Shard) Is(v format.Volume, index int) error {
	if s.Volume.Code != v.Code || s.Volume.MinWriteShards != v.MinWriteShards {
		return fmt.Errorf("%w: volume %s is stored as %+v with minWriteShards %d", ErrConflict, v.ID, s.Volume.Code, s.Volume.MinWriteShards)
	}
	if s.Index != index {
		return fmt.Errorf("%w: this disk holds shard %d of volume %s, not shard %d", ErrConflict, s.Index, v.ID, index)
	}
	return nil
}

// State returns what is durable.
func (s *Shard) State() format.State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// Length returns how much of a segment is durable here.
func (s *Shard) Length(id format.SegmentID) uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mark(id).Synced
}

func (s *Shard) mark(id format.SegmentID) format.Mark {
	if seg := s.segments[id]; seg != nil {
		return seg.mark
	}
	return format.Mark{Synced: format.FirstRecordOffset}
}

// Summary returns a consistent view of the shard, without waiting for its disk.
func (s *Shard) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	sum := Summary{State: s.state, Open: s.mark(s.state.Root.Open), Entries: s.journal.Held()}
	for _, gap := range s.gaps() {
		sum.MissingBytes += int64(gap.To - gap.From)
	}
	for id, seg := range s.segments {
		sum.StoredBytes += int64(seg.mark.Synced)
		if seg.damaged && s.listed(id) {
			sum.Damaged = append(sum.Damaged, id)
		}
		if len(seg.holes) > 0 && s.listed(id) {
			sum.Holes = append(sum.Holes, seg.holes...)
		}
	}
	sum.Holes = reportable(sum.Holes)
	slices.SortFunc(sum.Damaged, compareIDs)
	return sum
}

// Gaps returns what the shard lacks of its root, in the log's order.
func (s *Shard) Gaps() []Gap {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.gaps()
}

func (s *Shard) gaps() (gaps []Gap) {
	want := func(id format.SegmentID, length uint32) {
		if held := s.mark(id).Synced; held < length {
			gaps = append(gaps, Gap{id, held, length})
		}
	}
	for _, sealed := range s.state.Root.Sealed {
		want(sealed.ID, sealed.Length)
	}
	want(s.state.Root.Open, s.state.AckBound)
	return gaps
}

// Held returns how much of a segment is both durable here and part of the log.
func (s *Shard) Held(id format.SegmentID) uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if id == s.state.Root.Open {
		return min(s.mark(id).Synced, cmp.Or(s.state.AckBound, format.MaxSegmentBytes))
	}
	sealed, _ := s.state.Root.Find(id)
	return min(sealed.Length, s.mark(id).Synced)
}

// Lists reports whether the shard's root has the segment.
func (s *Shard) Lists(id format.SegmentID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listed(id)
}

func (s *Shard) listed(id format.SegmentID) bool {
	_, sealed := s.state.Root.Find(id)
	return sealed || s.state.Root.IsOpen() && id == s.state.Root.Open
}

// Segments returns the segments that have files, in order.
func (s *Shard) Segments() []format.SegmentID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Keys(s.segments), compareIDs)
}

func compareIDs(a, b format.SegmentID) int {
	return cmp.Or(cmp.Compare(a.Number, b.Number), cmp.Compare(a.Epoch, b.Epoch))
}

// store makes a state durable, and only then shows it. The caller holds change.
func (s *Shard) store(state format.State) error {
	var content []byte
	if !s.owner.readOnly {
		if err := s.ensureJournal(&state); err != nil {
			return err
		}
		content = format.EncodeState(&state)
		if err := s.owner.withRoom(func() error { return vfs.ReplaceFile(s.owner.fs, s.path(stateFile), content) }); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if state.Granted != s.state.Granted {
		s.wakeWriters()
	}
	s.state, s.stateBytes = state, int64(len(content))
	return nil
}

func (s *Shard) wakeWriters() {
	close(s.regranted)
	s.regranted = make(chan struct{})
}

func (s *Shard) errClosed() error {
	return fmt.Errorf("%w: shard %d of volume %s has been removed", ErrNoShard, s.Index, s.Volume.ID)
}

func (s *Shard) close() {
	s.mu.Lock()
	s.closed = true
	s.wakeWriters()
	s.mu.Unlock()
	s.change.wait()
	defer s.change.release()
	for _, id := range s.Segments() {
		if seg := s.segment(id); seg != nil {
			seg.retire()
		}
	}
	s.journalLock.wait()
	defer s.journalLock.release()
	s.journal.Close()
	s.savers.Wait()
	s.damageLock.wait()
	s.damageLock.release()
}

func (s *Shard) segment(id format.SegmentID) *segment {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.segments[id]
}
