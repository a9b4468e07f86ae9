package agent

import "github.com/codedvolume/codedvolume/internal/format"

// SnapshotSpace returns, given what [Whole] takes, how many bytes a volume's snapshots keep beyond its live data, before
// coding. It reports false while too few shards answer, and for snapshots in format version 1, which has no such count.
func SnapshotSpace(shards []*ShardStatus) (bytes int64, known bool) {
	view, ok := merge(shards)
	if !ok || !view.Quorate() {
		return 0, false
	}
	return view.Root.SnapshotBytes, view.Root.Format >= format.V2 || len(view.Root.Snapshots) == 0
}
