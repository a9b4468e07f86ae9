package agent

import (
	"path/filepath"
	"testing"

	"github.com/codedvolume/codedvolume/internal/layout"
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
