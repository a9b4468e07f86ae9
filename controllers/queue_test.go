package controllers

import (
	"fmt"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var testOptions = Options{OvercommitPercent: 200, RepairsPerNode: 1}

// scene builds a round from text. Nodes are letters, and a capital one is silent. A volume is
// a word with a node for each shard; r is 2. A shard on a node that answers is whole, unless
// a mark follows: - blank, + being rebuilt, ~ catching up.
func scene(nodes string, silentFor time.Duration, volumes string) *round {
	var in inventory
	now, s := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), survey{}
	for i, letter := range strings.Split(nodes, "") {
		meta := metav1.ObjectMeta{Name: strings.ToLower(letter)}
		in.storageNodes = append(in.storageNodes, v1alpha1.StorageNode{ObjectMeta: meta})
		in.nodes = append(in.nodes, corev1.Node{ObjectMeta: meta})
		in.agents = append(in.agents, corev1.Pod{ObjectMeta: meta, Spec: corev1.PodSpec{NodeName: meta.Name}})
		if letter == meta.Name {
			s[meta.Name] = &report{status: agent.Status{CapacityBytes: 1 << 40, FreeBytes: 1 << 40}}
			in.agents[i].Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
		}
	}
	r := newRound(now, in, s, &testOptions)
	for id, word := range strings.Fields(volumes) {
		v := newVolume(fmt.Sprint(id), 0, 2)
		v.Spec.RepairDelay.Duration = 5 * time.Minute
		v.Status = v1alpha1.CodedVolumeStatus{VolumeID: fmt.Sprint(id), Size: new(resource.MustParse("1Gi"))}
		var h health
		for _, c := range strings.Split(word, "") {
			last := len(h.states) - 1
			switch c {
			case "-":
				h.states[last], h.held[last] = v1alpha1.ShardBlank, nil
			case "+":
				h.states[last], h.held[last].Repair = v1alpha1.ShardRebuilding, &agent.RepairStatus{Running: true}
			case "~":
				h.states[last] = v1alpha1.ShardCatchingUp
			default:
				shard, state, held := v1alpha1.Shard{Index: int32(last + 1), Node: c}, v1alpha1.ShardReady, &agent.ShardStatus{}
				if !s.answers(c) {
					shard.OfflineSince, state, held = &metav1.Time{Time: now.Add(-silentFor)}, v1alpha1.ShardOffline, nil
				}
				v.Status.Shards, h.states, h.held = append(v.Status.Shards, shard), append(h.states, state), append(h.held, held)
			}
		}
		for i, state := range h.states {
			if state == v1alpha1.ShardReady {
				h.ready++
			}
			if h.held[i] != nil {
				h.present++
			}
		}
		v.Spec.K = int32(len(h.states) - 2)
		r.addVolume(v)
		v.Status.Provisioned, r.volumes[id].health = true, h
	}
	return r
}

