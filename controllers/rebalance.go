package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/balance"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	defaultConcurrentMoves = 4
	maxConcurrentMoves     = 64
	defaultMoveRate        = 16 << 20
)

// RebalanceOptions configure the moves that even out the disks, and that mend misplaced shards.
type RebalanceOptions struct {
	// Enabled lets such moves begin.
	Enabled bool `json:"enabled"`
	// Concurrency bounds how many run at once in the cluster. The default is 4.
	Concurrency int `json:"concurrency"`
	// BytesPerSecond is how fast each copies, beyond what is written meanwhile. The default is 16Mi.
	BytesPerSecond resource.Quantity `json:"bytesPerSecond"`

	// Unless zero, delay replaces policy.RebalanceDelay.
	delay time.Duration
}

func (o *RebalanceOptions) validate() error {
	switch {
	case o.Concurrency < 0 || o.Concurrency > maxConcurrentMoves:
		return fmt.Errorf("rebalance.concurrency is %d: use 1 to %d", o.Concurrency, maxConcurrentMoves)
	case !o.BytesPerSecond.IsZero() && o.BytesPerSecond.CmpInt64(1<<20) < 0:
		return fmt.Errorf("rebalance.bytesPerSecond is %s: use 1Mi or more", &o.BytesPerSecond)
	}
	return nil
}

// rebalance adds the moves that begin now to a view that has yet to be published.
func (f *fleet) rebalance(view *fleetView) error {
	options := &f.options.Rebalance
	template, err := f.options.agentTemplate()
	in := policy.RebalanceCase{
		BytesPerSecond: cmp.Or(options.BytesPerSecond.Value(), defaultMoveRate), Delay: cmp.Or(options.delay, policy.RebalanceDelay),
		AgentsRolling: view.AgentRollAdvances(template, f.rolled), Busy: map[string]bool{},
	}
	if options.Enabled {
		in.Moves = cmp.Or(options.Concurrency, defaultConcurrentMoves)
	}
	for _, v := range view.volumes {
		engine := v.Status.Attachment
		if awaitsContents(v.CodedVolume) || view.tagsUnknown(v.record) || engine != nil && (!engine.Ready || view.roll.Disturbs() && string(engine.PodUID) == view.roll.Engine) {
			in.Busy[v.record.ID] = true
		}
	}
	view.rebalancing = f.rebalancer.Step(view.Cluster, in)
	f.moves.add(view.rebalancing.Ended)
	return err
}

// tagsUnknown reports whether a volume chooses disks by tag, and has a shard on one whose entry has been lost.
func (v *fleetView) tagsUnknown(record *policy.Volume) bool {
	return len(record.DiskSelector) > 0 && slices.ContainsFunc(record.Shards, func(shard policy.Shard) bool {
		disk := v.disk(shard.Place)
		return disk != nil && disk.unlisted
	})
}

var misplacements = map[balance.Cause]string{
	balance.SharedNode: "shares a node with another",
	balance.Selector:   "is on a disk that the volume's nodeSelector, diskSelector or failureDomain leaves out",
	balance.Spread:     "is in a failure domain that has more than r shards",
}

// misplacement returns what the condition Misplaced is to say, or nothing if the volume is not to have it. While a shard
// is away or on its way, that is not known.
func (v *fleetView) misplacement(volume *v1alpha1.CodedVolume) (_ obstacle, known bool) {
	id := volume.LogInUse().ID
	if volume.Status.Phase != v1alpha1.PhaseHealthy || v.rebalancing.Moving[id] {
		return obstacle{}, false
	}
	m, misplaced := v.rebalancing.Misplaced[id]
	if !misplaced {
		return obstacle{}, true
	}
	waits := "waits its turn to move"
	if m.Obstacle != nil {
		waits = "cannot move, since it " + m.Obstacle.Error()
	} else if v.rebalancing.Paused == policy.RebalanceOff {
		waits = "stays there, since rebalancing is turned off"
	}
	return obstacle{policy.Reason(m.Cause), fmt.Sprintf("shard %d %s, and %s", m.Shard, misplacements[m.Cause], waits)}, true
}

// reportMisplacement keeps the condition Misplaced. It follows the setting of the phase.
func reportMisplacement(view *fleetView, volume *v1alpha1.CodedVolume, events *policy.Events) {
	switch why, known := view.misplacement(volume); {
	case !known:
	case why == obstacle{}:
		meta.RemoveStatusCondition(&volume.Status.Conditions, v1alpha1.ConditionMisplaced)
	case setCondition(volume, v1alpha1.ConditionMisplaced, true, why) && view.rebalancing.Misplaced[volume.LogInUse().ID].Obstacle != nil:
		events.Warn("CannotMove", "%s", why.message)
	}
}

// misplacementNews reports whether that condition is out of date.
func misplacementNews(view *fleetView, v volumeView) bool {
	var told obstacle
	if c := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMisplaced); c != nil {
		told = obstacle{policy.Reason(c.Reason), c.Message}
	}
	why, known := view.misplacement(v.CodedVolume)
	return known && why != told
}
