package policy

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var movingID = agent.VolumeID{1}

// transferScene has a whole 2+2 volume on abcd, and spare nodes e and f. Unless the stage is "", shard 0 is on its way to e.
func transferScene(t *testing.T, stage TransferStage) *scene {
	s := newScene(t, "abcdef", 0, "abcd")
	v := s.volumes[0]
	v.ID, v.Phase = movingID.String(), health.Healthy
	for _, answer := range s.survey {
		if answer.Status.CanStage = true; answer.Shards["0"] != nil {
			answer.Shards = map[string]*agent.ShardStatus{v.ID: answer.Shards["0"]}
		}
	}
	if stage == "" {
		return s
	}
	if stage == Switching {
		v.Shards[0] = v.Shards[0].MovedTo("e", health.Ready)
	}
	v.Shards[0].Transfer = Transfer{To: "e", Reason: "Space", BytesPerSecond: 1 << 20, Stage: stage, Since: noon}
	s.survey["e"].Status.Staged = []agent.StagedCopy{{Volume: movingID, Source: "a:7000", CaughtUp: true}}
	return s
}

func (s *scene) staged() *agent.StagedCopy { return &s.survey["e"].Status.Staged[0] }

func (s *scene) transfer() *Transfer { return &s.volumes[0].Shards[0].Transfer }

func TestTheStepsOfATransfer(t *testing.T) {
	longHindered := func(s *scene) { s.transfer().HinderedSince = noon.Add(-transferPatience) }
	failing := func(s *scene) { s.staged().Error = "no"; longHindered(s) }
	silence := func(place Place) func(*scene) { return func(s *scene) { delete(s.survey, place) } }
	both := func(a, b func(*scene)) func(*scene) { return func(s *scene) { a(s); b(s) } }
	edit := func(names string, change func(*Node)) func(*scene) { return func(s *scene) { s.edit(names, change) } }
	for name, tt := range map[string]struct {
		from   TransferStage
		change func(*scene)
		// want is where shard 0 is afterwards, its stage, the phase, and any events.
		want string
	}{
		"an eviction begins":      {"", edit("a", evict), "a Copying Healthy Moving"},
		"or not, at an old agent": {"", both(edit("a", evict), func(s *scene) { s.survey["e"].Status.CanStage = false }), "e  Repairing Replacing"},
		"it copies":               {Copying, func(s *scene) { s.staged().CaughtUp = false }, "a Copying Healthy"},
		"it has caught up":        {Copying, nil, "a Copied Healthy"},
		"it switches":             {Copied, nil, "e Switching Healthy"},
		"it awaits the engine":    {Switching, nil, "e Switching Healthy"},

		"an engine is starting":  {Copied, func(s *scene) { s.volumes[0].Attached = true }, "a Copied Healthy"},
		"an agent is restarting": {Copied, edit("c", func(n *Node) { n.Agent = &AgentProcess{Ready: true, Stopping: true} }), "a Copying Healthy"},
		"it yields for long":     {Copied, both(longHindered, func(s *scene) { s.staged().Yielding = true }), "a Copying Healthy"},
		"the target is silent":   {Copied, silence("e"), "a Copying Healthy"},
		"another is silent":      {Copied, silence("b"), "a Copying Degraded ShardOffline"},
		"the source is silent":   {Copied, both(longHindered, silence("a")), "a Copying Degraded ShardOffline"},

		"the target stays silent": {Copied, both(longHindered, silence("e")), "a  Healthy MoveGivenUp"},
		"the target is cordoned":  {Copied, edit("e", cordon), "a  Healthy MoveGivenUp"},
		"the target is sick":      {Copied, func(s *scene) { s.survey["e"].Status.Trouble.Fault = agent.DiskErrors }, "a  Healthy MoveGivenUp"},
		"the target is full":      {Copied, func(s *scene) { s.survey["e"].Status.FreeBytes = 1 << 20 }, "a  Healthy MoveGivenUp"},
		"another is evicted":      {Copied, edit("b", evict), "a  Healthy MoveGivenUp"},
		"the volume is deleted":   {Copied, func(s *scene) { s.volumes[0].Deleting = true }, "a  Healthy MoveGivenUp"},
		"the copy keeps failing":  {Copying, failing, "a  Healthy MoveGivenUp"},
		"the code changes": {Copied, func(s *scene) {
			s.volumes = append(s.volumes, &Volume{ID: "next", Origin: movingID.String(), Revision: 1, K: 2, R: 2})
		}, "a  Healthy MoveGivenUp"},

		"an eviction's copy keeps failing": {Copying, both(failing, edit("a", evict)), "e  Repairing Replacing"},
		"the source is wiped":              {Copying, func(s *scene) { clear(s.survey["a"].Shards) }, "e  Repairing ShardBlank Replacing"},
		"the source dies in the switch":    {Switching, silence("a"), "e  Repairing Replacing"},
		"r others die in the switch":       {Switching, both(silence("b"), silence("c")), "a  Degraded ShardOffline ShardOffline Returning"},
		"and the source is slow to return": {Switching, both(silence("a"), both(silence("b"), silence("c"))), "e Switching Unavailable ShardOffline ShardOffline"},
		"the engine never hears":           {Switching, func(s *scene) { s.transfer().Since = noon.Add(-time.Hour) }, "e  Degraded"},
		"a claim was made, and not followed up": {Switching, func(s *scene) {
			s.put(s.volumes[0], "b", 1, disk{replaced: 1})
		}, "e  Repairing Replacing"},
	} {
		r := transferScene(t, tt.from).review(tt.change)
		shard := r.Volume.Shards[0]
		got := []string{string(shard.Place), string(shard.Transfer.Stage), string(r.Volume.Phase)}
		for _, event := range r.Events {
			got = append(got, string(event.Reason))
		}
		if strings.Join(got, " ") != tt.want || len(r.Retired) > 0 {
			t.Errorf("%s: got %q, and retired %v; want %q", name, got, r.Retired, tt.want)
		}
	}
}