func TestPlanRepairs(t *testing.T) {
	const minute = time.Minute
	tests := []struct {
		name, nodes string
		silentFor   time.Duration
		volumes     string
		change      func(*round)
		// want has a word for each volume: its moves, its starts, and why it waits.
		want string
	}{
		{name: "healthy", nodes: "abcde", volumes: "abcd", want: "."},
		{name: "within the delay", nodes: "Abcde", silentFor: 4 * minute, volumes: "abcd", want: "WaitingForNode"},
		{name: "after the delay", nodes: "Abcde", silentFor: 5 * minute, volumes: "abcd", want: "a>e"},
		{name: "no spare", nodes: "Abcd", silentFor: 5 * minute, volumes: "abcd", want: "NoSpareNode"},
		{name: "a wiped disk", nodes: "abcde", volumes: "ab-cd", want: "start1"},
		{name: "catching up needs no place", nodes: "abcde", volumes: "ab~cd ab-cd", want: ". start1"},
		{name: "sooner with no redundancy", nodes: "ABcdef", silentFor: minute, volumes: "abcd", want: "a>e,b>f"},
		{
			name: "not sooner for a drain", nodes: "ABcdef", silentFor: minute, volumes: "abcd", want: "b>e,WaitingForNode",
			change: func(r *round) { r.nodes["a"].node.Spec.Unschedulable = true },
		},
		{
			name: "not while nodes come back from an outage", nodes: "ABcdef", silentFor: time.Hour, volumes: "abcd", want: ".",
			change: func(r *round) { r.volumes[0].Status.Phase = v1alpha1.PhaseUnavailable },
		},
		{name: "below k nothing changes", nodes: "ABcdefg", silentFor: time.Hour, volumes: "abc-d", want: "."},
		{name: "a limit a node", nodes: "abcd", volumes: "a-bcd a-bcd", want: "start0 RepairQueued"},
		{name: "a running repair holds its place", nodes: "abcd", volumes: "a-bcd a+bcd", want: "RepairQueued ."},
		{name: "a repair that cannot go on holds none", nodes: "abcdEF", volumes: "a-bcd a+bef", want: "start0 ."},
		{name: "the least protected first", nodes: "abcd", volumes: "a-bcd a-b~cd", want: "RepairQueued start0"},
		{
			name: "a lost node is spread over many", nodes: "Abcdefg", silentFor: 5 * minute, volumes: "abcd abcd abcd abcd",
			want: "a>e a>f a>g RepairQueued",
		},
		{
			name: "a wide outage starts no storm", nodes: "ABCdefgh", silentFor: 10 * minute, volumes: "adef bdef bcef",
			want: "WideOutage WideOutage b>g,c>h",
		},
		{name: "a wide outage is not waited out for ever", nodes: "ABCdefghi", silentFor: 35 * minute, volumes: "adef bdef cdef", want: "a>g b>h c>i"},
		{
			name: "no node that owes a deletion", nodes: "Abcdef", silentFor: 5 * minute, volumes: "abcd", want: "a>f",
			change: func(r *round) { r.nodes["e"].storage.Status.Tombstones = []string{"0"} },
		},
		{
			name: "no node with a leftover", nodes: "Abcdef", silentFor: 5 * minute, volumes: "abcd", want: "a>f",
			change: func(r *round) { r.survey["e"].shards = map[string]*agent.ShardStatus{"0": {}} },
		},
		{
			name: "eviction does not wait for a failing node", nodes: "Abcdefg", volumes: "abcd b~cde", want: "a>f b>g",
			change: func(r *round) { r.nodes["a"].storage.Spec.Evict, r.nodes["b"].storage.Spec.Evict = true, true },
		},
		{
			name: "eviction takes one shard of a whole volume", nodes: "abcdefg", volumes: "abcd abc~d", want: "a>e .",
			change: func(r *round) { r.nodes["a"].storage.Spec.Evict, r.nodes["b"].storage.Spec.Evict = true, true },
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			r := scene(tt.nodes, tt.silentFor, tt.volumes)
			if tt.change != nil {
				tt.change(r)
			}
			plans := planRepairs(r, &testOptions)
			var words []string
			for _, v := range r.volumes {
				words = append(words, plans[v.Status.VolumeID].word())
			}
			if got := strings.Join(words, " "); got != tt.want {
				t.Errorf("planned %q, want %q", got, tt.want)
			}
		})
	}
}

func (p *plan) word() string {
	if p == nil || len(p.moves)+len(p.starts)+len(p.reason) == 0 {
		return "."
	}
	var parts []string
	for _, m := range p.moves {
		parts = append(parts, m.from+">"+m.to)
	}
	for _, shard := range p.starts {
		parts = append(parts, fmt.Sprint("start", shard))
	}
	return strings.TrimSuffix(strings.Join(append(parts, p.reason), ","), ",")
}

func TestDrainBudgetAndRoll(t *testing.T) {
	current := func(r *round, names ...string) {
		for _, name := range names {
			r.nodes[name].pod.Annotations = map[string]string{templateAnnotation: "new"}
		}
	}
	tests := []struct {
		name, nodes, volumes string
		change               func(*round)
		minAvailable         int
		roll                 string
	}{
		{name: "all is well", nodes: "abcde", volumes: "abcd", minAvailable: 4, roll: "a"},
		{name: "a shard is catching up", nodes: "abcde", volumes: "ab~cd", minAvailable: 5},
		{name: "a broken agent is replaced at once", nodes: "abCde", volumes: "abcd", minAvailable: 5, roll: "c"},
		{
			name: "an upgraded agent that does not start", nodes: "Abcde", volumes: "bcde", minAvailable: 3,
			change: func(r *round) { current(r, "a") },
		},
		{
			name: "a dead node with no shards", nodes: "Abcde", volumes: "bcde", minAvailable: 3, roll: "b",
			change: func(r *round) { r.nodes["a"].node = nil },
		},
		{
			name: "a cordoned node is not rolled", nodes: "abcd", volumes: "abcd", minAvailable: 3, roll: "c",
			change: func(r *round) { current(r, "a"); r.nodes["b"].node.Spec.Unschedulable = true },
		},
		{
			name: "a volume in use that needs every shard", nodes: "abcd", volumes: "abcd", minAvailable: 4, roll: "a",
			change: func(r *round) {
				r.volumes[0].Spec.MinWriteShards, r.volumes[0].Status.Attachment = 4, &v1alpha1.Attachment{}
			},
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			r := scene(tt.nodes, 0, tt.volumes)
			if tt.change != nil {
				tt.change(r)
			}
			var roll string
			if pod := r.nextToRoll("new"); pod != nil {
				roll = pod.Name
			}
			if minAvailable, _ := r.drainBudget(); minAvailable != tt.minAvailable || roll != tt.roll {
				t.Errorf("minAvailable %d and roll %q, want %d and %q", minAvailable, roll, tt.minAvailable, tt.roll)
			}
		})
	}
}

