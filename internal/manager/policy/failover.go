package policy

import (
	"slices"
	"time"
)

// Consumer is a pod that uses a volume, and has not ended.
type Consumer struct {
	// Replaceable is set if a controller makes a new pod when this one is deleted.
	Replaceable bool
	// Mounted is set if the pod is known to have mounted the volume.
	Mounted bool
	// Deadline is the end of the pod's grace period. It is zero unless the pod is being deleted.
	Deadline time.Time
}

func (c Consumer) stopping() bool { return !c.Deadline.IsZero() }

// ConsumerFate is what is done to a consumer whose engine has been lost.
type ConsumerFate int

const (
	// ConsumerLeft has no mount that could have died, or is going anyway.
	ConsumerLeft ConsumerFate = iota
	// ConsumerWarned is only told, since it would be lost if it were deleted.
	ConsumerWarned
	// ConsumerRestarted is deleted, so that its successor gets a clean mount.
	ConsumerRestarted
)

// AfterEngineLoss decides a consumer's fate. Served says whether the engine's device was known to have
// been handed out. A consumer can also have mounted it while the manager was not looking.
func (c Consumer) AfterEngineLoss(served bool) ConsumerFate {
	switch {
	case c.stopping(), !served && !c.Mounted:
		return ConsumerLeft
	case !c.Replaceable:
		return ConsumerWarned
	}
	return ConsumerRestarted
}

// Abandoned reports whether all of an engine's consumers are gone, or past their grace period. Unless
// wait is zero, the answer can change by itself after that long.
func Abandoned(consumers []Consumer, now time.Time) (abandoned bool, wait time.Duration) {
	for _, c := range consumers {
		if !c.stopping() {
			return false, 0
		}
		if c.Deadline.After(now) {
			return false, c.Deadline.Sub(now)
		}
	}
	return true, 0
}

// FailoverCase describes a volume, and the node that its consumers ask for it on.
type FailoverCase struct {
	NodeUnreachable bool
	Health          Assessment
	// Consumers are those on that node.
	Consumers []Consumer
}

// FailoverVerdict says whether a volume is taken from its node.
type FailoverVerdict int

const (
	// FailoverNeedless means that the node is in reach.
	FailoverNeedless FailoverVerdict = iota
	// FailoverFutile means that no other engine could start. The fault may well be the control plane's own.
	FailoverFutile
	// FailoverBlocked means that a consumer would be lost, so a person has to delete it.
	FailoverBlocked
	// FailoverDue means that the consumers are deleted, and the node's claim on the volume with them.
	// The node may in fact be alive, which is safe because the next engine fences its engine.
	FailoverDue
)

// JudgeFailover decides whether to free a volume, so that its consumers can run elsewhere. With
// FailoverBlocked it also returns the index of the consumer that is in the way, and otherwise −1.
func JudgeFailover(c FailoverCase) (verdict FailoverVerdict, blocker int) {
	switch {
	case !c.NodeUnreachable:
		return FailoverNeedless, -1
	case !c.Health.CanAttach():
		return FailoverFutile, -1
	}
	if i := slices.IndexFunc(c.Consumers, func(c Consumer) bool { return !c.Replaceable && !c.stopping() }); i >= 0 {
		return FailoverBlocked, i
	}
	return FailoverDue, -1
}
