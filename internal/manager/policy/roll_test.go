package policy

import (
	"testing"
	"time"
)

// rolling has two engines with image 1, which are to get image 2. The first has been in a phase for a second,
// and is as that phase leaves it before the kubelet has said anything.
func rolling(phase RollPhase) RollCase {
	c := RollCase{Now: noon, Image: "2", Enabled: true, Proof: ProofTime}
	for _, id := range []string{"a", "b"} {
		c.Engines = append(c.Engines, RollEngine{ID: id, Volume: id, Image: "1", Held: true, Restarts: 3, Epoch: 7, Serving: true, Witnessed: true, Attachable: true})
	}
	if phase != RollIdle {
		c.Roll = Roll{Phase: phase, Since: noon.Add(-time.Second), Image: "2", From: "1", Engine: "a", Volume: "a", Restarts: 3, Epoch: 7}
	}
	if c.Roll.Disturbs() {
		c.Engines[0].Image = "2"
	}
	if phase == RollProving {
		c.Engines[0].Restarts++
	}
	if phase == RollReverting || phase == RollStopped {
		c.Roll.Failure = "it failed"
	}
	return c
}

func TestAnEngineIsLeftWhileARestartCouldHarm(t *testing.T) {
	for name, tt := range map[string]struct {
		change func(*RollCase, *RollEngine)
		reason Reason
		next   string
	}{
		"nothing is in the way":     {func(*RollCase, *RollEngine) {}, UpgradeQueued, "a"},
		"it is current":             {func(_ *RollCase, e *RollEngine) { e.Image = "2" }, "", "b"},
		"it is of release 0.1.0":    {func(_ *RollCase, e *RollEngine) { e.Held = false }, NoHolder, "b"},
		"upgrades are off":          {func(c *RollCase, _ *RollEngine) { c.Enabled = false }, UpgradeOff, ""},
		"agents roll":               {func(c *RollCase, _ *RollEngine) { c.AgentsRolling = true }, AgentsUpgrading, ""},
		"its last agent is to come": {func(_ *RollCase, e *RollEngine) { e.AgentAwaited = "n" }, AgentsUpgrading, "b"},
		"it fills":                  {func(_ *RollCase, e *RollEngine) { e.Filling = true }, EngineBusy, "b"},
		"it serves no pod":          {func(_ *RollCase, e *RollEngine) { e.Background = true }, EngineBusy, "b"},
		"it could not attach again": {func(_ *RollCase, e *RollEngine) { e.Attachable = false }, NotAttachable, "b"},
		"its I/O waits":             {func(_ *RollCase, e *RollEngine) { e.Unserved = "IOWaits" }, NotServing, "b"},
		"it restarts":               {func(_ *RollCase, e *RollEngine) { e.Serving = false }, NotServing, "b"},
		"it hangs":                  {func(_ *RollCase, e *RollEngine) { e.Hung = true }, NotServing, "b"},
		"its node gives no report":  {func(_ *RollCase, e *RollEngine) { e.Witnessed = false }, NotServing, "b"},
		"its node is full":          {func(_ *RollCase, e *RollEngine) { e.Refusal = "full" }, PreflightRefused, "b"},
	} {
		c := rolling(RollIdle)
		tt.change(&c, &c.Engines[0])
		if next, _ := NextRoll(c); next.Engine != tt.next || c.StateOf(c.Engines[0]).Reason != tt.reason {
			t.Errorf("%s: %q is next, and its state is %+v", name, next.Engine, c.StateOf(c.Engines[0]))
		}
		// The same holds until the very moment of the switch.
		for _, phase := range []RollPhase{RollChecking, RollSwitching} {
			c = rolling(phase)
			c.Engines[0].Image, c.Preflight.Passed = "1", true
			tt.change(&c, &c.Engines[0])
			if next, _ := NextRoll(c); tt.reason != "" && (next.WantedImage() == "2") != (tt.next == "a") {
				t.Errorf("%s: from %s it goes to %+v", name, phase, next)
			}
		}
	}
}