func TestATargetIsNotFreedWhileItMayHaveTakenOver(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*scene)
		freed  bool
	}{
		"it has its staged copy": {nil, false},
		"it has enrolled since the others answered": {func(s *scene) {
			s.survey["e"].Status.Staged = nil
			s.put(s.volumes[0], "e", 0, disk{self: format.Member{Disk: format.DiskID{9}, Generation: 1}})
		}, false},
		"it has neither": {func(s *scene) { s.survey["e"].Status.Staged = nil }, true},
	} {
		s := transferScene(t, Switching)
		s.volumes[0].Shards[0] = s.volumes[0].Shards[0].MovedTo("a", health.Ready)
		if r := s.review(tt.change); (len(r.Retired) > 0) != tt.freed {
			t.Errorf("%s: retired are %v", name, r.Retired)
		}
	}
}

func TestOnlyAnEvictionEndsAsARepair(t *testing.T) {
	for reason, forBalance := range map[Reason]bool{"Space": true, Eviction: false} {
		s := transferScene(t, Switching)
		s.transfer().Reason = reason
		c := s.cluster(nil)
		if order, send := c.OrderTransfer(c.Review(s.volumes[0], noon), TransferOrder{}, noon); !send || order.Request.ForBalance != forBalance {
			t.Errorf("%s: the order is %+v", reason, order)
		}
	}
}

func TestNoAgentIsTakenAwayAroundASwitch(t *testing.T) {
	for stage, held := range map[TransferStage]bool{Copying: false, Copied: true, Switching: true} {
		c := transferScene(t, stage).cluster(nil)
		for _, place := range []Place{"a", "b"} {
			if drain := c.JudgeDrain(place); (drain.Rule == DrainHeld) != held {
				t.Errorf("%s: the drain of %s is %+v", stage, place, drain)
			}
		}
		if next := c.NextToUpgrade("new"); (next == "") != held {
			t.Errorf("%s: the next agent to upgrade is %q", stage, next)
		}
	}
}

func TestOnlyAStagedCopyThatNoRecordAwaitsIsFreed(t *testing.T) {
	for _, stage := range []TransferStage{Copying, Switching} {
		s := transferScene(t, stage)
		s.survey["f"].Status.Staged = slices.Clone(s.survey["e"].Status.Staged)
		c := s.cluster(nil)
		if got := c.ForgottenCopies(); !slices.Equal(got, []ForgottenCopy{{"f", movingID}}) {
			t.Errorf("%s: forgotten are %v", stage, got)
		}
		if got := c.PromisedBytes("e"); got != s.volumes[0].SizeBytes/2 {
			t.Errorf("%s: the target is promised %d bytes", stage, got)
		}
	}
}

func TestATransferIsRefusedWhereItWouldDoHarm(t *testing.T) {
	for name, tt := range map[string]struct {
		to     Place
		change func(*scene)
	}{
		"a node with another shard": {"b", nil},
		"an unknown disk":           {"z", nil},
		"a cordoned node":           {"e", func(s *scene) { s.edit("e", cordon) }},
		"a disk that frees a copy":  {"e", func(s *scene) { s.edit("e", func(n *Node) { n.Freeing = []string{movingID.String()} }) }},
		"a volume that lacks one":   {"e", func(s *scene) { delete(s.survey, "c") }},
	} {
		c := transferScene(t, "").cluster(tt.change)
		if err := c.BeginTransfer(c.Volumes[0], 0, tt.to, "Space", 1); err == nil || len(c.Transfers()) > 0 {
			t.Errorf("%s: a transfer has begun", name)
		}
	}
}
