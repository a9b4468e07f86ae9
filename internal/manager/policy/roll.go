package policy

import (
	"fmt"
	"slices"
	"time"
)

// An engine moves to a new image under its holder, so its consumer sees only a pause. The kubelet stops a
// container before it pulls the next one's image. So a preflight first runs that image on the engine's node.

const (
	// PreflightPatience is how long a node has to pull an image and run its check.
	PreflightPatience = 10 * time.Minute
	// SwitchPatience is how long an engine has to serve with a new image. With the 30 s that a container has to
	// stop, it leaves the former image three of the five minutes for which a holder waits.
	SwitchPatience = 90 * time.Second
	// ProofTime is how long an engine must serve with a new image before the next one gets it.
	ProofTime = 15 * time.Second
	// switchEpochs is how many epochs a new image may take before it serves.
	switchEpochs = 3
	// switchLapse is how long a switch that was decided and never made stays in force.
	switchLapse = 15 * time.Second
)

// RollPhase is how far the upgrade of one engine has come.
type RollPhase string

const (
	// RollIdle upgrades no engine.
	RollIdle RollPhase = ""
	// RollChecking runs the preflight.
	RollChecking RollPhase = "Checking"
	// RollSwitching gives the engine the new image, and waits for it to serve.
	RollSwitching RollPhase = "Switching"
	// RollProving watches it serve.
	RollProving RollPhase = "Proving"
	// RollReverting gives it its former image back.
	RollReverting RollPhase = "Reverting"
	// RollStopped gives the image to no other engine.
	RollStopped RollPhase = "Stopped"
)

// Roll is the record of the engines' upgrade. A cluster has one, so engines go one at a time. It is stored
// before it is acted on, and a later release reads it, so fields may only be added.
type Roll struct {
	Phase RollPhase `json:"phase"`
	// Since is when the phase began.
	Since time.Time `json:"since"`
	// Image is what the engine is to run, and From what it ran.
	Image string `json:"image"`
	From  string `json:"from"`
	// Engine is the ID of a RollEngine, and Volume its name.
	Engine string `json:"engine"`
	Volume string `json:"volume"`
	// Restarts is the engine's count just before the switch.
	Restarts int32 `json:"restarts"`
	// Epoch is the volume's at the start of the phase.
	Epoch   uint64 `json:"epoch"`
	Failure string `json:"failure,omitempty"`
	// Doubted is when the engine first failed to pass its proof, and Unseen when that was first for want of a report.
	Doubted time.Time `json:"doubted,omitzero"`
	Unseen  time.Time `json:"unseen,omitzero"`
}

// OnTrial reports whether the engine's end would be blamed on the new image.
func (r Roll) OnTrial() bool { return r.Phase == RollSwitching || r.Phase == RollProving }

// Disturbs reports whether an engine may be resuming, for which it needs its agents.
func (r Roll) Disturbs() bool { return r.OnTrial() || r.Phase == RollReverting }

// WantedImage returns the image that the engine is to be given now, or "" if it is to be left as it is.
func (r Roll) WantedImage() string {
	switch r.Phase {
	case RollSwitching:
		return r.Image
	case RollReverting:
		return r.From
	default:
		return ""
	}
}

func (r Roll) in(phase RollPhase, now time.Time) Roll {
	r.Phase, r.Since = phase, now
	return r
}

