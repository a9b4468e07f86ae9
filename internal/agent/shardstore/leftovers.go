package shardstore

import (
	"path"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

// removeTemporary removes, of a directory's names, the files that a crash kept from replacing others. One
// may be as large as a segment.
func (s *Shard) removeTemporary(names []string) {
	for _, name := range names {
		if !s.owner.readOnly && strings.HasSuffix(name, vfs.TemporarySuffix) {
			_ = s.owner.fs.Remove(s.path(name)) // It only takes room, until the next start.
		}
	}
}

// removeUnbegun removes the directory of a shard whose making was cut short, and reports whether it did. Such a one
// has no state, no segment and no room for a journal entry. The caller holds admin.
func (s *Store) removeUnbegun(id format.VolumeID) bool {
	names, err := s.fs.List(id.String())
	holdsAnything := func(name string) bool {
		if name != journalFile {
			return !strings.HasSuffix(name, vfs.TemporarySuffix)
		}
		content, err := readFile(s.fs, path.Join(id.String(), name))
		return err != nil || int64(len(content)) > format.PageOffset(0)
	}
	return !s.readOnly && err == nil && !slices.ContainsFunc(names, holdsAnything) && s.removeShard(id) == nil
}
