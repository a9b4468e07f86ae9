package controllers

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestRepairTallyCountsEachByteOnce(t *testing.T) {
	tally := newRepairTally()
	for _, step := range []struct {
		what              string
		repair            *agent.RepairStatus
		rebuilt, failures float64
	}{
		{"the last leader's", &agent.RepairStatus{Started: time.Unix(1, 0), BytesRebuilt: 100}, 0, 0},
		{"it goes on", &agent.RepairStatus{Started: time.Unix(1, 0), BytesRebuilt: 150}, 50, 0},
		{"the agent is silent", nil, 50, 0},
		{"it has failed", &agent.RepairStatus{Started: time.Unix(1, 0), BytesRebuilt: 150, Error: "no"}, 50, 1},
		{"the same again", &agent.RepairStatus{Started: time.Unix(1, 0), BytesRebuilt: 150, Error: "no"}, 50, 1},
		{"the next", &agent.RepairStatus{Started: time.Unix(2, 0), BytesRebuilt: 200}, 250, 1},
	} {
		r := &fleetView{nodes: map[string]*nodeView{"a": {}}, Cluster: &policy.Cluster{Survey: policy.Survey{}}}
		if step.repair != nil {
			r.Survey["a"] = &policy.Answer{Shards: map[string]*agent.ShardStatus{"id": {Repair: step.repair}}}
		}
		tally.observe(r)
		if rebuilt, failures := testutil.ToFloat64(tally.rebuilt), testutil.ToFloat64(tally.failures); rebuilt != step.rebuilt || failures != step.failures {
			t.Errorf("%s: %v bytes and %v failures", step.what, rebuilt, failures)
		}
	}
}
