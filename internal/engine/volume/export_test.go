package volume_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/export"
)

func TestExportFromAnyKDirectories(t *testing.T) {
	f := newFixture(t, fourTwo, 2<<20, small)
	v := f.attach()
	f.scribble(v, 400)
	f.crash(v)
	f.stop(0, 1, 2, 3, 4, 5)
	out, err := os.Create(filepath.Join(t.TempDir(), "image"))
	f.must(err)
	defer func() { f.must(out.Close()) }()
	for a := range 6 {
		for b := range a {
			f.must(export.Image(f.ctx, "data", nil, slices.Delete(slices.Delete(slices.Clone(f.dirs), a, a+1), b, b+1), out, nil))
			if got, err := os.ReadFile(out.Name()); err != nil || !bytes.Equal(got, f.want) {
				t.Fatalf("the image without shards %d and %d is wrong: %v", a, b, err)
			}
		}
	}
	if err := export.Image(f.ctx, "data", nil, f.dirs[:3], out, nil); err == nil || !strings.Contains(err.Error(), "needs 4 different shards") {
		t.Errorf("three directories gave %v", err)
	}
}

func TestExportEndsTheLogWhereAnAttachWould(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	f.tearTail()
	out, err := os.Create(filepath.Join(t.TempDir(), "image"))
	f.must(err)
	defer func() { f.must(out.Close()) }()
	// Without shard 0, nothing shows that the second write was never acknowledged.
	if err := export.Image(f.ctx, "data", nil, f.dirs[2:], out, nil); err == nil || !strings.Contains(err.Error(), "hold it damaged") {
		t.Errorf("shards 2 to 5 gave %v", err)
	}
	f.must(export.Image(f.ctx, "data", nil, slices.Delete(slices.Clone(f.dirs), 1, 2), out, nil))
	if got, err := os.ReadFile(out.Name()); err != nil || !bytes.Equal(got, f.want) {
		t.Errorf("the image is not the volume as it was last flushed: %v", err)
	}
}
