package shardstore

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// deletedFile is what a deletion renames the state to. A shard that has only lost its state keeps its
// segments for a repair, and this tells the two apart after a crash.
const deletedFile = "deleted"

// removeShard removes a shard's directory. The caller holds admin, and has closed the shard.
func (s *Store) removeShard(id format.VolumeID) error {
	err := s.removeFiles(id.String())
	// With no state the shard is in no status, so nobody may ever ask again.
	if delete(s.unremoved, id); err != nil && isMissing(s.fs, path.Join(id.String(), stateFile)) {
		s.unremoved[id] = struct{}{}
	}
	return err
}

// FinishDeletions tries again those that the disk failed halfway.
func (s *Store) FinishDeletions(ctx context.Context) (err error) {
	if err := s.admin.acquire(ctx); err != nil {
		return err
	}
	defer s.admin.release()
	for _, id := range slices.SortedFunc(maps.Keys(s.unremoved), format.CompareVolumeIDs) {
		// Someone may have copied a shard there since.
		if delete(s.unremoved, id); isMissing(s.fs, path.Join(id.String(), stateFile)) {
			err = errors.Join(err, s.removeShard(id))
		}
	}
	return err
}

func (s *Store) removeFiles(dir string) error {
	state, deleted := path.Join(dir, stateFile), path.Join(dir, deletedFile)
	// The state goes first, so that a crash leaves a blank shard and never one with holes. A full disk may
	// have no room for its new name.
	if s.fs.Rename(state, deleted) != nil {
		if err := ignoreMissing(s.fs.Remove(state)); err != nil {
			return err
		}
	}
	if err := s.fs.SyncDir(dir); err != nil {
		return ignoreMissing(err)
	}
	names, err := s.fs.List(dir)
	for _, name := range names {
		if name != deletedFile {
			err = errors.Join(err, ignoreMissing(s.fs.Remove(path.Join(dir, name))))
		}
	}
	if err == nil {
		err = errors.Join(s.fs.SyncDir(dir), ignoreMissing(s.fs.Remove(deleted)))
	}
	if err != nil {
		return err
	}
	return errors.Join(s.fs.Remove(dir), s.fs.SyncDir("."))
}

// resumeDeletion finishes one that was cut short, if there is one. The caller holds admin.
func (s *Store) resumeDeletion(id format.VolumeID) {
	if s.readOnly {
		return
	}
	if _, err := readFile(s.fs, path.Join(id.String(), deletedFile)); err != nil {
		return
	}
	// An older build may have made the shard anew since.
	finish := s.cancelDeletion
	if isMissing(s.fs, path.Join(id.String(), stateFile)) {
		finish = s.removeShard
	}
	if err := finish(id); err != nil {
		s.log.Warn("what is left of a deleted shard cannot be removed", "volume", id, "error", err)
	}
}

// cancelDeletion keeps a shard that is made in a directory from being taken for the one deleted there.
func (s *Store) cancelDeletion(id format.VolumeID) error {
	delete(s.unremoved, id)
	return ignoreMissing(s.fs.Remove(path.Join(id.String(), deletedFile)))
}
