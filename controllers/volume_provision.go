package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// createPatience is how long a new volume waits for a node that it was placed on.
const createPatience = 30 * time.Second

// provision gives a new volume its ID and nodes, and notes when all its shards exist.
func (p *pass) provision(ctx context.Context) error {
	switch {
	case p.status.Provisioned || deleting(p.volume):
	case p.status.VolumeID != "":
		p.awaitShards()
	case p.volume.Annotations[v1alpha1.AdoptAnnotation] != "":
		return p.adopt(ctx)
	default:
		p.place()
	}
	return nil
}

func (p *pass) place() {
	request := placementRequest(p.volume, v1alpha1.CapacityBytes(p.volume.Spec.Size), p.options.OvercommitPercent)
	nodes, err := p.round.place(request, shardCount(p.volume))
	if err != nil {
		p.obstacle = obstacle{"TooFewNodes", fmt.Sprintf("volume %s %v", p.volume.Name, err)}
		return
	}
	p.status.VolumeID = agent.NewVolumeID().String()
	p.status.Size = new(p.volume.Spec.Size.DeepCopy())
	for i, node := range nodes {
		p.status.Shards = append(p.status.Shards, v1alpha1.Shard{Index: int32(i), Node: node, State: v1alpha1.ShardPending})
	}
	p.announce(p.note, "Placed", "placed shards on %v", nodes)
}

// awaitShards goes by the survey, and not by what Create returned, so that no later pass
// can take a shard that was just made for a wiped one.
func (p *pass) awaitShards() {
	made := 0
	for i := range p.status.Shards {
		shard := &p.status.Shards[i]
		if p.round.survey.shard(shard.Node, p.status.VolumeID) != nil {
			made++
			shard.OfflineSince = nil
			continue
		}
		// An agent that answers and cannot make the shard is no better than a silent one.
		if shard.OfflineSince == nil {
			shard.OfflineSince = &metav1.Time{Time: time.Now()}
		}
		if time.Since(shard.OfflineSince.Time) > createPatience {
			request := p.round.replacementRequest(p.volume, currentNodes(p.volume), i, p.options.OvercommitPercent)
			if nodes, err := p.round.place(request, 1); err == nil {
				relocate(shard, nodes[0], v1alpha1.ShardPending)
			}
		}
	}
	if p.status.Provisioned = made == len(p.status.Shards); p.status.Provisioned {
		p.announce(p.note, "Provisioned", "all %d shards exist", made)
	}
}

// createShards is the only caller of Create. An empty shard in a volume that has data would
// pass for a good one, so it asks the API server itself whether the volume is still new.
func (p *pass) createShards(ctx context.Context) error {
	if p.status.VolumeID == "" || deleting(p.volume) {
		return nil
	}
	fresh, err := find(ctx, p.live, p.volume.Namespace, p.volume.Name, &v1alpha1.CodedVolume{})
	if fresh == nil || fresh.ResourceVersion != p.volume.ResourceVersion {
		return err
	}
	volume, err := describe(p.volume)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var calls sync.WaitGroup
	failures := make([]error, len(p.status.Shards))
	for i, shard := range p.status.Shards {
		if !p.round.survey.answers(shard.Node) || p.round.survey.shard(shard.Node, p.status.VolumeID) != nil {
			continue
		}
		calls.Go(func() {
			if err := p.round.survey[shard.Node].client.Create(ctx, volume, i, p.volume.GrantedBytes()); err != nil {
				failures[i] = fmt.Errorf("create shard %d on node %s: %w", i, shard.Node, err)
				p.warn(p.volume, "CreateFailed", "%v", failures[i])
				return
			}
			p.fleet.hurry()
		})
	}
	calls.Wait()
	return errors.Join(failures...)
}

// relocate gives a shard to another node, and keeps track of the copy that it leaves.
func relocate(shard *v1alpha1.Shard, to string, state v1alpha1.ShardState) {
	shard.FormerNodes = slices.DeleteFunc(append(shard.FormerNodes, shard.Node), func(n string) bool { return n == to || n == "" })
	shard.Node, shard.State, shard.OfflineSince = to, state, nil
}

// grow grants a larger size if every node has room for it. The engine then grows the log.
func (p *pass) grow() {
	resized := metav1.Condition{
		Type: v1alpha1.ConditionResized, Status: metav1.ConditionTrue, ObservedGeneration: p.volume.Generation,
		Reason: "Granted", Message: "the size has been granted",
	}
	if asked := p.volume.Spec.Size; asked.Cmp(*p.status.Size) > 0 {
		more := shardBytes(p.volume, v1alpha1.CapacityBytes(asked)) - shardBytes(p.volume, p.volume.GrantedBytes())
		if full := p.round.promise(currentNodes(p.volume), more, p.options.OvercommitPercent); full != "" {
			resized.Status, resized.Reason = metav1.ConditionFalse, "NoRoom"
			resized.Message = fmt.Sprintf("volume %s cannot grow to %s: node %s has no room for %s more: free some space, or lower the size again",
				p.volume.Name, &asked, full, placement.FormatBytes(more))
		} else {
			p.status.Size = new(asked.DeepCopy())
			p.announce(p.note, "Growing", "growing to %s", &asked)
		}
	}
	if meta.SetStatusCondition(&p.status.Conditions, resized) && resized.Status == metav1.ConditionFalse {
		p.announce(p.warn, resized.Reason, "%s", resized.Message)
	}
}
