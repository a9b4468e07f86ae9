package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// maxScrubOrders bounds how often a shard's scrub is started before it is given up.
const maxScrubOrders = 5

// scrubOrder is a scrub of one shard as it was ordered. A manager that has forgotten it orders another.
type scrubOrder struct {
	place policy.Place
	// before is the shard as it was then. A scrub has ended when the agent's own time of the
	// last one differs, so no two clocks are compared.
	before *agent.ShardStatus
	at     time.Time
	count  int
}

// scrubOrders has how each shard's part of status.scrub was ordered.
type scrubOrders map[int]*scrubOrder

func scrubRuns(status *v1alpha1.CodedVolumeStatus) bool {
	return status.Scrub != nil && status.Scrub.CompletionTime == nil
}

// trackScrub begins status.scrub when the annotation is new, and fills in its results. If it has begun
// one, the orders are an earlier scrub's, and must be forgotten.
func trackScrub(volume *v1alpha1.CodedVolume, health policy.Assessment, ordered scrubOrders, now time.Time, events *policy.Events) (begun bool) {
	status := &volume.Status
	if request := volume.Annotations[v1alpha1.ScrubAnnotation]; request != "" && (status.Scrub == nil || status.Scrub.Request != request) {
		begun, ordered = true, nil
		status.Scrub = &v1alpha1.Scrub{
			Request: request, StartTime: metav1.NewTime(now),
			Results: slices.Repeat([]v1alpha1.ScrubResult{v1alpha1.ScrubPending}, len(status.Shards)),
		}
	}
	if !scrubRuns(status) {
		return begun
	}
	scrub := status.Scrub
	for i, result := range scrub.Results {
		if result == v1alpha1.ScrubPending {
			scrub.Results[i] = scrubResult(status.Shards[i], health.Held[i], ordered[i])
		}
	}
	if !slices.Contains(scrub.Results, v1alpha1.ScrubPending) {
		scrub.CompletionTime = new(metav1.NewTime(now))
		*events = append(*events, policy.Event{
			Warning: slices.ContainsFunc(scrub.Results, func(r v1alpha1.ScrubResult) bool { return r != v1alpha1.ScrubSound }),
			Reason:  "Scrubbed", Message: fmt.Sprintf("the scrub has ended; by shard: %v", scrub.Results),
		})
	}
	return begun
}

// scrubResult judges a shard. ordered is nil if its scrub has not been ordered.
func scrubResult(shard v1alpha1.Shard, held *agent.ShardStatus, ordered *scrubOrder) v1alpha1.ScrubResult {
	switch {
	case held == nil, ordered == nil && shard.State != v1alpha1.ShardReady, ordered != nil && ordered.place != shardPlace(shard):
		return v1alpha1.ScrubUnchecked
	case ordered == nil, held.Scrubbing:
		return v1alpha1.ScrubPending
	case held.DamagedSegments > 0, mendedSince(ordered.before.Repair, held.Repair):
		return v1alpha1.ScrubDamaged
	case !held.Scrubbed.Equal(ordered.before.Scrubbed):
		return v1alpha1.ScrubSound
	case ordered.count > maxScrubOrders:
		return v1alpha1.ScrubUnchecked
	}
	return v1alpha1.ScrubPending
}

// mendedSince reports whether a new repair has rebuilt anything. Damage may be mended between two polls.
func mendedSince(before, now *agent.RepairStatus) bool {
	return now != nil && now.BytesRebuilt > 0 && (before == nil || !before.Started.Equal(now.Started))
}

// sendScrubs starts the scrub of each pending shard, and notes that in orders. It lets one that is
// running end first, since that has passed over some bytes already.
func sendScrubs(ctx context.Context, f *fleet, view *fleetView, status *v1alpha1.CodedVolumeStatus, health policy.Assessment, orders scrubOrders) error {
	if !scrubRuns(status) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var failures error
	for i, result := range status.Scrub.Results {
		held, place := health.Held[i], shardPlace(status.Shards[i])
		// During a switch, held may be the former disk's.
		move := status.Shards[i].Move
		if result != v1alpha1.ScrubPending || held.Scrubbing || move != nil && move.Stage == v1alpha1.MoveSwitching {
			continue
		}
		if orders[i] == nil {
			orders[i] = &scrubOrder{place: place, before: new(*held)}
		}
		ordered := orders[i]
		if time.Since(ordered.at) < f.options.settings().ReorderGap() {
			continue
		}
		ordered.at = time.Now()
		if ordered.count++; ordered.count > maxScrubOrders {
			continue
		}
		if err := view.agents[place].Scrub(ctx, held.Volume.ID); err != nil {
			failures = errors.Join(failures, fmt.Errorf("scrub shard %d on node %s: %w", i, place, err))
		}
		f.hurry()
	}
	return failures
}
