package policy

import (
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

type changeTest struct {
	name  string
	setup func(*changeScene)
	// want is a summary, and says a part of the message.
	want, says string
}

func runChanges(t *testing.T, tests []changeTest) {
	for _, c := range tests {
		t.Run(c.name, func(t *testing.T) {
			s := newChangeScene(t)
			c.setup(s)
			if plan := s.step(); summary(plan) != c.want || !strings.Contains(plan.Message, c.says) {
				t.Errorf("got %q, saying %q; want %q, saying %q", summary(plan), plan.Message, c.want, c.says)
			}
		})
	}
}

func atFormat1(known format.Version) func(*format.State, *agentpb.ShardReport) {
	return func(shard *format.State, report *agentpb.ShardReport) {
		shard.Root.Format, report.KnownFormat = format.V1, uint32(known)
	}
}

func TestWhetherAChangeBegins(t *testing.T) {
	const begins, stays = "Creating 0:abc next=1:defgab create", "Current 0:abc"
	runChanges(t, []changeTest{
		{"on the emptiest nodes, and then beside the old shards", func(*changeScene) {}, begins, "4+2 ReedSolomon"},
		{"not for the same code", func(s *changeScene) { s.Wanted = code(2, 1) }, stays, ""},
		{"not for Reed-Solomon's parityRepair", func(s *changeScene) { s.Wanted = code(2, 1); s.Wanted.ParityRepair = msrcode.Decode }, stays, ""},
		{"not for naming the minWriteShards in use", func(s *changeScene) { s.Wanted = code(2, 1); s.Wanted.MinWriteShards = 2 }, stays, ""},
		{"for another minWriteShards", func(s *changeScene) { s.Wanted = code(2, 1); s.Wanted.MinWriteShards = 3 },
			"Creating 0:abc next=1:def create", "with minWriteShards 3"},
		{"not because the default has become another", func(s *changeScene) { s.Wanted, s.Current.MinWriteShards = code(2, 1), 3 }, stays, ""},
		{"for a minWriteShards that is no longer named", func(s *changeScene) {
			s.Wanted, s.Current.MinWriteShards, s.Current.MinWriteShardsNamed = code(2, 1), 3, true
		}, "Creating 0:abc next=1:def create", "with minWriteShards 2"},
		{"with a shard lost", func(s *changeScene) { s.silence("a") }, "Creating 0:abc next=1:defgbc create", ""},
		{"above a withdrawal", func(s *changeScene) { s.recordChange(format.ChangeWithdrawn, s.record(5, 4, "abcdef"), "abc") },
			"Creating 0:abc next=6:defgab create", ""},
		{"not with too few nodes", func(s *changeScene) { s.silence("fg") }, "TooFewNodes 0:abc blocked", "needs 6 nodes"},
		{"not with too few zones", func(s *changeScene) {
			s.Current.FailureDomain = "zone"
			s.edit("abc", func(n *Node) { n.Labels = map[string]string{"zone": "1"} })
			s.edit("defg", func(n *Node) { n.Labels = map[string]string{"zone": "2"} })
		}, "TooFewNodes 0:abc blocked", "at most 2 shards in each zone"},
		{"not if only one log can be promised", func(s *changeScene) {
			for _, answer := range s.survey {
				answer.Status.CapacityBytes, answer.Status.FreeBytes = 300<<20, 300<<20
			}
		}, "TooFewNodes 0:abc blocked", "4 qualify"},
		{"not if the data has no room", func(s *changeScene) {
			s.Current.HasSnapshots = true
			s.store(s.Current, "abc", func(_ *format.State, report *agentpb.ShardReport) { report.StoredBytes = 1 << 39 })
			s.survey["f"].Status.FreeBytes, s.survey["g"].Status.FreeBytes = 1<<37, 1<<37
		}, "TooFewNodes 0:abc blocked", "room for the shard's data"},
		{"not while it cannot be written", func(s *changeScene) { s.silence("ab") }, "NotWritable 0:abc blocked", ""},
		{"with 62 snapshots", func(s *changeScene) { s.Snapshots = 62 }, begins, ""},
		{"not with 63", func(s *changeScene) { s.Snapshots = 63 }, "TooManySnapshots 0:abc blocked", "delete 1"},
		{"not before its restore", func(s *changeScene) { s.AwaitsContents = true }, "ContentsUnfinished 0:abc blocked", ""},
		{"not with half a filesystem", func(s *changeScene) {
			s.store(s.Current, "abc", func(shard *format.State, _ *agentpb.ShardReport) { shard.Root.Copying = true })
		}, "ContentsUnfinished 0:abc blocked", ""},
		{"not once it is deleted", func(s *changeScene) { s.Current.Deleting = true }, "Deleting 0:abc blocked", ""},
		{"at format 1 with no engine", func(s *changeScene) { s.store(s.Current, "abc", atFormat1(format.V2)) }, begins, ""},
		{"not under an old engine", func(s *changeScene) {
			s.store(s.Current, "abc", atFormat1(format.V2))
			s.Engine = &Engine{Node: "a", Served: true}
		}, "EngineTooOld 0:abc blocked", "restart the pod"},
		{"not with an old agent", func(s *changeScene) {
			s.store(s.Current, "ab", atFormat1(format.V2))
			s.store(s.Current, "c", atFormat1(format.V1))
		}, "AgentsTooOld 0:abc blocked", "node c"},
		{"not at format 1 with a shard away", func(s *changeScene) { s.store(s.Current, "abc", atFormat1(format.V2)); s.silence("b") },
			"ShardAway 0:abc blocked", "shard 1"},
		{"not on another volume's old agents", func(s *changeScene) {
			other := s.record(0, 1, "fg")
			other.ID = format.VolumeID{2}.String()
			s.store(other, "fg", atFormat1(format.V1))
		}, "AgentsTooOld 0:abc blocked", "node f"},
	})
}

func TestTheCourseOfAChange(t *testing.T) {
	placed := func(s *changeScene) {
		s.Next = s.record(1, 4, "abcdef")
		s.Next.Provisioned = false
	}
	unused := func(shard *format.State, _ *agentpb.ShardReport) {
		shard.Granted, shard.Witness = format.Grant{}, false
	}
	backTo21 := func(s *changeScene) { s.Next, s.Wanted = s.filling(), code(2, 1) }
	succeeded := func(s *changeScene) {
		s.Next = s.filling()
		s.recordChange(format.ChangeSwitched, s.Next, "abc")
		s.store(s.Next, "d", tookOver)
	}
	runChanges(t, []changeTest{
		{"no order before every shard exists", func(s *changeScene) { placed(s); s.store(s.Next, "abcde", unused) }, "Creating 0:abc next=1:abcdef create", ""},
		{"no shard is made unless the old log can say that none was", func(s *changeScene) { placed(s); s.silence("ab") }, "Creating 0:abc next=1:abcdef", ""},
		{"the order", func(s *changeScene) { placed(s); s.store(s.Next, "abcdef", unused) }, "Copying 0:abc next=1:abcdef order", ""},
		{"a node with shards of both is lost", func(s *changeScene) { s.Next = s.filling(); s.silence("a") }, "Copying 0:abc next=1:abcdef order", ""},
		{"the new log cannot be written", func(s *changeScene) { s.Next = s.filling(); s.silence("ef") }, "Stalled 0:abc next=1:abcdef order", "needs 5"},
		{"it can, with none to spare", func(s *changeScene) { s.Next = s.filling(); s.Next.MinWriteShards = 4; s.silence("ef") },
			"Stalled 0:abc next=1:abcdef order", "only once 5"},
		{"it is wiped beyond repair", func(s *changeScene) { s.Next = s.filling(); s.wipe(s.Next, "def") }, "TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"the switch frees nothing", func(s *changeScene) { s.Next = s.filling(); s.recordChange(format.ChangeSwitched, s.Next, "abc") },
			"Switching 0:abc next=1:abcdef order", ""},
		{"one shard's word ends it", succeeded, "Current 1:abcdef free=0:abc", ""},
		{"a reader keeps the old log", func(s *changeScene) { succeeded(s); s.Reader = "pod p" }, "Current 1:abcdef former=0:abc", ""},
		{"though its agents answered before the switch", func(s *changeScene) { s.Next, s.Reader = s.filling(), "pod p"; s.store(s.Next, "d", tookOver) },
			"Current 1:abcdef former=0:abc", ""},
		{"and holds up the next change", func(s *changeScene) { succeeded(s); s.Reader, s.Wanted = "pod p", code(3, 2) },
			"FormerLogInUse 1:abcdef former=0:abc blocked", "pod p"},
		{"a silent node gets its tombstone", func(s *changeScene) { succeeded(s); s.silence("a") }, "Current 1:abcdef free=0:abc", ""},

		{"the spec goes back", backTo21, "TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"the spec goes on to a third code", func(s *changeScene) { s.Next, s.Wanted = s.filling(), code(3, 2) }, "TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"before all shards exist", func(s *changeScene) { placed(s); s.Wanted = code(2, 1) }, "TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"a withdrawal is never taken back", func(s *changeScene) { s.Next, s.Withdraw = s.filling(), true }, "TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"one that a crash could undo frees nothing", func(s *changeScene) { backTo21(s); s.recordChange(format.ChangeWithdrawn, s.Next, "a") },
			"TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"one that is certain does", func(s *changeScene) { backTo21(s); s.recordChange(format.ChangeWithdrawn, s.Next, "ab") }, "Current 0:abc free=1:abcdef", ""},
		{"and the third code follows", func(s *changeScene) {
			s.Next, s.Wanted = s.filling(), code(1, 1)
			s.recordChange(format.ChangeWithdrawn, s.Next, "abc")
		}, "Creating 0:abc next=2:gd create free=1:abcdef", ""},
		{"too late", func(s *changeScene) {
			backTo21(s)
			s.Withdraw = true
			s.recordChange(format.ChangeSwitched, s.Next, "abc")
		},
			"Switching 0:abc next=1:abcdef order withdraw", ""},
	})
}

func TestAChangeGoesByTheShardsWhenItsRecordIsOld(t *testing.T) {
	runChanges(t, []changeTest{
		{"a fill is taken up", func(s *changeScene) { s.filling(); s.silence("f") }, "Copying 0:abc next=1:abcde. order", ""},
		{"or withdrawn, if it is not wanted", func(s *changeScene) { s.filling(); s.Wanted = code(2, 1) }, "TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"or if its shards are not found", func(s *changeScene) { s.wipe(s.filling(), "abcd") }, "TakingBack 0:abc next=1:....ef order withdraw", ""},
		{"a switch is ordered whatever is wanted", func(s *changeScene) {
			s.recordChange(format.ChangeSwitched, s.filling(), "a")
			s.Wanted = code(2, 1)
		}, "Switching 0:abc next=1:abcdef order", ""},
		{"no empty shard joins a log that has data", func(s *changeScene) {
			s.Next = s.filling()
			s.Next.Provisioned = false
			s.wipe(s.Next, "f")
		}, "Copying 0:abc next=1:abcde. order", ""},
		{"a log that no root records is withdrawn before it is freed", func(s *changeScene) { s.store(s.record(1, 4, "abcdef"), "abcdef", nil) },
			"TakingBack 0:abc next=1:abcdef order withdraw", ""},
		{"a withdrawal in doubt starts no engine", func(s *changeScene) {
			s.recordChange(format.ChangeWithdrawn, s.filling(), "a")
			s.Wanted = code(2, 1)
		}, "Current 0:abc", ""},
		{"what a withdrawal has left is freed", func(s *changeScene) {
			s.recordChange(format.ChangeWithdrawn, s.filling(), "abc")
			s.Wanted = code(2, 1)
			s.edit("abc", func(n *Node) { n.Tombstones = []string{logID(1).String()} })
		}, "Current 0:abc free=1:def", ""},
		{"a later change replaces the recorded one", func(s *changeScene) {
			s.Next = s.filling()
			later := s.record(2, 4, "bcdefg")
			s.store(later, "bcdefg", nil)
			s.recordChange(format.ChangeFilling, later, "abc")
		}, "Copying 0:abc next=2:bcdefg order free=1:abcdef", ""},
		{"two changes have ended, and their old shards are gone", func(s *changeScene) {
			s.Next = s.record(1, 3, "abcde")
			s.wipe(s.Current, "abc")
			s.store(s.record(2, 4, "bcdefg"), "bcdefg", tookOver)
		}, "Current 2:bcdefg free=0:abc free=1:abcde", ""},
		{"a first log that was made anew and written is no former log", func(s *changeScene) { s.store(s.record(1, 4, "abcdef"), "abcdef", tookOver) },
			"Current 1:abcdef", ""},
		{"a shard that slept through the switch is freed", func(s *changeScene) {
			s.wipe(s.Current, "ab")
			s.Current = s.record(1, 4, "abcdef")
			s.store(s.Current, "abcdef", tookOver)
		}, "Current 1:abcdef free=0:c", ""},
	})
}

func TestNoLogThatMayServeIsDiscarded(t *testing.T) {
	for name, c := range map[string]struct {
		setup func(*changeScene, *Volume)
		want  TombstoneVerdict
	}{
		"being filled":        {func(*changeScene, *Volume) {}, TombstoneEarly},
		"on record":           {func(s *changeScene, next *Volume) { s.Next = next }, TombstoneVoid},
		"switched to":         {func(s *changeScene, next *Volume) { s.recordChange(format.ChangeSwitched, next, "abc") }, TombstoneEarly},
		"taken over":          {func(s *changeScene, next *Volume) { s.store(next, "e", tookOver); s.wipe(s.Current, "abc") }, TombstoneEarly},
		"perhaps withdrawn":   {func(s *changeScene, next *Volume) { s.recordChange(format.ChangeWithdrawn, next, "a") }, TombstoneEarly},
		"withdrawn":           {func(s *changeScene, next *Volume) { s.recordChange(format.ChangeWithdrawn, next, "ab") }, TombstoneDue},
		"of a deleted volume": {func(s *changeScene, _ *Volume) { s.Current.Deleting = true }, TombstoneDue},
	} {
		s := newChangeScene(t)
		next := s.filling()
		c.setup(s, next)
		if got := s.view().JudgeLogTombstone("d", next.ID, s.Logs); got != c.want {
			t.Errorf("%s: got verdict %d, want %d", name, got, c.want)
		}
	}
}

func TestBothLogsCountForSpaceAndDrains(t *testing.T) {
	s := newChangeScene(t)
	s.Next = s.filling()
	s.survey["f"].Status.CapacityBytes = 200 << 20
	c := s.view()
	if got := c.PromisedBytes("a"); got != 1<<29+1<<28 {
		t.Errorf("a node with shards of both has promised %d bytes", got)
	}
	if err := c.GrowLogs(s.Logs, 2<<30); err == nil || !strings.Contains(err.Error(), "node f") {
		t.Errorf("growing beyond a new shard's disk: %v", err)
	}
	s.silence("e")
	if drain := s.view().JudgeDrain("a"); drain.Rule != DrainHeld || drain.Obstacles[0].VolumeID != s.Next.ID {
		t.Errorf("with a new shard away, a drain gets %+v", drain)
	}
}

func TestTrackFill(t *testing.T) {
	for name, c := range map[string]struct {
		ago          time.Duration
		pace         int64
		copied, left int64
		want         FillProgress
		seconds      int64
	}{
		"the first pace":          {10 * time.Second, 0, 300, 690, FillProgress{300, 690, 20, noon}, 35},
		"a later one":             {10 * time.Second, 40, 300, 690, FillProgress{300, 690, 30, noon}, 23},
		"too soon":                {time.Second, 40, 300, 690, FillProgress{100, 900, 40, noon.Add(-time.Second)}, 23},
		"nothing stored yet":      {10 * time.Second, 0, 0, 0, FillProgress{100, 900, 0, noon.Add(-10 * time.Second)}, 0},
		"nothing new":             {10 * time.Second, 40, 100, 900, FillProgress{100, 900, 40, noon.Add(-10 * time.Second)}, 23},
		"nothing new for long":    {time.Hour, 40, 100, 900, FillProgress{100, 900, 0, noon.Add(-time.Hour)}, 0},
		"an engine has gone back": {10 * time.Second, 0, 50, 950, FillProgress{50, 950, 0, noon}, 0},
	} {
		s := newChangeScene(t)
		s.Next = s.filling()
		s.store(s.Next, "abcdef", func(shard *format.State, _ *agentpb.ShardReport) {
			shard.Root.Fill = format.Fill{CopiedBytes: c.copied, LeftBytes: c.left}
		})
		got := s.view().TrackFill(FillProgress{100, 900, c.pace, noon.Add(-c.ago)}, Assess(s.Next, s.survey))
		if seconds, _ := got.SecondsLeft(); got != c.want || seconds != c.seconds {
			t.Errorf("%s: got %+v and %d s", name, got, seconds)
		}
	}
}
