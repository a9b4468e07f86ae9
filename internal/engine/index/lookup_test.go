package index

import (
	"errors"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// written returns an index whose segment 1 has blocks 10 to 13, of which a later record has replaced 11.
func written(t *testing.T) *Index {
	t.Helper()
	x := &Index{}
	x.Open(format.SegmentID{Epoch: 1, Number: 1})
	span := format.Span{Offset: format.FirstRecordOffset, HeaderBytes: 50, ShardBytes: format.BlockBytes}
	for _, op := range []format.Op{{Start: 10, Count: 4}, {Start: 11, Count: 1}} {
		if err := x.Append(span, format.Manifest{Ops: []format.Op{op}}); err != nil {
			t.Fatal(err)
		}
		span.Offset = span.End()
	}
	return x
}

func TestLiveLeavesOutWhatWasReplaced(t *testing.T) {
	var got []format.Mapping
	err := written(t).Live(format.Mapping{Start: 10, Count: 4, Segment: 1}, func(m format.Mapping) { got = append(got, m) })
	if want := []format.Mapping{{Start: 10, Count: 1, Segment: 1}, {Start: 12, Count: 2, Segment: 1, Index: 2}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v: %v", got, err)
	}
}

func TestEveryLookupFailsOnABlockThatIsMappedToNoRecord(t *testing.T) {
	x := written(t)
	x.set(blockmap.Extent{Start: 12, Count: 1, Place: blockmap.Place{Index: 5}})
	_, resolved := x.Resolve(nil, 12, make([]byte, format.BlockBytes))
	_, mapped := x.Mapped(0, 20)
	_, listed := x.ChunkEntry(&Plan{}, 0, &format.CheckpointEntry{})
	for name, err := range map[string]error{
		"Resolve": resolved, "Mapped": mapped, "ChunkEntry": listed,
		"Live":    x.Live(format.Mapping{Start: 10, Count: 4, Segment: 1}, func(format.Mapping) {}),
		"CopyOut": x.CopyOut(t.Context(), func([]logread.Piece) error { return nil }, func([]byte, int64) error { return nil }),
	} {
		if !errors.Is(err, format.ErrDamaged) {
			t.Errorf("%s gave %v", name, err)
		}
	}
	if _, err := x.Resolve(nil, 10, make([]byte, 2*format.BlockBytes)); err != nil {
		t.Errorf("the blocks beside it gave %v", err)
	}
}
