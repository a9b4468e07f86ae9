package policy

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// layout writes a record's nodes as a word, with each shard's former ones in brackets.
func layout(v *Volume) string {
	var word strings.Builder
	for _, shard := range v.Shards {
		if word.WriteString(string(shard.Place)); len(shard.FormerPlaces) > 0 {
			fmt.Fprintf(&word, "[%s]", join(shard.FormerPlaces, ""))
		}
	}
	return word.String()
}

// In these cases, shard 0 has moved from node z to node a.
func TestFallback(t *testing.T) {
	const shard0 = format.ShardSet(1)
	for _, tt := range []struct {
		name, nodes, volume string
		old                 disk
		change              func(*scene)
		returns             bool
	}{
		{name: "k > r: the new node is silent", nodes: "Abcdez", volume: "abcde", returns: true},
		{name: "k > r: so is the old one", nodes: "AbcdeZ", volume: "abcde"},
		{name: "k > r: the others can rebuild it", nodes: "abcdez", volume: "a-bcde"},
		{name: "k > r: reads need the old copy", nodes: "abcDEz", volume: "a+bcde", returns: true},
		{name: "k > r: the old copy is behind too", nodes: "abcDEz", volume: "a+bcde", old: disk{lacking: true}},
		{name: "k > r: it still beats a blank disk", nodes: "abcdeFz", volume: "a-bcde~f", old: disk{lacking: true}, returns: true},
		{
			name: "k > r: unless it has been replaced", nodes: "abcdeFz", volume: "a-bcde~f", old: disk{lacking: true},
			change: func(s *scene) { s.put(s.volumes[0], "b", 1, disk{replaced: shard0}) },
		},
		{name: "k > r: too few others to vouch for the old copy", nodes: "abCDEz", volume: "a+bcde"},
		{name: "k > r: the new node is silent, and reads need the old copy", nodes: "AbcDEz", volume: "abcde", returns: true},
		{
			name: "k > r: the old copy was replaced, and could not enrol again", nodes: "AbcDEz", volume: "abcde",
			change: func(s *scene) { s.put(s.volumes[0], "b", 1, disk{replaced: shard0}) },
		},
		{
			name: "k > r: it could, at k others", nodes: "AbcdEz", volume: "abcde", returns: true,
			change: func(s *scene) { s.put(s.volumes[0], "b", 1, disk{replaced: shard0}) },
		},
		{
			name: "k > r: any copy is better than a node that stays silent", nodes: "AbcDEz", volume: "abcde", old: disk{lacking: true}, returns: true,
			change: func(s *scene) { s.volumes[0].Shards[0].OfflineSince = noon.Add(-time.Hour) },
		},
		{name: "k > r: the new copy is whole", nodes: "abCDEz", volume: "abcde"},

		{name: "k ≤ r: a silent node may have claimed it", nodes: "Abcdz", volume: "abcd"},
		{name: "k ≤ r: a repair has claimed it", nodes: "abcDz", volume: "a+bc~d"},
		{name: "k ≤ r: the others can rebuild it", nodes: "abcdz", volume: "a-bcd"},
		{name: "k ≤ r: r others know of no claim", nodes: "abcDz", volume: "a-bc~d", returns: true},
		{name: "k ≤ r: r−1 others prove nothing", nodes: "abCDz", volume: "a-bcd"},
		{name: "k ≤ r: the old copy is behind", nodes: "abcDz", volume: "a-bc~d", old: disk{lacking: true}},
		{
			name: "k ≤ r: one of r others knows of a claim", nodes: "abcDz", volume: "a-bc~d",
			change: func(s *scene) { s.put(s.volumes[0], "c", 2, disk{lacking: true, replaced: shard0}) },
		},
		{
			name: "k ≤ r: another's old copy is one of the r", nodes: "abCDyz", volume: "a-bcd", returns: true,
			change: func(s *scene) { s.former(2, "y", disk{}) },
		},
		{
			name: "k ≤ r: that copy knows of a claim", nodes: "abCDyz", volume: "a-bcd",
			change: func(s *scene) { s.former(2, "y", disk{replaced: shard0}) },
		},
		{
			name: "k ≤ r: a copy of the wrong shard is none of the r", nodes: "abCDyz", volume: "a-bcd",
			change: func(s *scene) { s.former(2, "y", disk{}); s.put(s.volumes[0], "y", 1, disk{}) },
		},
	} {
		t.Run(tt.name, func(t *testing.T) {
			s := newScene(t, tt.nodes, 0, tt.volume)
			s.former(0, "z", tt.old)
			want := "a[z]"
			if tt.returns {
				want = "z"
			}
			if got := layout(s.review(tt.change).Volume); !strings.HasPrefix(got, want) {
				t.Errorf("the shards are on %s, want the first on %s", got, want)
			}
		})
	}
}

