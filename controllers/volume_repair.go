package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// reorderRounds is how many rounds pass before a repair that is not running is ordered again.
const reorderRounds = 3

// order is a repair as it was last ordered.
type order struct {
	at time.Time
	// addresses are the agents' and then the source's.
	addresses []string
}

// observeShards copies what the survey says into the status.
func (p *pass) observeShards() {
	p.findStrays()
	p.health = assess(p.volume, p.round.survey)
	for i := range p.status.Shards {
		shard, state := &p.status.Shards[i], p.health.states[i]
		switch {
		case state != v1alpha1.ShardOffline:
			shard.OfflineSince = nil
		case shard.OfflineSince == nil:
			shard.OfflineSince = &metav1.Time{Time: time.Now()}
			p.announce(p.warn, "ShardOffline", "shard %d is out of reach on node %q", i, shard.Node)
		case p.status.Phase == v1alpha1.PhaseUnavailable && p.health.ready >= int(p.volume.Spec.K):
			// After a power cut nodes return one by one. The first k must not write off the rest.
			shard.OfflineSince = &metav1.Time{Time: time.Now()}
		}
		if state == v1alpha1.ShardBlank && shard.State != state {
			p.announce(p.warn, "ShardBlank", "shard %d is missing from the disk of node %s", i, shard.Node)
		}
		shard.State = state
	}
	p.status.ObservedEpoch = max(p.status.ObservedEpoch, p.health.epoch())
	if repair := newerRepair(p.volume, &p.health); repair != nil {
		p.status.LastRepair = repair
		p.announce(p.note, "Repaired", "node %s rebuilt %s of shard %d from %s of traffic, by %s", repair.Node,
			placement.FormatBytes(repair.BytesRebuilt), repair.Shard, placement.FormatBytes(repair.BytesTransferred), repair.Method)
	}
}

// newerRepair returns the latest finished repair that rebuilt anything, if the status lacks it.
func newerRepair(volume *v1alpha1.CodedVolume, h *health) *v1alpha1.Repair {
	methods := map[agent.RepairMethod]v1alpha1.RepairMethod{
		agent.MethodMSR: v1alpha1.RepairMSR, agent.MethodDecode: v1alpha1.RepairDecode, agent.MethodCopy: v1alpha1.RepairCopy,
	}
	latest := volume.Status.LastRepair
	for i, held := range h.held {
		if held == nil || held.Repair == nil {
			continue
		}
		r := held.Repair
		if held.EarlierRepair != nil && (r.Running || r.Error != "" || r.BytesRebuilt == 0) {
			r = held.EarlierRepair
		}
		finished := r.Finished.Truncate(time.Microsecond)
		if r.Running || r.Error != "" || r.BytesRebuilt == 0 || methods[r.Method] == "" ||
			latest != nil && !finished.After(latest.CompletionTime.Time) {
			continue
		}
		latest = &v1alpha1.Repair{
			Shard: int32(i), Node: volume.Status.Shards[i].Node, Method: methods[r.Method],
			BytesRebuilt: r.BytesRebuilt, BytesTransferred: r.BytesTransferred,
			StartTime: metav1.NewMicroTime(r.Started), CompletionTime: metav1.NewMicroTime(finished),
		}
	}
	if latest == volume.Status.LastRepair {
		return nil
	}
	return latest
}

// moveShards records the queue's moves, and takes back those that have come to nothing.
func (p *pass) moveShards() {
	moved := false
	for _, m := range p.plan.moves {
		// The plan may be older than the status.
		shard := &p.status.Shards[m.shard]
		if shard.Node == m.from && !slices.Contains(nodesOf(p.volume), m.to) {
			relocate(shard, m.to, v1alpha1.ShardBlank)
			moved = true
			p.announce(p.note, "Replacing", "moving shard %d from node %q to node %s", m.shard, m.from, m.to)
		}
		if shard.Node == m.to {
			p.plan.starts = append(p.plan.starts, m.shard)
		}
	}
	for i := 0; i < len(p.status.Shards) && !moved; i++ {
		if node := p.health.fallback(p.volume, p.round.survey, i); node != "" {
			relocate(&p.status.Shards[i], node, v1alpha1.ShardCatchingUp)
			moved = true
			p.announce(p.note, "Returning", "moving shard %d back to its older copy on node %s", i, node)
		}
	}
	if moved {
		p.observeShards()
	}
}