func TestAnOverdueAnswerIsNotTakenForCatchingUp(t *testing.T) {
	for _, tt := range []struct {
		overdue   bool
		was, want v1alpha1.ShardState
	}{
		{false, v1alpha1.ShardReady, v1alpha1.ShardCatchingUp},
		{false, v1alpha1.ShardOffline, v1alpha1.ShardCatchingUp},
		{true, v1alpha1.ShardReady, v1alpha1.ShardOffline},
		{true, v1alpha1.ShardOffline, v1alpha1.ShardOffline},
		{true, v1alpha1.ShardRebuilding, v1alpha1.ShardRebuilding},
	} {
		v := newVolume("data", 2, 2)
		v.Status.VolumeID, v.Status.Shards = "id", []v1alpha1.Shard{{Node: "a", State: tt.was}}
		s := survey{"a": {overdue: tt.overdue, shards: map[string]*agent.ShardStatus{"id": {}}}}
		if got := assess(v, s).states[0]; got != tt.want {
			t.Errorf("%+v: got %s", tt, got)
		}
	}
}

func TestAWholeShardIsReadyOnceItsRepairCanBeReported(t *testing.T) {
	running := &agent.RepairStatus{Running: true, BytesRebuilt: 1}
	for _, tt := range []struct {
		repair    *agent.RepairStatus
		whole     int
		was, want v1alpha1.ShardState
	}{
		{running, 4, v1alpha1.ShardBlank, v1alpha1.ShardRebuilding},
		{running, 4, v1alpha1.ShardRebuilding, v1alpha1.ShardRebuilding},
		{running, 3, v1alpha1.ShardOffline, v1alpha1.ShardCatchingUp},
		{running, 2, v1alpha1.ShardRebuilding, v1alpha1.ShardReady},
		{running, 4, v1alpha1.ShardReady, v1alpha1.ShardReady},
		{&agent.RepairStatus{BytesRebuilt: 1}, 4, v1alpha1.ShardRebuilding, v1alpha1.ShardReady},
		{&agent.RepairStatus{Running: true}, 4, v1alpha1.ShardCatchingUp, v1alpha1.ShardReady},
		{nil, 4, v1alpha1.ShardOffline, v1alpha1.ShardReady},
	} {
		v := newVolume("data", 2, 2)
		v.Status.Shards = []v1alpha1.Shard{{State: tt.was}}
		h := health{states: []v1alpha1.ShardState{v1alpha1.ShardReady}, held: []*agent.ShardStatus{{Repair: tt.repair}}, ready: tt.whole}
		if h.awaitRepairsEnd(v); h.states[0] != tt.want || (h.ready == tt.whole) != (tt.want == v1alpha1.ShardReady) {
			t.Errorf("%+v: got %s, with %d ready", tt, h.states[0], h.ready)
		}
	}
}

func TestAReusedAddressIsNotTrusted(t *testing.T) {
	var pods []corev1.Pod
	for name, ip := range map[string]string{"a": "1", "b": "1", "c": "2", "d": "2", "e": "3", "f": ""} {
		pod := scene("AbcdEf", 0, "").nodes[name].pod
		pod.Status.PodIP = ip
		pods = append(pods, *pod)
	}
	if got := addressed(pods); len(got) != 2 || got["b"] == nil || got["e"] == nil {
		t.Errorf("trusted %v, want b and e", got)
	}
}
