package controllers

import (
	"maps"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// repairTally adds up what agents say of their latest repairs, which start from zero each time.
type repairTally struct {
	rebuilt, decoded, transferred, failures prometheus.Counter
	// counted has each repair as it was last seen. It is nil before the first poll.
	counted map[shardOnDisk]agent.RepairStatus
}

type shardOnDisk struct {
	place    policy.Place
	volumeID string
}

func newRepairTally() *repairTally {
	counter := func(name, help string) prometheus.Counter {
		return prometheus.NewCounter(prometheus.CounterOpts{Name: "codedvolume_repair_" + name, Help: help})
	}
	return &repairTally{
		rebuilt:     counter("rebuilt_bytes_total", "Bytes of shards that were rebuilt."),
		decoded:     counter("decoded_bytes_total", "The part of the rebuilt bytes that needed k whole shards."),
		transferred: counter("transferred_bytes_total", "Traffic between agents for repairs."),
		failures:    counter("failures_total", "Repairs that ended with the shard incomplete."),
	}
}

func (t *repairTally) counters() []prometheus.Counter {
	return []prometheus.Counter{t.rebuilt, t.decoded, t.transferred, t.failures}
}

// observe counts what is new in a poll. What the first one shows was the last leader's to count.
func (t *repairTally) observe(view *fleetView) {
	first := t.counted == nil
	if first {
		t.counted = map[shardOnDisk]agent.RepairStatus{}
	}
	maps.DeleteFunc(t.counted, func(key shardOnDisk, _ agent.RepairStatus) bool {
		return view.nodes[key.place.Node()] == nil || view.Survey.Answers(key.place) && view.Survey.Held(key.place, key.volumeID) == nil
	})
	for place := range view.Survey {
		if !view.Survey.Answers(place) {
			continue
		}
		for id, held := range view.Survey[place].Shards {
			if held.Repair == nil {
				continue
			}
			key := shardOnDisk{place, id}
			if !first && !held.Repair.ForBalance {
				t.add(t.counted[key], *held.Repair)
			}
			t.counted[key] = *held.Repair
		}
	}
}

func (t *repairTally) add(last, now agent.RepairStatus) {
	if !last.Started.Equal(now.Started) {
		last = agent.RepairStatus{}
	}
	t.rebuilt.Add(float64(max(now.BytesRebuilt-last.BytesRebuilt, 0)))
	t.decoded.Add(float64(max(now.BytesDecoded-last.BytesDecoded, 0)))
	t.transferred.Add(float64(max(now.BytesTransferred-last.BytesTransferred, 0)))
	if now.Error != "" && last.Error == "" {
		t.failures.Inc()
	}
}
