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

// newShard finds out what a shard's directory durably holds.
func (s *Store) newShard(state format.State) (*Shard, error) {
	volume, code, err := format.Resolve(state.Volume)
	if err != nil {
		return nil, err
	}
	shard := &Shard{
		Volume: volume, Index: state.Shard, Code: code, owner: s, change: newLock(), journalLock: newLock(),
		state: state, segments: map[format.SegmentID]*segment{}, regranted: make(chan struct{}),
	}
	shard.journal = shard.newJournal()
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
	for _, name := range names {
		var id format.SegmentID
		if _, err := fmt.Sscanf(name, "%016x-%016x", &id.Epoch, &id.Number); err != nil || name != id.String()+segmentSuffix {
			continue
		}
		mark, err := shard.loadSegment(id)
		switch {
		case err == nil:
			shard.segments[id] = newSegment(id, mark)
		case id == state.Root.Open, errors.Is(err, ErrConflict), errors.Is(err, format.ErrUnknownFormat):
			return nil, fmt.Errorf("segment %s of volume %s: %w", id, volume.ID, err)
		default:
			// It holds nothing until a Reload succeeds, but it may be intact, so it is not made anew.
			s.log.Warn("a segment cannot be opened, and counts as damaged", "volume", volume.ID, "segment", id, "error", err)
			shard.segments[id] = newSegment(id, format.Mark{Synced: format.FirstRecordOffset})
			shard.segments[id].damaged = true
		}
	}
	if shard.segments[state.Root.Open] == nil {
		err = shard.noteLoss(state.Root.Open)
	}
	return shard, err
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
			mark, err := s.loadSegment(id)
			if err == nil && mark.Synced < seg.mark.Synced {
				err = s.noteLoss(id)
			}
			if err != nil {
				return err
			}
			s.setMark(seg, mark)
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

// loadSegment returns how much of a file is whole records, and makes that much durable.
func (s *Shard) loadSegment(id format.SegmentID) (mark format.Mark, err error) {
	mode := vfs.Write
	if s.owner.readOnly {
		mode = vfs.Read
	}
	f, err := s.owner.fs.Open(s.segmentPath(id), mode)
	if err != nil {
		return mark, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return mark, err
	}
	start := make([]byte, format.FirstRecordOffset)
	if _, err := f.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return mark, err
	}
	labelErr := s.checkLabel(id, start)
	if labelErr != nil && !errors.Is(labelErr, format.ErrDamaged) {
		return mark, labelErr
	}
	stored, markErr := format.DecodeMark(start[format.MarkOffset:])
	trusted := markErr == nil && int64(stored.Synced) <= size
	if !trusted {
		stored = format.Mark{Synced: format.FirstRecordOffset}
		if err := s.noteLoss(id); err != nil {
			return mark, err
		}
	}
	if mark, err = s.scan(id, f, stored, size); err != nil || s.owner.readOnly || trusted && labelErr == nil && mark == stored {
		return mark, err
	}
	// The records past the mark may be in the cache alone, and marked clean by a sync that failed.
	if err := rewrite(f, stored.Synced, mark.Synced); err != nil {
		return mark, err
	}
	// What was copied may have come from the disk, and not from the cache that was checked.
	if mark, err = s.scan(id, f, stored, int64(mark.Synced)); err != nil {
		return mark, err
	}
	if _, err := f.WriteAt(format.EncodeSegmentStart(s.label(id), mark), 0); err != nil {
		return mark, err
	}
	return mark, f.Sync()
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
	r := Reader{shard: s, id: id, file: f, length: uint32(min(size, format.MaxSegmentBytes))}
	for mark.Synced < r.length {
		h, err := r.Verify(mark.Synced)
		if pathErr := new(*fs.PathError); errors.As(err, pathErr) {
			return mark, err // An unreadable record may have been whole.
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
	buf := make([]byte, min(to-from, rewriteBytes))
	for ; from < to; from += uint32(len(buf)) {
		buf = buf[:min(to-from, rewriteBytes)]
		if _, err := f.ReadAt(buf, int64(from)); err != nil {
			return err
		}
		if _, err := f.WriteAt(buf, int64(from)); err != nil {
			return err
		}
	}
	return f.Sync()
}
