package agent

import (
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/layout"
	"github.com/codedvolume/codedvolume/internal/vfs"
)

func TestRootsThatAreNeverCommittedLeaveNoPileOfFiles(t *testing.T) {
	dir := t.TempDir()
	server, shard, span := written(t, dir)
	defer func() { must(t, server.Close()) }()
	root := shard.State().Root
	root.Sealed = []layout.Segment{{ID: testSegment, Length: span.End()}}
	for range 20 {
		root.Version.Sequence++
		root.Open.Number++
		root.NextSegment++
		must(t, shard.AcceptRoot(t.Context(), testGrant, root))
	}
	files, err := filepath.Glob(filepath.Join(dir, "*", "*.seg"))
	must(t, err)
	if len(files) > 3 || shard.Held(testSegment) != span.End() {
		t.Errorf("the shard holds %d bytes of its record, in the files %q", shard.Held(testSegment), files)
	}
}

// failingFS cannot open segments while failing is set.
type failingFS struct {
	vfs.FS
	failing *atomic.Bool
}

func (f failingFS) Open(name string, mode vfs.Mode) (vfs.File, error) {
	if f.failing.Load() && strings.HasSuffix(name, ".seg") {
		return nil, syscall.EMFILE
	}
	return f.FS.Open(name, mode)
}

func TestASegmentThatFailedToOpenComesBackWithNoOtherShard(t *testing.T) {
	dir := t.TempDir()
	server, shard, span := written(t, dir)
	root := shard.State().Root
	root.Version.Sequence, root.Open, root.Sealed = 2, layout.SegmentID{}, []layout.Segment{{ID: testSegment, Length: span.End()}}
	must(t, shard.AcceptRoot(t.Context(), testGrant, root))
	must(t, server.Close())

	fsys := failingFS{vfs.Dir(dir), new(atomic.Bool)}
	fsys.failing.Store(true)
	server, err := New(fsys, nil, Config{Logger: quiet.Logger, ScrubInterval: time.Second})
	must(t, err)
	defer func() { must(t, server.Close()) }()
	shard, err = server.service.store.Shard(t.Context(), testVolume.ID)
	must(t, err)
	if !lacksAnything(shard) {
		t.Error("the shard passes for whole")
	}
	fsys.failing.Store(false)
	for deadline := time.Now().Add(time.Minute); shard.Held(testSegment) != span.End(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the segment never came back")
		}
	}
}
