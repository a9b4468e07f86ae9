package controllers

import (
	"reflect"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

var readyConditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}

func TestANodeAsThePolicyKnowsIt(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*nodeView)
		want   policy.Node
	}{
		"plain":         {func(*nodeView) {}, policy.Node{Eligible: true}},
		"cordoned":      {func(n *nodeView) { n.node.Spec.Unschedulable = true }, policy.Node{Eligible: true, Cordoned: true}},
		"evicting":      {func(n *nodeView) { n.storage.Spec.Evict = true }, policy.Node{Eligible: true, Disk: policy.Disk{Evicting: true}}},
		"unschedulable": {func(n *nodeView) { n.storage.Spec.Unschedulable = true }, policy.Node{}},
		"deleted":       {func(n *nodeView) { n.node = nil }, policy.Node{Unreachable: true, Gone: true}},
		"freeing shards": {
			func(n *nodeView) {
				n.storage.Status.Tombstones, n.storage.Spec.DiscardOrphans = []string{"a"}, []string{"b"}
			},
			policy.Node{Eligible: true, Disk: policy.Disk{Freeing: []string{"a", "b"}, Tombstones: []string{"a"}}},
		},
		"with an agent": {
			func(n *nodeView) {
				n.disks[0].pod = &corev1.Pod{Status: corev1.PodStatus{Conditions: readyConditions}}
				metav1.SetMetaDataAnnotation(&n.disks[0].pod.ObjectMeta, templateAnnotation, "new")
			},
			policy.Node{Eligible: true, Disk: policy.Disk{Agent: &policy.AgentProcess{Ready: true, Template: "new"}}},
		},
	} {
		view := &nodeView{storage: &v1alpha1.StorageNode{}, node: node("a"), disks: make([]diskView, 1)}
		tt.change(view)
		view.disks[0].last = dataDirStatus(&view.storage.Status, "/data")
		if got := view.describe(&AgentOptions{}, time.Now()); !reflect.DeepEqual(got, tt.want) {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestAShardThatSeemsBehindIsAskedAgain(t *testing.T) {
	const ready, behind, offline = health.Ready, health.CatchingUp, health.Offline
	for name, tt := range map[string]struct {
		recorded health.ShardState
		// The last of these is to be believed.
		seen []health.ShardState
	}{
		"it is well":              {ready, []health.ShardState{ready}},
		"an engine was attaching": {ready, []health.ShardState{behind, ready}},
		"it is behind":            {ready, []health.ShardState{behind, behind, behind}},
		"that is known":           {behind, []health.ShardState{behind}},
		"it is silent":            {ready, []health.ShardState{offline}},
	} {
		looks := 0
		view, err := confirmed(func() (*fleetView, error) {
			if looks++; looks > len(tt.seen) {
				t.Fatalf("%s: look %d is one too many", name, looks)
			}
			return &fleetView{volumes: []volumeView{{record: &policy.Volume{}}, {
				record: &policy.Volume{Shards: []policy.Shard{{State: ready}, {State: tt.recorded}}},
				health: policy.Assessment{Shards: health.Shards{States: []health.ShardState{ready, tt.seen[looks-1]}}},
			}}}, nil
		})
		if err != nil || looks != len(tt.seen) || view.volumes[1].health.States[1] != tt.seen[looks-1] {
			t.Errorf("%s: got %+v and %v after %d looks", name, view, err, looks)
		}
	}
}

// The status takes the policy's words as they are, and the API server refuses any that the CRD does not list.
func TestThePolicyUsesTheWordsOfTheAPI(t *testing.T) {
	for state, want := range map[health.ShardState]v1alpha1.ShardState{
		health.Pending: v1alpha1.ShardPending, health.Ready: v1alpha1.ShardReady, health.Offline: v1alpha1.ShardOffline,
		health.Blank: v1alpha1.ShardBlank, health.CatchingUp: v1alpha1.ShardCatchingUp, health.Rebuilding: v1alpha1.ShardRebuilding,
	} {
		if v1alpha1.ShardState(state) != want {
			t.Errorf("%s is %s in the API", state, want)
		}
	}
	for phase, want := range map[health.Phase]v1alpha1.Phase{
		health.Healthy: v1alpha1.PhaseHealthy, health.Degraded: v1alpha1.PhaseDegraded,
		health.Repairing: v1alpha1.PhaseRepairing, health.Unavailable: v1alpha1.PhaseUnavailable,
	} {
		if v1alpha1.Phase(phase) != want {
			t.Errorf("%s is %s in the API", phase, want)
		}
	}
}

func TestAReusedAddressIsNotTrusted(t *testing.T) {
	var pods []corev1.Pod
	for name, ip := range map[string]string{"a": "1", "b": "1", "c": "2", "d": "2", "e": "3", "f": ""} {
		pod := corev1.Pod{Spec: corev1.PodSpec{NodeName: name}, Status: corev1.PodStatus{PodIP: ip}}
		if name != "a" && name != "e" {
			pod.Status.Conditions = readyConditions
		}
		pods = append(pods, pod)
	}
	if got := addressed(pods, agentPlace); len(got) != 2 || got["b"] == nil || got["e"] == nil {
		t.Errorf("trusted %v, want b and e", got)
	}
}
