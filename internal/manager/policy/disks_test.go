package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// addDisk gives a node a further disk, whose agent answers.
func (s *scene) addDisk(place Place, tags ...string) {
	s.editDisk(place, func(d *Disk) { *d = Disk{Tags: tags, Agent: &AgentProcess{Ready: true}} })
	s.survey[place] = NewAnswer(string(place), agent.Status{CapacityBytes: 1 << 40, FreeBytes: 1 << 40}, nil)
}

func (s *scene) editDisk(place Place, change func(*Disk)) {
	s.edit(place.Node(), func(n *Node) {
		if place.Path() == "" {
			change(&n.Disk)
			return
		}
		disk := n.Further[place.Path()]
		if change(&disk); n.Further == nil {
			n.Further = map[string]Disk{}
		}
		n.Further[place.Path()] = disk
	})
}

// relocate has a whole shard be on a new further disk.
func (s *scene) relocate(volume, shard int, to Place) {
	v := s.volumes[volume]
	s.addDisk(to)
	delete(s.survey[v.Shards[shard].Place].Shards, v.ID)
	v.Shards[shard].Place = to
	s.put(v, to, shard, disk{})
}

func (s *scene) stopAgent(place Place) {
	delete(s.survey, place)
	s.editDisk(place, func(d *Disk) { d.Agent = nil })
}

func TestNewShardsGoToDistinctNodes(t *testing.T) {
	for _, tt := range []struct {
		name, selector, want string
		k                    int
	}{
		{"one disk of each node", "", "a b c", 2},
		{"disks are not nodes", "", "needs 4 nodes with 341.3Mi free each, and 3 qualify: add nodes", 3},
		{"a tag", "ssd", "a:/1 b:/1", 1},
		{"every tag", "ssd new", "a disk tagged ssd and new, and 1 qualify: tag more disks", 1},
	} {
		s := newScene(t, "abc", 0, "")
		s.addDisk("a:/1", "ssd")
		s.addDisk("a:/2", "ssd", "new")
		s.addDisk("b:/1", "ssd")
		v := &Volume{K: tt.k, R: 1, DiskSelector: strings.Fields(tt.selector)}
		var err error
		if v.Shards, err = s.cluster(nil).Place(v, 2<<30); !strings.Contains(fmt.Sprint(join(v.Places(), " "), err), tt.want) {
			t.Errorf("%s: got %v and %v, want %s", tt.name, v.Places(), err, tt.want)
		}
	}
}

func TestAdviceKeepsToTheDiskSelector(t *testing.T) {
	s := newScene(t, "abcdef", 0, "")
	for _, place := range []Place{"a:/1", "a:/2", "a:/3", "b:/1", "b:/2", "c:/1"} {
		s.addDisk(place, "ssd")
	}
	c, v := s.cluster(nil), &Volume{K: 4, R: 2, DiskSelector: []string{"ssd"}}
	if advice, ok := c.Advise(v, 1<<30); !ok || advice.Fitting.K+advice.Fitting.R != 3 || c.FitsAllNodes(v) {
		t.Errorf("for six disks in three nodes the advice is %+v", advice)
	}
}

func TestAFilesystemIsPromisedOnce(t *testing.T) {
	for filesystem, want := range map[string]string{"8:0": "a a:/1", "8:16": "a a:/1 a a:/1"} {
		s := newScene(t, "a", 0, "")
		s.addDisk("a:/1")
		s.survey["a"].Status.Filesystem, s.survey["a:/1"].Status.Filesystem = "8:0", filesystem
		if filesystem == "8:0" {
			s.survey["a"].Status.FreeBytes -= 4096 // Two agents do not look at one instant.
		}
		c := s.cluster(nil)
		var got []Place
		for range 5 {
			if places, err := c.space.choose(c.placementRequest(&Volume{K: 1, R: 1}, 900<<30), 1); err == nil {
				got = append(got, places...)
			}
		}
		if join(got, " ") != want {
			t.Errorf("with the second disk on %s the shards went to %v, want %s", filesystem, got, want)
		}
	}
}

