package repository

import (
	"flag"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/format"
)

var storeSample = flag.Bool("store", false, "write the sample of this version of the format, which must not exist")

// sample returns the two snapshots of which each stored repository has backups. It must never change.
func sample() []*snapshot {
	v := newModel(3)
	v.id = format.VolumeID{1}
	v.write(0, 3)
	v.set(300, 200, text)
	v.set(600, 2, zeros)
	v.set(700, 2, lost)
	v.write(2*regionBlocks+5, 1)
	first := v.snapshot()
	v.write(1, 1)
	v.discard(310, 4)
	snapshots := []*snapshot{first, v.snapshot()}
	for i, s := range snapshots {
		s.Snapshot, s.Taken = format.SnapshotID{byte(i + 1)}, time.Date(2026, 12, 26, i, 0, 0, 0, time.UTC)
		s.Description = Description{"data", "shop", "nightly-1", "nightly", 4, 2, "AccessOptimal", 512, "ext4", true, false}
		v.snapshots[s.Snapshot] = s
	}
	return snapshots
}

func TestStoredRepositoriesOpen(t *testing.T) {
	p := passphrase(t, "the sample's passphrase")
	open := func(dir string, create bool) *Repository {
		s, err := store.Open(dir, store.Options{Create: create})
		if err != nil {
			t.Fatal(err)
		}
		r, err := OpenOrCreate(t.Context(), s, p)
		if err != nil {
			t.Fatal(err)
		}
		return r
	}
	if *storeSample {
		r := open(filepath.Join("testdata", "version-"+strconv.Itoa(version)), true)
		for i, s := range sample() {
			if _, _, err := s.tryBackup(t.Context(), r, ID{byte(i + 1)}); err != nil {
				t.Fatal(err)
			}
		}
	}
	dirs, _ := filepath.Glob("testdata/version-*")
	if len(dirs) != version {
		t.Fatalf("the samples are %v: add one with -store", dirs)
	}
	for _, dir := range dirs {
		copied := t.TempDir()
		if err := os.CopyFS(copied, os.DirFS(dir)); err != nil {
			t.Fatal(err)
		}
		r, snapshots := open(copied, false), sample()
		for i, s := range snapshots {
			s.mustRestore(t, r, ID{byte(i + 1)})
		}
		// This build goes on from them.
		v := snapshots[1].volume
		v.write(2, 1)
		s := v.snapshot()
		b, progress := s.backup(t, r)
		mustDelete(t, r, ID{1}, ID{2})
		if s.mustRestore(t, r, b.ID); progress.ReadBytes > 5*format.BlockBytes {
			t.Errorf("%s: the next backup read %d bytes", dir, progress.ReadBytes)
		}
	}
}
