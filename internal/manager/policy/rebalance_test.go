package policy

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// rebalancing gives one scene to a Rebalancer again and again.
type rebalancing struct {
	*scene
	rebalancer Rebalancer
	in         RebalanceCase
	now        time.Time
}

func newRebalancing(s *scene) *rebalancing {
	for _, answer := range s.survey {
		answer.Status.CanStage = true
	}
	for _, v := range s.volumes {
		v.Phase = health.Healthy
	}
	return &rebalancing{scene: s, in: RebalanceCase{Moves: 4, BytesPerSecond: 1 << 20, Delay: RebalanceDelay}, now: noon}
}

// after returns the targets of the transfers that run or begin a while later, as one word.
func (r *rebalancing) after(wait time.Duration) (targets string, c *Cluster, out Rebalancing) {
	r.now = r.now.Add(wait)
	c = NewCluster(r.now, r.settings, r.nodes, r.survey, r.volumes)
	out = r.rebalancer.Step(c, r.in)
	for _, t := range c.Transfers() {
		targets += string(t.To)
	}
	return targets, c, out
}

func (r *rebalancing) record(c *Cluster) {
	for i, v := range r.volumes {
		r.volumes[i] = c.Review(v, r.now).Volume
	}
}

func TestWhenRebalancingBegins(t *testing.T) {
	const uneven = "abc abc abc abc"
	all := func(change func(*Volume)) func(*rebalancing) {
		return func(r *rebalancing) {
			for _, v := range r.volumes {
				change(v)
			}
		}
	}
	for name, c := range map[string]struct {
		nodes, volumes string
		change         func(*rebalancing)
		want           string
		paused         Reason
	}{
		"two at a time to a disk":      {"abcd", uneven, nil, "dd", ""},
		"no more than the limit":       {"abcdef", uneven, func(r *rebalancing) { r.in.Moves = 1 }, "d", ""},
		"even":                         {"abcd", "abc bcd cda", nil, "", ""},
		"turned off":                   {"abcd", uneven, func(r *rebalancing) { r.in.Moves = 0 }, "", RebalanceOff},
		"agents are upgraded":          {"abcd", uneven, func(r *rebalancing) { r.in.AgentsRolling = true }, "", AgentsUpgrading},
		"many nodes are silent":        {"abcdEFG", uneven + " efg", nil, "", WideOutage},
		"a repair reads the sources":   {"abce", uneven + " abc+", nil, "", ""},
		"a repair is on other nodes":   {"abcdefg", uneven + " efg+", nil, "dd", ""},
		"a repair waits for its node":  {"abcdE", uneven + " abcde", nil, "dd", ""},
		"the target is suspect":        {"abcd", uneven, func(r *rebalancing) { r.survey["d"].Status.Suspect = true }, "", ""},
		"the target's agent is old":    {"abcd", uneven, func(r *rebalancing) { r.survey["d"].Status.CanStage = false }, "", ""},
		"the target is cordoned":       {"abcd", uneven, func(r *rebalancing) { r.edit("d", cordon) }, "", ""},
		"the target has yet to free":   {"abcd", uneven, func(r *rebalancing) { r.edit("d", func(n *Node) { n.Freeing = []string{"0", "1", "2"} }) }, "d", ""},
		"the volumes are being filled": {"abcd", uneven, func(r *rebalancing) { r.in.Busy = map[string]bool{"0": true, "1": true, "2": true} }, "d", ""},
		"the volumes are deleted":      {"abcd", uneven, all(func(v *Volume) { v.Deleting = true }), "", ""},
		"the volumes are not Healthy":  {"abcd", uneven, all(func(v *Volume) { v.Phase = health.Degraded }), "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRebalancing(newScene(t, c.nodes, 0, c.volumes))
			if c.change != nil {
				c.change(r)
			}
			if got, _, _ := r.after(0); got != "" {
				t.Errorf("shards go to %q at first sight", got)
			}
			if got, _, out := r.after(RebalanceDelay); got != c.want || out.Paused != c.paused {
				t.Errorf("shards go to %q, with pause %q", got, out.Paused)
			}
		})
	}
}

func TestRebalancingWaitsForLabelsToSettle(t *testing.T) {
	r := newRebalancing(newScene(t, "abcd", 0, "abc"))
	r.after(0)
	r.volumes[0].NodeSelector = map[string]string{"tier": "db"}
	r.edit("ab", func(n *Node) { n.Labels = r.volumes[0].NodeSelector })
	if _, _, out := r.after(time.Hour); out.Misplaced["0"].Shard != 2 || out.Misplaced["0"].Obstacle == nil {
		t.Errorf("with no node to go to, it says %+v", out.Misplaced)
	}
	r.edit("d", func(n *Node) { n.Labels = r.volumes[0].NodeSelector })
	if got, _, out := r.after(time.Hour); got != "" || out.Misplaced["0"].Obstacle != nil {
		t.Errorf("just after the label, shards go to %q, and it says %+v", got, out.Misplaced)
	}
	if got, _, _ := r.after(RebalanceDelay); got != "d" {
		t.Errorf("shards go to %q", got)
	}
}

func TestAMoveKeepsItsTurnUntilItIsRecorded(t *testing.T) {
	r := newRebalancing(newScene(t, "abcde", 0, "abc abc abc"))
	r.in.Moves = 1
	r.after(0)
	_, first, _ := r.after(RebalanceDelay)
	// A pass from scratch would now choose another.
	r.in.Busy = map[string]bool{first.Transfers()[0].VolumeID: true}
	if _, next, _ := r.after(r.settings.PollInterval); len(next.Transfers()) != 1 || !r.in.Busy[next.Transfers()[0].VolumeID] {
		t.Errorf("%+v follows %+v", next.Transfers(), first.Transfers())
	}
}

