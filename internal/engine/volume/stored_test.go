package volume_test

import (
	"archive/zip"
	"bytes"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

var store = flag.Bool("store", false, "add the sample volumes of this format version to testdata; those that exist are never replaced")

// Every sample of every released format stays in testdata for good.
var samples = map[string]msrcode.Params{
	"v1-access-optimal-4+2":          fourTwo,
	"v1-access-optimal-4+2-decode":   {K: 4, R: 2, ParityRepair: msrcode.Decode},
	"v1-access-optimal-6+3":          {K: 6, R: 3},
	"v1-access-optimal-2+2-snapshot": {K: 2, R: 2},
	"v1-long-8+3":                    {K: 8, R: 3, Construction: msrcode.Long},
	"v1-reed-solomon-2+1":            {K: 2, R: 1, Construction: msrcode.ReedSolomon},
}

const sampleBytes = 2 << 20

// sampleSnapshot is in the samples that are named for it, beside its image.
var sampleSnapshot = format.SnapshotID{1}

// A sample is a directory for each shard, and the image that they hold. Its log has a checkpoint, cleaned
// and sealed segments, discards, a record with aligned shards, a replaced disk, and an open end.
func TestStoredVolumesStillOpen(t *testing.T) {
	for name, code := range samples {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join("testdata", name+".zip")
			if _, err := os.Stat(path); err != nil && *store {
				storeSample(t, code, path)
			}
			f := newFixture(t, code, sampleBytes, small)
			archive, err := zip.OpenReader(path)
			f.must(err)
			defer func() { f.must(archive.Close()) }()
			f.want, err = fs.ReadFile(archive, "image")
			f.must(err)
			for shard := range f.dirs {
				f.stop(shard)
				f.dirs[shard] = t.TempDir()
				dir, err := fs.Sub(archive, strconv.Itoa(shard))
				f.must(err)
				f.must(os.CopyFS(f.dirs[shard], dir))
				f.start(shard)
			}
			f.info = f.status(0).Volume
			f.wipe(0)
			f.repair(0)
			v := f.attach()
			f.verify(v)
			f.scribble(v, 20)
			for shard := range code.R {
				f.stop(shard + 1)
			}
			f.verify(v)
			if strings.HasSuffix(name, "snapshot") {
				image, err := fs.ReadFile(archive, "snapshot")
				f.must(err)
				f.verifySnapshot(sampleSnapshot, image)
			}
		})
	}
}

func storeSample(t *testing.T, code msrcode.Params, path string) {
	t.Helper()
	if prefix := fmt.Sprintf("v%d-", format.Newest); !bytes.HasPrefix([]byte(filepath.Base(path)), []byte(prefix)) {
		t.Fatalf("%s is missing, and this build writes another version", path)
	}
	f := newFixture(t, code, sampleBytes, volume.Tuning{RecordBytes: 16 << 10, SegmentBytes: 32 << 10, ReplayBytes: 16 << 10, SlackBytes: 4 << 10})
	// Repetitive blocks keep the archive small.
	write := func(v *volume.Volume, start, blocks int) {
		for i := range blocks * block {
			f.want[start*block+i] = byte(start + i/block*7 + i%block/1024 + 1)
		}
		f.must(v.WriteAt(f.ctx, f.want[start*block:][:blocks*block], int64(start*block)))
		f.must(v.Flush(f.ctx))
	}
	v, random := f.attach(), rand.New(f.random)
	for range 150 {
		write(v, random.IntN(12), 1+random.IntN(3))
	}
	all := t.TempDir()
	if strings.Contains(path, "snapshot") {
		f.must(v.TakeSnapshot(f.ctx, sampleSnapshot))
		f.must(os.WriteFile(filepath.Join(all, "snapshot"), f.want, 0o600))
	}
	f.crash(v)
	f.wipe(1)
	f.repair(1)
	f.tuning = volume.Tuning{}
	v = f.attach()
	write(v, 32, 432)
	write(v, 0, 1)
	clear(f.want[3*block : 5*block])
	f.must(v.Discard(f.ctx, 3*block, 2*block))
	f.must(v.Flush(f.ctx))
	f.crash(v)

	f.must(os.WriteFile(filepath.Join(all, "image"), f.want, 0o600))
	for shard, dir := range f.dirs {
		f.stop(shard)
		f.must(os.CopyFS(filepath.Join(all, strconv.Itoa(shard)), os.DirFS(dir)))
	}
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	f.must(w.AddFS(os.DirFS(all)))
	f.must(w.Close())
	f.must(os.MkdirAll("testdata", 0o750))
	f.must(os.WriteFile(path, archive.Bytes(), 0o600))
}