// RollEngine is an engine that is not being removed.
type RollEngine struct {
	// ID is never used for another engine. Volume is for messages.
	ID, Volume, Node string
	// Image is the one that it was last given.
	Image string
	// Held is set if a holder keeps its device. One of release 0.1.0 has none.
	Held bool
	// Background is set if no consumer has asked for it, and Filling while it copies or restores the volume.
	Background, Filling bool
	// Switching is [Volume.AboutToSwitch].
	Switching bool

	// Restarts counts the starts of its container after the first.
	Restarts int32
	// Epoch is the volume's. Each process takes a new one, so it tells of crashes that the kubelet does not see.
	Epoch uint64
	// Serving is set if that container is ready, and Hung if its node sees it answer nothing.
	Serving, Hung bool
	// Witnessed is set if its node reports on it, and Pending if by that report its requests are not seen to finish.
	Witnessed, Pending bool
	// Down says how the container has ended, while the next is awaited.
	Down string
	// Broken says why its container cannot be started, or that its filesystem has failed.
	Broken string
	// Ended says why it is over for good.
	Ended string

	// Unserved says why its consumer's I/O waits or fails.
	Unserved string
	// Attachable is set if the shards would let a new process attach and write.
	Attachable bool
	// AgentAwaited names a node whose agent keeps one of its shards, and is on its way back.
	AgentAwaited string
	// Refusal says why its node cannot run a preflight, or why its image cannot be changed.
	Refusal string
}

// Preflight is the state of the check that a Roll in RollChecking asks for.
type Preflight struct {
	Passed, Failed bool
	// Words say why it has failed, or what it waits for.
	Words string
}

// RollCase is what the engines' upgrade goes by.
type RollCase struct {
	Now  time.Time
	Roll Roll
	// Image is the one that new engines get.
	Image   string
	Enabled bool
	// AgentsRolling is set while any agent is still to be restarted.
	AgentsRolling bool
	// Engines take their turns in this order.
	Engines   []RollEngine
	Preflight Preflight
	// Proof is normally ProofTime.
	Proof time.Duration
}

// NextRoll returns the record that is to be stored, and the events for its volume or else for that of c.Roll.
// An engine that has been switched is seen through, even if upgrades have been turned off or the image has changed.
func NextRoll(c RollCase) (Roll, Events) {
	var events Events
	engine := c.engine()
	switch c.Roll.Phase {
	case RollIdle:
		for _, e := range c.Engines {
			if e.Image != c.Image && c.obstacle(e) == (UpgradeState{}) {
				return Roll{Image: c.Image, From: e.Image, Engine: e.ID, Volume: e.Volume}.in(RollChecking, c.Now), nil
			}
		}
	case RollChecking:
		return c.afterChecking(engine, &events), events
	case RollSwitching, RollProving:
		return c.afterTrial(engine, &events), events
	case RollReverting:
		if engine == nil || engine.Ended != "" || engine.Image == c.Roll.From {
			return c.Roll.in(RollStopped, c.Now), nil
		}
		if engine.Refusal != "" && c.elapsed() >= SwitchPatience {
			return c.fail(RollStopped, &events, "%.200s; and the engine cannot go back: %s", c.Roll.Failure, engine.Refusal), events
		}
	case RollStopped:
		if c.Roll.Image != c.Image || !slices.ContainsFunc(c.Engines, func(e RollEngine) bool { return e.Held && e.Image != c.Image }) {
			return Roll{}, nil
		}
	}
	return c.Roll, nil
}

func (c RollCase) engine() *RollEngine {
	if i := slices.IndexFunc(c.Engines, func(e RollEngine) bool { return e.ID == c.Roll.Engine }); i >= 0 {
		return &c.Engines[i]
	}
	return nil
}

func (c RollCase) elapsed() time.Duration { return c.Now.Sub(c.Roll.Since) }

// mayBegin reports whether all still holds that the engine was chosen for.
func (c RollCase) mayBegin(e *RollEngine) bool {
	return e != nil && c.Roll.Image == c.Image && e.Image == c.Roll.From && c.obstacle(*e) == UpgradeState{}
}

