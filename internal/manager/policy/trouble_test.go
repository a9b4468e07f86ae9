package policy

import (
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// afflict has a node's agent report a fault of its disk, or of its shard of the first volume.
func (s *scene) afflict(node Place, fault agent.Fault) {
	answer, trouble := s.survey[node], agent.Trouble{Fault: fault, Cause: "a cause"}
	switch fault {
	case agent.DiskMissing:
		s.survey[node] = NewAnswer(answer.Address, agent.Status{}, status.Error(codes.NotFound, trouble.Cause))
	case agent.CannotOpen, agent.FormatTooNew:
		delete(answer.Shards, "0")
		fallthrough
	case agent.RepairsFailing:
		answer.Status.ShardTroubles = map[string]agent.Trouble{"0": trouble}
	default:
		answer.Status.Trouble = trouble
	}
}

// poll reviews the first volume at a time after noon, and stores the record.
func (s *scene) poll(after time.Duration) *Review {
	now := noon.Add(after)
	r := NewCluster(now, testSettings, s.nodes, s.survey, s.volumes).Review(s.volumes[0], now)
	s.volumes[0] = r.Volume
	return r
}

func TestATroubledShardIsReplacedAfterTheDelay(t *testing.T) {
	for _, tt := range []struct {
		fault  agent.Fault
		volume string
		state  health.ShardState
		later  string
	}{
		{agent.DiskMissing, "abcd", health.Offline, "e[a]bcd"},
		{agent.DiskHung, "a~bcd", health.Offline, "e[a]bcd"},
		{agent.DiskReadOnly, "abcd", health.Offline, "e[a]bcd"},
		{agent.DiskFailing, "a-bcd", health.Offline, "e[a]bcd"},
		{"AFaultOfANewerAgent", "abcd", health.Offline, "e[a]bcd"},
		{agent.DiskErrors, "abcd", health.Ready, "e[a]bcd"},
		{agent.DiskErrors, "ab~cd", health.Ready, "abcd"},
		{agent.RepairsFailing, "a~bcd", health.CatchingUp, "e[a]bcd"},
		{agent.RepairsFailing, "a-bcd", health.Blank, "e[a]bcd"},
		{agent.RepairsFailing, "abcd", health.Ready, "abcd"},
		{agent.CannotOpen, "abcd", health.Offline, "e[a]bcd"},
		{agent.FormatTooNew, "abcd", health.Offline, "abcd"},
		{agent.DiskHung, "ab~c~d", health.Offline, "abcd"},
	} {
		s := newScene(t, "abcde", 0, tt.volume)
		s.afflict("a", tt.fault)
		s.poll(0)
		if r := s.poll(20 * time.Second); r.Volume.Shards[0].State != tt.state || layout(r.Volume) != "abcd" || len(r.Events) > 0 {
			t.Errorf("%+v: at first the shard is %+v, with events %v", tt, r.Volume.Shards[0], r.Events)
		}
		if got := layout(s.poll(5 * time.Minute).Volume); got != tt.later {
			t.Errorf("%+v: later the shards are on %s", tt, got)
		}
	}
}

func TestAFlappingDiskDoesNotStartTheWaitAgain(t *testing.T) {
	for well, want := range map[time.Duration]string{4 * time.Minute: "e[a]bcd", 6 * time.Minute: "abcd"} {
		s := newScene(t, "abcde", 0, "abcd")
		for at := time.Duration(0); at < time.Hour; at += time.Minute + well {
			s.afflict("a", agent.DiskHung)
			s.poll(at)
			s.afflict("a", "")
			s.poll(at + time.Minute)
		}
		if got := layout(s.volumes[0]); got != want {
			t.Errorf("well for %s at a time, the shards end on %s", well, got)
		}
	}
}

func TestARepairThatItsHelpersFailStaysWhereItIs(t *testing.T) {
	s := newScene(t, "abcde", 0, "a+bcd")
	s.held("a").Repair = &agent.RepairStatus{Error: "too few helpers"}
	s.poll(0)
	if got := layout(s.poll(time.Hour).Volume); got != "abcd" {
		t.Errorf("the shards are on %s", got)
	}
}

func TestNoShardGoesToATroubledDisk(t *testing.T) {
	for want, change := range map[string]func(*scene){
		"a>e":         func(s *scene) { s.afflict("f", agent.DiskErrors); s.survey["e"].Status.Suspect = true },
		"a>f":         func(s *scene) { s.survey["e"].Status.Suspect = true },
		"NoSpareNode": func(s *scene) { s.afflict("e", agent.DiskReadOnly); s.afflict("f", agent.CannotOpen) },
	} {
		if got := newScene(t, "Abcdef", time.Hour, "abcd").cluster(change).planWords(); got != want {
			t.Errorf("planned %q, want %q", got, want)
		}
	}
}

func TestASickDiskIsASourceAndNoWayBack(t *testing.T) {
	for _, tt := range []struct {
		fault        agent.Fault
		failed, asks bool
	}{{agent.DiskReadOnly, false, true}, {agent.CannotOpen, false, true}, {agent.DiskHung, false, false}, {agent.DiskHung, true, true}} {
		s := newScene(t, "abcdez", 0, "a+bcde")
		s.former(0, "z", disk{})
		s.afflict("z", tt.fault)
		if tt.failed {
			s.held("a").Repair = &agent.RepairStatus{Error: "too few helpers"}
		}
		c := s.cluster(nil)
		if orders, _ := c.OrderRepairs(c.Review(s.volumes[0], noon), nil, noon); (orders[0].Source == "z:7000") != tt.asks {
			t.Errorf("%+v: the order is %+v", tt, orders[0])
		}
		delete(s.survey, "a")
		if got := layout(s.poll(0).Volume); got != "a[z]bcde" {
			t.Errorf("%+v: with the new node silent, the shards are on %s", tt, got)
		}
	}
}

func TestARepairThatCannotFit(t *testing.T) {
	// Shard 0 is moving from z to a, which has a tenth of it and room for half.
	for _, tt := range []struct {
		name, nodes, volume string
		change              func(*scene)
		layout, retired     string
	}{
		{name: "moves on, and frees its part", nodes: "abcdefz", volume: "a+bcde", layout: "f[z]bcde", retired: "a"},
		{name: "with no spare goes back", nodes: "abcdez", volume: "a+bcde", layout: "zbcde", retired: "a"},
		{name: "not where k ≤ r", nodes: "abcdz", volume: "a+bcd", layout: "a[z]bcd"},
		{name: "not to a silent node", nodes: "abcdeZ", volume: "a+bcde", layout: "a[z]bcde"},
		{name: "keeps its part while no shard can be spared", nodes: "abcdefz", volume: "a+bcde~", layout: "f[za]bcde"},
		{
			name: "keeps a part that is the best source", nodes: "abcdefZ", volume: "a+bcde", layout: "f[za]bcde",
			change: func(s *scene) { s.store("a", 9*gi); s.leaveRoom("a", -1) },
		},
	} {
		s := newScene(t, tt.nodes, 0, tt.volume)
		s.former(0, "z", disk{})
		s.store("bcd", 10*gi)
		s.store("a", gi)
		s.leaveRoom("a", 4*gi)
		if r := s.review(tt.change); layout(r.Volume) != tt.layout || join(r.Retired, "") != tt.retired {
			t.Errorf("%s: the shards are on %s, and %v are retired", tt.name, layout(r.Volume), r.Retired)
		}
	}
}
