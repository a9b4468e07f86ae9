package controllers

import (
	"context"
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// repairWork is what the policy has decided about a volume's repairs.
type repairWork struct {
	send []policy.RepairOrder
	// ordered is what to remember once they have been sent.
	ordered policy.RepairOrders
}

// sendRepairs gives agents their orders. One that fails does not hold up the others.
func sendRepairs(ctx context.Context, f *fleet, view *fleetView, volume *v1alpha1.CodedVolume, orders []policy.RepairOrder) error {
	var failures error
	for _, order := range orders {
		if order.LastFailure != "" {
			f.warn(volume, "RepairFailed", "the repair of shard %d failed, and is tried again: %s", order.Shard, order.LastFailure)
		}
		if err := sendRepair(ctx, view.agents[order.Place], volume, order); err != nil {
			failures = errors.Join(failures, fmt.Errorf("repair shard %d on node %s: %w", order.Shard, order.Place, err))
		}
		f.hurry()
	}
	if failures != nil {
		f.warn(volume, "RepairFailed", "%v", failures)
	}
	return failures
}

func sendRepair(ctx context.Context, to *agent.Client, volume *v1alpha1.CodedVolume, order policy.RepairOrder) error {
	described, err := describe(volume)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return to.Repair(ctx, order.Request(described))
}