func TestWhereADisksShardGoes(t *testing.T) {
	doubled := func(s *scene) { s.relocate(0, 3, "a:/1") }
	for _, tt := range []struct {
		name, nodes, volumes string
		change               func(*scene)
		want                 string
	}{
		{"to another disk of its node", "Abcd", "abcd", func(s *scene) { s.addDisk("a:/1") }, "a>a:/1"},
		{"never beside another shard", "Abcd", "abcd", func(s *scene) { s.addDisk("b:/1") }, "NoSpareNode"},
		{"nor beside another's former copy", "Abcde", "abcd+", func(s *scene) { s.former(3, "e", disk{}); s.addDisk("e:/1") }, "NoSpareNode"},
		{"two do not go to one node", "ABcde", "abcd", func(s *scene) { s.addDisk("e:/1"); s.settings.RepairsPerNode = 2 }, "a>e NoSpareNode"},
		{"a node's disks share its turns", "ABcde", "acde bcde", func(s *scene) { s.addDisk("a:/1"); s.addDisk("a:/2") }, "a>a:/1 RepairQueued"},
		{"a closed disk takes none", "Abcd", "abcd", func(s *scene) {
			s.addDisk("a:/1")
			s.editDisk("a:/1", func(d *Disk) { d.Closed = true })
		}, "NoSpareNode"},
		{"a failed disk costs only its own", "abcd", "abcd abcd", func(s *scene) {
			s.relocate(0, 0, "a:/1")
			s.stopAgent("a:/1")
			s.volumes[0].Shards[0].OfflineSince = noon.Add(-time.Hour)
		}, "a:/1>a"},
		{"an evicted disk too", "abcd", "abcd abcd", func(s *scene) {
			s.relocate(1, 0, "a:/1")
			s.editDisk("a:/1", func(d *Disk) { d.Evicting = true })
		}, "a:/1>a"},
		{"two on one node are parted", "abcd", "abcd", doubled, "a:/1>d"},
		{"and wait for a node", "abcd", "abcd", func(s *scene) { doubled(s); s.edit("d", cordon) }, "NoSpareNode"},
		{"and for the volume to be whole", "abcd", "ab~cd", doubled, ""},
	} {
		s := newScene(t, tt.nodes, time.Hour, tt.volumes)
		c := s.cluster(tt.change)
		var got []string
		for _, id := range slices.Sorted(maps.Keys(c.plans)) {
			for _, m := range c.plans[id].Moves {
				got = append(got, string(m.From+">"+m.To))
			}
			got = append(got, string(c.plans[id].Reason))
		}
		if got := strings.Join(strings.Fields(strings.Join(got, " ")), " "); got != tt.want {
			t.Errorf("%s: got %q, want %q", tt.name, got, tt.want)
		}
	}
}

func TestAShardGoesBackBesideAnotherOnlyToSaveTheVolume(t *testing.T) {
	for nodes, want := range map[string]Place{"Abcde": "a", "AbcDE": "b:/1"} {
		s := newScene(t, nodes, time.Minute, "abcde")
		s.addDisk("b:/1")
		s.former(0, "b:/1", disk{})
		if got := s.review(nil).Volume.Shards[0].Place; got != want {
			t.Errorf("with nodes %s the shard is on %s, want %s", nodes, got, want)
		}
	}
}

func TestDeadDisksAreNoWideOutage(t *testing.T) {
	s := newScene(t, "abcd", 0, "abcd abcd")
	for shard, place := range []Place{"a:/1", "b:/1", "c:/1"} {
		s.relocate(1, shard, place)
		s.stopAgent(place)
	}
	if s.cluster(nil).widelySilent() {
		t.Error("every node answers, and yet many are called silent")
	}
	if !s.cluster(func(s *scene) { s.stopAgent("a"); s.stopAgent("b"); s.stopAgent("c") }).widelySilent() {
		t.Error("three nodes of four are no outage")
	}
}