func TestNextRoll(t *testing.T) {
	type change = func(*RollCase, *RollEngine)
	var (
		nothing   = func(*RollCase, *RollEngine) {}
		after     = func(d time.Duration) change { return func(c *RollCase, _ *RollEngine) { c.Roll.Since = noon.Add(-d) } }
		epochs    = func(n uint64) change { return func(_ *RollCase, e *RollEngine) { e.Epoch += n } }
		restarted = func(_ *RollCase, e *RollEngine) { e.Restarts++ }
		starting  = func(_ *RollCase, e *RollEngine) { e.Serving = false }
		down      = func(_ *RollCase, e *RollEngine) { e.Serving, e.Down = false, "exit code 1" }
		hung      = func(_ *RollCase, e *RollEngine) { e.Hung = true }
		pending   = func(_ *RollCase, e *RollEngine) { e.Pending = true }
		waits     = func(_ *RollCase, e *RollEngine) { e.Unserved = "IOWaits" }
		unseen    = func(_ *RollCase, e *RollEngine) { e.Witnessed = false }
		outage    = func(_ *RollCase, e *RollEngine) { e.Attachable = false }
		refused   = func(_ *RollCase, e *RollEngine) { e.Refusal = "forbidden" }
		// lasts takes one look at the end of the proof, and leaves the next for later.
		lasts = func(d time.Duration) change {
			return func(c *RollCase, _ *RollEngine) {
				c.Roll.Since = noon.Add(-ProofTime)
				c.Roll, _ = NextRoll(*c)
				c.Now = noon.Add(d)
			}
		}
		ended     = func(_ *RollCase, e *RollEngine) { e.Ended = "fenced" }
		unchanged = func(_ *RollCase, e *RollEngine) { e.Image = "1" }
		detached  = func(c *RollCase, _ *RollEngine) { c.Engines = c.Engines[1:] }
		newer     = func(c *RollCase, _ *RollEngine) { c.Image = "3" }
		off       = func(c *RollCase, _ *RollEngine) { c.Enabled = false }
		passes    = func(c *RollCase, _ *RollEngine) { c.Preflight.Passed = true }
		fails     = func(c *RollCase, _ *RollEngine) { c.Preflight.Failed = true }
	)
	for name, tt := range map[string]struct {
		from    RollPhase
		changes []change
		to      RollPhase
		event   Reason
	}{
		"the image is being pulled":          {RollChecking, []change{after(9 * time.Minute)}, RollChecking, ""},
		"it never arrives":                   {RollChecking, []change{after(PreflightPatience)}, RollStopped, UpgradeStopped},
		"it passed while no manager looked":  {RollChecking, []change{after(time.Hour), passes}, RollSwitching, "UpgradingEngine"},
		"it cannot resume":                   {RollChecking, []change{fails}, RollStopped, UpgradeStopped},
		"a newer one has come meanwhile":     {RollChecking, []change{fails, newer}, RollIdle, ""},
		"the volume is detached meanwhile":   {RollChecking, []change{passes, detached}, RollIdle, ""},
		"the patch is yet to be made":        {RollSwitching, []change{unchanged}, RollSwitching, ""},
		"the manager died before the patch":  {RollSwitching, []change{unchanged, after(time.Hour)}, RollIdle, ""},
		"it crashed before the patch":        {RollSwitching, []change{unchanged, restarted}, RollIdle, ""},
		"the old container is still ready":   {RollSwitching, []change{nothing}, RollSwitching, ""},
		"the old container had to be killed": {RollSwitching, []change{down}, RollSwitching, ""},
		"the new one resumes":                {RollSwitching, []change{restarted, starting}, RollSwitching, ""},
		"the new one serves":                 {RollSwitching, []change{restarted}, RollProving, ""},
		"it served while no manager looked":  {RollSwitching, []change{restarted, after(time.Hour), newer, off}, RollProving, ""},
		"it never serves":                    {RollSwitching, []change{restarted, starting, after(SwitchPatience)}, RollReverting, UpgradeStopped},
		"the kubelet does nothing":           {RollSwitching, []change{after(SwitchPatience)}, RollReverting, UpgradeStopped},
		"it crashes":                         {RollSwitching, []change{restarted, down, off}, RollReverting, UpgradeStopped},
		"its process has crashed once":       {RollSwitching, []change{restarted, starting, epochs(2)}, RollSwitching, ""},
		"its process keeps crashing":         {RollSwitching, []change{restarted, starting, epochs(4)}, RollReverting, UpgradeStopped},
		"its process crashes soon":           {RollProving, []change{epochs(1)}, RollReverting, UpgradeStopped},
		"it crashed unseen":                  {RollSwitching, []change{restarted, restarted}, RollReverting, UpgradeStopped},
		"it cannot be pulled after all":      {RollSwitching, []change{func(_ *RollCase, e *RollEngine) { e.Broken = "pull" }}, RollReverting, UpgradeStopped},
		"the device fails":                   {RollSwitching, []change{ended}, RollStopped, UpgradeStopped},
		"it is detached":                     {RollSwitching, []change{detached}, RollIdle, ""},
		"it has only just begun":             {RollProving, []change{nothing}, RollProving, ""},
		"it has proved itself":               {RollProving, []change{after(ProofTime)}, RollIdle, "EngineUpgraded"},
		"it crashes soon":                    {RollProving, []change{down}, RollReverting, UpgradeStopped},
		"it seems to hang":                   {RollProving, []change{hung, after(ProofTime)}, RollProving, ""},
		"it does hang":                       {RollProving, []change{hung, lasts(ProofTime)}, RollReverting, UpgradeStopped},
		"a request is under way":             {RollProving, []change{pending, after(time.Hour)}, RollProving, ""},
		"it is finished":                     {RollProving, []change{pending, lasts(ProofTime), func(_ *RollCase, e *RollEngine) { e.Pending = false }}, RollIdle, "EngineUpgraded"},
		"it is never finished":               {RollProving, []change{pending, lasts(ProofTime)}, RollReverting, UpgradeStopped},
		"its I/O waits":                      {RollProving, []change{waits, lasts(ProofTime)}, RollReverting, UpgradeStopped},
		"its I/O waits for agents":           {RollProving, []change{waits, outage, lasts(ProofTime)}, RollStopped, UpgradeStopped},
		"the manager has just started":       {RollProving, []change{unseen, after(time.Hour)}, RollProving, ""},
		"its node's plugin restarts":         {RollProving, []change{unseen, lasts(time.Minute)}, RollProving, ""},
		"its node's plugin stays away":       {RollProving, []change{unseen, lasts(SwitchPatience)}, RollReverting, UpgradeStopped},
		"it may not go back just now":        {RollReverting, []change{refused}, RollReverting, ""},
		"it may never go back":               {RollReverting, []change{refused, after(SwitchPatience)}, RollStopped, UpgradeStopped},
		"it is yet to go back":               {RollReverting, []change{newer, off, after(time.Hour)}, RollReverting, ""},
		"it has gone back":                   {RollReverting, []change{unchanged}, RollStopped, ""},
		"it is gone":                         {RollReverting, []change{detached}, RollStopped, ""},
		"time ends no stop":                  {RollStopped, []change{after(1000 * time.Hour), detached}, RollStopped, ""},
		"a newer image does":                 {RollStopped, []change{newer}, RollIdle, ""},
		"no engine is left to upgrade":       {RollStopped, []change{detached, func(c *RollCase, _ *RollEngine) { c.Engines[0].Held = false }}, RollIdle, ""},
	} {
		c := rolling(tt.from)
		for _, change := range tt.changes {
			change(&c, &c.Engines[0])
		}
		next, events := NextRoll(c)
		var event Reason
		if len(events) > 0 {
			event = events[0].Reason
		}
		if stops := next.Phase == RollReverting || next.Phase == RollStopped; next.Phase != tt.to || event != tt.event || stops != (next.Failure != "") {
			t.Errorf("%s: %+v, with %+v", name, next, events)
		}
	}
}

func TestAnEpochThatIsSeenLateIsNoCrash(t *testing.T) {
	c := rolling(RollSwitching)
	c.Engines[0].Restarts++
	c.Roll, _ = NextRoll(c)
	c.Engines[0].Epoch++
	if next, events := NextRoll(c); next.Phase != RollProving {
		t.Errorf("%+v, with %+v", next, events)
	}
}

func TestEveryOldEngineSaysThatTheRollHasStopped(t *testing.T) {
	for _, phase := range []RollPhase{RollReverting, RollStopped} {
		c := rolling(phase)
		for _, e := range c.Engines {
			if state := c.StateOf(e); state.Reason != UpgradeStopped {
				t.Errorf("in %s, %s says %+v", phase, e.ID, state)
			}
		}
	}
}
