package controllers

import (
	"fmt"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// rebalances turns rebalancing on, as the chart does, with a shorter wait.
func rebalances(w *world) {
	w.options.Rebalance.Enabled, w.options.Rebalance.delay = true, 2*pollInterval
}

// shardCounts returns how many shards and former copies each node has, and whether any is on its way.
func (w *world) shardCounts(nodes int) (counts []int, moving bool) {
	counts = make([]int, nodes)
	for _, v := range w.volumes() {
		if v.Status.Phase != v1alpha1.PhaseHealthy {
			w.Fatalf("volume %s is %s", v.Name, v.Status.Phase)
		}
		for _, shard := range v.Status.Shards {
			moving = moving || shard.Move != nil || len(shard.FormerNodes) > 0
			var node int
			_, err := fmt.Sscanf(shard.Node, "n%d", &node)
			w.must(err)
			counts[node]++
		}
	}
	return counts, moving
}

func TestRebalancingFillsANodeAndSettles(t *testing.T) {
	w := newWorld(t, 7)
	closeOnly := func(closed string) {
		for _, name := range []string{"n3", "n6"} {
			w.patch(w.storageNode(name), `{"spec":{"unschedulable":%t}}`, name == closed)
			w.eventually("the manager to notice", func() bool { return *w.storageNode(name).Status.AcceptsShards == (name != closed) })
		}
	}
	var volumes []*v1alpha1.CodedVolume
	for i, closed := range []string{"n6", "n3", "n3", "n3", "n3"} {
		closeOnly(closed)
		volumes = append(volumes, w.create(newVolume(fmt.Sprint("data-", i), 4, 2)))
	}
	closeOnly("")
	if counts, _ := w.shardCounts(7); !slices.Equal(counts, []int{5, 5, 5, 1, 5, 5, 4}) {
		t.Fatalf("the nodes start with %v", counts)
	}
	// Three of the last four volumes have to move, so one of these two does.
	for _, v := range volumes[1:3] {
		w.write(w.attach(v, "n0"), 1)
	}

	w.stopManager()
	rebalances(w)
	w.startManager()
	var counts []int
	w.eventually("the nodes to be even", func() bool {
		var moving bool
		counts, moving = w.shardCounts(7)
		return !moving && slices.Max(counts)-slices.Min(counts) <= 1
	})
	w.consistently("nothing moves", func() bool {
		now, moving := w.shardCounts(7)
		return !moving && slices.Equal(now, counts)
	})
	for _, v := range volumes[1:3] {
		w.verify(w.engine(v).volume, 1)
	}
	manager := httptest.NewServer(promhttp.HandlerFor(metrics.Registry, promhttp.HandlerOpts{}))
	defer manager.Close()
	samples := w.samples(w.scrape(manager.URL))
	moves, bytes := samples[`codedvolume_moves_finished_total{reason="Space"}`], samples[`codedvolume_moved_bytes_total{reason="Space"}`]
	if imbalance := samples["codedvolume_imbalance_ratio"]; moves != 3 || bytes < dataBytes/4 || imbalance < 0.19 || imbalance > 0.21 {
		t.Errorf("%g moves of %g bytes have left an imbalance of %g", moves, bytes, imbalance)
	}
	if rebuilt := samples["codedvolume_repair_rebuilt_bytes_total"]; rebuilt != 0 {
		t.Errorf("the moves count as repairs of %g bytes", rebuilt)
	}
	for _, v := range volumes {
		if repair := w.refresh(v).LastRepair; repair != nil {
			t.Errorf("a move shows as a repair: %+v", repair)
		}
	}
}

func TestRebalancingFollowsASelector(t *testing.T) {
	w := newWorld(t, 3, rebalances)
	v := w.create(newVolume("data", 2, 1))
	w.addNode("n3")
	label := func(names ...string) {
		for _, name := range names {
			w.patch(node(name), `{"metadata":{"labels":{"tier":"db"}}}`)
		}
	}
	label("n1", "n2")
	w.patch(v, `{"spec":{"nodeSelector":{"tier":"db"}}}`)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionMisplaced, "Selector"), "matching its nodeSelector, and 0 qualify: add a node")
	w.awaitEvent(v.Name, "CannotMove")
	label("n3")
	w.eventually("the shard to move", func() bool {
		counts, moving := w.shardCounts(4)
		return !moving && counts[0] == 0 && meta.FindStatusCondition(w.refresh(v).Conditions, v1alpha1.ConditionMisplaced) == nil
	})
}
