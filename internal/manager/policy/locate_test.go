package policy

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// onDisk describes a whole copy on the disk with that number.
func onDisk(number byte, generation uint64) disk {
	return disk{self: format.Member{Disk: format.DiskID{number}, Generation: generation}}
}

// carry takes the first volume's shard from one node to another.
func (s *scene) carry(from, to Place) {
	s.survey[to].Shards["0"] = s.held(from)
	delete(s.survey[from].Shards, "0")
}

func TestADiskIsKnownByWhatItHolds(t *testing.T) {
	rebuilt := func(s *scene) { s.put(s.volumes[0], "a", 0, onDisk(9, 1)) }
	for _, tt := range []struct {
		name            string
		change          func(*scene)
		layout, retired string
	}{
		{name: "moved", change: func(s *scene) { s.carry("a", "e") }, layout: "ebcd"},
		{name: "moved, with k in reach", change: func(s *scene) { s.carry("a", "e"); delete(s.survey, "c"); delete(s.survey, "d") }, layout: "ebcd"},
		{name: "swapped", change: func(s *scene) { s.carry("a", "e"); s.carry("b", "a"); s.carry("e", "b") }, layout: "bacd"},
		{name: "half swapped", change: func(s *scene) { s.carry("b", "a"); delete(s.survey, "b") }, layout: "acd"},
		{name: "copied", change: func(s *scene) { s.put(s.volumes[0], "e", 0, onDisk(1, 0)) }, layout: "abcd"},
		{name: "back after its shard was rebuilt", change: func(s *scene) { s.carry("a", "e"); rebuilt(s) }, layout: "abcd", retired: "e"},
		{
			name: "back while its shard is being rebuilt", layout: "a[e]bcd",
			change: func(s *scene) {
				s.carry("a", "e")
				s.put(s.volumes[0], "a", 0, disk{lacking: true, self: onDisk(9, 1).self})
			},
		},
		{name: "newer than the record knows", change: func(s *scene) { rebuilt(s); s.put(s.volumes[0], "e", 0, onDisk(8, 2)) }, layout: "abcd"},
		{name: "of another life of the volume", change: func(s *scene) { delete(s.survey, "a"); s.put(s.volumes[0], "e", 0, onDisk(8, 0)) }, layout: "abcd"},
	} {
		s := newScene(t, "abcde", 0, "abcd")
		for i, node := range split("abcd") {
			s.put(s.volumes[0], node, i, onDisk(byte(i+1), 0))
		}
		s.poll(0)
		tt.change(s)
		if r := s.poll(time.Second); layout(r.Volume) != tt.layout || join(r.Retired, "") != tt.retired {
			t.Errorf("%s: the shards are on %s, and %v are retired", tt.name, layout(r.Volume), r.Retired)
		}
	}
}

func TestADiskIsNotFollowedOnceItsShardMayHaveBeenClaimed(t *testing.T) {
	s := newScene(t, "abcde", 0, "abcd")
	s.put(s.volumes[0], "a", 0, onDisk(1, 0))
	s.poll(0)
	delete(s.survey["a"].Shards, "0")
	s.poll(time.Second)
	delete(s.survey, "a")
	s.put(s.volumes[0], "e", 0, onDisk(1, 0))
	if node := s.poll(2 * time.Second).Volume.Shards[0].Place; node != "a" {
		t.Errorf("the shard is on %s", node)
	}
}

func TestATombstoneSparesADiskThatHasComeSince(t *testing.T) {
	s := newScene(t, "abcde", 0, "abcd")
	s.put(s.volumes[0], "a", 0, onDisk(1, 0))
	s.poll(0)
	judge := func() TombstoneVerdict { return s.cluster(nil).JudgeTombstone("e", s.volumes[0]) }
	if s.carry("a", "e"); judge() != TombstoneEarly {
		t.Error("the shard's only disk is given up")
	}
	if s.put(s.volumes[0], "e", 0, onDisk(2, 0)); judge() != TombstoneDue {
		t.Error("an old copy is kept")
	}
	if s.volumes[0].Phase = health.Unavailable; judge() != TombstoneEarly {
		t.Error("a copy of a volume that cannot be read is given up")
	}
}

func TestAFallbackIsUndoneWhenTheNewerDiskReturns(t *testing.T) {
	s := newScene(t, "AbcDEz", time.Hour, "abcde")
	s.former(0, "z", onDisk(1, 0))
	s.put(s.volumes[0], "b", 1, disk{replaced: 1})
	if got := layout(s.poll(0).Volume); got != "z[a]bcde" {
		t.Fatalf("with the new node silent, the shards are on %s", got)
	}
	s.survey["a"] = NewAnswer("a:7000", s.survey["b"].Status, nil)
	s.put(s.volumes[0], "a", 0, disk{lacking: true, self: onDisk(2, 1).self})
	for poll := range 3 {
		if got := layout(s.poll(time.Duration(poll) * time.Hour).Volume); got != "a[z]bcde" {
			t.Errorf("at poll %d after its return, the shards are on %s", poll, got)
		}
	}
}

func TestTheTombstoneOfAnUnfinishedCopyOutlastsTheRecordThatListsIt(t *testing.T) {
	for volume, want := range map[string]TombstoneVerdict{"a+bcd": TombstoneEarly, "abcd": TombstoneVoid} {
		s := newScene(t, "abcd", 0, volume)
		if got := s.cluster(nil).JudgeTombstone("a", s.volumes[0]); got != want {
			t.Errorf("%s: got %d, want %d", volume, got, want)
		}
	}
}
