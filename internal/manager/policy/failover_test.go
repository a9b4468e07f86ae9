package policy

import (
	"testing"
	"time"
)

func TestJudgeFailover(t *testing.T) {
	controlled, bare, leaving := Consumer{Replaceable: true}, Consumer{}, Consumer{Deadline: noon}
	for _, tt := range []struct {
		name, nodes string
		unreachable bool
		consumers   []Consumer
		verdict     FailoverVerdict
		blocker     int
	}{
		{"the node is in reach", "abcd", false, []Consumer{controlled}, FailoverNeedless, -1},
		{"k shards are in reach", "abCD", true, []Consumer{controlled}, FailoverDue, -1},
		{"fewer are", "aBCD", true, []Consumer{controlled}, FailoverFutile, -1},
		{"a bare pod", "abcd", true, []Consumer{controlled, bare}, FailoverBlocked, 1},
		{"a bare pod that has been deleted", "abcd", true, []Consumer{leaving}, FailoverDue, -1},
	} {
		assessed := newScene(t, tt.nodes, 0, "abcd").review(nil).Health
		if verdict, blocker := JudgeFailover(FailoverCase{tt.unreachable, assessed, tt.consumers}); verdict != tt.verdict || blocker != tt.blocker {
			t.Errorf("%s: verdict %d and blocker %d", tt.name, verdict, blocker)
		}
	}
}

func TestAfterEngineLoss(t *testing.T) {
	for _, tt := range []struct {
		consumer Consumer
		served   bool
		want     ConsumerFate
	}{
		{Consumer{Replaceable: true}, true, ConsumerRestarted},
		{Consumer{Replaceable: true}, false, ConsumerLeft},
		{Consumer{Replaceable: true, Mounted: true}, false, ConsumerRestarted},
		{Consumer{Replaceable: true, Deadline: noon}, true, ConsumerLeft},
		{Consumer{}, true, ConsumerWarned},
	} {
		if got := tt.consumer.AfterEngineLoss(tt.served); got != tt.want {
			t.Errorf("%+v: got %d", tt, got)
		}
	}
}

func TestAbandoned(t *testing.T) {
	for _, tt := range []struct {
		consumers []Consumer
		abandoned bool
		wait      time.Duration
	}{
		{nil, true, 0},
		{[]Consumer{{Deadline: noon}}, true, 0},
		{[]Consumer{{Deadline: noon}, {}}, false, 0},
		{[]Consumer{{Deadline: noon.Add(time.Second)}}, false, time.Second},
	} {
		if abandoned, wait := Abandoned(tt.consumers, noon); abandoned != tt.abandoned || wait != tt.wait {
			t.Errorf("%+v: got %t and %v", tt, abandoned, wait)
		}
	}
}
