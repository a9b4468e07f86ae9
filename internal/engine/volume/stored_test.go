package volume_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/stored"
)

type sample struct {
	code msrcode.Params
	// snapshot gives it sampleSnapshot, whose image is beside the volume's.
	snapshot bool
	// encrypted gives it samplePassphrase.
	encrypted bool
	// paged gives it a block map of several pages, and increments on top of them.
	paged bool
}

// Every sample of every released format stays in testdata for good.
var samples = map[string]sample{
	"v1-access-optimal-4+2":          {code: fourTwo},
	"v1-access-optimal-4+2-decode":   {code: msrcode.Params{K: 4, R: 2, ParityRepair: msrcode.Decode}},
	"v1-access-optimal-6+3":          {code: msrcode.Params{K: 6, R: 3}},
	"v1-access-optimal-2+2-snapshot": {code: msrcode.Params{K: 2, R: 2}, snapshot: true},
	"v1-long-8+3":                    {code: msrcode.Params{K: 8, R: 3, Construction: msrcode.Long}},
	"v1-reed-solomon-2+1":            {code: msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}},

	"v2-access-optimal-4+2":                {code: fourTwo},
	"v2-access-optimal-2+2-paged-snapshot": {code: msrcode.Params{K: 2, R: 2}, snapshot: true, paged: true},
	"v2-reed-solomon-2+1-encrypted":        {code: msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}, snapshot: true, encrypted: true, paged: true},
}

var (
	sampleSnapshot   = format.SnapshotID{1}
	samplePassphrase = passphrase("old")
)

func (s sample) fixture(t *testing.T, tuning volume.Tuning) *fixture {
	t.Helper()
	size := 2 << 20
	if s.paged {
		size = 2 * format.PageBlocks * block
	}
	var passphrases []keys.Passphrase
	if s.encrypted {
		passphrases, tuning.WeakWrapping = append(passphrases, samplePassphrase), true
	}
	return newFixture(t, s.code, size, tuning, passphrases...)
}

// A sample is a directory for each shard, and the image that they hold. Its log has a checkpoint, cleaned and
// sealed segments, discards, a replaced disk and an open end. Unless it is encrypted it has a record with aligned
// shards. From version 2, its last writes are only in the journal.
func TestStoredVolumesStillOpen(t *testing.T) {
	for name, s := range samples {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			kept := stored.Open(t, name, func() stored.Sample { return s.build(t) })
			f := s.fixture(t, small)
			f.want = kept.Files["image"]
			for shard := range f.dirs {
				f.stop(shard)
				f.dirs[shard] = kept.Dirs[shard]
				f.start(shard)
			}
			f.info = f.status(0).Volume
			f.wipe(0)
			f.repair(0)
			v := f.attach()
			if f.verify(v); s.paged && v.Status().Map.Read == 0 {
				t.Errorf("no page was read: %+v", v.Status().Map)
			}
			f.scribble(v, 20)
			for shard := range s.code.R {
				f.stop(shard + 1)
			}
			f.verify(v)
			if s.snapshot {
				f.verifySnapshot(sampleSnapshot, kept.Files["snapshot"])
			}
		})
	}
}

func (s sample) build(t *testing.T) stored.Sample {
	t.Helper()
	tuning := volume.Tuning{RecordBytes: 16 << 10, SegmentBytes: 32 << 10, ReplayBytes: 16 << 10, SlackBytes: 4 << 10, EntryBytes: noJournal}
	if s.paged {
		tuning.MapCacheBytes, tuning.MapChanges = 1, 8
	}
	f := s.fixture(t, tuning)
	// Repetitive blocks keep the archive small.
	write := func(v *volume.Volume, start, blocks int) {
		for i := range blocks * block {
			f.want[start*block+i] = byte(start + i/block*7 + i%block/1024 + 1)
		}
		f.must(v.WriteAt(f.ctx, f.want[start*block:][:blocks*block], int64(start*block)))
		f.must(v.Flush(f.ctx))
	}
	v, random := f.attach(), rand.New(f.random)
	for i := range 150 {
		start := random.IntN(12)
		if s.paged {
			start += i % 2 * format.PageBlocks
		}
		write(v, start, 1+random.IntN(3))
	}
	files := map[string][]byte{}
	if s.snapshot {
		f.must(v.TakeSnapshot(f.ctx, sampleSnapshot))
		files["snapshot"] = slices.Clone(f.want)
	}
	f.crash(v)
	f.wipe(1)
	f.repair(1)
	f.tuning = volume.Tuning{}
	v = f.attach()
	if !s.encrypted {
		write(v, 32, 432)
	}
	write(v, 0, 1)
	clear(f.want[3*block : 5*block])
	f.must(v.Discard(f.ctx, 3*block, 2*block))
	f.must(v.Flush(f.ctx))
	f.crash(v)

	for shard := range f.dirs {
		f.stop(shard)
	}
	files["image"] = f.want
	return stored.Sample{Dirs: f.dirs, Files: files}
}
