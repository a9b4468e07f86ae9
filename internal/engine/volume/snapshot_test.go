package volume_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/export"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

// snapshot takes one, and returns it with what it should hold.
func (f *fixture) snapshot(v *volume.Volume) (format.SnapshotID, []byte) {
	f.Helper()
	id := format.NewSnapshotID()
	f.must(v.TakeSnapshot(f.ctx, id))
	return id, slices.Clone(f.want)
}

func (f *fixture) verifySnapshot(id format.SnapshotID, want []byte) {
	f.Helper()
	got := make([]byte, len(want))
	size, err := volume.ReadSnapshot(f.ctx, f.config(), id, func(p []byte, offset int64) error {
		copy(got[offset:], p)
		return nil
	})
	if f.must(err); size != int64(len(want)) || !bytes.Equal(got, want) {
		f.Fatalf("snapshot %s, of %d bytes, is not the volume as it was", id, size)
	}
}

func TestSnapshotsOutlastCleaningACrashAndRepair(t *testing.T) {
	f := newFixture(t, fourTwo, 2<<20, small)
	v := f.attach()
	var ids []format.SnapshotID
	var images [][]byte
	for range 3 {
		f.scribble(v, 300)
		f.write(v, 0, block) // It is not flushed, and belongs to the snapshot.
		id, image := f.snapshot(v)
		ids, images = append(ids, id), append(images, image)
	}
	f.must(v.DropSnapshot(f.ctx, ids[1]))
	f.must(v.Grow(f.ctx, 4<<20))
	f.scribble(v, 600)
	f.must(v.TakeSnapshot(f.ctx, ids[0])) // It exists, so nothing changes.
	f.crash(v)
	for _, shard := range []int{0, 5} {
		f.wipe(shard)
		f.repair(shard)
	}
	v = f.attach()
	f.scribble(v, 300)
	f.stop(1, 2)
	f.verifySnapshot(ids[0], images[0])
	f.verifySnapshot(ids[2], images[2])
	f.verify(v)

	_, err := volume.ReadSnapshot(f.ctx, f.config(), ids[1], nil)
	if !errors.Is(err, volume.ErrNoSnapshot) || !strings.Contains(err.Error(), ids[2].String()) {
		t.Errorf("reading a snapshot that was dropped: %v", err)
	}

	f.crash(v)
	out, err := os.Create(filepath.Join(t.TempDir(), "image"))
	f.must(err)
	f.must(export.Image(f.ctx, "data", &ids[2], []string{f.dirs[0], f.dirs[3], f.dirs[4], f.dirs[5]}, out, nil))
	f.must(out.Close())
	if image, err := os.ReadFile(out.Name()); err != nil || !bytes.Equal(image, images[2]) {
		t.Errorf("the exported snapshot differs: %v", err)
	}
}

func TestASnapshotCopiesNothingAndFreesItsSpace(t *testing.T) {
	const size = 8 << 20
	f := newFixture(t, fourTwo, size, small)
	v := f.attach()
	f.write(v, 0, size)
	f.must(v.Flush(f.ctx))
	id, image := f.snapshot(v)
	if stored := f.storedBytes(); stored > size*18/10 {
		t.Errorf("with a snapshot, %d bytes are stored", stored)
	}
	f.write(v, 0, size)
	f.must(v.Flush(f.ctx))
	f.verifySnapshot(id, image)
	f.must(v.DropSnapshot(f.ctx, id))
	f.eventually("its space is free", func() bool { return f.storedBytes() < size*2 })
	f.verify(v)
}

func TestOneSnapshotTooManyIsRefused(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	var ids []format.SnapshotID
	var images [][]byte
	for i := range format.MaxSnapshots {
		f.write(v, i%4*block, block)
		id, image := f.snapshot(v)
		ids, images = append(ids, id), append(images, image)
	}
	if err := v.TakeSnapshot(f.ctx, format.NewSnapshotID()); err == nil || !strings.Contains(err.Error(), "delete one") {
		t.Errorf("snapshot %d: %v", format.MaxSnapshots+1, err)
	}
	f.must(v.DropSnapshot(f.ctx, ids[0]))
	f.scribble(v, 200)
	f.verifySnapshot(f.snapshot(v))
	for _, i := range []int{1, 32, format.MaxSnapshots - 1} {
		f.verifySnapshot(ids[i], images[i])
	}
}

func TestReadingASnapshotWaitsForShardsAndEndsWhenItIsDropped(t *testing.T) {
	const size = 12 << 20
	f := newFixture(t, fourTwo, size, volume.Tuning{SegmentBytes: 1 << 20, RecordBytes: 1 << 20})
	v := f.attach()
	f.write(v, 0, size)
	id, _ := f.snapshot(v)
	f.must(v.Discard(f.ctx, 0, size))
	f.must(v.Flush(f.ctx))
	f.stop(0, 1, 2)
	if !f.waits(func(ctx context.Context) error {
		_, err := volume.ReadSnapshot(ctx, f.config(), id, nil)
		return err
	}) {
		t.Error("three shards gave an answer")
	}
	for shard := range 3 {
		f.start(shard)
	}
	_, err := volume.ReadSnapshot(f.ctx, f.config(), id, func([]byte, int64) error {
		f.must(v.DropSnapshot(f.ctx, id))
		f.eventually("its segments are gone", func() bool { return f.storedBytes() < 1<<20 })
		return nil
	})
	if !errors.Is(err, volume.ErrNoSnapshot) {
		t.Errorf("the read ended with %v", err)
	}
}
