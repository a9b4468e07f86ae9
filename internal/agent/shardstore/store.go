// Package shardstore keeps shards in a directory, and keeps the promises made about them across
// crashes. It knows nothing of the network or of block addresses.
package shardstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"path"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

var (
	// ErrNoShard means that the directory holds no usable shard of the volume.
	ErrNoShard = errors.New("no such shard")
	// ErrFenced means that a newer engine holds the shard.
	ErrFenced = errors.New("fenced")
	// ErrConflict means that a request does not fit what the shard holds.
	ErrConflict = errors.New("conflict")
	// ErrFrozen means that the engine must write a new root before it appends again.
	ErrFrozen = errors.New("the segment is frozen")
	// ErrMissing means that the shard does not hold the bytes asked for.
	ErrMissing = errors.New("not held")
)

const (
	diskFile  = "disk"
	stateFile = "state"
)

// Store is an agent's directory.
type Store struct {
	fs       vfs.FS
	log      *slog.Logger
	readOnly bool
	// admin serialises loading, adding and removing shards.
	admin lock
	// ballast guards that file. It is the last lock to be taken.
	ballast lock
	unlinks sync.WaitGroup

	mu     sync.Mutex
	disk   format.DiskID
	shards map[format.VolumeID]*Shard
	// unloaded holds the shards that exist but failed to load. Each use tries again.
	unloaded map[format.VolumeID]error
}

// Open loads a directory, and gives it an identity if it has none.
func Open(fsys vfs.FS, log *slog.Logger) (*Store, error) { return open(fsys, log, false) }

// OpenReadOnly loads a directory and never changes it.
func OpenReadOnly(fsys vfs.FS, log *slog.Logger) (*Store, error) { return open(fsys, log, true) }

func open(fsys vfs.FS, log *slog.Logger, readOnly bool) (*Store, error) {
	s := &Store{
		fs: fsys, log: log, readOnly: readOnly, admin: newLock(), ballast: newLock(),
		shards: map[format.VolumeID]*Shard{}, unloaded: map[format.VolumeID]error{},
	}
	if !readOnly {
		if err := s.identify(); err != nil {
			return nil, err
		}
	}
	names, err := fsys.List(".")
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		if id, err := format.ParseVolumeID(name); err == nil && id.String() == name {
			if _, err := s.load(id); err != nil {
				log.Warn("a shard cannot be opened", "volume", id, "error", err)
			}
		}
	}
	return s, nil
}

// identify reads the directory's identity, or makes a new one where it is gone.
func (s *Store) identify() error {
	raw, err := readFile(s.fs, diskFile)
	var id format.DiskID
	if err == nil {
		id, err = format.DecodeDisk(raw)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, format.ErrDamaged) {
		id = format.NewDiskID()
		if err = s.fs.Mkdir("."); err == nil {
			err = vfs.ReplaceFile(s.fs, diskFile, format.EncodeDisk(id))
		}
	}
	if err != nil {
		return fmt.Errorf("the directory's identity: %w", err)
	}
	s.topUpBallast()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disk = id
	return nil
}

// load opens a shard's directory. The caller holds admin.
func (s *Store) load(id format.VolumeID) (*Shard, error) {
	shard, err := s.readShard(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.unloaded, id)
	if err == nil {
		s.shards[id] = shard
	} else if !errors.Is(err, ErrNoShard) {
		s.unloaded[id] = err
	}
	return shard, err
}

func (s *Store) readShard(id format.VolumeID) (*Shard, error) {
	raw, err := readFile(s.fs, path.Join(id.String(), stateFile))
	var state format.State
	if err == nil {
		state, err = format.DecodeState(raw)
	}
	if err == nil && state.Volume.ID != id {
		return nil, fmt.Errorf("%w: directory %s holds volume %s", ErrConflict, id, state.Volume.ID)
	}
	// A shard that has forgotten its promises counts as blank. Its segments stay, for a repair to adopt.
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, format.ErrDamaged) {
		return nil, fmt.Errorf("%w: the state of volume %s: %v", ErrNoShard, id, err) //nolint:errorlint // It is no longer damage to callers.
	}
	if err != nil {
		return nil, fmt.Errorf("the state of volume %s: %w", id, err)
	}
	return s.newShard(state)
}

// Disk returns the directory's identity.
func (s *Store) Disk() format.DiskID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.disk
}

// Space returns the size of the filesystem and what is free of it.
func (s *Store) Space() (capacityBytes, freeBytes int64, err error) { return s.fs.Space() }