// retireFormerCopies lets the old copies of a shard go, once the new one is whole. Fewer than k
// shards can all be out of date and not know it, so their word is not enough.
func (p *pass) retireFormerCopies(ctx context.Context) error {
	if p.health.ready < int(p.volume.Spec.K) {
		return nil
	}
	for i := range p.status.Shards {
		if shard := &p.status.Shards[i]; shard.State == v1alpha1.ShardReady && len(shard.FormerNodes) > 0 {
			if err := p.leaveTombstones(ctx, shard.FormerNodes); err != nil {
				return err
			}
			shard.FormerNodes = nil
		}
	}
	return nil
}

// orderRepairs has each shard that is in reach and not whole rebuild what it lacks. An agent
// runs one repair of a volume, so an order that is repeated starts no second one.
func (p *pass) orderRepairs(ctx context.Context) error {
	var failures error
	for i, shard := range p.status.Shards {
		switch shard.State {
		case v1alpha1.ShardCatchingUp, v1alpha1.ShardRebuilding:
			// It is one of the k: it may lack only a root, or have an older disk to copy.
		case v1alpha1.ShardBlank:
			if !slices.Contains(p.plan.starts, i) {
				continue
			}
		default:
			delete(p.memory.ordered, i)
			continue
		}
		if p.health.present < int(p.volume.Spec.K) {
			continue
		}
		if err := p.orderRepair(ctx, i); err != nil {
			failures = errors.Join(failures, fmt.Errorf("repair shard %d on node %s: %w", i, shard.Node, err))
		}
	}
	if failures != nil {
		p.warn(p.volume, "RepairFailed", "%v", failures)
	}
	return failures
}

// source returns the address of a former copy of the shard that is in reach, or "".
func (p *pass) source(shard int) string {
	var sources []string
	for _, node := range p.status.Shards[shard].FormerNodes {
		if old := p.round.survey.shard(node, p.status.VolumeID); old != nil && old.Shard == shard {
			sources = append(sources, p.round.survey.address(node))
		}
	}
	last := ""
	if ordered := p.memory.ordered[shard].addresses; len(ordered) > 0 {
		last = ordered[len(ordered)-1]
	}
	held := p.health.held[shard]
	return nextSource(sources, last, held != nil && held.Repair != nil && held.Repair.Error != "")
}

// nextSource starts with the oldest copy and keeps to it. After a failure it takes the next, since any
// one of them may be the last to have a record.
func nextSource(sources []string, last string, failed bool) string {
	i := slices.Index(sources, last)
	switch {
	case len(sources) == 0:
		return ""
	case i < 0 || failed:
		return sources[(i+1)%len(sources)]
	default:
		return last
	}
}

func (p *pass) orderRepair(ctx context.Context, shard int) error {
	volume, err := describe(p.volume)
	if err != nil {
		return err
	}
	// The epoch is one that an agent has held. One that was merely granted could be above
	// that of the running engine, and would fence it.
	request := agent.RepairRequest{Volume: volume, Shard: shard, Source: p.source(shard), MinEpoch: uint64(p.status.ObservedEpoch)}
	for _, node := range currentNodes(p.volume) {
		address := ""
		if p.round.survey.answers(node) {
			address = p.round.survey.address(node)
		}
		request.Agents = append(request.Agents, address)
	}

	next, last := order{at: time.Now(), addresses: append(slices.Clone(request.Agents), request.Source)}, p.memory.ordered[shard]
	if slices.Equal(next.addresses, last.addresses) &&
		(p.health.repairing(shard) || next.at.Sub(last.at) < reorderRounds*p.options.PollInterval) {
		return nil
	}
	if held := p.health.held[shard]; held != nil && held.Repair != nil && held.Repair.Error != "" {
		p.warn(p.volume, "RepairFailed", "the repair of shard %d failed, and is tried again: %s", shard, held.Repair.Error)
	}
	p.memory.ordered[shard] = next
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	defer p.fleet.hurry()
	return p.round.survey[p.status.Shards[shard].Node].client.Repair(ctx, request)
}