func TestReview(t *testing.T) {
	oldCopy := func(s *scene) { s.former(0, "z", disk{}) }
	for _, tt := range []struct {
		name, nodes, volumes    string
		silentFor               time.Duration
		change                  func(*scene)
		layout, retired, events string
		phase                   health.Phase
	}{
		{name: "nothing happens", nodes: "abcd", volumes: "abcd", layout: "abcd", phase: health.Healthy},
		{name: "a node is waited for", nodes: "Abcde", volumes: "abcd", layout: "abcd", phase: health.Degraded},
		{name: "a move", nodes: "Abcde", volumes: "abcd", silentFor: time.Hour, layout: "e[a]bcd", events: "Replacing", phase: health.Repairing},
		{name: "a shard catches up", nodes: "abcd", volumes: "ab~cd", layout: "abcd", phase: health.Repairing},
		{name: "a repair is queued", nodes: "abcd", volumes: "a-bcd a+bcd", layout: "abcd", phase: health.Degraded},
		{name: "k in reach and one behind", nodes: "abCD", volumes: "ab~cd", layout: "abcd", phase: health.Unavailable},
		{
			name: "a node falls silent and a disk is wiped", nodes: "abcd", volumes: "abcd",
			change: func(s *scene) { delete(s.survey, "a"); clear(s.survey["b"].Shards) },
			layout: "abcd", events: "ShardOffline ShardBlank", phase: health.Repairing,
		},
		{
			name: "a shard that adoption missed turns up", nodes: "abcd", volumes: "abcd",
			change: func(s *scene) { s.volumes[0].Shards[2] = Shard{} }, layout: "abcd", phase: health.Healthy,
		},
		{name: "an old copy is retired", nodes: "abcdZ", volumes: "abcd", change: oldCopy, layout: "abcd", retired: "z", phase: health.Healthy},
		{name: "not before the new one is whole", nodes: "abcdz", volumes: "a+bcd", change: oldCopy, layout: "a[z]bcd", phase: health.Repairing},
		{name: "nor on the word of fewer than k", nodes: "abCDEz", volumes: "abcde", change: oldCopy, layout: "a[z]bcde", phase: health.Unavailable},
	} {
		t.Run(tt.name, func(t *testing.T) {
			s, untouched := newScene(t, tt.nodes, tt.silentFor, tt.volumes), newScene(t, tt.nodes, tt.silentFor, tt.volumes)
			r := s.review(tt.change)
			var reasons []string
			for _, event := range r.Events {
				reasons = append(reasons, string(event.Reason))
			}
			if layout(r.Volume) != tt.layout || join(r.Retired, "") != tt.retired || strings.Join(reasons, " ") != tt.events || r.Volume.Phase != tt.phase {
				t.Errorf("%s on %s, retired %v, events %v", r.Volume.Phase, layout(r.Volume), r.Retired, reasons)
			}
			if tt.change != nil {
				tt.change(untouched)
			}
			if !reflect.DeepEqual(s.volumes, untouched.volumes) {
				t.Errorf("the given record became %+v", s.volumes[0])
			}
		})
	}
}

func TestAPlanThatIsOlderThanTheRecordMovesNothingTwice(t *testing.T) {
	s := newScene(t, "Abcde", time.Hour, "abcd")
	c := s.cluster(nil)
	again := c.Review(c.Review(s.volumes[0], noon).Volume, noon)
	if layout(again.Volume) != "e[a]bcd" || len(again.Events) > 0 || len(again.Plan.Starts) != 1 {
		t.Errorf("the shards are on %s, with events %v and starts %v", layout(again.Volume), again.Events, again.Plan.Starts)
	}
}

func TestTheWaitForANodeBeginsAgainWhenAnOutageEnds(t *testing.T) {
	for phase, want := range map[health.Phase]time.Time{health.Unavailable: noon, health.Degraded: noon.Add(-time.Minute)} {
		r := newScene(t, "Abcd", time.Minute, "abcd").review(func(s *scene) { s.volumes[0].Phase = phase })
		if got := r.Volume.Shards[0].OfflineSince; !got.Equal(want) {
			t.Errorf("after %s the wait counts from %v", phase, got)
		}
	}
}

func TestJudgeTombstone(t *testing.T) {
	shards := []Shard{{Place: "new", FormerPlaces: []Place{"old"}}}
	for _, tt := range []struct {
		node  string
		owner *Volume
		want  TombstoneVerdict
	}{
		{"new", nil, TombstoneDue},
		{"other", &Volume{Shards: shards}, TombstoneDue},
		{"old", &Volume{Shards: shards}, TombstoneEarly},
		{"new", &Volume{Shards: shards}, TombstoneVoid},
		{"new", &Volume{Shards: shards, Deleting: true}, TombstoneEarly},
	} {
		if got := JudgeTombstone(Place(tt.node), tt.owner); got != tt.want {
			t.Errorf("node %s of %+v: got %d, want %d", tt.node, tt.owner, got, tt.want)
		}
	}
}
