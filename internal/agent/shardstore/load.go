package shardstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

const rewriteBytes = 1 << 20

var errUnreadable = errors.New("the disk fails a read")

// emptyShard returns a shard that has not looked at its directory.
func (s *Store) emptyShard(state format.State, dir string) (*Shard, error) {
	volume, code, err := format.Resolve(state.Volume)
	if err != nil {
		return nil, err
	}
	shard := &Shard{
		Volume: volume, Index: state.Shard, Code: code, owner: s, dir: dir, change: newLock(), journalLock: newLock(), damageLock: newLock(),
		state: state, segments: map[format.SegmentID]*segment{}, regranted: make(chan struct{}),
	}
	shard.journal = shard.newJournal()
	return shard, nil
}

// newShard finds out what a shard's directory durably holds. It does not read the files whose marks it is given.
func (s *Store) newShard(state format.State, marks map[format.SegmentID]format.Mark) (*Shard, error) {
	shard, err := s.emptyShard(state, state.Volume.ID.String())
	if err != nil {
		return nil, err
	}
	volume := shard.Volume
	// The last process may have died between a rename and its sync.
	if !s.readOnly {
		if err := s.fs.SyncDir(shard.path(".")); err != nil {
			return nil, err
		}
	}
	// This comes before anything stores the state, which would put an empty journal in a lost one's place.
	if err := shard.loadJournal(); err != nil {
		return nil, fmt.Errorf("the journal of volume %s: %w", volume.ID, err)
	}
	names, err := s.fs.List(shard.path("."))
	if err != nil {
		return nil, err
	}
	shard.removeTemporary(names)
	damage := shard.readDamage()
	for _, name := range names {
		id, isSegment := parseSegmentName(name)
		if !isSegment {
			continue
		}
		if mark, ok := marks[id]; ok && !vfs.Shorter(s.fs, shard.segmentPath(id), int64(mark.Synced)) {
			shard.segments[id] = newSegment(id, mark)
			continue
		}
		known := damage(id)
		mark, flawed, err := shard.loadSegment(id, memory{flawed: known.Unmended || len(known.Holes) > 0})
		switch {
		case err == nil:
			seg := newSegment(id, mark)
			seg.damaged, seg.holes = known.Unmended || flawed, known.Holes
			shard.segments[id], shard.damageUnsaved = seg, shard.damageUnsaved || flawed
		case id == state.Root.Open, errors.Is(err, ErrConflict), errors.Is(err, format.ErrUnknownFormat):
			return nil, fmt.Errorf("segment %s of volume %s: %w", id, volume.ID, err)
		default:
			// It holds nothing until a Reload succeeds, but it may be intact, so it is not made anew.
			s.log.Warn("a segment cannot be opened, and counts as damaged", "volume", volume.ID, "segment", id, "error", err)
			shard.segments[id] = newSegment(id, format.Mark{Synced: format.FirstRecordOffset})
			shard.segments[id].damaged, shard.segments[id].unopened = true, err
		}
	}
	if shard.segments[state.Root.Open] == nil {
		err = shard.noteLoss(state.Root.Open)
	}
	if err == nil {
		_ = shard.SaveDamage(context.Background()) // The next audit tries again.
	}
	return shard, err
}

func parseSegmentName(name string) (id format.SegmentID, ok bool) {
	_, err := fmt.Sscanf(name, "%016x-%016x", &id.Epoch, &id.Number)
	return id, err == nil && name == id.String()+segmentSuffix
}

// Reload looks at a segment's file afresh. That mends its first block, and turns a short or missing file
// into a gap.
func (s *Shard) Reload(ctx context.Context, id format.SegmentID) error {
	return s.exclusively(ctx, func(*format.State) error {
		return s.withSegment(ctx, id, false, func(seg *segment) error {
			err := s.sync(seg)
			seg.drop()
			if err != nil {
				return err
			}
			s.mu.Lock()
			known := memory{mark: seg.mark, flawed: seg.damaged || len(seg.holes) > 0}
			s.mu.Unlock()
			mark, flawed, err := s.loadSegment(id, known)
			if flawed {
				s.noteDamage(id)
			}
			if err == nil && mark.Synced < seg.mark.Synced {
				err = s.noteLoss(id)
			}
			if err != nil {
				return err
			}
			s.setMark(seg, mark)
			s.mu.Lock()
			seg.unopened = nil
			s.mu.Unlock()
			return s.owner.fs.SyncDir(s.path("."))
		})
	})
}

