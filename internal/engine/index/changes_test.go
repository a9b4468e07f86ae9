package index

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

func mustAppend(t *testing.T, x *Index, m format.Manifest) {
	t.Helper()
	span := format.Span{Offset: x.segments[len(x.segments)-1].Length, HeaderBytes: 50, ShardBytes: format.BlockBytes}
	if err := x.Append(span, m); err != nil {
		t.Fatal(err)
	}
}

func TestChangesGiveTheRunsOfAnyRange(t *testing.T) {
	const blocks = 5 * blockmap.ChunkBlocks
	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		x, changed := &Index{}, make([]bool, blocks)
		x.Open(format.SegmentID{Epoch: 1, Number: 1})
		for range random.IntN(60) {
			op := format.Op{Start: random.Uint64N(blocks - 1024), Count: 1 + random.Uint32N(1<<random.IntN(11))}
			mustAppend(t, x, format.Manifest{Ops: []format.Op{op}})
			for i := range uint64(op.Count) {
				changed[op.Start+i] = true
			}
		}
		changes, err := Compare(x.Alone, new(Index).Alone)
		if err != nil {
			t.Fatal(err)
		}
		for range 50 {
			from := random.Uint64N(blocks)
			to := from + random.Uint64N(blocks-from+1)
			var want []format.Run
			for block := from; block < to; block++ {
				if changed[block] {
					want = format.AppendRun(want, format.Run{Start: block, End: block + 1})
				}
			}
			if got := changes.Runs(from, to); !slices.Equal(got, want) {
				t.Fatalf("blocks %d to %d: got %v, want %v", from, to, got, want)
			}
		}
	}
}

func TestABlockWithNoPlaceHasAlwaysChanged(t *testing.T) {
	older, x := written(t), written(t)
	mustAppend(t, older, format.Manifest{Lost: []format.Run{{Start: 0, End: 2}, {Start: 10, End: 11}}})
	mustAppend(t, x, format.Manifest{Lost: []format.Run{{Start: 1, End: 3}, {Start: 13, End: 14}}})
	changes, err := Compare(x.Alone, older.Alone)
	want := []format.Run{{Start: 0, End: 3}, {Start: 10, End: 11}, {Start: 13, End: 14}}
	if got := changes.Runs(0, 20); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v: %v", got, err)
	}
}

func TestSegmentsOfOneNumberAndTwoEpochsDiffer(t *testing.T) {
	older, x := written(t), written(t)
	x.segments[0].ID.Epoch++
	changes, err := Compare(x.Alone, older.Alone)
	if got := changes.Runs(0, 20); err != nil || !slices.Equal(got, []format.Run{{Start: 10, End: 14}}) {
		t.Errorf("got %v: %v", got, err)
	}
}

func TestChangesThatAreAddedAndMergedAreCountedOnce(t *testing.T) {
	const blocks = 4 * blockmap.ChunkBlocks
	random := rand.New(rand.NewPCG(3, 4))
	for range 100 {
		var sets [2]Changes
		changed := make([]bool, blocks)
		for range random.IntN(12) {
			run := format.Run{Start: random.Uint64N(blocks)}
			run.End = min(blocks, run.Start+random.Uint64N(1<<random.IntN(15)))
			sets[random.IntN(2)].Add(run)
			for block := run.Start; block < run.End; block++ {
				changed[block] = true
			}
		}
		var want []format.Run
		var bytes int64
		for block := range uint64(blocks) {
			if changed[block] {
				want, bytes = format.AppendRun(want, format.Run{Start: block, End: block + 1}), bytes+format.BlockBytes
			}
		}
		sets[0].Merge(sets[1])
		if got := sets[0].Runs(0, blocks); !slices.Equal(got, want) || sets[0].Bytes() != bytes {
			t.Fatalf("the set has %v, of %d bytes, and not %v", got, sets[0].Bytes(), want)
		}
	}
}
