package volume_test

import (
	"math/rand/v2"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestAMapIsPagedOnlyOnceItsFormatHasRisenAndOlderSnapshotsStay(t *testing.T) {
	const chunks, chunkBytes = 3, format.PageBlocks * block
	tuning := small
	tuning.MapCacheBytes, tuning.MapChanges = 1, 16
	f := newFixture(t, fourTwo, chunks*chunkBytes, tuning)
	random := rand.New(f.random)
	scatter := func(v *volume.Volume) {
		for range 300 {
			f.write(v, random.IntN(chunks)*chunkBytes+random.IntN(100)*block, block)
		}
		f.must(v.Flush(f.ctx))
	}
	f.restart(3, format.V1)
	v := f.attach()
	scatter(v)
	old, oldImage := f.quietSnapshot(v)
	if f.expectFormat(format.V1); v.Status().Map.Written > 0 {
		t.Fatalf("a volume of format 1 has pages: %+v", v.Status().Map)
	}

	f.restart(3, format.Newest)
	v = f.attach()
	f.eventually("the map is merged into pages", func() bool { return v.Status().Map.Written >= chunks-1 })
	scatter(v)
	paged, pagedImage := f.quietSnapshot(v)
	v = f.attach()
	scatter(v)
	f.crash(v)

	f.stop(0, 4)
	v = f.attach()
	if f.verify(v); v.Status().Map.Read == 0 || v.Status().Map.CachedBytes > 0 {
		t.Errorf("k shards were read with %+v", v.Status().Map)
	}
	f.verifySnapshot(old, oldImage)
	f.verifySnapshot(paged, pagedImage)
	if got, want := f.changed(paged, old), differences(pagedImage, oldImage); !covers(got, want) || countBlocks(got) != countBlocks(want) {
		t.Errorf("across the rise, %v have changed, and not %v", got, want)
	}
}
