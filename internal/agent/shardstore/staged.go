package shardstore

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

const stagedPrefix = "staged-"

// Staged is a copy of segments of a shard that another disk holds. It has no state and promises nothing. Its
// directory's name is no volume's ID, so no build takes it for a shard. [Store.Add] adopts it by renaming that.
//
// A segment and an offset name one record for ever, so no staged byte goes stale. It can only cease to be part of
// the log, and the shard then frees it as it would its own.
type Staged struct {
	ID    format.VolumeID
	Index int

	mu sync.Mutex
	// files is nil until the copy has been opened. Until then foundBytes is the length of its files.
	files      *Shard
	foundBytes int64
	wanted     time.Time
	closed     bool
}

func (c *Staged) dir() string { return fmt.Sprintf("%s%s-%d", stagedPrefix, c.ID, c.Index) }

// findStaged lists the copy that has a directory's name, if it is one's. The caller holds admin.
func (s *Store) findStaged(name string) {
	idText, indexText, _ := strings.Cut(strings.TrimPrefix(name, stagedPrefix), "-")
	id, idErr := format.ParseVolumeID(idText)
	index, indexErr := strconv.ParseUint(indexText, 10, 8)
	c := &Staged{ID: id, Index: int(index), wanted: time.Now()}
	if s.readOnly || idErr != nil || indexErr != nil || c.dir() != name {
		return
	}
	if err := s.removeStaged(id); err != nil {
		s.log.Warn("a second staged copy cannot be removed", "volume", id, "error", err)
	}
	names, _ := s.fs.List(name) // The figure is only reported.
	for _, file := range names {
		if f, err := s.fs.Open(path.Join(name, file), vfs.Read); err == nil {
			size, _ := f.Size()
			c.foundBytes += size
			_ = f.Close() // Nothing was written.
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.staged[id] = c
}

// Staged returns the directory's staged copy of a volume, or nil.
func (s *Store) Staged(id format.VolumeID) *Staged {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.staged[id]
}

// Stage returns the staged copy of a shard, which it begins if need be. One of another shard of the volume is freed.
func (s *Store) Stage(ctx context.Context, v format.Volume, index int) (*Staged, error) {
	if err := s.admin.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.admin.release()
	if err := s.checkPresent(); err != nil {
		return nil, err
	}
	c := s.Staged(v.ID)
	if c != nil && (c.Index != index || c.Closed() || isGone(s.fs, c.dir())) {
		if err := s.removeStaged(v.ID); err != nil {
			return nil, err
		}
		c = nil
	}
	if c == nil {
		if !isGone(s.fs, v.ID.String()) {
			return nil, fmt.Errorf("%w: this disk has a shard of volume %s, or what is left of one", ErrConflict, v.Name)
		}
		c = &Staged{ID: v.ID, Index: index, wanted: time.Now()}
		if err := s.fs.Mkdir(c.dir()); err != nil {
			return nil, err
		}
		s.mu.Lock()
		s.staged[v.ID] = c
		s.mu.Unlock()
	}
	return c, s.openStaged(c, v)
}

// openStaged notes that a copy is wanted, and finds out what it holds. A file that is not sound is fetched again,
// since the source has it. The caller holds admin.
func (s *Store) openStaged(c *Staged, v format.Volume) error {
	c.mu.Lock()
	c.wanted = time.Now()
	c.mu.Unlock()
	if files := c.shard(); files != nil {
		return files.Is(v, c.Index)
	}
	files, err := s.emptyShard(format.State{Volume: v, Shard: c.Index}, c.dir())
	if err != nil {
		return err
	}
	names, err := s.fs.List(c.dir())
	if err != nil {
		return err
	}
	for _, name := range names {
		if id, isSegment := parseSegmentName(name); isSegment {
			if mark, flawed, err := files.loadSegment(id, memory{}); err == nil && !flawed {
				files.segments[id] = newSegment(id, mark)
				continue
			}
		}
		if err := ignoreMissing(s.fs.Remove(files.path(name))); err != nil {
			return err
		}
	}
	if err := errors.Join(s.fs.SyncDir(c.dir()), s.fs.SyncDir(".")); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.files = files
	return nil
}

// adoptStaged makes a staged copy's directory that of the shard which is being added, and returns the marks of its
// files. If there is none of that shard, or it cannot be used, it is freed and the result is nil. The caller holds
// admin, and syncs the top directory.
func (s *Store) adoptStaged(state format.State) map[format.SegmentID]format.Mark {
	id := state.Volume.ID
	c := s.Staged(id)
	if c == nil {
		return nil
	}
	if c.Index == state.Shard && !c.Closed() && isGone(s.fs, id.String()) && s.openStaged(c, state.Volume) == nil {
		c.close()
		files, marks := c.shard(), map[format.SegmentID]format.Mark{}
		for _, segment := range files.Segments() {
			files.mu.Lock()
			if seg := files.segments[segment]; seg != nil && !seg.damaged && seg.mark.Synced > format.FirstRecordOffset {
				marks[segment] = seg.mark
			}
			files.mu.Unlock()
		}
		if s.fs.Rename(c.dir(), id.String()) == nil {
			return marks
		}
	}
	if err := s.removeStaged(id); err != nil {
		s.log.Warn("a staged copy cannot be removed", "volume", id, "error", err)
	}
	return nil
}

// Unstage frees the directory's staged copy of a volume, if it has one.
func (s *Store) Unstage(ctx context.Context, id format.VolumeID) error {
	if err := s.admin.acquire(ctx); err != nil {
		return err
	}
	defer s.admin.release()
	return s.removeStaged(id)
}

// removeStaged leaves the copy listed if it fails, so that it is asked for again. The caller holds admin.
func (s *Store) removeStaged(id format.VolumeID) error {
	c := s.Staged(id)
	if c == nil {
		return nil
	}
	c.close()
	if err := s.removeFiles(c.dir()); err != nil {
		return err
	}
	s.forgetStaged(id)
	return nil
}

// forgetStaged closes a copy, and leaves its files. The caller holds admin.
func (s *Store) forgetStaged(id format.VolumeID) {
	if c := s.Staged(id); c != nil {
		c.close()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.staged, id)
}

func (c *Staged) close() {
	c.mu.Lock()
	files, closed := c.files, c.closed
	c.closed = true
	c.mu.Unlock()
	if files != nil && !closed {
		files.close()
	}
}

func (c *Staged) shard() *Shard {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.files
}

// Closed reports whether the copy has been adopted or freed, or has left with its disk.
func (c *Staged) Closed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed
}

// Wanted returns when [Store.Stage] last gave the copy, or else when it was found.
func (c *Staged) Wanted() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.wanted
}

