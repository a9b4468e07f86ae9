package controllers

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestNextProgress(t *testing.T) {
	var last *v1alpha1.RepairProgress
	for _, step := range []struct {
		what                     string
		second, rebuilt, missing int64
		written                  bool
		total, pace              int64
	}{
		{"the first look", 0, 0, 1000, true, 1000, 0},
		{"too soon", 1, 100, 1000, false, 1000, 0},
		{"rebuilt and not yet synced", 4, 400, 900, true, 1000, 100},
		{"it pauses", 8, 400, 600, true, 1000, 50},
		{"more turns out to be missing", 68, 1000, 2000, true, 3000, 30},
		{"a new repair", 69, 10, 50, true, 60, 0},
		{"it stands still", 99, 10, 50, false, 60, 0},
	} {
		held := &agent.ShardStatus{MissingBytes: step.missing, Repair: &agent.RepairStatus{BytesRebuilt: step.rebuilt}}
		next := nextProgress(last, held, time.Unix(step.second, 0), 4*time.Second)
		if (next != last) != step.written || next.BytesTotal != step.total || next.BytesPerSecond != step.pace {
			t.Errorf("%s: written = %t, progress = %+v", step.what, next != last, next)
		}
		last = next
	}
}

func TestScrubResult(t *testing.T) {
	earlier, later := time.Unix(1, 0), time.Unix(2, 0)
	old := &agent.RepairStatus{Started: earlier, BytesRebuilt: 1}
	before := &agent.ShardStatus{Scrubbed: earlier, Repair: old}
	ordered := &scrubOrder{place: "a", before: before, count: 1}
	for what, tt := range map[string]struct {
		state   v1alpha1.ShardState
		held    *agent.ShardStatus
		ordered *scrubOrder
		want    v1alpha1.ScrubResult
	}{
		"not ordered":     {v1alpha1.ShardReady, before, nil, v1alpha1.ScrubPending},
		"not whole":       {v1alpha1.ShardRebuilding, before, nil, v1alpha1.ScrubUnchecked},
		"an older survey": {v1alpha1.ShardReady, before, ordered, v1alpha1.ScrubPending},
		"running":         {v1alpha1.ShardCatchingUp, &agent.ShardStatus{Scrubbing: true, DamagedSegments: 1}, ordered, v1alpha1.ScrubPending},
		"sound":           {v1alpha1.ShardReady, &agent.ShardStatus{Scrubbed: later, Repair: old}, ordered, v1alpha1.ScrubSound},
		"damaged":         {v1alpha1.ShardCatchingUp, &agent.ShardStatus{Scrubbed: later, DamagedSegments: 1}, ordered, v1alpha1.ScrubDamaged},
		"mended already": {
			v1alpha1.ShardReady, &agent.ShardStatus{Scrubbed: later, Repair: &agent.RepairStatus{Started: later, BytesRebuilt: 1}},
			ordered, v1alpha1.ScrubDamaged,
		},
		"gone":       {v1alpha1.ShardOffline, nil, ordered, v1alpha1.ScrubUnchecked},
		"moved":      {v1alpha1.ShardReady, &agent.ShardStatus{Scrubbed: later}, &scrubOrder{place: "b", before: before}, v1alpha1.ScrubUnchecked},
		"never ends": {v1alpha1.ShardReady, before, &scrubOrder{place: "a", before: before, count: maxScrubOrders + 1}, v1alpha1.ScrubUnchecked},
	} {
		if got := scrubResult(v1alpha1.Shard{Node: "a", State: tt.state}, tt.held, tt.ordered); got != tt.want {
			t.Errorf("%s: %s, want %s", what, got, tt.want)
		}
	}
}
