package cleaner

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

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

func TestDeletedDataIsFoundUnderPagesThatAreNotCached(t *testing.T) {
	m := paged(t, 1)
	// situationIn has the model be a small part of a terabyte.
	situationIn := func(scarce bool) situation {
		s := m.cleaner.observe()
		s.usage.LiveBytes, s.usage.ChangeLimit, s.Scarce, s.LastWrite = 1<<40, 1000, scarce, s.now
		return s
	}
	for chunk := range uint64(modelChunks) {
		m.apply(format.Op{Start: chunk * format.PageBlocks, Count: 3, Discard: true})
	}
	if d := decide(situationIn(true)); d.chore != rest {
		t.Errorf("a few scattered blocks call for %+v", d)
	}
	m.apply(format.Op{Count: format.PageBlocks, Discard: true})
	if s := situationIn(false); decide(s).chore != rest || !s.Worthwhile(s.usage, s.Conditions) {
		t.Errorf("with room, a busy volume decides %+v, or an idle one rests", decide(s))
	}
	before, d := m.index.LiveBytes(), decide(situationIn(true))
	if d.chore == rest {
		t.Fatal("the cleaner of a full disk rests")
	}
	m.must(m.cleaner.mergeNext(t.Context(), d.chore))
	if found := (before - m.index.LiveBytes()) / format.BlockBytes; found != 256 {
		t.Errorf("%d blocks were found to be dead", found)
	}
}

func TestBlocksThatAreMarkedLostAreSettledOnlyOnce(t *testing.T) {
	m := paged(t, 1)
	m.append(format.Manifest{Lost: []format.Run{{Start: 128, End: 1024}}}, nil)
	if m.rest(); m.usage().DenseUnsettledBytes > 0 {
		t.Errorf("%d bytes stay unsettled", m.usage().DenseUnsettledBytes)
	}
}

func TestASnapshotDoesNotInheritTheDeadSegmentsOfTheLast(t *testing.T) {
	const blocks = 256
	m := newModel(t, 1, index.Limits{CacheBytes: 1 << 20, Changes: 1000}, format.V2)
	for range 4 {
		m.apply(format.Op{Count: blocks})
		m.rest()
		m.takeSnapshot()
		newest := m.root.Snapshots[len(m.root.Snapshots)-1].ID
		m.index.KeepSnapshots(func(s format.Snapshot) bool { return s.ID == newest })
		m.commit()
	}
	var kept uint32
	for _, seg := range m.usage().Segments {
		kept += seg.Blocks
	}
	if kept != blocks {
		t.Errorf("the log keeps %d blocks for %d live ones", kept, blocks)
	}
	m.checkSnapshots()
}

// A merge between a drain and the sync of its copies puts the segment's blocks in a page, where they count as live.
func TestADrainedSegmentGoesThoughAMergeOvertookItsCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 1, index.Limits{CacheBytes: 1, Changes: 1000}, format.V2)
		m.apply(format.Op{Start: 3, Count: 2})
		victim := m.cleaner.observe().usage.Segments[0]
		m.commit()
		m.must(m.cleaner.checkpoint(t.Context(), true, true))

		var queued []Copy
		m.cleaner.log.Move = func(_ context.Context, copies []Copy, _ int64) error {
			queued = append(queued, copies...)
			return nil
		}
		m.must(m.cleaner.drain(t.Context(), &victim))
		m.must(m.cleaner.merge(t.Context(), []uint64{0}, false))
		m.must(m.cleaner.checkpoint(t.Context(), true, true))
		if m.apply(format.Op{Start: 3, Count: 2}); len(queued) != 1 || !m.index.HasLiveBlocks(victim.ID.Number) {
			t.Fatalf("%d runs were copied, and the log has %+v", len(queued), m.usage().Segments)
		}

		m.index.SetHoles([]format.Hole{{Segment: victim.ID}})
		time.Sleep(retryDelay)
		for m.cleaner.finishing = true; m.cleaner.doChore(t.Context()); {
		}
		if slices.ContainsFunc(m.usage().Segments, func(seg index.SegmentUsage) bool { return seg.ID == victim.ID }) {
			t.Errorf("the damaged segment stays: %+v", m.usage().Segments)
		}
	})
}
