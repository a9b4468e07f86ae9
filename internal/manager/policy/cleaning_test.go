package policy

import (
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// leftBy gives every shard in reach of the first volume a root of an engine.
func leftBy(epoch uint64, edit func(*format.Root)) func(*scene) {
	return func(s *scene) {
		for i, shard := range s.volumes[0].Shards {
			if s.survey.Answers(shard.Place) {
				s.put(s.volumes[0], shard.Place, i, disk{epoch: epoch, root: func(r *format.Root) {
					r.Version.Epoch = epoch
					edit(r)
				}}).StoredBytes = 1 << 30
			}
		}
	}
}

func cleanable(r *format.Root) { r.Cleanable = true }

func opened(r *format.Root) { r.Open, r.NextSegment = format.SegmentID{Epoch: 1, Number: 1}, 2 }

func TestWhichVolumesGetAnEngineThatCleans(t *testing.T) {
	for name, tt := range map[string]struct {
		nodes       string
		root        func(*format.Root)
		engineEpoch uint64
		want        bool
	}{
		"nothing is left":              {"abcd", func(*format.Root) {}, 0, false},
		"the root says so":             {"abcd", cleanable, 0, true},
		"a shard is away":              {"abcD", cleanable, 0, true},
		"too few could be written":     {"abCD", cleanable, 0, false},
		"its engine was killed":        {"abcd", opened, 0, true},
		"its format would rise":        {"abcd", func(r *format.Root) { opened(r); r.Format = format.V1 }, 0, false},
		"its engine has yet to attach": {"abcd", opened, 101, true},
		"its engine is at work":        {"abcd", cleanable, 1, true},
		"its engine is done":           {"abcd", opened, 1, false},
	} {
		s := newScene(t, tt.nodes, 0, "abcd")
		c := s.cluster(leftBy(1, tt.root))
		review := c.Review(s.volumes[0], noon)
		var memory Cleaning
		if wanted, _ := memory.Next(c, review, tt.engineEpoch, noon); wanted && tt.engineEpoch == 0 {
			t.Errorf("%s: an engine starts at once", name)
		}
		if wanted, _ := memory.Next(c, review, tt.engineEpoch, noon.Add(time.Minute)); wanted != tt.want {
			t.Errorf("%s: wanted is %t", name, wanted)
		}
	}
}

func TestEnginesThatFreeNothingAreStoppedAndGrowRare(t *testing.T) {
	s := newScene(t, "abcd", 0, "abcd")
	c := s.cluster(leftBy(1, cleanable))
	review := c.Review(s.volumes[0], noon)
	var memory Cleaning
	var spells []time.Duration
	var engineEpoch uint64
	for now, since := noon, noon; len(spells) < 6; {
		wanted, wait := memory.Next(c, review, engineEpoch, now)
		if wanted == (engineEpoch != 0) {
			now = now.Add(wait)
			continue
		}
		spells, since, engineEpoch = append(spells, now.Sub(since)), now, 1-engineEpoch
	}
	const stall = 10 * time.Minute
	if want := []time.Duration{30 * time.Second, stall, 2 * time.Minute, stall, 8 * time.Minute, stall}; !slices.Equal(spells, want) {
		t.Errorf("it waited and ran for %v, want %v", spells, want)
	}
}

func TestAnEngineThatKeepsFreeingIsLeftToRun(t *testing.T) {
	s := newScene(t, "abcd", 0, "abcd")
	c := s.cluster(leftBy(1, cleanable))
	review := c.Review(s.volumes[0], noon)
	var memory Cleaning
	for hour := range 3 {
		if wanted, _ := memory.Next(c, review, 1, noon.Add(time.Duration(hour)*time.Hour)); !wanted {
			t.Fatalf("it is stopped after %d hours", hour)
		}
		for _, held := range review.Health.Held {
			held.StoredBytes--
		}
	}
}
