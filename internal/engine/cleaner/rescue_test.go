package cleaner

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestWhatDamageCallsFor(t *testing.T) {
	const full = 8192
	for why, c := range map[string]struct {
		segment index.SegmentUsage
		usage   index.Usage
		scarce  bool
		want    chore
	}{
		"a hole has a full segment drained":     {segment: index.SegmentUsage{Live: full, Holed: true}, want: drainSegment},
		"even under a snapshot":                 {segment: index.SegmentUsage{Live: full, Holed: true, Pinned: true}, want: drainSegment},
		"replay must do without it first":       {segment: index.SegmentUsage{Live: full, Holed: true, InTail: true}, want: takeCheckpoint},
		"lost blocks are left alone":            {segment: index.SegmentUsage{Live: 3, Lost: 3, Holed: true}, want: rest},
		"one that has come back is moved":       {segment: index.SegmentUsage{Live: 3, Lost: 2}, want: drainSegment},
		"unless that would fill a disk":         {segment: index.SegmentUsage{Live: 3, Lost: 2}, scarce: true, want: rest},
		"a lost checkpoint is replaced":         {segment: index.SegmentUsage{Live: full}, usage: index.Usage{CheckpointLost: true}, want: takeCheckpoint},
		"nothing goes while places are unknown": {usage: index.Usage{Doubted: true, Unknown: true}, scarce: true, want: rest},
		"nor before the checkpoint after that":  {usage: index.Usage{Doubted: true}, scarce: true, want: takeCheckpoint},
	} {
		c.segment.Blocks = full
		c.usage.Segments, c.usage.LiveBytes = []index.SegmentUsage{c.segment}, int64(c.segment.Live)*format.BlockBytes
		s := situationOf(&c.usage, 32<<20)
		if s.Scarce = c.scarce; decide(s).chore != c.want || decide(s).hold {
			t.Errorf("%s: decided %+v", why, decide(s))
		}
	}
}

func TestOutlinesFitTheirRecordsAndCoverAllThatIsNotMapped(t *testing.T) {
	const blocks = 3 * format.MaxOps * 2
	x := &index.Index{}
	x.Open(format.SegmentID{Epoch: 1, Number: 1})
	for start := uint64(0); start < blocks; start += 4 {
		m := format.Manifest{Ops: []format.Op{{Start: start, Count: 1}}, Lost: []format.Run{{Start: start + 2, End: start + 3}}}
		if err := x.Append(format.Span{}, m); err != nil {
			t.Fatal(err)
		}
	}
	c := New(Log{WithIndex: x.Alone}, Config{RecordBytes: 4 << 20}, nil)
	var unmapped, lost int
	for part, err := range c.parts(new(x.PlanCheckpoint(1, true, true))) {
		raw := format.EncodeManifest(format.Manifest{CheckpointBytes: uint32(len(part.Payload)), Outline: part.Outline})
		m, undecodable := format.DecodeManifest(raw, format.MaxPayloadBytes)
		if err != nil || undecodable != nil || m.CheckpointBytes == 0 {
			t.Fatalf("a part of %d bytes: %v, %v", len(part.Payload), err, undecodable)
		}
		unmapped, lost = unmapped+len(m.Outline.Unmapped), lost+len(m.Outline.Lost)
	}
	if unmapped != blocks/2 || lost != blocks/4 {
		t.Errorf("the outlines have %d unmapped runs and %d lost ones, of %d blocks", unmapped, lost, blocks)
	}
}
