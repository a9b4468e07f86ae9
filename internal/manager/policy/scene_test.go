package policy

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

var (
	noon         = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	testSettings = Settings{OvercommitPercent: 200, RepairsPerNode: 1, PollInterval: 2 * time.Second}
)

// scene holds the inputs of a Cluster.
type scene struct {
	t        testing.TB
	nodes    map[string]Node
	survey   Survey
	volumes  []*Volume
	settings Settings
}

// newScene builds a scene from text. Nodes are letters, and a capital one is silent. A volume is
// a word with a node for each shard, and its ID is its place, from "0"; r is 2. A shard on a node that
// answers is whole, unless a mark follows: - blank, + being rebuilt, ~ catching up.
func newScene(t *testing.T, nodes string, silentFor time.Duration, volumes string) *scene {
	s := &scene{t: t, nodes: map[string]Node{}, survey: Survey{}, settings: testSettings}
	for _, letter := range strings.Split(nodes, "") {
		name := strings.ToLower(letter)
		s.nodes[name] = Node{Eligible: true, Disk: Disk{Agent: &AgentProcess{Ready: letter == name}}}
		if letter == name {
			s.survey[Place(name)] = NewAnswer(name+":7000", agent.Status{CapacityBytes: 1 << 40, FreeBytes: 1 << 40}, nil)
		}
	}
	for id, word := range strings.Fields(volumes) {
		k := len(strings.NewReplacer("-", "", "+", "", "~", "").Replace(word)) - 2
		v := &Volume{
			ID: fmt.Sprint(id), K: k, R: 2, MinWriteShards: agent.DefaultMinWriteShards(k, 2),
			SizeBytes: 1 << 30, RepairDelay: 5 * time.Minute, Provisioned: true,
		}
		s.volumes = append(s.volumes, v)
		for _, c := range strings.Split(word, "") {
			s.extend(v, c, silentFor)
		}
	}
	return s
}

// extend applies one character of a volume's word.
func (s *scene) extend(v *Volume, c string, silentFor time.Duration) {
	switch last := len(v.Shards) - 1; {
	case c == "-":
		v.Shards[last].State = health.Blank
		delete(s.survey[v.Shards[last].Place].Shards, v.ID)
	case c == "+":
		v.Shards[last].State = health.Rebuilding
		s.put(v, v.Shards[last].Place, last, disk{lacking: true}).Repair = &agent.RepairStatus{Running: true}
	case c == "~":
		v.Shards[last].State = health.CatchingUp
		s.put(v, v.Shards[last].Place, last, disk{lacking: true})
	case s.survey.Answers(Place(c)):
		v.Shards = append(v.Shards, Shard{Place: Place(c), State: health.Ready})
		s.put(v, Place(c), last+1, disk{})
	default:
		v.Shards = append(v.Shards, Shard{Place: Place(c), State: health.Offline, OfflineSince: noon.Add(-silentFor)})
	}
}

// disk says how a copy of a shard differs from a whole one that no engine has had.
type disk struct {
	lacking bool
	rotten  bool
	holed   bool
	epoch   uint64
	// replaced holds the shards that it knows a newer disk to have claimed.
	replaced format.ShardSet
	// self is the disk that it is on.
	self format.Member
	// root, unless nil, edits a root that it had from an engine.
	root func(*format.Root)
}

// put gives a node a copy of a shard. It comes through a client, so that [agent.Whole] judges it as it would a real one.
func (s *scene) put(v *Volume, node Place, shard int, d disk) *agent.ShardStatus {
	n := v.K + v.R
	state := format.State{
		Volume: format.Volume{ID: format.VolumeID{1}, Name: "data", Code: msrcode.Params{K: v.K, R: v.R, Construction: msrcode.ReedSolomon}},
		Shard:  shard, Claims: make([]format.Member, n), Granted: format.Grant{Epoch: d.epoch},
		Root: format.Root{Format: format.Newest, SizeBytes: v.SizeBytes, Members: make([]format.Member, n), NextSegment: 1},
	}
	var err error
	if state.Volume, _, err = format.Resolve(state.Volume); err != nil {
		s.t.Fatal(err)
	}
	if d.root != nil {
		state.Witness = true
		d.root(&state.Root)
	}
	for _, claimed := range d.replaced.List() {
		state.Claims[claimed].Generation = 1
	}
	if d.self != (format.Member{}) {
		state.Self, state.Claims[shard] = d.self, d.self
	}
	report := &agentpb.ShardReport{State: format.EncodeState(&state)}
	if d.lacking {
		report.MissingBytes = 1
	}
	if d.holed {
		report.Holes = []*agentpb.Hole{{From: 4096, To: 8192}}
	}
	if d.rotten {
		report.DamagedSegments = 1
	}
	status, err := agent.NewClient(cannedAgent{reply: &agentpb.StatusResponse{Shards: []*agentpb.ShardReport{report}}}).Status(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	s.survey[node].Shards[v.ID] = &status.Shards[0]
	return &status.Shards[0]
}

// former gives a shard of the first volume an older copy, on a node that may be silent.
func (s *scene) former(shard int, node Place, d disk) {
	v := s.volumes[0]
	v.Shards[shard].FormerPlaces = append(v.Shards[shard].FormerPlaces, node)
	if s.survey.Answers(node) {
		s.put(v, node, shard, d)
	}
}

// held returns what a node holds of the first volume.
func (s *scene) held(node Place) *agent.ShardStatus { return s.survey.Held(node, "0") }

// edit changes each node whose letter is in names.
func (s *scene) edit(names string, change func(*Node)) {
	for _, name := range strings.Split(names, "") {
		node := s.nodes[name]
		change(&node)
		s.nodes[name] = node
	}
}

func cordon(n *Node) { n.Cordoned = true }
func evict(n *Node)  { n.Evicting = true }
func depart(n *Node) { n.Departing, n.Eligible = true, false }
func remove(n *Node) { *n = Node{Unreachable: true, Gone: true} }

// cluster applies a change, unless that is nil, and gives the scene to the policy.
func (s *scene) cluster(change func(*scene)) *Cluster {
	if change != nil {
		change(s)
	}
	return NewCluster(noon, s.settings, s.nodes, s.survey, s.volumes)
}

// review returns that of the first volume.
func (s *scene) review(change func(*scene)) *Review {
	return s.cluster(change).Review(s.volumes[0], noon)
}

// join writes places as one word.
func join(places []Place, separator string) string {
	words := make([]string, len(places))
	for i, place := range places {
		words[i] = string(place)
	}
	return strings.Join(words, separator)
}

// split is the reverse, for places that are letters.
func split(letters string) (places []Place) {
	for _, letter := range letters {
		places = append(places, Place(letter))
	}
	return places
}

// cannedAgent gives one reply to every call.
type cannedAgent struct {
	peer.Conn
	reply proto.Message
}

func (a cannedAgent) Invoke(_ context.Context, _ string, _, reply any, _ ...grpc.CallOption) error {
	proto.Merge(reply.(proto.Message), a.reply)
	return nil
}
