package controllers

import (
	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/balance"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

var (
	imbalance = prometheus.NewDesc("codedvolume_imbalance_ratio",
		"How much less the emptiest disk has been promised than the fullest with the same tags, each for its capacity: from 0 to 1.", nil, nil)
	rebalancePaused = prometheus.NewDesc("codedvolume_rebalance_paused", "1 for the reason why rebalancing begins no move, and 0 for the others.", []string{"reason"}, nil)
	misplacedCount  = prometheus.NewDesc("codedvolume_misplaced_volumes", "Volumes with a shard that breaks a rule of placement.", nil, nil)
	movesRunning    = prometheus.NewDesc("codedvolume_moves_running", "Shards that are being copied to another disk.", []string{"reason"}, nil)
)

func moveReasons() []policy.Reason {
	reasons := []policy.Reason{policy.Eviction}
	for _, cause := range balance.Causes() {
		reasons = append(reasons, policy.Reason(cause))
	}
	return reasons
}

// moveTally counts the moves that have ended.
type moveTally struct{ finished, givenUp, bytes *prometheus.CounterVec }

func newMoveTally() moveTally {
	counter := func(name, help string) *prometheus.CounterVec {
		c := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "codedvolume_" + name, Help: help}, []string{"reason"})
		for _, reason := range moveReasons() {
			c.WithLabelValues(string(reason))
		}
		return c
	}
	return moveTally{
		finished: counter("moves_finished_total", "Shards that have moved to another disk, copied first."),
		givenUp:  counter("moves_given_up_total", "Moves that ended with the shard elsewhere than at their target."),
		bytes:    counter("moved_bytes_total", "What the shards of finished moves stored."),
	}
}

func (t moveTally) add(ended []policy.EndedTransfer) {
	for _, e := range ended {
		if reason := string(e.Reason); e.Arrived {
			t.finished.WithLabelValues(reason).Inc()
			t.bytes.WithLabelValues(reason).Add(float64(e.Bytes))
		} else {
			t.givenUp.WithLabelValues(reason).Inc()
		}
	}
}

func (t moveTally) describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{imbalance, rebalancePaused, misplacedCount, movesRunning} {
		out <- desc
	}
	for _, counter := range []*prometheus.CounterVec{t.finished, t.givenUp, t.bytes} {
		counter.Describe(out)
	}
}

func (t moveTally) collect(out chan<- prometheus.Metric, view *fleetView) {
	for _, counter := range []*prometheus.CounterVec{t.finished, t.givenUp, t.bytes} {
		counter.Collect(out)
	}
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	gauge(imbalance, view.Imbalance())
	for _, reason := range policy.RebalancePauses() {
		gauge(rebalancePaused, float64(oneIf(view.rebalancing.Paused == reason)), string(reason))
	}
	var misplaced int64
	for _, v := range view.volumes {
		misplaced += oneIf(meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionMisplaced))
	}
	gauge(misplacedCount, float64(misplaced))
	running := map[policy.Reason]float64{}
	for _, t := range view.Transfers() {
		running[t.Reason]++
	}
	for _, reason := range moveReasons() {
		gauge(movesRunning, running[reason], string(reason))
	}
}
