package format

import (
	"math/rand/v2"
	"reflect"
	"testing"
)

func randomPlaces(random *rand.Rand) *Places {
	places, base, spread := new(Places), 1+random.Uint64N(1<<30), uint64(1)<<random.IntN(40)
	for range random.IntN(1 << random.IntN(14)) {
		m := Mapping{Start: random.Uint64N(PageBlocks), Segment: base + random.Uint64N(spread)}
		m.Count = 1 + random.Uint32N(min(PageBlocks-uint32(m.Start), 1<<random.IntN(13)))
		// The ends of segments are where a run could be taken for part of the last.
		if m.Index = []uint32{0, MaxSegmentBlocks - m.Count, random.Uint32N(MaxSegmentBlocks - m.Count)}[random.IntN(3)]; random.IntN(5) == 0 {
			m.Segment = 0
		}
		places.Set(m)
	}
	return places
}

func TestAPageGivesBackEveryRangeOfItsPlaces(t *testing.T) {
	const first = 7 * PageBlocks
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		places := randomPlaces(random)
		page, got := places.Page(), new(Places)
		if page.Expand(got); *got != *places || len(page) > 0 && page.Check() != nil {
			t.Fatalf("a page of %d bytes expands to other places, or is not valid: %v", len(page), page.Check())
		}
		for range 10 {
			from := random.Uint64N(PageBlocks)
			to := from + 1 + random.Uint64N(PageBlocks-from)
			got, want := new(Places), new(Places)
			copy(want[from:to], places[from:to])
			page.Each(first+from, first+to, func(m Mapping) {
				if got.Set(m); m.Start < first || m.Index+m.Count > MaxSegmentBlocks {
					t.Fatalf("%+v is out of range", m)
				}
			})
			if *got != *want {
				t.Fatalf("blocks %d to %d have other places", from, to)
			}
		}
		m := Manifest{CheckpointBytes: 9, Pages: &PageOutlines{Before: 77, Pages: []PageOutline{places.Outline(first)}}}
		if again, err := DecodeManifest(EncodeManifest(m), 9); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("an outline came back as another: %v", err)
		}
	}
}

func TestACheckpointCannotNameAnEmptyPage(t *testing.T) {
	var places Places
	places.Set(Mapping{Count: PageBlocks, Segment: 1})
	least := uint32(len(places.Page()))
	for _, c := range []struct {
		bytes, maps uint32
		valid       bool
	}{{least, PageBlocks, true}, {least - 1, PageBlocks, false}, {0, PageBlocks, false}, {least, 0, false}} {
		chunk := &Chunk{Page: PageAddress{Segment: 2, Offset: FirstRecordOffset, Bytes: c.bytes}, PageMaps: c.maps}
		err := DecodeCheckpointEntries(AppendCheckpointEntry(nil, CheckpointEntry{Chunk: chunk}), func(CheckpointEntry) error { return nil })
		if (err == nil) != c.valid {
			t.Errorf("%+v gave %v", c, err)
		}
	}
}

func FuzzPage(f *testing.F) {
	f.Add([]byte((&Places{3: PlaceOf(9, 2), 4: PlaceOf(9, 3), 70: PlaceOf(700, 0)}).Page()))
	f.Fuzz(func(t *testing.T, b []byte) {
		if page := Page(b); page.Check() == nil {
			page.Expand(new(Places))
			next := uint64(0)
			page.Each(0, PageBlocks, func(m Mapping) {
				if m.Start < next || m.Count == 0 || m.End() > PageBlocks {
					t.Fatalf("%+v follows block %d", m, next)
				}
				next = m.End()
			})
		}
	})
}
