package shardstore

import (
	"path"
	"strings"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

// Stateless returns the segments that a read-only store has of a volume whose state is damaged or gone, or nil if
// it has none. They say themselves which shard they are. The result is good only for reading records.
func (s *Store) Stateless(v format.Volume) *Shard {
	names, _ := s.fs.List(v.ID.String()) // What cannot be listed is not there.
	for _, name := range names {
		if !s.readOnly || !strings.HasSuffix(name, segmentSuffix) {
			continue
		}
		label, err := s.readLabel(path.Join(v.ID.String(), name))
		if err == nil && label.Volume.Same(v) && label.Shard < v.Shards() {
			if shard, err := s.newShard(format.State{Volume: v, Shard: label.Shard}, nil); err == nil {
				return shard
			}
		}
	}
	return nil
}

func (s *Store) readLabel(name string) (format.SegmentLabel, error) {
	f, err := s.fs.Open(name, vfs.Read)
	if err != nil {
		return format.SegmentLabel{}, err
	}
	defer func() { _ = f.Close() }() // Nothing was written.
	start := make([]byte, format.MarkOffset)
	if _, err := f.ReadAt(start, 0); err != nil {
		return format.SegmentLabel{}, err
	}
	return format.DecodeSegmentLabel(start)
}
