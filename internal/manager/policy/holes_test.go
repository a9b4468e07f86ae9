package policy

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestRottenShardsKeepAVolumeReadableAndReplaceable(t *testing.T) {
	r := newScene(t, "abcdeFg", 2*fallbackPatience, "abcdef").review(func(s *scene) {
		for shard, node := range []Place{"a", "b", "c"} {
			s.put(s.volumes[0], node, shard, disk{rotten: true})
		}
	})
	if got := layout(r.Volume); r.Volume.Phase != health.Repairing || r.Health.ReadMargin() != 0 || got != "abcdeg[f]" {
		t.Errorf("the volume is %s with a margin of %d, on %s", r.Volume.Phase, r.Health.ReadMargin(), got)
	}
}

func triedAt(addresses ...string) (sources string) {
	for _, address := range addresses {
		sources += " " + address + "/" + format.DiskID{}.String()
	}
	return sources
}

// In these cases, shard 0 has moved from node z to node a, and has holes there.
func TestAFormerCopyStaysWhileItMayFillHoles(t *testing.T) {
	for name, tt := range map[string]struct {
		nodes  string
		old    disk
		repair agent.RepairStatus
		want   string
	}{
		"it is out of reach":       {"abcdZ", disk{}, agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000")}, "a[z]bcd"},
		"it has not been tried":    {"abcdz", disk{}, agent.RepairStatus{}, "a[z]bcd"},
		"it is being tried":        {"abcdz", disk{}, agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000"), Running: true}, "a[z]bcd"},
		"trying it failed":         {"abcdz", disk{}, agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000"), Error: "no answer"}, "a[z]bcd"},
		"its holes may read again": {"abcdz", disk{holed: true}, agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000")}, "a[z]bcd"},
		"its damage may pass":      {"abcdz", disk{rotten: true}, agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000")}, "a[z]bcd"},
		"another was tried":        {"abcdz", disk{}, agent.RepairStatus{Source: "y:7000", TriedSources: triedAt("y:7000")}, "a[z]bcd"},
		"another had its address":  {"abcdz", disk{self: format.Member{Disk: format.DiskID{1}}}, agent.RepairStatus{TriedSources: triedAt("z:7000")}, "a[z]bcd"},
		"it lacks them too":        {"abcdz", disk{}, agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000")}, "abcd"},
	} {
		r := newScene(t, tt.nodes, 0, "abcd").review(func(s *scene) {
			s.former(0, "z", tt.old)
			s.held("a").UnmendableBytes, s.held("a").Repair = 4096, &tt.repair
		})
		if got := layout(r.Volume); got != tt.want {
			t.Errorf("%s: the shards are on %s, want %s", name, got, tt.want)
		}
	}
}

func TestHolesThatAreDueAreTriedAgainstEachFormerCopy(t *testing.T) {
	for last, want := range map[string]string{"": "y:7000", "y:7000": "z:7000", "z:7000": "y:7000"} {
		s := newScene(t, "abcdyz", 0, "abcd")
		s.former(0, "y", disk{rotten: true})
		s.former(0, "z", disk{rotten: true})
		s.held("a").UnmendableBytes, s.held("a").Repair = 4096, &agent.RepairStatus{Source: last}
		if last != "" {
			s.held("a").Repair.TriedSources = triedAt("y:7000", "z:7000")
		}
		for _, due := range []bool{false, true} {
			s.held("a").RetryDue = due
			c := s.cluster(nil)
			send, _ := c.OrderRepairs(c.Review(s.volumes[0], noon), nil, noon)
			// Former copies that have not been tried at all do not wait for the pause to end.
			if ordered := due || last == ""; ordered != (len(send) == 1) || ordered && send[0].Source != want {
				t.Errorf("after source %q, with due=%t, the orders are %+v", last, due, send)
			}
		}
	}
}

func TestOneFormerCopyDoesNotSpeakForAnother(t *testing.T) {
	s := newScene(t, "abcdyz", 0, "abcd")
	s.former(0, "y", disk{rotten: true})
	s.former(0, "z", disk{rotten: true})
	for source, want := range map[string]string{"y:7000": "z:7000", "z:7000": "y:7000"} {
		s.held("a").UnmendableBytes, s.held("a").Repair = 4096, &agent.RepairStatus{Source: source, TriedSources: triedAt(source)}
		c := s.cluster(nil)
		send, _ := c.OrderRepairs(c.Review(s.volumes[0], noon), nil, noon)
		if older := c.OlderDisks(s.volumes[0]); len(send) != 1 || send[0].Source != want || !older.Has(0) {
			t.Errorf("after %s, the orders are %+v, and an engine waits for shards %v", source, send, older.List())
		}
	}
}

func TestWhichFormerCopiesAnEngineWaitsFor(t *testing.T) {
	tried := func(s *scene) {
		s.held("a").Repair = &agent.RepairStatus{Source: "z:7000", TriedSources: triedAt("z:7000")}
	}
	for name, tt := range map[string]struct {
		nodes  string
		change func(*scene)
		want   bool
	}{
		"out of reach":         {"abcdZ", tried, true},
		"in reach, not tried":  {"abcdz", nil, true},
		"in reach, and tried":  {"abcdz", tried, false},
		"in reach, and blank":  {"abcdz", func(s *scene) { delete(s.survey["z"].Shards, "0") }, false},
		"its node was deleted": {"abcdZ", func(s *scene) { s.edit("z", func(n *Node) { n.Gone = true }) }, false},
	} {
		s := newScene(t, tt.nodes, 0, "abcd")
		s.former(0, "z", disk{rotten: true})
		if got := s.cluster(tt.change).OlderDisks(s.volumes[0]); got.Has(0) != tt.want || got.Len() > 1 {
			t.Errorf("%s: it waits for shards %v", name, got.List())
		}
	}
}

func TestATombstoneSparesAShardThatDoesNotOpenWhileTheVolumeLacksOne(t *testing.T) {
	for volume, want := range map[string]TombstoneVerdict{"a-bcd": TombstoneEarly, "abcd": TombstoneDue} {
		s := newScene(t, "abcde", 0, volume)
		s.survey["e"].Status.ShardTroubles = map[string]agent.Trouble{"0": {Fault: agent.CannotOpen}}
		if got := s.cluster(nil).JudgeTombstone("e", s.volumes[0]); got != want {
			t.Errorf("%s: got %d, want %d", volume, got, want)
		}
	}
}