// noteLoss records that a segment may have been longer. If it is the open one, this disk can no longer
// testify that a record was never acknowledged.
func (s *Shard) noteLoss(id format.SegmentID) error {
	state := s.State()
	if !state.Root.IsOpen() || id != state.Root.Open || !state.Witness {
		return nil
	}
	s.owner.log.Warn("the open segment is damaged", "volume", s.Volume.ID, "segment", id)
	state.Witness = false
	return s.store(state)
}

// memory is what is known of a segment apart from its file.
type memory struct {
	// mark is zero unless the agent has had the file open.
	mark format.Mark
	// flawed is set if the file is known to have damage or holes.
	flawed bool
}

// loadSegment returns how much of a file counts as held, and whether there is damage in that part which
// its mark did not cover.
func (s *Shard) loadSegment(id format.SegmentID, known memory) (mark format.Mark, flawed bool, err error) {
	mode := vfs.Write
	if s.owner.readOnly {
		mode = vfs.Read
	}
	f, err := s.owner.fs.Open(s.segmentPath(id), mode)
	if err != nil {
		return mark, false, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return mark, false, err
	}
	mark, flawed, err = s.examine(id, f, size, known)
	if !errors.Is(err, errUnreadable) {
		return mark, flawed, err
	}
	// A bad sector costs the blocks in it, wherever something else says how long the file should be.
	if known.mark.Synced <= format.FirstRecordOffset {
		known.mark.Synced = s.sealedLength(id)
	}
	switch sealed := s.sealedLength(id); {
	case known.mark.Synced >= format.FirstRecordOffset && int64(known.mark.Synced) <= size:
		return known.mark, true, nil
	case sealed == 0:
		// Any record of the open segment may have been acknowledged, so all of them must be accounted for.
		if mark, _ = s.remains(id, f, format.Mark{Synced: format.FirstRecordOffset}, size, uint32(size)); int64(mark.Synced) != size {
			return mark, false, err
		}
		return mark, true, s.noteLoss(id)
	default:
		mark, _ = s.remains(id, f, format.Mark{Synced: format.FirstRecordOffset}, size, min(sealed, uint32(size)))
		return mark, true, nil
	}
}

func (s *Shard) sealedLength(id format.SegmentID) uint32 {
	state := s.State()
	sealed, _ := state.Root.Find(id)
	return sealed.Length
}

// examine finds the end of a file's records, and makes them durable.
func (s *Shard) examine(id format.SegmentID, f vfs.File, size int64, known memory) (mark format.Mark, flawed bool, err error) {
	start := make([]byte, format.FirstRecordOffset)
	if _, err := f.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return mark, false, fmt.Errorf("%w: %w", errUnreadable, err)
	}
	labelErr := s.checkLabel(id, start)
	if labelErr != nil && !errors.Is(labelErr, format.ErrDamaged) {
		return mark, false, labelErr
	}
	stored, markErr := format.DecodeMark(start[format.MarkOffset:])
	logEnd := max(s.sealedLength(id), stored.Acked, known.mark.Acked)
	trusted := markErr == nil && int64(stored.Synced) <= size
	if !trusted {
		stored = format.Mark{Synced: format.FirstRecordOffset}
		if err := s.noteLoss(id); err != nil {
			return mark, false, err
		}
	}
	if mark, err = s.scan(id, f, stored, size); err != nil {
		return mark, false, err
	}
	if int64(mark.Synced) < size && (!trusted || known.flawed || !s.readerOf(id, f, size).torn(mark.Synced)) {
		// The scan has stopped at damage, and not at an append that did not finish. The other blocks still count.
		remains, readable := s.remains(id, f, mark, size, logEnd)
		if !readable {
			return mark, false, fmt.Errorf("%w: past offset %d", errUnreadable, mark.Synced)
		}
		if flawed = remains.Synced > mark.Synced; flawed {
			stored, size = remains, max(size, int64(remains.Synced))
			if mark, err = s.scan(id, f, stored, size); err != nil {
				return mark, false, err
			}
		}
	}
	if s.owner.readOnly || trusted && !flawed && labelErr == nil && mark == stored {
		return mark, flawed, nil
	}
	// The records past the mark may be in the cache alone, and marked clean by a sync that failed.
	if err := rewrite(f, stored.Synced, mark.Synced); err != nil {
		return mark, flawed, err
	}
	// What was copied may have come from the disk, and not from the cache that was checked.
	if mark, err = s.scan(id, f, stored, int64(mark.Synced)); err != nil {
		return mark, flawed, err
	}
	if flawed {
		// The file may have been cut inside its last record.
		if err := f.Truncate(size); err != nil {
			return mark, flawed, err
		}
	}
	if _, err := f.WriteAt(format.EncodeSegmentStart(s.label(id), mark), 0); err != nil {
		return mark, flawed, err
	}
	return mark, flawed, f.Sync()
}

