package recode

import (
	"cmp"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

// Config says what to attach.
type Config struct {
	// Orders returns the latest. It is called often and concurrently, and must not wait.
	Orders func() *handoff.Orders
	// Engine is for every log. Which log that is, its agents and the bounds on the epoch come from the orders instead.
	Engine volume.Config
	Tuning Tuning
	// OnStep, if set, is called after each step of a change, which waits for it.
	OnStep func(Step)
}

// Tuning scales a change down, so that a test reaches every step with little data. Zero values are the defaults.
type Tuning struct {
	// PollInterval is how often the orders are looked at, and RetryInterval follows a step that has failed.
	PollInterval, RetryInterval time.Duration
	// StoreInterval is how often the progress of the copy is stored.
	StoreInterval time.Duration
	// HoldLimit is how long a write may wait, slowed and then held, for a switch that has not been proposed. The two
	// roots of the switch come on top.
	HoldLimit time.Duration
	// SpacePatience is how long the volume may be short of space before the change is given up.
	SpacePatience time.Duration
	// BatchBytes is how much is read at a time.
	BatchBytes int64
	// Once MirrorBytes are left, they are copied with no further snapshot. Writes are held for HoldBytes at most.
	MirrorBytes, HoldBytes int64
}

func (t Tuning) resolve() Tuning {
	return Tuning{
		PollInterval: cmp.Or(t.PollInterval, 250*time.Millisecond), RetryInterval: cmp.Or(t.RetryInterval, 5*time.Second),
		StoreInterval: cmp.Or(t.StoreInterval, 3*time.Second), HoldLimit: cmp.Or(t.HoldLimit, 600*time.Millisecond),
		SpacePatience: cmp.Or(t.SpacePatience, 10*time.Second),
		BatchBytes:    cmp.Or(t.BatchBytes, 4<<20), MirrorBytes: cmp.Or(t.MirrorBytes, 256<<20), HoldBytes: cmp.Or(t.HoldBytes, 4<<20),
	}
}

// Step is a point that a change has reached.
type Step string

// These are in order. Those from StepTargeted to StepHeld may come many times.
const (
	// StepBegun follows the root in the old log that names the new one, and StepAttached the attach of that.
	StepBegun    Step = "begun"
	StepAttached Step = "attached"
	// StepTargeted follows a working snapshot in the old log, StepStored a root with a part of it in the new one, and
	// StepCopied the root with all of it.
	StepTargeted Step = "targeted"
	StepStored   Step = "stored"
	StepCopied   Step = "copied"
	// StepMirrored follows a pass over the blocks that were written since.
	StepMirrored Step = "mirrored"
	// StepHeld means that writes are held, and the new log has them all.
	StepHeld Step = "held"
	// StepMarked follows the root in the old log that switches, StepTookOver that in the new one, and StepSwitched
	// the release of the writes.
	StepMarked   Step = "marked"
	StepTookOver Step = "took over"
	StepSwitched Step = "switched"
	// StepWithdrawn follows the root that ends a change the other way.
	StepWithdrawn Step = "withdrawn"
)
