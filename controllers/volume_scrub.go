package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// maxScrubOrders bounds how often a shard's scrub is started before it is given up.
const maxScrubOrders = 5

// scrubOrder is a scrub of one shard as it was ordered. A manager that has forgotten it orders another.
type scrubOrder struct {
	node string
	// before is the shard as it was then. A scrub has ended when the agent's own time of the
	// last one differs, so no two clocks are compared.
	before *agent.ShardStatus
	at     time.Time
	count  int
}

// observeScrub starts status.scrub when the annotation is new, and fills in its results.
func (p *pass) observeScrub() {
	if request := p.volume.Annotations[v1alpha1.ScrubAnnotation]; request != "" && (p.status.Scrub == nil || p.status.Scrub.Request != request) {
		p.memory.scrubs = nil
		p.status.Scrub = &v1alpha1.Scrub{
			Request: request, StartTime: metav1.Now(),
			Results: slices.Repeat([]v1alpha1.ScrubResult{v1alpha1.ScrubPending}, len(p.status.Shards)),
		}
	}
	scrub := p.status.Scrub
	if scrub == nil || scrub.CompletionTime != nil {
		return
	}
	for i, result := range scrub.Results {
		if result == v1alpha1.ScrubPending {
			scrub.Results[i] = scrubResult(p.status.Shards[i], p.health.held[i], p.memory.scrubs[i])
		}
	}
	if slices.Contains(scrub.Results, v1alpha1.ScrubPending) {
		p.requeueWithin(p.options.PollInterval)
		return
	}
	scrub.CompletionTime = new(metav1.Now())
	emit := p.note
	if slices.ContainsFunc(scrub.Results, func(r v1alpha1.ScrubResult) bool { return r != v1alpha1.ScrubSound }) {
		emit = p.warn
	}
	p.announce(emit, "Scrubbed", "the scrub has ended; by shard: %v", scrub.Results)
}

// scrubResult judges a shard. ordered is nil if its scrub has not been ordered.
func scrubResult(shard v1alpha1.Shard, held *agent.ShardStatus, ordered *scrubOrder) v1alpha1.ScrubResult {
	switch {
	case held == nil, ordered == nil && shard.State != v1alpha1.ShardReady, ordered != nil && ordered.node != shard.Node:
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

// orderScrubs starts the scrub of each pending shard. It lets one that is running end first,
// since that has passed over some bytes already.
func (p *pass) orderScrubs(ctx context.Context) error {
	if p.status.Scrub == nil || p.status.Scrub.CompletionTime != nil {
		return nil
	}
	if p.memory.scrubs == nil {
		p.memory.scrubs = map[int]*scrubOrder{}
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var failures error
	for i, result := range p.status.Scrub.Results {
		held, node := p.health.held[i], p.status.Shards[i].Node
		if result != v1alpha1.ScrubPending || held.Scrubbing {
			continue
		}
		if p.memory.scrubs[i] == nil {
			p.memory.scrubs[i] = &scrubOrder{node: node, before: new(*held)}
		}
		ordered := p.memory.scrubs[i]
		if time.Since(ordered.at) < reorderRounds*p.options.PollInterval {
			continue
		}
		ordered.at = time.Now()
		if ordered.count++; ordered.count > maxScrubOrders {
			continue
		}
		if err := p.round.survey[node].client.Scrub(ctx, held.Volume.ID); err != nil {
			failures = errors.Join(failures, fmt.Errorf("scrub shard %d on node %s: %w", i, node, err))
		}
		p.fleet.hurry()
	}
	return failures
}
