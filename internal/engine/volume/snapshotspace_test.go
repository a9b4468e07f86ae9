package volume_test

import (
	"fmt"
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestTheShardsSayWhatSnapshotsKeep(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	f := newFixture(t, fourTwo, size, small)
	await := func(want int64) {
		t.Helper()
		f.eventually(fmt.Sprintf("the snapshots keep %d bytes", want), func() bool {
			bytes, known := agent.SnapshotSpace(f.statuses())
			return known && bytes == want
		})
	}
	v := f.attach()
	f.write(v, 0, size)
	first, _ := f.snapshot(v)
	await(0)

	f.write(v, 0, size/4)
	second, _ := f.snapshot(v)
	await(size / 4)

	// What both snapshots keep counts once. No segment fills, so the engine commits a root unasked.
	f.must(v.Discard(f.ctx, size/2, size/2))
	f.must(v.Flush(f.ctx))
	await(size/4 + size/2)

	f.write(v, 0, block)
	f.must(v.Close(f.ctx))
	await(size/4 + size/2 + block)

	v = f.attach()
	f.must(v.DropSnapshot(f.ctx, first))
	f.must(v.TakeSnapshot(f.ctx, format.NewWorkingSnapshotID()))
	f.must(v.DropSnapshot(f.ctx, second))
	f.write(v, 0, size/2)
	f.must(v.Close(f.ctx))
	await(0)

	f.stop(0, 1, 2)
	if bytes, known := agent.SnapshotSpace(f.statuses()); known {
		t.Errorf("fewer than k shards say %d bytes", bytes)
	}
}