// readerOf returns a reader of all of a file that is being loaded.
func (s *Shard) readerOf(id format.SegmentID, f vfs.File, size int64) *Reader {
	return &Reader{shard: s, id: id, file: f, length: uint32(min(size, format.MaxSegmentBytes)), quiet: true}
}

// remains extends a mark over damage, to the last record whose header is intact and which is known to be
// part of the log: it ends by logEnd, or a later header shows that it was acknowledged. It reports false
// if the disk failed a read.
func (s *Shard) remains(id format.SegmentID, f vfs.File, mark format.Mark, size int64, logEnd uint32) (format.Mark, bool) {
	r := s.readerOf(id, f, size)
	var ends []format.Mark
	for offset := mark.Synced; ; {
		h, found := r.Search(offset, r.length)
		if !found {
			break
		}
		ends, logEnd, offset = append(ends, format.Mark{Synced: h.End(), Acked: h.Acked()}), max(logEnd, h.Acked()), h.End()
	}
	for _, end := range ends {
		if end.Synced <= logEnd {
			mark = end
		}
	}
	return mark, !r.unreadable
}

func (s *Shard) checkLabel(id format.SegmentID, start []byte) error {
	label, err := format.DecodeSegmentLabel(start)
	if err == nil && (label.Volume.ID != s.Volume.ID || label.Shard != s.Index || label.ID != id) {
		return fmt.Errorf("%w: the file is segment %s of shard %d of volume %s", ErrConflict, label.ID, label.Shard, label.Volume.ID)
	}
	return err
}

// scan extends a mark over the whole records that follow it, and notes a loss if it stops at damage.
func (s *Shard) scan(id format.SegmentID, f vfs.File, mark format.Mark, size int64) (format.Mark, error) {
	r := s.readerOf(id, f, size)
	for mark.Synced < r.length {
		h, err := r.Verify(mark.Synced)
		if pathErr := new(*fs.PathError); errors.As(err, pathErr) {
			return mark, fmt.Errorf("%w: %w", errUnreadable, err) // An unreadable record may have been whole.
		} else if err != nil && r.torn(mark.Synced) {
			break
		} else if err != nil {
			return mark, s.noteLoss(id)
		}
		mark = format.Mark{Synced: h.End(), Acked: h.Acked()}
	}
	return mark, nil
}

func rewrite(f vfs.File, from, to uint32) error {
	if err := copyRange(f, f, from, to); err != nil {
		return err
	}
	return f.Sync()
}

// copyRange copies a range of a file to the same place in another.
func copyRange(into, source vfs.File, from, to uint32) error {
	buf := make([]byte, min(max(to, from)-from, rewriteBytes))
	for ; from < to; from += uint32(len(buf)) {
		buf = buf[:min(to-from, rewriteBytes)]
		if _, err := source.ReadAt(buf, int64(from)); err != nil {
			return fmt.Errorf("%w: %w", errUnreadable, err)
		}
		if _, err := into.WriteAt(buf, int64(from)); err != nil {
			return err
		}
	}
	return nil
}
