package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

func code(k, r int) Code {
	return Code{Params: msrcode.Params{K: k, R: r, Construction: msrcode.ReedSolomon, ParityRepair: msrcode.Optimal}}
}

// logID is that of one of the test volume's logs.
func logID(revision uint32) format.VolumeID { return format.VolumeID{0: 1, 15: byte(revision)} }

// changeScene is one volume on the nodes a to g. It starts as 2+1 on a, b and c, and 4+2 is wanted.
type changeScene struct {
	*scene
	ChangeCase
}

func newChangeScene(t *testing.T) *changeScene {
	s := &changeScene{scene: newScene(t, "abcdefg", 0, "")}
	s.Current, s.Wanted, s.FreshID = s.record(0, 2, "abc"), code(4, 2), logID(99).String()
	s.store(s.Current, "abc", nil)
	return s
}

// record describes a provisioned log, and puts nothing on disks.
func (s *changeScene) record(revision uint32, k int, nodes string) *Volume {
	first := &Volume{ID: logID(0).String(), SizeBytes: 1 << 30}
	c := code(k, len(nodes)-k)
	c.MinWriteShards = agent.DefaultMinWriteShards(c.K, c.R)
	v := first.sibling(logID(revision).String(), revision, c)
	v.Provisioned = true
	for _, node := range split(nodes) {
		v.Shards = append(v.Shards, Shard{Place: node, State: health.Ready})
	}
	return v
}

func (s *changeScene) described(v *Volume) format.Volume {
	id, _ := agent.ParseVolumeID(v.ID)
	described := format.Volume{ID: id, Name: "data", Code: v.Code().Params, MinWriteShards: v.MinWriteShards, Revision: v.Revision}
	if v.Revision > 0 {
		described.Origin = logID(0)
	}
	described, _, err := format.Resolve(described)
	if err != nil {
		s.t.Fatal(err)
	}
	return described
}

// store puts a log's shards on some of its nodes, as an engine has left them. Edit may be nil.
func (s *changeScene) store(v *Volume, nodes string, edit func(*format.State, *agentpb.ShardReport)) {
	n := len(v.Shards)
	for _, node := range split(nodes) {
		state := format.State{
			Volume: s.described(v), Shard: slices.Index(v.Places(), node), Claims: make([]format.Member, n), Granted: format.Grant{Epoch: 1}, Witness: true,
			Root: format.Root{Format: format.V2, SizeBytes: v.SizeBytes, Members: make([]format.Member, n), NextSegment: 1, Copying: v.Revision > 0},
		}
		report := &agentpb.ShardReport{KnownFormat: uint32(format.V2)}
		if edit != nil {
			edit(&state, report)
		}
		report.State = format.EncodeState(&state)
		status, err := agent.NewClient(cannedAgent{reply: &agentpb.StatusResponse{Shards: []*agentpb.ShardReport{report}}}).Status(s.t.Context())
		if err != nil {
			s.t.Fatal(err)
		}
		answer := s.survey[node]
		answer.Shards[v.ID], answer.Status.Shards = &status.Shards[0], append(answer.Status.Shards, status.Shards[0])
	}
}

// filling puts a second log of 4+2 on a to f, and has the first record that. The manager's records do not have it.
func (s *changeScene) filling() *Volume {
	next := s.record(1, 4, "abcdef")
	s.store(next, "abcdef", nil)
	s.recordChange(format.ChangeFilling, next, "abc")
	return next
}

// recordChange gives some shards of the first log a newer root.
func (s *changeScene) recordChange(state format.ChangeState, to *Volume, nodes string) {
	s.store(s.record(0, 2, "abc"), nodes, func(shard *format.State, _ *agentpb.ShardReport) {
		shard.Root.Version.Sequence, shard.Root.Change = uint64(to.Revision)*4+uint64(state), format.Change{State: state, To: s.described(to)}
	})
}

func tookOver(shard *format.State, _ *agentpb.ShardReport) { shard.Root.Copying = false }

func (s *changeScene) silence(nodes string) {
	for _, node := range split(nodes) {
		delete(s.survey, node)
	}
}

func (s *changeScene) wipe(v *Volume, nodes string) {
	for _, node := range split(nodes) {
		delete(s.survey[node].Shards, v.ID)
	}
}

func (s *changeScene) view() *Cluster {
	return NewCluster(noon, s.settings, s.nodes, s.survey, s.All())
}

// step runs the policy as a manager does.
func (s *changeScene) step() ChangePlan {
	c, in := s.view(), s.ChangeCase
	logs, free, _ := c.FollowSuccession(in.Logs, new(Events))
	in.Logs = logs
	plan := c.PlanChange(in, noon)
	for id, nodes := range free {
		plan.Free.add(id, nodes...)
	}
	return plan
}

// summary names each log by its revision, and a shard with no node by a dot.
func summary(p ChangePlan) string {
	log := func(v *Volume) (text string) {
		for _, node := range v.Places() {
			text += string(node + ".")[:1]
		}
		return fmt.Sprintf("%d:%s", v.Revision, text)
	}
	words := []string{string(p.Reason), log(p.Current)}
	if p.Next != nil {
		words = append(words, "next="+log(p.Next))
	}
	if p.Former != nil {
		words = append(words, "former="+log(p.Former))
	}
	for i, set := range []bool{p.Create, p.Ordered, p.Withdraw, p.Blocked} {
		if set {
			words = append(words, []string{"create", "order", "withdraw", "blocked"}[i])
		}
	}
	for _, id := range slices.Sorted(maps.Keys(p.Free)) {
		words = append(words, fmt.Sprintf("free=%s:%s", id[31:], join(slices.Sorted(slices.Values(p.Free[id])), "")))
	}
	return strings.Join(words, " ")
}
