// Package shardstore keeps shards in a directory, and keeps the promises made about them across
// crashes. It knows nothing of the network or of block addresses.
package shardstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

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
	// unremoved has the shards whose deletion failed after their state had gone. It is guarded by admin.
	unremoved map[format.VolumeID]struct{}
	// ballast guards that file. It is the last lock to be taken.
	ballast lock
	unlinks sync.WaitGroup

	// refusal, if set, is why the shards of this store take no changes.
	refusal error

	mu     sync.Mutex
	disk   format.DiskID
	shards map[format.VolumeID]*Shard
	// unloaded holds the shards that exist but failed to load. Each use tries again.
	unloaded map[format.VolumeID]loadFailure
	// staged holds the copies that count for nothing yet. It changes under admin too.
	staged map[format.VolumeID]*Staged
	// absent, if set, is why the store has no directory.
	absent error
}

// OpenReadOnly loads a directory and never changes it.
func OpenReadOnly(fsys vfs.FS, log *slog.Logger) (*Store, error) {
	s := newStore(fsys, log, true)
	return s, s.loadAll()
}

// Await returns a store that has no directory until [Store.Switch] gives it one.
func Await(fsys vfs.FS, log *slog.Logger) *Store {
	s := newStore(fsys, log, false)
	s.absent = vfs.ErrNoDirectory
	return s
}

func newStore(fsys vfs.FS, log *slog.Logger, readOnly bool) *Store {
	return &Store{
		fs: fsys, log: log, readOnly: readOnly, admin: newLock(), ballast: newLock(),
		shards: map[format.VolumeID]*Shard{}, unloaded: map[format.VolumeID]loadFailure{}, unremoved: map[format.VolumeID]struct{}{},
		staged: map[format.VolumeID]*Staged{},
	}
}

func (s *Store) loadAll() error {
	if !s.readOnly {
		if err := s.identify(); err != nil {
			return err
		}
	}
	names, err := s.fs.List(".")
	if err != nil {
		return err
	}
	for _, name := range names {
		s.findStaged(name)
		if id, err := format.ParseVolumeID(name); err == nil && id.String() == name {
			if s.resumeDeletion(id); s.removeUnbegun(id) {
				continue
			}
			if _, err := s.load(id); err != nil {
				s.log.Warn("a shard cannot be opened", "volume", id, "error", err)
			}
		}
	}
	return nil
}

