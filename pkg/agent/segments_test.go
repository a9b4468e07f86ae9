package agent

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestRootsThatAreNeverCommittedLeaveNoPileOfFiles(t *testing.T) {
	dir := t.TempDir()
	server, shard, span := written(t, dir)
	defer func() { must(t, server.Close()) }()
	root := shard.State().Root
	root.Sealed = []format.Segment{{ID: testSegment, Length: span.End()}}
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
	root.Version.Sequence, root.Open, root.Sealed = 2, format.SegmentID{}, []format.Segment{{ID: testSegment, Length: span.End()}}
	must(t, shard.AcceptRoot(t.Context(), testGrant, root))
	must(t, server.Close())

	fsys := failingFS{vfs.Dir(dir), new(atomic.Bool)}
	fsys.failing.Store(true)
	server, err := New(fsys, nil, Config{Logger: quiet.Logger, ScrubInterval: time.Second})
	must(t, err)
	defer func() { must(t, server.Close()) }()
	shard, err = server.service.store.Shard(t.Context(), testVolume.ID)
	must(t, err)
	if !shard.Summary().Lacking() {
		t.Error("the shard passes for whole")
	}
	fsys.failing.Store(false)
	for deadline := time.Now().Add(time.Minute); shard.Held(testSegment) != span.End(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the segment never came back")
		}
	}
}

// A power cut can take the mark back to before a record that was acknowledged.
func TestOnlyATornTailLeavesAWitness(t *testing.T) {
	flip := func(at func(format.Span) uint32) func([]byte, format.Span) []byte {
		return func(file []byte, span format.Span) []byte {
			file[at(span)] ^= 0x20
			return file
		}
	}
	for name, c := range map[string]struct {
		harm    func(file []byte, span format.Span) []byte
		witness bool
	}{
		"cut short":             {func(file []byte, _ format.Span) []byte { return file[:2*format.BlockBytes] }, true},
		"cut inside the header": {func(file []byte, s format.Span) []byte { return file[:s.Offset+20] }, true},
		"first sector missing":  {func(file []byte, s format.Span) []byte { clear(file[s.Offset:][:512]); return file }, true},
		"later sector missing":  {func(file []byte, s format.Span) []byte { clear(file[s.Offset+5120:][:512]); return file }, true},
		"bit of the header":     {flip(func(s format.Span) uint32 { return s.Offset + 1 }), false},
		"bit of its length":     {flip(func(s format.Span) uint32 { return s.Offset + 5 }), false},
		"bit of a checksum":     {flip(func(s format.Span) uint32 { return s.ChecksumOffset(1) }), false},
		"bit of the last block": {flip(func(s format.Span) uint32 { return s.End() - 1 }), false},
	} {
		dir := t.TempDir()
		server, _, span := written(t, dir)
		must(t, server.Close())
		path := filepath.Join(dir, testVolume.ID.String(), testSegment.String()+".seg")
		file, err := os.ReadFile(path)
		must(t, err)
		copy(file[format.MarkOffset:], format.EncodeMark(format.Mark{Synced: format.FirstRecordOffset}))
		must(t, os.WriteFile(path, c.harm(file, span), 0o600))

		server, err = Open(dir, quiet)
		must(t, err)
		shard, err := server.service.store.Shard(t.Context(), testVolume.ID)
		must(t, err)
		if shard.State().Witness != c.witness || shard.Length(testSegment) != format.FirstRecordOffset {
			t.Errorf("%s: the shard holds %d bytes, and is a witness: %t", name, shard.Length(testSegment), !c.witness)
		}
		must(t, server.Close())
	}
}
