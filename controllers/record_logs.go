package controllers

import (
	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// status.volumeID names the volume: to CSI, in certificates and Secrets, in backups, and to its key. Agents, surveys
// and tombstones know only logs. recordOf, codeOf, describe and locate give the log in use, and onLog gives them another.

// onLog returns the volume as it would be if another of its logs were in use. It shares that log's shards.
func onLog(volume *v1alpha1.CodedVolume, log *v1alpha1.OtherLog) *v1alpha1.CodedVolume {
	other := *volume
	status := &other.Status
	status.Log, status.MinWriteShards, status.Shards, status.Provisioned = &log.Log, log.MinWriteShards, log.Shards, log.Provisioned
	status.ObservedEpoch, status.LastRepair = log.ObservedEpoch, log.LastRepair
	status.Change, status.FormerLog = nil, nil
	return &other
}

// logsOf describes each of a volume's logs as the policy knows it.
func logsOf(volume *v1alpha1.CodedVolume) policy.Logs {
	logs := policy.Logs{Current: recordOf(volume)}
	if change := volume.Status.Change; change != nil {
		logs.Next, logs.Withdraw = recordOf(onLog(volume, &change.To)), change.Withdrawn
		if !change.Withdrawn {
			logs.Next.UncopiedBytes = change.Progress.BytesLeft
		}
	}
	if former := volume.Status.FormerLog; former != nil {
		logs.Former = recordOf(onLog(volume, former))
		logs.Former.Attached = false
	}
	return logs
}

// logIDs lists the IDs of a volume's logs.
func logIDs(volume *v1alpha1.CodedVolume) []string {
	ids := []string{volume.LogInUse().ID}
	for _, log := range volume.Status.OtherLogs() {
		ids = append(ids, log.ID)
	}
	return ids
}

func logStatus(record *policy.Volume) v1alpha1.Log {
	return v1alpha1.Log{
		ID: record.ID, Revision: int64(record.Revision), K: int32(record.K), R: int32(record.R),
		Construction: v1alpha1.Construction(record.Construction), ParityRepair: v1alpha1.ParityRepair(record.ParityRepair),
		MinWriteShardsNamed: record.MinWriteShardsNamed,
	}
}

// otherLogStatus stores a record, and keeps what the policy does not know of from whichever of the volume's logs it is.
func otherLogStatus(volume *v1alpha1.CodedVolume, record *policy.Volume) v1alpha1.OtherLog {
	var kept v1alpha1.CodedVolumeStatus
	if known := withLog(volume, record.ID); known != nil {
		kept = *known.Status.DeepCopy()
	}
	setShards(&kept, record.Shards)
	return v1alpha1.OtherLog{
		Log: logStatus(record), MinWriteShards: int32(record.MinWriteShards), Shards: kept.Shards, Provisioned: record.Provisioned,
		ObservedEpoch: int64(record.ObservedEpoch), LastRepair: kept.LastRepair,
	}
}

// withLog is onLog for any of a volume's logs, by its ID. It returns nil if the volume has no such log.
func withLog(volume *v1alpha1.CodedVolume, id string) *v1alpha1.CodedVolume {
	if volume.LogInUse().ID == id {
		return volume
	}
	for _, log := range volume.Status.OtherLogs() {
		if log.ID == id {
			return onLog(volume, log)
		}
	}
	return nil
}

// wantedCode is the spec's.
func wantedCode(volume *v1alpha1.CodedVolume) policy.Code {
	spec := &volume.Spec
	return policy.Code{MinWriteShards: int(spec.MinWriteShards), Params: msrcode.Params{
		K: int(spec.K), R: int(spec.R), Construction: msrcode.Construction(spec.CodeConstruction()), ParityRepair: msrcode.ParityRepair(spec.ParityRepair),
	}}
}

func snapshotLimit(volume *v1alpha1.CodedVolume) int {
	return policy.SnapshotLimit(volume.Status.Change != nil)
}
