package controllers

import (
	"encoding/json"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

func TestAVolumeWithNoRecordedLogNeverHasMoreOrFewerShardsThanItLists(t *testing.T) {
	for _, c := range []struct {
		shards      int
		shown, want string
	}{
		{0, "2+1 ReedSolomon", "4+2 AccessOptimal"},
		{6, "", "4+2 AccessOptimal"},
		{6, "3+3 Long", "3+3 Long"},
		{3, "2+1 ReedSolomon", "2+1 ReedSolomon"},
		{4, "4+2 AccessOptimal", "3+1 ReedSolomon"},
	} {
		v := newVolume("data", 4, 2)
		v.Spec.Construction, v.Status.Code, v.Status.Shards = v1alpha1.AccessOptimal, c.shown, make([]v1alpha1.Shard, c.shards)
		if got := codeName(codeOf(v)); got != c.want {
			t.Errorf("with %d shards, shown as %q, the code is %s", c.shards, c.shown, got)
		}
		if onlyWithKnownLog(&v.Status, "n0") != "" {
			t.Error("an engine may start with a code that is a guess")
		}
	}
}

func TestTheEngineOfACopyKeepsToTheLogThatItReads(t *testing.T) {
	source := newVolume("source", 2, 2)
	source.Status = v1alpha1.CodedVolumeStatus{
		VolumeID: "first", Log: &v1alpha1.Log{ID: "third", Revision: 2, K: 2, R: 2},
		FormerLog: &v1alpha1.OtherLog{Log: v1alpha1.Log{ID: "second", Revision: 1, K: 2, R: 1}},
	}
	for _, c := range []struct {
		reads, want    string
		replaced, held bool
	}{{"", "third", false, false}, {"third", "third", false, false}, {"second", "second", false, true}, {"first", "first", true, false}} {
		seen := &observation{fleet: &fleetView{Cluster: policy.NewCluster(time.Now(), policy.Settings{}, nil, nil, nil)}}
		if c.reads != "" {
			orders, err := json.Marshal(handoff.Orders{Source: &handoff.Source{Volume: handoff.Volume{VolumeID: "first", LogID: c.reads}}})
			if err != nil {
				t.Fatal(err)
			}
			seen.readers = []corev1.Pod{{ObjectMeta: metav1.ObjectMeta{Name: "engine", Annotations: map[string]string{ordersAnnotation: string(orders)}}}}
			seen.enginePod = &seen.readers[0]
		}
		work := engineWork{filling: filling{original: source}, orders: handoff.Orders{Source: &handoff.Source{}}}
		stale, reader := followSource(seen, &work), seen.readerOf(source.Status.FormerLog)
		if got := logIDOf(&work.orders.Source.Volume); got != c.want || (stale != nil) != c.replaced || (reader != "") != c.held {
			t.Errorf("one that reads %q is ordered to read %q; it is replaced: %t; the former log is read by %q", c.reads, got, stale != nil, reader)
		}
	}
}

func TestAChangeKeepsTwoPlacesForItsOwnSnapshots(t *testing.T) {
	status := &v1alpha1.CodedVolumeStatus{Snapshots: make([]v1alpha1.Snapshot, 62), Change: &v1alpha1.CodeChange{}}
	if addSnapshot(status, v1alpha1.Snapshot{ID: "new"}); len(status.Snapshots) != 62 {
		t.Error("a 63rd snapshot was asked for during a change")
	}
	status.Change = nil
	if addSnapshot(status, v1alpha1.Snapshot{ID: "new"}); len(status.Snapshots) != 63 {
		t.Error("a 63rd snapshot was refused after it")
	}
}

func TestAScrubStartsOverWithTheNewShards(t *testing.T) {
	v := newVolume("data", 2, 1)
	v.Status.Scrub = &v1alpha1.Scrub{Results: []v1alpha1.ScrubResult{v1alpha1.ScrubSound, v1alpha1.ScrubPending, v1alpha1.ScrubPending}}
	takeOver(v, policy.Logs{Current: &policy.Volume{ID: "next", K: 1, R: 1, Shards: make([]policy.Shard, 2)}})
	if results := v.Status.Scrub.Results; len(results) != 2 || results[0] != v1alpha1.ScrubPending {
		t.Errorf("the results are %v", results)
	}
}