func (c RollCase) afterChecking(e *RollEngine, events *Events) Roll {
	switch {
	case !c.mayBegin(e):
		return Roll{}
	case c.Preflight.Failed:
		return c.fail(RollStopped, events, "its check on node %s has failed: %s", e.Node, c.Preflight.Words)
	case c.Preflight.Passed:
		events.Note("UpgradingEngine", "restarting the engine with image %s: I/O pauses meanwhile", c.Image)
		next := c.Roll.in(RollSwitching, c.Now)
		next.Restarts, next.Epoch = e.Restarts, e.Epoch
		return next
	case c.elapsed() >= PreflightPatience:
		return c.fail(RollStopped, events, "node %s has not run it in %v: %s", e.Node, PreflightPatience, c.Preflight.Words)
	}
	return c.Roll
}

func (c RollCase) afterTrial(e *RollEngine, events *Events) Roll {
	r := c.Roll
	if e == nil {
		// It was detached, which says nothing of the image.
		return Roll{}
	}
	if e.Image != r.Image {
		if r.Phase == RollSwitching && c.mayBegin(e) && e.Restarts == r.Restarts && c.elapsed() < switchLapse {
			return r
		}
		return Roll{}
	}
	// Until the count has risen, all that the kubelet says is of the former container.
	starts := e.Restarts - r.Restarts
	switch {
	case e.Ended != "":
		return c.fail(RollStopped, events, "the engine has ended: %s", e.Ended)
	case e.Broken != "":
		return c.fail(RollReverting, events, "%s", e.Broken)
	case starts > 0 && e.Down != "":
		return c.fail(RollReverting, events, "the engine has crashed: %s", e.Down)
	case starts > 1, e.Epoch > r.Epoch+switchEpochs, r.Phase == RollProving && e.Epoch > r.Epoch:
		return c.fail(RollReverting, events, "the engine has crashed")
	case r.Phase == RollSwitching && starts == 1 && e.Serving:
		// The agents may have been polled before the engine took its epoch.
		r.Epoch = max(e.Epoch, r.Epoch+1)
		return r.in(RollProving, c.Now)
	case r.Phase == RollSwitching && c.elapsed() >= SwitchPatience:
		return c.fail(RollReverting, events, "the engine did not serve within %v", SwitchPatience)
	case r.Phase == RollSwitching || c.elapsed() < c.Proof:
	default:
		return c.afterProof(e, events)
	}
	return r
}

// afterProof passes an engine only on evidence. A doubt must last, since one look can come at a bad moment, and a
// manager that has just started has no report.
func (c RollCase) afterProof(e *RollEngine, events *Events) Roll {
	r := c.Roll
	var doubt string
	// This ends well before a hung engine would be replaced.
	since, patience := &r.Doubted, ProofTime
	switch {
	case !e.Serving || e.Hung:
		doubt = "the engine has started, and does not answer"
	case !e.Witnessed:
		doubt, since, patience = "the CSI plugin of node "+e.Node+" does not say whether the engine serves", &r.Unseen, SwitchPatience
	case e.Unserved != "":
		doubt = "the engine has started, and the volume is not served: " + e.Unserved
	case e.Pending:
		doubt = "the engine has started, and does not finish its device's requests"
	default:
		events.Note("EngineUpgraded", "the engine serves with image %s", r.Image)
		return Roll{}
	}
	switch {
	case since.IsZero():
		*since = c.Now
	case c.Now.Sub(*since) < patience:
	case !e.Attachable:
		// The former image could not take over, and the new one may be blameless.
		return c.fail(RollStopped, events, "too few shards are in reach to judge the engine, or to take it back: %s", doubt)
	default:
		return c.fail(RollReverting, events, "%s", doubt)
	}
	return r
}

func (c RollCase) fail(phase RollPhase, events *Events, format string, args ...any) Roll {
	next := c.Roll.in(phase, c.Now)
	next.Failure = fmt.Sprintf("%.500s", fmt.Sprintf(format, args...))
	back := ""
	if phase == RollReverting {
		back = ", and this one goes back to " + next.From
	}
	events.Warn(UpgradeStopped, "no more engines get image %s%s: %s", next.Image, back, next.Failure)
	return next
}
