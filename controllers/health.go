package controllers

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// health is what a survey says of one provisioned volume. Its slices go by shard.
type health struct {
	states []v1alpha1.ShardState
	// held is nil where the agent is silent or lacks the shard.
	held []*agent.ShardStatus
	// ready counts the whole shards, and present those that are in reach, whole or not.
	ready, present int
}

func assess(volume *v1alpha1.CodedVolume, s survey) health {
	shards := volume.Status.Shards
	h := health{states: make([]v1alpha1.ShardState, len(shards)), held: make([]*agent.ShardStatus, len(shards))}
	for i, shard := range shards {
		if held := s.shard(shard.Node, volume.Status.VolumeID); held != nil && held.Shard == i {
			h.held[i] = held
			h.present++
		}
	}
	whole := agent.Whole(h.held)
	for i, shard := range shards {
		switch {
		case whole[i]:
			h.states[i] = v1alpha1.ShardReady
			h.ready++
		case h.held[i] != nil && s[shard.Node].overdue && (shard.State == v1alpha1.ShardReady || shard.State == v1alpha1.ShardOffline):
			// The others have gone on without it, and it is slow to say why: its node has most likely died.
			h.states[i], h.held[i] = v1alpha1.ShardOffline, nil
			h.present--
		case h.held[i] != nil:
			h.states[i] = unfinishedState(shard)
		case s.answers(shard.Node) && s.shard(shard.Node, volume.Status.VolumeID) == nil:
			h.states[i] = v1alpha1.ShardBlank
		default:
			// A node that holds another of the volume's shards is no use for this one.
			h.states[i] = v1alpha1.ShardOffline
		}
	}
	h.awaitRepairsEnd(volume)
	return h
}

// awaitRepairsEnd keeps a whole shard from turning Ready until its repair has ended, a pass later. So
// whoever waits for the shard finds that repair in lastRepair. One that reads need does not wait.
func (h *health) awaitRepairsEnd(volume *v1alpha1.CodedVolume) {
	for i, shard := range volume.Status.Shards {
		if h.states[i] != v1alpha1.ShardReady || shard.State == v1alpha1.ShardReady ||
			!h.repairing(i) || h.held[i].Repair.BytesRebuilt == 0 || h.ready <= int(volume.Spec.K) {
			continue
		}
		h.states[i] = unfinishedState(shard)
		h.ready--
	}
}

// unfinishedState is that of a shard that is in reach, and has more to do.
func unfinishedState(shard v1alpha1.Shard) v1alpha1.ShardState {
	if shard.State == v1alpha1.ShardBlank || shard.State == v1alpha1.ShardRebuilding || len(shard.FormerNodes) > 0 {
		return v1alpha1.ShardRebuilding
	}
	return v1alpha1.ShardCatchingUp
}

func (h *health) complete() bool { return h.ready == len(h.states) }

func (h *health) repairing(shard int) bool {
	return h.held[shard] != nil && h.held[shard].Repair != nil && h.held[shard].Repair.Running
}

// epoch is the highest that an agent holds.
func (h *health) epoch() (epoch int64) {
	for _, held := range h.held {
		if held != nil {
			epoch = max(epoch, int64(held.Epoch))
		}
	}
	return epoch
}

// fallback returns a former node that the shard should go back to, or "". It does when its
// new node has gone silent, or when the volume cannot be read without the old copy.
func (h *health) fallback(volume *v1alpha1.CodedVolume, s survey, shard int) string {
	for _, node := range volume.Status.Shards[shard].FormerNodes {
		old := s.shard(node, volume.Status.VolumeID)
		if old == nil || old.Shard != shard || h.states[shard] == v1alpha1.ShardReady {
			continue
		}
		with := slices.Clone(h.held)
		with[shard] = old
		needed := h.ready < int(volume.Spec.K) && agent.Whole(with)[shard]
		if volume.Spec.K > volume.Spec.R && (needed || h.states[shard] == v1alpha1.ShardOffline) {
			return node
		}
		// Where k ≤ r, a replaced copy and k−1 shards that are behind would pass for the volume. It
		// takes r others to be sure that the replacement never claimed the shard.
		if h.ready < int(volume.Spec.K) && h.states[shard] == v1alpha1.ShardBlank && h.neverReplaced(volume, s, shard, with) {
			return node
		}
	}
	return ""
}

// neverReplaced reports whether a shard's copy in with is whole beside r others, older copies included.
func (h *health) neverReplaced(volume *v1alpha1.CodedVolume, s survey, shard int, with []*agent.ShardStatus) bool {
	present := 0
	for i := range with {
		for _, node := range volume.Status.Shards[i].FormerNodes {
			with[i] = cmp.Or(with[i], s.shard(node, volume.Status.VolumeID))
		}
		if with[i] != nil {
			present++
		}
	}
	return present > int(volume.Spec.R) && agent.Whole(with)[shard]
}

func shardCount(volume *v1alpha1.CodedVolume) int { return int(volume.Spec.K + volume.Spec.R) }

func minWriteShards(volume *v1alpha1.CodedVolume) int {
	if volume.Spec.MinWriteShards != 0 {
		return int(volume.Spec.MinWriteShards)
	}
	return agent.DefaultMinWriteShards(int(volume.Spec.K), int(volume.Spec.R))
}

func shardBytes(volume *v1alpha1.CodedVolume, sizeBytes int64) int64 {
	return (sizeBytes + int64(volume.Spec.K) - 1) / int64(volume.Spec.K)
}

func fullName(volume *v1alpha1.CodedVolume) string { return volume.Namespace + "/" + volume.Name }

func codeName(code msrcode.Params) string {
	return fmt.Sprintf("%d+%d %s", code.K, code.R, code.Construction)
}

func codeOf(volume *v1alpha1.CodedVolume) msrcode.Params {
	return msrcode.Params{
		K: int(volume.Spec.K), R: int(volume.Spec.R),
		Construction: msrcode.Construction(volume.Spec.Construction),
		ParityRepair: msrcode.ParityRepair(volume.Spec.ParityRepair),
	}
}

// describe names the volume as agents know it.
func describe(volume *v1alpha1.CodedVolume) (agent.Volume, error) {
	id, err := agent.ParseVolumeID(volume.Status.VolumeID)
	return agent.Volume{ID: id, Name: fullName(volume), Code: codeOf(volume), MinWriteShards: minWriteShards(volume)}, err
}

// nodesOf lists every node that keeps a shard of the volume, or a former copy of one.
func nodesOf(volume *v1alpha1.CodedVolume) []string {
	var nodes []string
	for _, shard := range volume.Status.Shards {
		if shard.Node != "" {
			nodes = append(nodes, shard.Node)
		}
		nodes = append(nodes, shard.FormerNodes...)
	}
	return nodes
}

// placementRequest asks for nodes for all of a new volume's shards.
func placementRequest(volume *v1alpha1.CodedVolume, sizeBytes, overcommitPercent int64) placement.Request {
	return placement.Request{
		ShardBytes:        shardBytes(volume, sizeBytes),
		OvercommitPercent: overcommitPercent,
		NodeSelector:      volume.Spec.NodeSelector,
		FailureDomain:     volume.Spec.FailureDomain,
		PerDomain:         int(volume.Spec.R),
	}
}
