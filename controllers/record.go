package controllers

import (
	"cmp"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// recordOf describes a CodedVolume as the policy knows it, by the log in use.
func recordOf(volume *v1alpha1.CodedVolume) *policy.Volume {
	spec, status, log := &volume.Spec, &volume.Status, volume.LogInUse()
	record := &policy.Volume{
		ID: log.ID, Revision: uint32(log.Revision), Name: volume.DisplayName(), K: int(log.K), R: int(log.R),
		Construction: msrcode.Construction(log.Construction), ParityRepair: msrcode.ParityRepair(log.ParityRepair),
		MinWriteShards: minWriteShards(volume), MinWriteShardsNamed: log.MinWriteShardsNamed,
		SizeBytes: volume.GrantedBytes(), NodeSelector: spec.NodeSelector, DiskSelector: spec.DiskSelector, FailureDomain: spec.FailureDomain,
		Provisioned: status.Provisioned, Attached: status.Attachment != nil, HasSnapshots: len(status.Snapshots) > 0,
		Deleting: deleting(volume), Phase: health.Phase(status.Phase), Shards: make([]policy.Shard, len(status.Shards)),
		ObservedEpoch: uint64(status.ObservedEpoch), GrantedEpoch: uint64(status.GrantedEpoch),
	}
	if log.Revision > 0 {
		record.Origin = status.VolumeID
	}
	if status.SnapshotSpace != nil {
		record.SnapshotBytes = status.SnapshotSpace.Value()
	}
	if spec.RepairDelay != nil {
		record.RepairDelay = spec.RepairDelay.Duration
	}
	if status.LastRepair != nil {
		record.LastRepairEnded = status.LastRepair.CompletionTime.Time
	}
	for i, shard := range status.Shards {
		record.Shards[i] = policy.Shard{Place: shardPlace(shard), State: health.ShardState(shard.State), Disk: shard.DiskID, FormerPlaces: formerPlaces(shard)}
		record.Shards[i].Trouble, record.Shards[i].Transfer = troubleOf(shard.Trouble), transferOf(shard.Move)
		if shard.OfflineSince != nil {
			record.Shards[i].OfflineSince = shard.OfflineSince.Time
		}
	}
	return record
}

// setShards copies the policy's shards into a status, and keeps what the policy does not know of.
func setShards(status *v1alpha1.CodedVolumeStatus, shards []policy.Shard) {
	if len(status.Shards) == 0 {
		status.Shards = make([]v1alpha1.Shard, len(shards))
	}
	for i, shard := range shards {
		out := &status.Shards[i]
		setPlaces(out, shard)
		out.Index, out.State = int32(i), v1alpha1.ShardState(shard.State)
		out.DiskID, out.Trouble, out.OfflineSince = shard.Disk, troubleStatus(shard.Trouble), nil
		out.Move = moveStatus(shard.Transfer, out.Move)
		if !shard.OfflineSince.IsZero() {
			out.OfflineSince = &metav1.Time{Time: shard.OfflineSince}
		}
	}
}

func troubleOf(stored *v1alpha1.ShardTrouble) (t policy.Trouble) {
	if stored == nil {
		return t
	}
	t.Fault, t.Cause, t.Since = agent.Fault(stored.Reason), stored.Message, stored.Since.Time
	if stored.EndTime != nil {
		t.Ended = stored.EndTime.Time
	}
	return t
}

func troubleStatus(t policy.Trouble) *v1alpha1.ShardTrouble {
	if t.Fault == "" {
		return nil
	}
	stored := &v1alpha1.ShardTrouble{Reason: string(t.Fault), Message: t.Cause, Since: metav1.NewTime(t.Since)}
	if !t.Ended.IsZero() {
		stored.EndTime = &metav1.Time{Time: t.Ended}
	}
	return stored
}

// setReview copies a review into a status, all but the phase, which goes with the conditions.
func setReview(status *v1alpha1.CodedVolumeStatus, review *policy.Review) {
	setShards(status, review.Volume.Shards)
	status.ObservedEpoch = int64(review.Volume.ObservedEpoch)
	if r := review.Repaired; r != nil {
		status.LastRepair = &v1alpha1.Repair{
			Shard: int32(r.Shard), Node: r.Place.Node(), Path: r.Place.Path(), Method: v1alpha1.RepairMethod(r.Method),
			BytesRebuilt: r.BytesRebuilt, BytesTransferred: r.BytesTransferred,
			StartTime: metav1.NewMicroTime(r.Started), CompletionTime: metav1.NewMicroTime(r.Finished),
		}
	}
}

// currentNodes lists the node of each shard.
func currentNodes(volume *v1alpha1.CodedVolume) []string { return recordOf(volume).Nodes() }

func shardCount(volume *v1alpha1.CodedVolume) int {
	code := codeOf(volume)
	return code.K + code.R
}

func minWriteShards(volume *v1alpha1.CodedVolume) int {
	if known := cmp.Or(volume.Status.MinWriteShards, volume.Spec.MinWriteShards); known != 0 {
		return int(known)
	}
	code := codeOf(volume)
	return agent.DefaultMinWriteShards(code.K, code.R)
}

// fullName is what the shards store. Messages use DisplayName.
func fullName(volume *v1alpha1.CodedVolume) string { return volume.Namespace + "/" + volume.Name }

func codeName(code msrcode.Params) string {
	return fmt.Sprintf("%d+%d %s", code.K, code.R, code.Construction)
}

// codeOf returns the code in use.
func codeOf(volume *v1alpha1.CodedVolume) msrcode.Params {
	log := volume.LogInUse()
	return msrcode.Params{
		K: int(log.K), R: int(log.R), Construction: msrcode.Construction(log.Construction), ParityRepair: msrcode.ParityRepair(log.ParityRepair),
	}
}

// describe names the log in use as agents know it.
func describe(volume *v1alpha1.CodedVolume) (agent.Volume, error) {
	log := volume.LogInUse()
	id, err := agent.ParseVolumeID(log.ID)
	described := agent.Volume{
		ID: id, Revision: uint32(log.Revision), Name: shardName(volume), Code: codeOf(volume), MinWriteShards: minWriteShards(volume),
		SectorBytes: sectorOrder(volume), Encrypted: encrypted(volume),
	}
	if err == nil && log.Revision > 0 {
		described.Origin, err = agent.ParseVolumeID(volume.Status.VolumeID)
	}
	return described, err
}

// sectorOrder leaves the default out, so that the orders of an engine that is older than the field stay as they are.
func sectorOrder(volume *v1alpha1.CodedVolume) int {
	return int(cmp.Or(volume.Status.SectorSize, volume.Spec.SectorSize)) % format.BlockBytes
}