func TestANodesAgentsAreDrainedAsOne(t *testing.T) {
	// The first volume is on the dataDirs, and the second on a:/1, b:/1, e and f.
	for _, tt := range []struct {
		name   string
		change func(*scene)
		// want has a sign for each of a, a:/1, a:/2, b, b:/1 and e: # held, 1 in turn, . free.
		want string
	}{
		{"any may go first", nil, "11.111"},
		{"one has gone", func(s *scene) { s.stopAgent("a") }, ".1.##1"},
		{"the rest of its node waits for another's", func(s *scene) { s.stopAgent("a"); s.stopAgent("e") }, ".#.##."},
		{"a dead disk's volumes have no say", func(s *scene) { s.stopAgent("a:/1"); s.stopAgent("e") }, "1..##."},
		{"a volume has two shards on it", func(s *scene) { s.relocate(0, 3, "a:/2") }, "###111"},
		{"and can spare both", func(s *scene) { s.relocate(0, 3, "a:/2"); s.volumes[0].MinWriteShards = 2 }, "111111"},
		{"each goes once it is empty, if the node is removed", func(s *scene) { s.edit("a", depart) }, "##.111"},
	} {
		s := newScene(t, "abcdef", 0, "abcd abef")
		s.relocate(1, 0, "a:/1")
		s.relocate(1, 1, "b:/1")
		s.addDisk("a:/2")
		c, got := s.cluster(tt.change), ""
		for _, place := range []Place{"a", "a:/1", "a:/2", "b", "b:/1", "e"} {
			got += string("#1."[c.JudgeDrain(place).Rule])
		}
		if got != tt.want {
			t.Errorf("%s: got %s, want %s", tt.name, got, tt.want)
		}
	}
}

func TestAnEmptyDiskWithNoAgentHoldsUpNoUpgrade(t *testing.T) {
	s := newScene(t, "abcd", 0, "abcd")
	s.relocate(0, 0, "a:/1")
	s.editDisk("a", func(d *Disk) { d.Agent.Template = "new" })
	s.editDisk("a:/mistyped", func(d *Disk) { d.Agent = &AgentProcess{Template: "new"} })
	if got := s.cluster(nil).NextToUpgrade("new"); got != "a:/1" {
		t.Errorf("the next agent is %q", got)
	}
	if got := s.cluster(func(s *scene) { s.stopAgent("a") }).NextToUpgrade("new"); got != "" {
		t.Errorf("%s goes while a dataDir's agent is away", got)
	}
}

func TestACopyOfADiskIsLeftAlone(t *testing.T) {
	id := agent.DiskID{1}
	known := func(s *scene) { s.editDisk("e", func(d *Disk) { d.Cloned = true }) }
	for _, tt := range []struct {
		name   string
		change func(*scene)
		// want is where the shard is afterwards, and refused is set if the second disk is not used.
		want    Place
		refused bool
	}{
		{"beside the original", nil, "a", true},
		{"and while that restarts", func(s *scene) { known(s); s.stopAgent("a") }, "a", true},
		{"where the original once was", func(s *scene) { s.editDisk("e", func(d *Disk) { d.ID = id.String() }) }, "a", true},
		{"until the original is not mounted", func(s *scene) { known(s); s.afflict("a", agent.DiskMissing) }, "e", false},
		{"a disk that was pulled out", func(s *scene) { s.afflict("a", agent.DiskFailing) }, "e", false},
		{"and was back before that showed", func(s *scene) { known(s); s.afflict("a", agent.DiskReadOnly) }, "e", false},
		{"and whose first agent hangs", func(s *scene) { known(s); s.afflict("a", agent.DiskHung); s.survey["a"].Overdue = true }, "e", false},
		{"an original with a few errors", func(s *scene) { s.afflict("a", agent.DiskErrors) }, "a", true},
		{"a copy that fails", func(s *scene) { known(s); s.afflict("e", agent.DiskFailing) }, "a", true},
		{"a disk that was moved", func(s *scene) { s.stopAgent("a") }, "e", false},
		{"twins that are both in use", func(s *scene) { s.editDisk("e", func(d *Disk) { d.ID, d.InUse = id.String(), true }) }, "a", false},
	} {
		s := newScene(t, "abcde", 0, "abcd")
		for _, place := range split("ae") {
			s.survey[place].Status.Disk = id
			s.put(s.volumes[0], place, 0, onDisk(1, 0))
		}
		s.volumes[0].Shards[0].Disk = id.String()
		s.editDisk("a", func(d *Disk) { d.ID, d.InUse = id.String(), true })
		c := s.cluster(tt.change)
		shard, refused := c.Review(s.volumes[0], noon).Volume.Shards[0], c.Survey.DiskTrouble("e").Fault == DiskCloned
		if shard.Place != tt.want || refused != tt.refused || c.AcceptsShards("e") == refused || tt.want == "e" && shard.State != health.Ready {
			t.Errorf("%s: the shard is %+v, and refused is %t", tt.name, shard, refused)
		}
	}
}

