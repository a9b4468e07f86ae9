package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/fit"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// provision gives a new volume its ID and nodes, and notes when all its shards exist.
func provision(seen *observation, d *decision) obstacle {
	volume, status, events := d.volume, &d.volume.Status, &d.events
	learnFromShards(volume, seen.fleet.Survey, events)
	switch {
	case status.Provisioned || deleting(volume):
	case status.VolumeID != "":
		record := seen.fleet.AwaitShards(recordOf(volume), seen.now)
		setShards(status, record.Shards)
		if status.Provisioned = record.Provisioned; status.Provisioned {
			events.Note("Provisioned", "all %d shards exist", len(status.Shards))
		}
	case idToAdopt(volume, seen.options) != "":
		return adopt(seen, d)
	case seen.backup.waiting != obstacle{}:
		return seen.backup.waiting
	case seen.refusal != obstacle{}:
		return seen.refusal
	default:
		return placeShards(seen, volume, events)
	}
	return obstacle{}
}

func placeShards(seen *observation, volume *v1alpha1.CodedVolume, events *policy.Events) obstacle {
	cluster := seen.fleet.Cluster
	shards, err := cluster.Place(recordOf(volume), v1alpha1.CapacityBytes(volume.Spec.Size))
	if err != nil {
		return obstacle{fit.TooFewNodes, fmt.Sprintf("volume %s %v%s", volume.DisplayName(), err, adviceFor(seen))}
	}
	volume.Status.VolumeID, volume.Status.Size = seen.freshID.String(), new(volume.Spec.Size.DeepCopy())
	volume.Status.MinWriteShards = cmp.Or(volume.Spec.MinWriteShards, int32(cluster.DefaultMinWriteShards(recordOf(volume))))
	volume.Status.Log = new(volume.LogInUse())
	volume.Status.Log.MinWriteShardsNamed = volume.Spec.MinWriteShards != 0
	volume.Status.Restore = seen.backup.chosen
	setShards(&volume.Status, shards)
	events.Note("Placed", "placed shards on %v", recordOf(volume).Places())
	return obstacle{}
}

// learnFromShards takes what the shards store where the status lacks it: after an adoption, and after a
// manager that does not know the fields has made the volume or written its status.
func learnFromShards(volume *v1alpha1.CodedVolume, survey policy.Survey, events *policy.Events) {
	status := &volume.Status
	for _, shard := range status.Shards {
		held := survey.Held(shardPlace(shard), volume.LogInUse().ID)
		if held == nil {
			continue
		}
		status.MinWriteShards = cmp.Or(status.MinWriteShards, int32(held.Volume.MinWriteShards))
		status.Encrypted = cmp.Or(status.Encrypted, new(held.Volume.Encrypted))
		if status.SectorSize == 0 {
			if held.Volume.SectorBytes != sectorOrder(volume) {
				events.Warn("SectorSizeIgnored", "a manager that knows no sectorSize made the volume: its sectors have %d bytes", format.SectorSize(held.Volume))
			}
			status.SectorSize = int32(format.SectorSize(held.Volume))
		}
	}
}

// grow grants a larger size if the namespace may have it, and every node has room. The engine then grows the log.
func grow(seen *observation, volume *v1alpha1.CodedVolume, events *policy.Events) {
	if asked := volume.Spec.Size; asked.Cmp(*volume.Status.Size) > 0 {
		refusal := seen.refusal
		if refusal == (obstacle{}) {
			if err := seen.fleet.GrowLogs(logsOf(volume), v1alpha1.CapacityBytes(asked)); err != nil {
				refusal = obstacle{"NoRoom", fmt.Sprintf("volume %s cannot grow to %s: %v: free some space, or lower the size again", volume.DisplayName(), &asked, err)}
			}
		}
		if refusal != (obstacle{}) {
			if setCondition(volume, v1alpha1.ConditionResized, false, refusal) && refusal != claimUnbound {
				events.Warn(refusal.reason, "%s", refusal.message)
			}
			return
		}
		volume.Status.Size = new(asked.DeepCopy())
		events.Note("Growing", "growing to %s", &asked)
	}
	setCondition(volume, v1alpha1.ConditionResized, true, obstacle{"Granted", "the size has been granted"})
}

// formatObstacle explains a new volume that agents refuse, because they are of an earlier release or held at its format.
func formatObstacle(volume *v1alpha1.CodedVolume, refused bool) obstacle {
	described, err := describe(volume)
	if err != nil || !refused || format.FirstVersion(described) == format.V1 {
		return obstacle{}
	}
	return obstacle{"AgentsTooOld", fmt.Sprintf(
		"encryption, small sectors and a change of code need format version %d, which an agent has refused: let the agents' upgrade finish, and raise the chart's maxFormatVersion",
		format.FirstVersion(described))}
}

// refusesFormat takes what Create returned. An agent of an earlier release cannot parse the volume's description.
func refusesFormat(err error) bool {
	refusal := grpcstatus.Convert(err)
	return refusal.Code() == codes.InvalidArgument || refusal.Code() == codes.FailedPrecondition && strings.Contains(refusal.Message(), "format")
}

// createShards is the only caller of Create. An empty shard in a volume that has data would
// pass for a good one, so it asks the API server itself whether the log is still new.
func createShards(ctx context.Context, f *fleet, view *fleetView, volume *v1alpha1.CodedVolume, formatRefused *bool) error {
	if volume.Status.VolumeID == "" || deleting(volume) {
		return nil
	}
	fresh, err := find(ctx, f.live, volume.Namespace, volume.Name, &v1alpha1.CodedVolume{})
	if fresh == nil || fresh.ResourceVersion != volume.ResourceVersion {
		return err
	}
	described, err := describe(volume)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var calls sync.WaitGroup
	failures := make([]error, len(volume.Status.Shards))
	for i, shard := range volume.Status.Shards {
		if !view.Survey.Answers(shardPlace(shard)) || view.Survey.Held(shardPlace(shard), volume.LogInUse().ID) != nil {
			continue
		}
		calls.Go(func() {
			if err := view.agents[shardPlace(shard)].Create(ctx, described, i, volume.GrantedBytes()); err != nil {
				failures[i] = fmt.Errorf("create shard %d on node %s: %w", i, shardPlace(shard), err)
				f.warn(volume, "CreateFailed", "%v", failures[i])
				return
			}
			f.hurry()
		})
	}
	calls.Wait()
	*formatRefused = slices.ContainsFunc(failures, refusesFormat)
	return errors.Join(failures...)
}
