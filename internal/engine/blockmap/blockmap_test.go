package blockmap

import (
	"maps"
	"testing"

	"pgregory.net/rapid"
)

func spread(into map[uint64]Place) func(Extent) {
	return func(e Extent) {
		for i := range e.Count {
			into[e.Start+uint64(i)] = Place{e.Holder, e.Index + i}
		}
	}
}

func TestAgreesWithAMapOfBlocks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var m Map
		want := map[uint64]Place{}
		base := rapid.SampledFrom([]uint64{0, ChunkBlocks - 20, 1<<32 - ChunkBlocks - 20}).Draw(t, "base")
		for range rapid.IntRange(1, 30).Draw(t, "steps") {
			start := base + rapid.Uint64Range(0, 40).Draw(t, "start")
			count := rapid.SampledFrom([]uint32{1, 1, 2, 3, 7, 30, ChunkBlocks}).Draw(t, "count")
			// An index that follows the block makes neighbours that can be joined.
			e := Extent{start, count, Place{
				rapid.SampledFrom([]uint32{0, 1, MaxHolders - 1}).Draw(t, "holder"),
				rapid.SampledFrom([]uint32{0, uint32(start - base), MaxIndex - count}).Draw(t, "index"),
			}}
			displaced, wantDisplaced := map[uint64]Place{}, map[uint64]Place{}
			for block := e.Start; block < e.End(); block++ {
				if place, ok := want[block]; ok {
					wantDisplaced[block] = place
					delete(want, block)
				}
			}
			if rapid.Bool().Draw(t, "set") {
				m.Set(e, spread(displaced))
				spread(want)(e)
			} else {
				m.Delete(e.Start, e.End(), spread(displaced))
			}
			if !maps.Equal(displaced, wantDisplaced) {
				t.Fatalf("%+v displaced %v, want %v", e, displaced, wantDisplaced)
			}
		}
		got := map[uint64]Place{}
		for _, start := range m.Chunks() {
			if m.Count(start, start+ChunkBlocks) == 0 {
				t.Fatalf("the chunk at %d is kept empty", start)
			}
			m.Each(start, start+ChunkBlocks, spread(got))
		}
		if !maps.Equal(got, want) {
			t.Fatalf("mapped %v, want %v", got, want)
		}
	})
}

func TestBlocksWrittenInSequenceAreOneExtent(t *testing.T) {
	var m Map
	for i := range uint32(ChunkBlocks) {
		m.Set(Extent{uint64(i), 1, Place{3, i}}, nil)
	}
	if got := len(m.chunks[0]); got != 1 {
		t.Errorf("they take %d extents", got)
	}
}

func TestAListGivesBackItsMemory(t *testing.T) {
	var m Map
	for i := range uint32(ChunkBlocks) {
		m.Set(Extent{uint64(i), 1, Place{i, 0}}, nil)
	}
	m.Delete(1, ChunkBlocks, nil)
	if got := cap(m.chunks[0]); got > 32 {
		t.Errorf("one extent keeps room for %d", got)
	}
}