func TestAShardDoesNotFollowADiskThatWasPulledOut(t *testing.T) {
	s, id := newScene(t, "abcde", 0, "abcd"), agent.DiskID{1}
	s.survey["e"].Status.Disk, s.volumes[0].Shards[0].Disk = id, id.String()
	s.put(s.volumes[0], "e", 0, onDisk(1, 0))
	s.afflict("e", agent.DiskFailing)
	s.stopAgent("a")
	if shard := s.review(nil).Volume.Shards[0]; shard.Place != "a" {
		t.Errorf("while its agent restarts, the shard is %+v", shard)
	}
}

func TestANodeHoldsWhatRecordsSayOfDisksThatAreNotListed(t *testing.T) {
	s := newScene(t, "abcde", 0, "abcd")
	s.volumes[0].Shards[0].Place = "e:/1"
	if !s.cluster(nil).NodeHoldsData("e") || !s.cluster(func(s *scene) { delete(s.nodes, "e") }).NodeHoldsData("e") {
		t.Error("a node with a shard may be removed")
	}
}

func TestANodesAgentsAreUpgradedTogether(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*scene)
		want   string
	}{
		"all is well":              {nil, "a a:/1 a:/2"},
		"one is upgraded":          {func(s *scene) { s.editDisk("a:/1", func(d *Disk) { d.Agent.Template = "new" }) }, "a a:/2"},
		"two have one volume":      {func(s *scene) { s.relocate(0, 3, "a:/2") }, "a"},
		"a broken one goes singly": {func(s *scene) { delete(s.survey, "a:/1"); s.editDisk("a:/1", func(d *Disk) { d.Agent.Ready = false }) }, "a:/1"},
	} {
		s := newScene(t, "abcd", 0, "abcd abcd")
		s.relocate(1, 0, "a:/1")
		s.addDisk("a:/2")
		s.addDisk("b:/1")
		if got := join(s.cluster(tt.change).NextAgentsToUpgrade("new"), " "); got != tt.want {
			t.Errorf("%s: %q go, want %q", name, got, tt.want)
		}
	}
}

func TestAnUpgradeThatIsHeldUpDoesNotAdvance(t *testing.T) {
	stuck := func(s *scene) { s.editDisk("e", func(d *Disk) { d.Agent = &AgentProcess{Stopping: true} }) }
	for name, tt := range map[string]struct {
		volumes string
		change  func(*scene)
		ago     time.Duration
		want    bool
	}{
		"an agent may go":           {"abcd", nil, time.Hour, true},
		"one has just gone":         {"ab~cd", nil, time.Minute, true},
		"a volume stays unhealthy":  {"ab~cd", nil, time.Hour, false},
		"an old pod does not leave": {"abcd", stuck, time.Hour, false},
	} {
		if got := newScene(t, "abcde", 0, tt.volumes).cluster(tt.change).AgentRollAdvances("new", noon.Add(-tt.ago)); got != tt.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestDirectoriesOfOneFilesystemWeighAsOneDisk(t *testing.T) {
	s := newScene(t, "abc", 0, "abc abc abc abc abc abc")
	for volume := range 3 {
		s.relocate(volume, 0, "a:/1")
	}
	for _, v := range s.volumes[:3] {
		s.put(v, "a:/1", 0, disk{})
	}
	s.survey["a"].Status.Filesystem, s.survey["a:/1"].Status.Filesystem = "8:0", "8:0"
	c := s.cluster(nil)
	if got := c.Imbalance(); got > 0.01 {
		t.Errorf("three filesystems with six shards each have an imbalance of %g", got)
	}
	var r Rebalancer
	r.watchDisks(c)
	if got := r.describeDisks(c, 0)[0].Siblings; join(got, " ") != "a:/1" {
		t.Errorf("the dataDir's siblings are %v", got)
	}
}