func TestAMoveThatFailsIsTriedLessAndLessOften(t *testing.T) {
	r := newRebalancing(newScene(t, "abcd", 0, "abc abc"))
	var begun []time.Duration
	givenUp := 0
	// The target never begins to copy.
	for last := ""; r.now.Sub(noon) < time.Hour; {
		targets, c, out := r.after(10 * time.Second)
		if r.record(c); targets != "" && last == "" {
			begun = append(begun, r.now.Sub(noon))
		}
		last, givenUp = targets, givenUp+len(out.Ended)
	}
	if len(begun) < 4 || len(begun) > 7 || givenUp < len(begun)-1 || begun[3]-begun[2] <= begun[1]-begun[0] {
		t.Errorf("it began at %v, and %d were given up", begun, givenUp)
	}
}

func TestOneSurveyBeginsOnlySoManyRepairs(t *testing.T) {
	s := wideScene(t, 48)
	s.nodes["n0"] = Node{Gone: true}
	maps.DeleteFunc(s.survey, func(place Place, _ *Answer) bool { return place.Node() == "n0" })
	s.settings.RepairsPerNode = 100
	var begun, queued int
	for _, p := range s.cluster(nil).plans {
		if begun += len(p.Moves); p.Reason == RepairQueued {
			queued++
		}
	}
	if begun != mostChoices || queued != 300-mostChoices {
		t.Errorf("of 300 repairs, %d begin and %d are queued", begun, queued)
	}
}

// BenchmarkPoll is all that the policy decides at one poll, for nodes of eight disks in three zones, with 50 volumes
// for each node.
func BenchmarkPoll(b *testing.B) {
	silence := func(s *scene, silent func(node int) bool) {
		for _, v := range s.volumes {
			for i, shard := range v.Shards {
				var node int
				if _, err := fmt.Sscanf(shard.Place.Node(), "n%d", &node); err == nil && silent(node) {
					v.Shards[i].State, v.Shards[i].OfflineSince = health.Offline, noon.Add(-time.Hour)
					delete(s.survey, shard.Place)
				}
			}
		}
	}
	for _, state := range []struct {
		name   string
		change func(*scene)
	}{
		{"quiet", func(*scene) {}},
		{"node-added", func(s *scene) { s.addWideNode("added", 0) }},
		{"node-lost", func(s *scene) { silence(s, func(node int) bool { return node == 0 }) }},
		{"tenth-lost", func(s *scene) { silence(s, func(node int) bool { return node%10 == 0 }) }},
		{"zone-lost", func(s *scene) { silence(s, func(node int) bool { return node%3 == 0 }) }},
	} {
		for _, nodes := range []int{50, 200, 400} {
			b.Run(fmt.Sprintf("%s/%d-nodes", state.name, nodes), func(b *testing.B) {
				s := wideScene(b, nodes)
				state.change(s)
				r := newRebalancing(s)
				r.after(0)
				for b.Loop() {
					r.after(RebalanceDelay)
				}
			})
		}
	}
}

func (s *scene) addWideNode(name string, zone int) (places []Place) {
	node := Node{Eligible: true, Labels: map[string]string{"zone": fmt.Sprint(zone)}, Further: map[string]Disk{}}
	for disk := range 8 {
		path := strings.TrimPrefix(fmt.Sprint("/", disk), "/0")
		if places = append(places, placement.PlaceOf(name, path)); path != "" {
			node.Further[path] = Disk{}
		}
		s.survey[places[disk]] = NewAnswer(string(places[disk]), agent.Status{CapacityBytes: 1 << 40, FreeBytes: 1 << 40}, nil)
	}
	s.nodes[name] = node
	return places
}

func wideScene(t testing.TB, nodes int) *scene {
	s := &scene{t: t, nodes: map[string]Node{}, survey: Survey{}, settings: testSettings}
	s.settings.RepairsPerNode = 2
	var zones [3][][]Place
	for node := range nodes {
		zones[node%3] = append(zones[node%3], s.addWideNode(fmt.Sprint("n", node), node%3))
	}
	for id := range 50 * nodes {
		v := &Volume{
			ID: fmt.Sprint(id), K: 4, R: 2, MinWriteShards: 4, FailureDomain: "zone", SizeBytes: 1 << 30, RepairDelay: time.Minute, Provisioned: true,
		}
		for _, zone := range zones {
			for turn := 2 * id; turn < 2*id+2; turn++ {
				place := zone[turn%len(zone)][turn/len(zone)%8]
				held := s.put(v, place, len(v.Shards), disk{})
				v.Shards = append(v.Shards, Shard{Place: place, State: health.Ready, Disk: held.Holder().String()})
			}
		}
		s.volumes = append(s.volumes, v)
	}
	return s
}

func TestARepairThatCannotEndHoldsUpNoMove(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*scene)
		holds  bool
	}{
		"it runs":                     {nil, true},
		"it fails on its helpers":     {func(s *scene) { s.survey["b"].Shards["0"].Repair = &agent.RepairStatus{Error: "too few helpers"} }, false},
		"it has no room and no spare": {func(s *scene) { s.survey["b"].Status.FreeBytes = 0 }, false},
	} {
		if got := newScene(t, "abcd", 0, "ab~cd").cluster(tt.change).repairingNodes(); got["a"] != tt.holds {
			t.Errorf("%s: it holds %v", name, got)
		}
	}
}
