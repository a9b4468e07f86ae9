package policy

import (
	"slices"
	"time"
)

const (
	// RecoveryDelay is how long a fault that may pass is waited out, before the engine is replaced.
	RecoveryDelay = time.Minute
	// RecoveryMemory is how long a replacement counts against the next.
	RecoveryMemory = time.Hour

	// faultNotice outlasts the time by which the witnesses' words can lag one another.
	faultNotice = 5 * time.Second
	// slowNotice is for what every attach, and every restart of an agent, brings about for a moment.
	slowNotice = 20 * time.Second
	// watchGap is the longest time between two looks that still shows a fault to have lasted.
	watchGap = 30 * time.Second

	// resumeDelays is how many times the delay an engine has to resume. That outlasts its holder's five minutes.
	resumeDelays = 6

	maxBackOffDoublings = 5
	// maxFilesystemAttempts ends the restarts of a pod whose filesystem passes each check, and fails again.
	maxFilesystemAttempts = 3
)

// Sighting is one look at a volume's engine.
type Sighting struct {
	At time.Time
	// Engine tells engines apart, and one that serves from itself while it started or restarted.
	Engine string
	// Reborn is set if the engine has just taken another epoch, as a process does that follows a crashed one.
	Reborn bool
	// Agents are the addresses that the engine has been given.
	Agents []string
	Fault  Fault
	// Apart is set if the engine lacks a connection to any agent.
	Apart bool
}

// Watch knows how long what is wrong with an engine has lasted. It is not stored, so a new manager waits
// anew: the engine may only have lacked its orders. The zero value has seen nothing.
type Watch struct {
	last                                 Sighting
	faultSince, curableSince, apartSince time.Time
	// reborn is the time of the last sighting that had Reborn set.
	reborn time.Time
}

// With returns the watch after another look.
func (w Watch) With(s Sighting) Watch {
	if s.Engine != w.last.Engine || s.At.Sub(w.last.At) > watchGap {
		w = Watch{}
	}
	if s.Fault.Reason != w.last.Fault.Reason || !slices.Equal(s.Agents, w.last.Agents) {
		w.curableSince = time.Time{}
	}
	since := func(holds bool, before time.Time) time.Time {
		switch {
		case !holds:
			return time.Time{}
		case before.IsZero():
			return s.At
		}
		return before
	}
	if s.Reborn {
		w.reborn = s.At
	}
	return Watch{s, since(s.Fault.Reason != "", w.faultSince), since(s.Fault.Curable, w.curableSince), since(s.Apart, w.apartSince), w.reborn}
}

// resuming reports whether the fault is that of an engine which is taking over its device. The kubelet does not
// see a process restart within its container, and to the node that looks like a hang. Its new epoch tells.
func (w Watch) resuming() bool {
	reason := w.last.Fault.Reason
	return reason == EngineRestarting || reason == EngineHung && !w.reborn.IsZero() && w.faultSince.Sub(w.reborn) < watchGap
}

func (w Watch) lasted(since time.Time, d time.Duration) bool {
	return !since.IsZero() && w.last.At.Sub(since) >= d
}

// Active reports whether anything is wrong, so that time alone can change what follows.
func (w Watch) Active() bool { return w.last.Fault.Reason != "" || w.last.Apart }

// FaultLasts reports whether the fault has lasted long enough to be told.
func (w Watch) FaultLasts() bool {
	switch w.last.Fault.Reason {
	case Attaching:
		return w.lasted(w.faultSince, slowNotice)
	case EngineCutOff, EngineHung, IOWaits:
		return w.lasted(w.faultSince, faultNotice)
	default:
		return w.last.Fault.Reason != ""
	}
}

// ApartLasts reports whether the engine has lacked a connection for long enough to be told.
func (w Watch) ApartLasts() bool { return w.lasted(w.apartSince, slowNotice) }

// RecoveryCase is what the choice to replace an engine goes by.
type RecoveryCase struct {
	Watch Watch
	// Delay is normally RecoveryDelay.
	Delay time.Duration
	// Consumers are those on the engine's node.
	Consumers []Consumer
	// Attempts counts the recent replacements, and LastAttempt is when the last was made.
	Attempts    int
	LastAttempt time.Time
}

// RecoveryVerdict says whether an engine is replaced.
type RecoveryVerdict int

const (
	// RecoveryFutile means that nothing is wrong that a new engine would mend.
	RecoveryFutile RecoveryVerdict = iota
	// RecoveryBlocked means that a pod would be left with a dead mount for good, so a person has to delete it.
	RecoveryBlocked
	// RecoveryExhausted means that it has been tried often enough.
	RecoveryExhausted
	// RecoveryWaits means that the fault may yet pass, or that the last attempt is too recent.
	RecoveryWaits
	// RecoveryDue means that the engine is stopped. What follows is as after its death: all that was flushed
	// is kept, and its consumers are restarted on a new device, which no old mount holds.
	RecoveryDue
)

// JudgeRecovery decides whether to replace an engine. With RecoveryBlocked it also returns the index of
// the consumer that is in the way, and otherwise −1.
func JudgeRecovery(c RecoveryCase) (verdict RecoveryVerdict, blocker int) {
	fault, delay := c.Watch.last.Fault, c.Delay
	inUse := func(c Consumer) bool { return c.Mounted && !c.stopping() }
	blocker = slices.IndexFunc(c.Consumers, func(c Consumer) bool { return inUse(c) && !c.Replaceable })
	if fault.Reason == FilesystemFailed && slices.ContainsFunc(c.Consumers, inUse) {
		// This will not pass. Once its pods are going, though, the node mounts it anew by itself.
		delay = min(delay, faultNotice)
	}
	switch {
	case !fault.Curable:
		return RecoveryFutile, -1
	case c.Watch.resuming() && !c.Watch.lasted(c.Watch.curableSince, resumeDelays*delay):
		return RecoveryWaits, -1
	case blocker >= 0 && fault.Reason != Attaching:
		return RecoveryBlocked, blocker
	case fault.Reason == FilesystemFailed && c.Attempts >= maxFilesystemAttempts:
		return RecoveryExhausted, -1
	case !c.Watch.lasted(c.Watch.curableSince, delay),
		c.Attempts > 0 && !c.Watch.lasted(c.LastAttempt, c.Delay<<min(c.Attempts-1, maxBackOffDoublings)):
		return RecoveryWaits, -1
	}
	return RecoveryDue, -1
}