// Shards returns the open shards, in order of volume ID.
func (s *Store) Shards() []*Shard {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.shards), func(a, b *Shard) int { return bytes.Compare(a.Volume.ID[:], b.Volume.ID[:]) })
}

// Unloaded returns why shards that exist could not be opened, or nil.
func (s *Store) Unloaded() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return errors.Join(slices.Collect(maps.Values(s.unloaded))...)
}

// UnloadedIDs returns the volumes whose shards could not be opened. [Store.Shard] tries them again.
func (s *Store) UnloadedIDs() []format.VolumeID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Keys(s.unloaded), func(a, b format.VolumeID) int { return bytes.Compare(a[:], b[:]) })
}

func (s *Store) find(id format.VolumeID) (shard *Shard, unloaded bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.shards[id], s.unloaded[id] != nil
}

// Shard returns the directory's shard of a volume.
func (s *Store) Shard(ctx context.Context, id format.VolumeID) (*Shard, error) {
	if shard, unloaded := s.find(id); shard != nil {
		return shard, nil
	} else if !unloaded {
		return nil, fmt.Errorf("%w: this disk holds nothing of volume %s", ErrNoShard, id)
	}
	if err := s.admin.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.admin.release()
	return s.findOrLoad(id)
}

func (s *Store) findOrLoad(id format.VolumeID) (*Shard, error) {
	if shard, _ := s.find(id); shard != nil {
		return shard, nil
	}
	return s.load(id)
}

// Add makes a shard with this state, and returns the one that exists if there is one. Segments left
// in its directory are kept if adopt is set, and are an error otherwise.
func (s *Store) Add(ctx context.Context, state format.State, adopt bool) (*Shard, error) {
	if err := s.admin.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.admin.release()
	id := state.Volume.ID
	shard, err := s.findOrLoad(id)
	if err == nil {
		return shard, shard.Is(state.Volume, state.Shard)
	}
	if !errors.Is(err, ErrNoShard) {
		return nil, err
	}
	if err := s.fs.Mkdir(id.String()); err != nil {
		return nil, err
	}
	if err := s.fs.SyncDir("."); err != nil {
		return nil, err
	}
	if shard, err = s.newShard(state); err != nil {
		return nil, err
	}
	if !adopt && len(shard.segments) > 0 {
		return nil, fmt.Errorf("%w: volume %s was written on this disk, so repair it", ErrConflict, id)
	}
	if err := shard.store(state); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shards[id] = shard
	return shard, nil
}

// Delete removes everything that the directory holds of a volume.
func (s *Store) Delete(ctx context.Context, id format.VolumeID) error {
	if err := s.admin.acquire(ctx); err != nil {
		return err
	}
	defer s.admin.release()
	s.forget(id)
	dir := id.String()
	// The state goes first, so that a crash leaves a blank shard and never one with holes.
	if err := ignoreMissing(s.fs.Remove(path.Join(dir, stateFile))); err != nil {
		return err
	}
	if err := s.fs.SyncDir(dir); err != nil {
		return ignoreMissing(err)
	}
	names, err := s.fs.List(dir)
	for _, name := range names {
		err = errors.Join(err, ignoreMissing(s.fs.Remove(path.Join(dir, name))))
	}
	if err != nil {
		return err
	}
	return errors.Join(s.fs.Remove(dir), s.fs.SyncDir("."))
}

// forget closes a shard and waits for its writes to end. The caller holds admin.
func (s *Store) forget(id format.VolumeID) {
	s.mu.Lock()
	shard := s.shards[id]
	delete(s.shards, id)
	delete(s.unloaded, id)
	s.mu.Unlock()
	if shard != nil {
		shard.close()
	}
}

// NoticeWipe forgets those of the shards whose files were removed behind the store's back, and renews
// the directory's identity if that went too.
func (s *Store) NoticeWipe(ctx context.Context, shards ...*Shard) error {
	wiped := func(shard *Shard) bool { return isMissing(s.fs, shard.path(stateFile)) }
	if !isMissing(s.fs, diskFile) && !slices.ContainsFunc(shards, wiped) {
		return nil
	}
	if err := s.admin.acquire(ctx); err != nil {
		return err
	}
	defer s.admin.release()
	for _, shard := range s.Shards() {
		if wiped(shard) {
			s.log.Warn("a shard's files have been removed", "volume", shard.Volume.ID, "shard", shard.Index)
			s.forget(shard.Volume.ID)
		}
	}
	return s.identify()
}

// Close releases all files.
func (s *Store) Close() {
	s.admin.wait()
	defer s.admin.release()
	for _, shard := range s.Shards() {
		s.forget(shard.Volume.ID)
	}
	s.unlinks.Wait()
}
