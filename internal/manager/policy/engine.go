package policy

import (
	"slices"
	"time"
)

const (
	// epochsPerEngine is how many epochs one engine may try.
	epochsPerEngine = 100
	// engineRetryGap is the least time between engines that fail to start.
	engineRetryGap = 10 * time.Second
)

// GrantEpochs returns the range of epochs for a volume's next engine. The caller stores most as the
// record's GrantedEpoch before that engine starts. The range lies above all earlier ones, so an engine
// that was cut off and replaced can never fence its successor.
func GrantEpochs(v *Volume) (least, most uint64) {
	least = max(v.ObservedEpoch, v.GrantedEpoch) + 1
	return least, least + epochsPerEngine - 1
}

// BackgroundNode returns where to run an engine that has work to do although no consumer asks for one,
// or "" if none can run. Current is the node of the volume's engine, or "" if it has none.
func (c *Cluster) BackgroundNode(r *Review, current string) string {
	var fit []string
	for _, place := range r.Volume.Places() {
		if node := c.nodes[place.Node()]; c.inReach(place) && !node.Unreachable && !node.Cordoned && !node.Departing {
			fit = append(fit, place.Node())
		}
	}
	if slices.Contains(fit, current) {
		return current
	}
	if !r.Health.CanAttach() || len(fit) == 0 {
		return ""
	}
	// The nodes take turns, in case one cannot run an engine.
	return fit[int(r.Volume.GrantedEpoch/epochsPerEngine)%len(fit)]
}

// EngineState is how far an engine's process has come.
type EngineState int

const (
	// EngineAwaited has been decided on, and has not been seen yet.
	EngineAwaited EngineState = iota
	// EngineStarting exists, and its device cannot be used yet.
	EngineStarting
	// EngineServing has a device that can be used.
	EngineServing
	// EngineResuming has lost its container, and its holder keeps the device for the next. I/O waits.
	EngineResuming
	// EngineExited has ended by itself.
	EngineExited
	// EngineRemoved has been deleted, or is being deleted.
	EngineRemoved
)

// Engine is the engine that a volume's record names.
type Engine struct {
	Node string
	// Background is set if no consumer had asked for it at the last look.
	Background bool
	// Served is set if its device has ever been handed out.
	Served  bool
	State   EngineState
	Created time.Time
}

// EngineDemand is what the choice of an engine's next step goes by.
type EngineDemand struct {
	// Node is where an engine is wanted, or "" if none is.
	Node string
	// Requested is set if a consumer asks for the volume.
	Requested bool
	// Current is nil if the record names no engine.
	Current *Engine
	// Lingering is set while any engine's process exists.
	Lingering bool
}

// EngineStep is a change to the engine that a record names.
type EngineStep int

const (
	// EngineStays changes nothing.
	EngineStays EngineStep = iota
	// EngineStarts names a new engine, with epochs from [GrantEpochs], in place of any other.
	EngineStarts
	// EngineStops withdraws an engine that is no longer wanted where it is.
	EngineStops
	// EngineIsLost forgets an engine that has ended. Its consumers must be dealt with first, by
	// [Consumer.AfterEngineLoss], since nothing says afterwards that their mounts are dead.
	EngineIsLost
)

// NextEngineStep keeps a volume to one engine, where it is wanted. Unless wait is zero, the step is to be
// decided again after that long.
func NextEngineStep(d EngineDemand, now time.Time) (step EngineStep, wait time.Duration) {
	e := d.Current
	switch {
	case e == nil && (d.Node == "" || d.Lingering):
		// An engine that lingers may still be flushing.
		return EngineStays, 0
	case e == nil:
		return EngineStarts, 0
	case d.Node != "" && e.Node != d.Node && e.Background && d.Requested:
		// It holds no consumer's writes, so the next engine need not wait for it, and fences it.
		return EngineStarts, 0
	case e.Node != d.Node, !e.Background && !d.Requested:
		// An engine that has served a consumer stops even if it has background work, which makes it flush.
		return EngineStops, 0
	case e.State == EngineExited && !e.Served && now.Sub(e.Created) < engineRetryGap:
		return EngineStays, engineRetryGap - now.Sub(e.Created)
	case e.State == EngineExited, e.State == EngineRemoved:
		return EngineIsLost, 0
	}
	return EngineStays, 0
}
