package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// detachRecheck is how often an adoption that waits for a pod is tried again.
const detachRecheck = 2 * time.Second

// adopt takes over shards that outlived their CodedVolume. It never makes a shard.
func (p *pass) adopt(ctx context.Context) error {
	id := p.volume.Annotations[v1alpha1.AdoptAnnotation]
	owner, err := p.volumeByID(ctx, id)
	if err != nil {
		return err
	}
	node, err := p.attachedTo(ctx, id)
	if err != nil {
		return err
	}
	shards, sizeBytes, err := findOrphans(p.volume, id, p.round)
	switch {
	case err != nil:
	case owner != nil:
		err = fmt.Errorf("they belong to %s", fullName(owner))
	case node != "":
		err = fmt.Errorf("the volume is still attached to node %s: stop the pods that use it", node)
		p.requeueWithin(detachRecheck)
	}
	if err != nil {
		p.obstacle = obstacle{"CannotAdopt", fmt.Sprintf("cannot adopt the shards of %s: %v", id, err)}
		return nil
	}
	p.status.VolumeID, p.status.Shards = id, shards
	p.status.Size = resource.NewQuantity(min(sizeBytes, p.volume.Spec.Size.Value()), resource.BinarySI)
	// A volume that was never used has yet to get its filesystem. Its engine checks that again.
	var held []*agent.ShardStatus
	for _, shard := range shards {
		held = append(held, p.round.survey.shard(shard.Node, id))
	}
	p.status.Provisioned = true
	p.status.Initialized, _ = agent.Contents(held)
	p.announce(p.note, "Adopted", "adopted the shards of %s: once the data has been checked, remove the annotation %s",
		id, v1alpha1.AdoptAnnotation)
	return nil
}

// attachedTo names a node in reach to which Kubernetes still has the lost volume attached, if any. Adoption would
// stop the engine there, and Kubernetes would not ask for another.
func (p *pass) attachedTo(ctx context.Context, id string) (string, error) {
	var nodes corev1.NodeList
	err := p.List(ctx, &nodes, client.UnsafeDisableDeepCopy)
	for i := range nodes.Items {
		if node := &nodes.Items[i]; !nodeUnreachable(node) &&
			slices.ContainsFunc(node.Status.VolumesAttached, func(v corev1.AttachedVolume) bool { return v.Name == kubeletName(id) }) {
			return node.Name, nil
		}
	}
	return "", err
}

// findOrphans places each shard where its best copy is. Only shards that were made under the
// volume's own namespace and name count, so nobody can adopt what was another namespace's.
func findOrphans(volume *v1alpha1.CodedVolume, id string, r *round) (shards []v1alpha1.Shard, sizeBytes int64, err error) {
	shards = make([]v1alpha1.Shard, shardCount(volume))
	best := make([]*agent.ShardStatus, len(shards))
	found := 0
	for _, node := range slices.Sorted(maps.Keys(r.nodes)) {
		held := r.survey.shard(node, id)
		if held == nil || held.Volume.Name != fullName(volume) || slices.Contains(r.nodes[node].storage.Status.Tombstones, id) {
			continue
		}
		code, want := held.Volume.Code, codeOf(volume)
		if code.Construction == msrcode.ReedSolomon {
			want.ParityRepair = code.ParityRepair
		}
		if code != want || held.Volume.MinWriteShards != minWriteShards(volume) || held.Shard >= len(shards) {
			return nil, 0, fmt.Errorf("make the volume again with their code: %s, parityRepair %s, minWriteShards %d",
				codeName(code), code.ParityRepair, held.Volume.MinWriteShards)
		}
		sizeBytes = max(sizeBytes, held.SizeBytes)
		switch rival, shard := best[held.Shard], &shards[held.Shard]; {
		case rival == nil:
			found++
			fallthrough
		case held.Epoch > rival.Epoch, held.Epoch == rival.Epoch && held.MissingBytes < rival.MissingBytes:
			best[held.Shard] = held
			relocate(shard, node, v1alpha1.ShardPending)
		default:
			shard.FormerNodes = append(shard.FormerNodes, node)
		}
	}
	if found < int(volume.Spec.K) {
		return nil, 0, fmt.Errorf("%d are in reach under the name %s, and %d are needed", found, fullName(volume), volume.Spec.K)
	}
	switch written, unfinished := agent.Contents(best); {
	case unfinished:
		return nil, 0, errors.New("they hold a new filesystem or a copy that was never finished: discard them, and make the volume afresh")
	case volume.Spec.Source != nil && !written:
		// Writes in the open segment do not count as written, so these shards may yet hold data.
		return nil, 0, errors.New("they record no finished copy: make the volume again without spec.source to see what they hold")
	}
	if v1alpha1.CapacityBytes(volume.Spec.Size) < sizeBytes {
		return nil, 0, fmt.Errorf("raise the size to theirs, %s", resource.NewQuantity(sizeBytes, resource.BinarySI))
	}
	for i := range shards {
		shards[i].Index, shards[i].State = int32(i), v1alpha1.ShardPending
	}
	return shards, sizeBytes, nil
}

// findStrays gives a shard that adoption missed to a node that has turned up with it.
func (p *pass) findStrays() {
	if !slices.Contains(currentNodes(p.volume), "") {
		return
	}
	for node := range p.round.nodes {
		held := p.round.survey.shard(node, p.status.VolumeID)
		if held != nil && held.Shard < len(p.status.Shards) && p.status.Shards[held.Shard].Node == "" {
			relocate(&p.status.Shards[held.Shard], node, v1alpha1.ShardPending)
		}
	}
}
