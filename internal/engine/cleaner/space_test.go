package cleaner

import (
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestAFullDiskIsFreedBeforeMoreIsWritten(t *testing.T) {
	const full = 8192
	for why, c := range map[string]struct {
		last            index.SegmentUsage
		changes, fewest int
		want            decision
	}{
		"a drained segment that had pages goes first": {last: index.SegmentUsage{InTail: true}, want: decision{chore: takeCheckpoint}},
		"by a whole checkpoint if it has a part":      {last: index.SegmentUsage{InTail: true, Chained: true}, want: decision{chore: takeCheckpoint, whole: true}},
		"merges wait for a drain":                     {last: index.SegmentUsage{Live: full}, changes: 1001, want: decision{chore: drainSegment}},
		"so do those of a map that was large already": {last: index.SegmentUsage{Live: full}, changes: 9000, fewest: 9000, want: decision{chore: drainSegment}},
		"but not those that hold writes":              {last: index.SegmentUsage{Live: full}, changes: 1251, want: decision{chore: mergeChanges, hold: true}},
	} {
		c.last.Blocks = full
		segments := append(slices.Repeat([]index.SegmentUsage{{Blocks: full, Live: full * 9 / 10}}, 100), c.last)
		s := situationOf(&index.Usage{Segments: segments, LiveBytes: 90 * full * format.BlockBytes, Changes: c.changes, ChangeLimit: 1000}, 32<<20)
		s.Scarce, s.Paged, s.fewestChanges = true, true, c.fewest
		got := decide(s)
		if got.victim = nil; got != c.want {
			t.Errorf("%s: decided %+v", why, got)
		}
	}
}