// Switch closes every shard, has repoint lead the filesystem to another directory, and loads that. If
// either fails, the store has no directory, and its calls give that error until the next Switch.
func (s *Store) Switch(ctx context.Context, repoint func() error) error {
	if err := s.admin.acquire(ctx); err != nil {
		return err
	}
	defer s.admin.release()
	s.mu.Lock()
	s.absent = cmp.Or(s.absent, vfs.ErrNoDirectory)
	clear(s.unloaded)
	s.mu.Unlock()
	s.forgetAll()
	clear(s.unremoved)
	err := repoint()
	if err == nil {
		err = s.loadAll()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.absent = err
	return err
}

// ReadIdentity returns a directory's identity, and changes nothing.
func ReadIdentity(fsys vfs.FS) (format.DiskID, error) {
	raw, err := readFile(fsys, diskFile)
	if err != nil {
		return format.DiskID{}, err
	}
	return format.DecodeDisk(raw)
}

// identify reads the directory's identity, or makes a new one where it is gone.
func (s *Store) identify() error {
	id, err := ReadIdentity(s.fs)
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

// load opens a shard's directory. If that fails, the shard may yet have a stand-in. The caller holds admin.
func (s *Store) load(id format.VolumeID) (*Shard, error) {
	shard, err := s.readShard(id)
	earlier, _ := s.find(id)
	if err != nil {
		shard = nil
	}
	failed := err != nil && !errors.Is(err, ErrNoShard)
	if failed {
		if shard = earlier; shard == nil {
			shard = s.standIn(id, err)
		}
	}
	s.mu.Lock()
	delete(s.unloaded, id)
	delete(s.shards, id)
	if failed {
		s.unloaded[id] = loadFailure{err, time.Now()}
	}
	if shard != nil {
		s.shards[id] = shard
	}
	s.mu.Unlock()
	if earlier != nil && earlier != shard {
		earlier.close()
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
	return s.newShard(state, nil)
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
func (s *Store) Shards() []*Shard { return s.Inventory().Shards }

// Inventory is what a store holds at one moment.
type Inventory struct {
	// Absent, if set, is why the store has no directory. The rest is then not to be believed.
	Absent error
	Disk   format.DiskID
	// Shards is in order of volume ID.
	Shards []*Shard
	// Unloaded has why each shard that exists failed to load. One that can be read is in Shards too.
	Unloaded map[format.VolumeID]error
	// Staged is in order of volume ID.
	Staged []*Staged
}

// Inventory does not wait for the disk.
func (s *Store) Inventory() Inventory {
	s.mu.Lock()
	defer s.mu.Unlock()
	in := Inventory{Absent: s.absent, Disk: s.disk, Unloaded: make(map[format.VolumeID]error, len(s.unloaded))}
	in.Shards = slices.SortedFunc(maps.Values(s.shards), func(a, b *Shard) int { return format.CompareVolumeIDs(a.Volume.ID, b.Volume.ID) })
	in.Staged = slices.SortedFunc(maps.Values(s.staged), func(a, b *Staged) int { return format.CompareVolumeIDs(a.ID, b.ID) })
	for id, failure := range s.unloaded {
		in.Unloaded[id] = failure.err
	}
	return in
}

// Unloaded returns why shards that exist could not be opened, or nil.
func (s *Store) Unloaded() error {
	return errors.Join(slices.Collect(maps.Values(s.Inventory().Unloaded))...)
}

// find also reports whether the shard has failed to load, and is due for another attempt.
func (s *Store) find(id format.VolumeID) (shard *Shard, retry bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	shard = s.shards[id]
	failure, failed := s.unloaded[id]
	return shard, failed && (shard == nil || time.Since(failure.at) >= standInPause)
}

func (s *Store) checkPresent() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.absent
}

// Shard returns the directory's shard of a volume.
func (s *Store) Shard(ctx context.Context, id format.VolumeID) (*Shard, error) {
	if shard, retry := s.find(id); !retry {
		if shard != nil {
			return shard, nil
		}
		return nil, cmp.Or(s.checkPresent(), fmt.Errorf("%w: this disk holds nothing of volume %s", ErrNoShard, id))
	}
	if err := s.admin.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.admin.release()
	return s.findOrLoad(id)
}

func (s *Store) findOrLoad(id format.VolumeID) (*Shard, error) {
	if err := s.checkPresent(); err != nil {
		return nil, err
	}
	if shard, retry := s.find(id); shard != nil && !retry {
		return shard, nil
	}
	shard, err := s.load(id)
	if shard != nil {
		return shard, nil
	}
	return nil, err
}

// Add makes a shard with this state, and returns the one that exists if there is one. Segments left
// in its directory, or staged for it, are kept if adopt is set, and are an error otherwise.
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
	if err := s.cancelDeletion(id); err != nil {
		return nil, err
	}
	marks := s.adoptStaged(state)
	if marks != nil {
		// It is listed until the shard is, so that no inventory has neither.
		defer s.forgetStaged(id)
	}
	if err := s.fs.Mkdir(id.String()); err != nil {
		return nil, err
	}
	if err := s.fs.SyncDir("."); err != nil {
		return nil, err
	}
	// Nothing vouches for a journal until the state is stored, so its absence is no damage to record.
	unvouched := state
	unvouched.JournalLost = true
	if shard, err = s.newShard(unvouched, marks); err != nil {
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
	return errors.Join(s.removeShard(id), s.removeStaged(id))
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
	if s.readOnly || !isMissing(s.fs, diskFile) && !slices.ContainsFunc(shards, wiped) {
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
	for _, staged := range s.Inventory().Staged {
		if isGone(s.fs, staged.dir()) {
			s.forgetStaged(staged.ID)
		}
	}
	return s.identify()
}

// Close releases all files.
func (s *Store) Close() {
	s.admin.wait()
	defer s.admin.release()
	s.forgetAll()
}

// forgetAll returns once nothing more is done to the directory. The caller holds admin.
func (s *Store) forgetAll() {
	for _, shard := range s.Shards() {
		s.forget(shard.Volume.ID)
	}
	for _, staged := range s.Inventory().Staged {
		s.forgetStaged(staged.ID)
	}
	s.unlinks.Wait()
}
