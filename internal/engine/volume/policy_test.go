package volume

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

func TestTheCleanersDecision(t *testing.T) {
	const full = 8192 // blocks in 32 MiB
	type segments struct {
		count, livePercent int
		tail, keepTail     bool
	}
	for _, c := range []struct {
		why          string
		log          []segments
		idle, scarce bool
		replayBytes  int64
		want         chore
		hold         bool
	}{
		{why: "nothing is garbage", log: []segments{{count: 32, livePercent: 100}}, want: rest},
		{why: "a little garbage is left alone", log: []segments{{count: 32, livePercent: 85}}, want: rest},
		{why: "unless a disk is filling up", log: []segments{{count: 32, livePercent: 85}}, scarce: true, want: drainSegment},
		{why: "more is cleaned", log: []segments{{count: 31, livePercent: 80}, {count: 1, livePercent: 50}}, want: drainSegment},
		{why: "much more holds writes back", log: []segments{{count: 32, livePercent: 60}}, want: drainSegment, hold: true},
		{why: "a dead segment waits for the next root", log: []segments{{count: 32, livePercent: 100}, {count: 1}}, want: rest},
		{why: "unless none will come", log: []segments{{count: 32, livePercent: 100}, {count: 1}}, idle: true, want: dropDead},
		{why: "replay needs a dead segment", log: []segments{{count: 1, tail: true}}, idle: true, want: takeCheckpoint},
		{why: "a cut tail is kept", log: []segments{{count: 1, keepTail: true}}, idle: true, want: rest},
		{why: "replay is bounded", log: []segments{{count: 32, livePercent: 100, tail: true}}, replayBytes: 9 << 20, want: takeCheckpoint},
	} {
		x := index{replayFrom: 1000, replayBytes: c.replayBytes}
		leastLive := uint32(full)
		for _, group := range c.log {
			for range group.count {
				id := format.SegmentID{Number: uint64(len(x.segments) + 1)}
				if group.tail {
					id.Number += x.replayFrom
				}
				seg := x.addSegment(format.Segment{ID: id, KeepTail: group.keepTail})
				seg.blocks, seg.live = full, uint32(full*group.livePercent/100)
				x.liveBlocks, leastLive = x.liveBlocks+int64(seg.live), min(leastLive, seg.live)
			}
		}
		got := x.decide(situation{
			now: time.Now(), idle: c.idle, scarce: c.scarce, k: 4, segmentBytes: 32 << 20,
			tuning: Tuning{ReplayBytes: 8 << 20, SlackBytes: 16 << 20},
		})
		if got.chore != c.want || got.hold != c.hold || got.chore == drainSegment && got.victim.live != leastLive {
			t.Errorf("%s: decided %+v", c.why, got)
		}
	}
}

func TestManySmallSegmentsAreMergedInALargeVolume(t *testing.T) {
	x := index{replayFrom: 1 << 20, liveBlocks: 1 << 30}
	s := situation{now: time.Now(), k: 4, segmentBytes: 256 << 20, tuning: Tuning{ReplayBytes: 8 << 20, SlackBytes: 16 << 20}}
	for number := range uint64(maxSmallSegments + 1) {
		if got := x.decide(s); got.chore != rest {
			t.Fatalf("with %d small segments, decided %+v", number, got)
		}
		seg := x.addSegment(format.Segment{ID: format.SegmentID{Number: number + 1}})
		seg.blocks, seg.live = 1, 1
	}
	if got := x.decide(s); got.chore != drainSegment {
		t.Errorf("decided %+v", got)
	}
}
