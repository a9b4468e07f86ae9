package repository

import (
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// current returns the volume as it stands, which it does not keep.
func (v *model) current() *snapshot {
	s := v.snapshot()
	s.NoSnapshot = true
	delete(v.snapshots, s.Snapshot)
	return s
}

func TestABackupWithNoSnapshotLeavesTheKeptOneUseful(t *testing.T) {
	_, r := newRepository()
	v := newModel(1)
	expect := func(s *snapshot, readBlocks int64, bases ...format.SnapshotID) Backup {
		t.Helper()
		b, p := s.backup(t, r)
		s.mustRestore(t, r, b.ID)
		got, err := r.Bases(t.Context(), v.id)
		if err != nil || !slices.Equal(got, bases) || p.ReadBytes != readBlocks*format.BlockBytes {
			t.Fatalf("it read %d blocks, and the bases are %v: %v", p.ReadBytes/format.BlockBytes, got, err)
		}
		return b
	}
	v.write(0, 1024)
	kept := v.snapshot()
	expect(kept, 1024, kept.Snapshot)

	// The next attach cuts the write of block 7, which was never flushed. It differs between no two snapshots.
	flushed := v.blocks[7]
	v.write(7, 1)
	v.write(300, 2)
	stood := v.current()
	expect(stood, 3, kept.Snapshot)
	stood.Taken = stood.Taken.Add(time.Millisecond)
	expect(stood, 0, kept.Snapshot)
	v.blocks[7] = flushed
	v.write(600, 4)
	next := v.snapshot()
	last := expect(next, 6, next.Snapshot)

	// With no backup of a snapshot left, all is read.
	v.write(900, 1)
	expect(v.current(), 1, next.Snapshot)
	mustDelete(t, r, mustList(t, r).Backups[0].ID, last.ID)
	expect(v.current(), 1024)
}