// StoredBytes returns the length of the copy's files.
func (c *Staged) StoredBytes() int64 {
	if files := c.shard(); files != nil {
		return files.Summary().StoredBytes
	}
	return c.foundBytes
}

// The methods below are for one goroutine, and for a copy that [Store.Stage] gave.

// Follow frees the segments that a root leaves out, and returns what the copy lacks of it, in the log's order.
func (c *Staged) Follow(ctx context.Context, root *format.Root, openLength uint32) (gaps []Gap, err error) {
	files := c.shard()
	want := func(id format.SegmentID, length uint32) {
		if held := files.Length(id); held < length {
			gaps = append(gaps, Gap{id, held, length})
		}
	}
	err = c.drop(ctx, func(id format.SegmentID) bool {
		_, sealed := root.Find(id)
		return !sealed && id != root.Open
	})
	for _, sealed := range root.Sealed {
		want(sealed.ID, sealed.Length)
	}
	if root.IsOpen() {
		want(root.Open, openLength)
	}
	return gaps, err
}

// drop frees some segments.
func (c *Staged) drop(ctx context.Context, unwanted func(format.SegmentID) bool) error {
	files := c.shard()
	return files.exclusively(ctx, func(*format.State) error {
		var dropped []*segment
		for _, id := range slices.DeleteFunc(files.Segments(), func(id format.SegmentID) bool { return !unwanted(id) }) {
			files.mu.Lock()
			dropped = append(dropped, files.segments[id])
			delete(files.segments, id)
			files.mu.Unlock()
		}
		files.unlink(dropped)
		return nil
	})
}

// Append adds verified records to a segment. They count after Sync.
func (c *Staged) Append(ctx context.Context, id format.SegmentID, records []format.Record) error {
	files := c.shard()
	err := files.withSegment(ctx, id, true, func(*segment) error { return nil })
	if err == nil {
		err = files.Restore(ctx, id, records)
	}
	if errors.Is(err, format.ErrDamaged) {
		// Its file has gone.
		return errors.Join(err, c.drop(ctx, func(other format.SegmentID) bool { return other == id }))
	}
	return err
}

// Sync makes all that was added to a segment durable.
func (c *Staged) Sync(ctx context.Context, id format.SegmentID) error { return c.shard().Sync(ctx, id) }
