package controllers

import (
	"cmp"
	"slices"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// followShards has status.log name the log that the shards show to be in use. It comes before all else that reads
// the log, so that a record from a backup never has shards made or rebuilt for one that the volume has left.
func followShards(seen *observation, d *decision) {
	volume, status := d.volume, &d.volume.Status
	if status.VolumeID == "" {
		return
	}
	if logs, free, followed := seen.fleet.FollowSuccession(logsOf(volume), &d.events); followed {
		takeOver(volume, logs)
		d.free = append(d.free, free)
	} else if status.Log == nil {
		learnLog(volume, seen.fleet.Cluster)
	}
}

// learnLog gives its first log to a volume whose status release 0.1.0 has written. The spec may have been edited since.
func learnLog(volume *v1alpha1.CodedVolume, cluster *policy.Cluster) {
	status, record, wanted := &volume.Status, recordOf(volume), wantedCode(volume)
	switch stored, found := cluster.LogInUse(status.VolumeID); {
	case found && stored.Shards() == len(status.Shards):
		record.K, record.R, record.Construction, record.MinWriteShards = stored.Code.K, stored.Code.R, stored.Code.Construction, stored.MinWriteShards
		if stored.Code.Construction != msrcode.ReedSolomon {
			record.ParityRepair = stored.Code.ParityRepair
		}
	case status.Provisioned:
		return
	case !wanted.Same(record.Code()) && status.MinWriteShards == 0:
		// No shard has been made yet, and the spec's value is for another code.
		record.MinWriteShards = cluster.DefaultMinWriteShards(record)
	}
	status.Log, status.MinWriteShards = new(logStatus(record)), int32(record.MinWriteShards)
}

// takeOver stores what FollowSuccession has returned.
func takeOver(volume *v1alpha1.CodedVolume, logs policy.Logs) {
	status, current := &volume.Status, otherLogStatus(volume, logs.Current)
	if status.FormerLog = nil; logs.Former != nil {
		status.FormerLog = new(otherLogStatus(volume, logs.Former))
	}
	status.Log, status.MinWriteShards, status.Shards, status.Change = &current.Log, current.MinWriteShards, current.Shards, nil
	status.ObservedEpoch, status.LastRepair = current.ObservedEpoch, current.LastRepair
	// An engine has served it, whatever a record from a backup says.
	status.Provisioned, status.Initialized = true, true
	if scrub := status.Scrub; scrub != nil {
		result := v1alpha1.ScrubUnchecked
		if scrubRuns(status) {
			result = v1alpha1.ScrubPending
		}
		scrub.Results = slices.Repeat([]v1alpha1.ScrubResult{result}, len(status.Shards))
	}
}

// onlyWithKnownLog returns where a volume may have the engine that is wanted on a node. None starts while the code is
// a guess, since an engine keeps the code that it was started with.
func onlyWithKnownLog(status *v1alpha1.CodedVolumeStatus, wanted string) string {
	if status.Log == nil && cmp.Or(status.Attachment, &v1alpha1.Attachment{}).Node != wanted {
		return ""
	}
	return wanted
}
