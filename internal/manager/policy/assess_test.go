package policy

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestAnOverdueAnswerIsNotTakenForCatchingUp(t *testing.T) {
	for _, tt := range []struct {
		overdue   bool
		was, want health.ShardState
	}{
		{false, health.Ready, health.CatchingUp},
		{false, health.Offline, health.CatchingUp},
		{true, health.Ready, health.Offline},
		{true, health.Offline, health.Offline},
		{true, health.Rebuilding, health.Rebuilding},
	} {
		s := newScene(t, "abcd", 0, "a~bcd")
		s.survey["a"].Overdue, s.volumes[0].Shards[0].State = tt.overdue, tt.was
		if got := Assess(s.volumes[0], s.survey).States[0]; got != tt.want {
			t.Errorf("%+v: got %s", tt, got)
		}
	}
}

func TestAWholeShardIsReadyOnceItsRepairCanBeReported(t *testing.T) {
	running := &agent.RepairStatus{Running: true, BytesRebuilt: 1}
	for _, tt := range []struct {
		repair    *agent.RepairStatus
		nodes     string
		was, want health.ShardState
	}{
		{running, "abcd", health.Blank, health.Rebuilding},
		{running, "abcd", health.Rebuilding, health.Rebuilding},
		{running, "abcD", health.Offline, health.CatchingUp},
		{running, "abCD", health.Rebuilding, health.Ready},
		{running, "abcd", health.Ready, health.Ready},
		{&agent.RepairStatus{BytesRebuilt: 1}, "abcd", health.Rebuilding, health.Ready},
		{&agent.RepairStatus{Running: true}, "abcd", health.CatchingUp, health.Ready},
		{nil, "abcd", health.Offline, health.Ready},
	} {
		s := newScene(t, tt.nodes, 0, "abcd")
		s.held("a").Repair, s.volumes[0].Shards[0].State = tt.repair, tt.was
		if got := Assess(s.volumes[0], s.survey).States[0]; got != tt.want {
			t.Errorf("%+v: got %s", tt, got)
		}
	}
}

func TestANodeWithAnotherShardIsNotBlank(t *testing.T) {
	s := newScene(t, "abcd", 0, "abcd")
	s.put(s.volumes[0], "a", 1, disk{})
	if got := Assess(s.volumes[0], s.survey).States[0]; got != health.Offline {
		t.Errorf("got %s", got)
	}
}

func TestUnreportedRepair(t *testing.T) {
	done := func(after time.Duration) *agent.RepairStatus {
		return &agent.RepairStatus{BytesRebuilt: 1, Finished: noon.Add(after)}
	}
	for name, tt := range map[string]struct {
		last, earlier *agent.RepairStatus
		want          bool
	}{
		"none":                    {},
		"a new one":               {last: done(time.Second), want: true},
		"the one that was stored": {last: done(999 * time.Nanosecond)},
		"one that failed":         {last: &agent.RepairStatus{BytesRebuilt: 1, Finished: noon.Add(time.Second), Error: "no"}},
		"one that did nothing":    {last: &agent.RepairStatus{Finished: noon.Add(time.Second)}},
		"a move for balance":      {last: &agent.RepairStatus{BytesRebuilt: 1, Finished: noon.Add(time.Second), ForBalance: true}},
		"one before the running":  {last: &agent.RepairStatus{Running: true}, earlier: done(time.Second), want: true},
	} {
		s := newScene(t, "abcd", 0, "abcd")
		s.volumes[0].LastRepairEnded, s.held("b").Repair, s.held("b").EarlierRepair = noon, tt.last, tt.earlier
		if got := s.review(nil).Repaired; (got != nil) != tt.want || got != nil && (got.Shard != 1 || got.Place != "b") {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
