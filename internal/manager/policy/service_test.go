package policy

import (
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// serving describes a 4+2 volume with a letter for each shard:
//
//	. all is well
//	x the engine is cut off from its agent, and the engine's node is not
//	n the engine and its node are cut off from it
//	s the engine reaches the agent, whose disk fails every stream
//	- its agent is down
func serving(shards string) ServiceCase {
	c := ServiceCase{
		Requested: true, Engine: &Engine{Node: "home", Served: true}, Running: true, MinEpoch: 101, NodeAnswers: true, Report: &handoff.Report{},
		Health: Assessment{Shards: health.Shards{K: 4, MinWriteShards: 5}}, Nodes: strings.Split("abcdef", ""),
	}
	for shard, letter := range shards {
		state, held := health.Ready, &agent.ShardStatus{Epoch: 101, Attached: letter == '.'}
		if letter == '-' {
			state, held = health.Offline, nil
		}
		c.Health.States, c.Health.Held = append(c.Health.States, state), append(c.Health.Held, held)
		c.Report.Health.Links = append(c.Report.Health.Links, handoff.Link{Connected: letter == '.' || letter == 's'})
		if letter == 'x' {
			c.Report.NodeReaches = append(c.Report.NodeReaches, shard)
		}
	}
	if strings.Count(shards, ".") < c.Health.MinWriteShards {
		c.Report.Health.Waiting = "writes wait"
	}
	return c
}

func TestDiagnose(t *testing.T) {
	var (
		silent   = func(c *ServiceCase) { c.NodeAnswers, c.Report = false, nil }
		released = func(c *ServiceCase) { c.Report.Health.Links, c.Report.NodeReaches = nil, nil }
		paused   = func(c *ServiceCase) { c.Report.Unresponsive = true }
		resuming = func(c *ServiceCase) { paused(c); c.Engine.State = EngineResuming }
		attaches = func(c *ServiceCase) { c.Report.Health = handoff.Health{Resuming: true, Waiting: "taking over"} }
		stalled  = func(c *ServiceCase) { c.Report.Stalled = true }
		starting = func(c *ServiceCase) { c.Engine.Served, c.Report = false, nil }
		unheard  = func(c *ServiceCase) { starting(c); c.MinEpoch = 201 }
		mount    = func(state handoff.FilesystemState) func(*ServiceCase) {
			return func(c *ServiceCase) { c.Report.Filesystem.State = state }
		}
	)
	for name, tt := range map[string]struct {
		shards  string
		change  func(*ServiceCase)
		reason  Reason
		curable bool
		apart   int
	}{
		"all is well":                         {"......", nil, "", false, 0},
		"an agent is down":                    {"-.....", nil, "", false, 0},
		"cut from the manager alone":          {"......", silent, "", false, 0},
		"cut from one":                        {"x.....", nil, "", false, 1},
		"cut from two":                        {"xx....", nil, EngineCutOff, true, 2},
		"cut from one, and another is down":   {"x-....", nil, EngineCutOff, true, 1},
		"cut from all":                        {"xxxxxx", nil, EngineCutOff, true, 6},
		"its node lacks one, which is spared": {"nxxxxx", nil, EngineCutOff, true, 6},
		"its node fares no better":            {"nn....", nil, EngineCutOff, false, 2},
		"its whole node is cut off":           {"nnnnnn", silent, EngineCutOff, false, 6},
		"the agents are down":                 {"--....", nil, IOWaits, false, 0},
		"the agents are down, and it is cut":  {"--xxxx", nil, EngineCutOff, false, 4},
		"the agents' disks are sick":          {"ss....", nil, IOWaits, false, 0},
		"an old engine serves":                {"......", released, "", false, 0},
		"an old engine is cut from one":       {"x.....", released, "", false, 1},
		"an old engine is cut from all":       {"xxxxxx", released, EngineCutOff, true, 6},
		"it is paused":                        {"......", paused, EngineHung, true, 0},
		"it is paused, and agents are down":   {"--....", paused, EngineHung, false, 0},
		"its container restarts":              {"xxxxxx", resuming, EngineRestarting, true, 0},
		"its process restarts, and is slow":   {"xxxxxx", attaches, EngineRestarting, true, 0},
		"it restarts, and agents are down":    {"--xxxx", resuming, EngineRestarting, false, 0},
		"it finishes nothing":                 {"......", stalled, EngineHung, true, 0},
		"it finishes nothing, and says why":   {"ss....", stalled, IOWaits, false, 0},
		"it replays its log":                  {"......", starting, Attaching, false, 0},
		"it starts, and no agent hears of it": {"xxxxxx", unheard, Attaching, true, 0},
		"it starts, and the agents are down":  {"---xxx", unheard, Attaching, false, 0},
		"its image is being pulled":           {"xxxxxx", func(c *ServiceCase) { unheard(c); c.Running = false }, Attaching, false, 0},
		"none is wanted":                      {"xxxxxx", func(c *ServiceCase) { c.Engine, c.Requested = nil, false }, "", false, 0},
		"the filesystem has failed":           {"......", mount(handoff.Failed), FilesystemFailed, true, 0},
		"it has failed, and agents are down":  {"--....", mount(handoff.Failed), IOWaits, false, 0},
		"it needs a person":                   {"......", mount(handoff.Damaged), FilesystemDamaged, false, 0},
		"it cannot be mounted":                {"......", mount(handoff.Unmountable), MountFailed, false, 0},
		"it has yet to be checked":            {"......", func(c *ServiceCase) { c.CheckFilesystem = true }, CheckingFilesystem, false, 0},
		"a pod keeps a dead engine's mount":   {"......", func(c *ServiceCase) { c.Stranded = []string{"bare"} }, PodStranded, false, 0},
	} {
		c := serving(tt.shards)
		if tt.change != nil {
			tt.change(&c)
		}
		if fault := Diagnose(c); fault.Reason != tt.reason || fault.Curable != tt.curable || len(c.Apart()) != tt.apart {
			t.Errorf("%s: %+v, and apart from %v", name, fault, c.Apart())
		}
	}
}

func TestMustCheckFilesystem(t *testing.T) {
	for state, want := range map[handoff.FilesystemState][2]bool{
		handoff.NotMounted: {false, true}, handoff.Unmountable: {false, true}, handoff.Mounted: {false, false},
		handoff.Failed: {true, true}, handoff.Damaged: {true, true},
	} {
		report := &handoff.Report{Filesystem: handoff.Filesystem{State: state}}
		if got := [2]bool{MustCheckFilesystem(false, report), MustCheckFilesystem(true, report)}; got != want {
			t.Errorf("%q gives %v", state, got)
		}
	}
	if MustCheckFilesystem(false, nil) || !MustCheckFilesystem(true, nil) {
		t.Error("silence changes the answer")
	}
}

// watching looks at a fault every second for a while, until noon. Unless nil, blip changes the look ten seconds before.
func watching(fault Fault, lasting time.Duration, blip func(*Sighting)) (w Watch) {
	for ago := lasting; ago >= 0; ago -= time.Second {
		s := Sighting{At: noon.Add(-ago), Engine: "one", Agents: []string{"a"}, Fault: fault}
		if blip != nil && ago == 10*time.Second {
			blip(&s)
		}
		w = w.With(s)
	}
	return w
}

func TestJudgeRecovery(t *testing.T) {
	var (
		cut, failed = Fault{Reason: EngineCutOff, Curable: true}, Fault{Reason: FilesystemFailed, Curable: true}
		long        = watching(cut, time.Minute, nil)
		app, bare   = Consumer{Replaceable: true, Mounted: true}, Consumer{Mounted: true}
		leaving     = Consumer{Mounted: true, Deadline: noon}
		interrupted = func(blip func(*Sighting)) RecoveryCase {
			return RecoveryCase{Watch: watching(cut, 5*time.Minute, blip)}
		}
		hung, restarting = Fault{Reason: EngineHung, Curable: true}, Fault{Reason: EngineRestarting, Curable: true}
		// reborn has an engine take a new epoch some time before it has hung for a while.
		reborn = func(before, lasting time.Duration) (c RecoveryCase) {
			for ago := before + lasting; ago >= 0; ago -= time.Second {
				s := Sighting{At: noon.Add(-ago), Reborn: ago == before+lasting}
				if ago <= lasting {
					s.Fault = hung
				}
				c.Watch = c.Watch.With(s)
			}
			return c
		}
		again = func(w Watch, attempts int, ago time.Duration) RecoveryCase {
			return RecoveryCase{Watch: w, Consumers: []Consumer{app}, Attempts: attempts, LastAttempt: noon.Add(-ago)}
		}
	)
	for name, tt := range map[string]struct {
		RecoveryCase
		want RecoveryVerdict
	}{
		"a short cut":                   {RecoveryCase{Watch: watching(cut, 59*time.Second, nil)}, RecoveryWaits},
		"a long cut":                    {RecoveryCase{Watch: long, Consumers: []Consumer{app}}, RecoveryDue},
		"a new engine would not help":   {RecoveryCase{Watch: watching(Fault{Reason: IOWaits}, time.Hour, nil)}, RecoveryFutile},
		"it served just now":            {interrupted(func(s *Sighting) { s.Fault = Fault{} }), RecoveryWaits},
		"the agents were down just now": {interrupted(func(s *Sighting) { s.Fault.Curable = false }), RecoveryWaits},
		"an agent has just moved":       {interrupted(func(s *Sighting) { s.Agents = []string{"b"} }), RecoveryWaits},
		"the engine is new":             {interrupted(func(s *Sighting) { s.Engine = "another" }), RecoveryWaits},
		"nobody looked in between":      {RecoveryCase{Watch: long.With(Sighting{At: noon.Add(time.Hour), Engine: "one", Agents: []string{"a"}, Fault: cut})}, RecoveryWaits},
		"its holder still waits":        {RecoveryCase{Watch: watching(restarting, 5*time.Minute, nil), Consumers: []Consumer{app, bare}}, RecoveryWaits},
		"it never resumes":              {RecoveryCase{Watch: watching(restarting, 6*time.Minute, nil)}, RecoveryDue},
		"a new process is loading":      {reborn(8*time.Second, 5*time.Minute), RecoveryWaits},
		"that process never serves":     {reborn(8*time.Second, 6*time.Minute), RecoveryDue},
		"it hangs long after a restart": {reborn(time.Minute, time.Minute), RecoveryDue},
		"a pod would be lost":           {RecoveryCase{Watch: long, Consumers: []Consumer{app, bare}}, RecoveryBlocked},
		"that pod is going":             {RecoveryCase{Watch: long, Consumers: []Consumer{leaving}}, RecoveryDue},
		"that pod has no mount yet":     {RecoveryCase{Watch: long, Consumers: []Consumer{{}}}, RecoveryDue},
		"too soon after the third":      {again(long, 3, 3*time.Minute), RecoveryWaits},
		"long enough after the third":   {again(long, 3, 4*time.Minute), RecoveryDue},
		"the back-off has a limit":      {again(long, 100, 32*time.Minute), RecoveryDue},
		"a failed filesystem":           {again(watching(failed, 5*time.Second, nil), 0, 0), RecoveryDue},
		"its pod is going anyway":       {RecoveryCase{Watch: watching(failed, 5*time.Second, nil), Consumers: []Consumer{leaving}}, RecoveryWaits},
		"something still holds it":      {RecoveryCase{Watch: watching(failed, time.Minute, nil)}, RecoveryDue},
		"it fails again at once":        {again(watching(failed, 5*time.Second, nil), 1, 30*time.Second), RecoveryWaits},
		"it keeps failing":              {again(watching(failed, time.Minute, nil), 3, 24*time.Hour), RecoveryExhausted},
	} {
		tt.Delay = RecoveryDelay
		if verdict, blocker := JudgeRecovery(tt.RecoveryCase); verdict != tt.want || (blocker == 1) != (verdict == RecoveryBlocked) {
			t.Errorf("%s: verdict %d with blocker %d, want %d", name, verdict, blocker, tt.want)
		}
	}
}

func TestAFaultIsToldOnceItLasts(t *testing.T) {
	for reason, notice := range map[Reason]time.Duration{EngineCutOff: 5 * time.Second, Attaching: 20 * time.Second, FilesystemFailed: 0, EngineRestarting: 0} {
		if fault := (Fault{Reason: reason}); watching(fault, notice-time.Second, nil).FaultLasts() || !watching(fault, notice, nil).FaultLasts() {
			t.Errorf("%s is not told after just %v", reason, notice)
		}
	}
}
