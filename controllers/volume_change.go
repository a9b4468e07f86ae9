package controllers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// changeWork is what has been decided about a volume's change of code, and about its other logs.
type changeWork struct {
	policy.ChangePlan

	// next is the review of the log that is to take over, or nil if it has none yet.
	next *policy.Review
	// repairs goes by the ID of a log.
	repairs map[string]repairWork
}

// changeMemory is what one look at a change passes to the next.
type changeMemory struct {
	// repairs has the orders for the other logs, by ID.
	repairs map[string]policy.RepairOrders
	// formatRefused is set if an agent would not make a new shard, for its format version.
	formatRefused bool
}

// decideChange keeps status.change, status.formerLog and the condition CodeCurrent of a provisioned volume.
func decideChange(seen *observation, d *decision, memory *changeMemory) {
	volume, status := d.volume, &d.volume.Status
	if status.Log == nil {
		return
	}
	var progress policy.FillProgress
	if status.Change != nil {
		progress = progressOf(&status.Change.Progress)
	}
	plan := seen.fleet.PlanChange(policy.ChangeCase{
		Progress: progress,
		Logs:     logsOf(volume), Wanted: wantedCode(volume), FreshID: seen.freshLogID, Snapshots: len(status.Snapshots),
		AwaitsContents: awaitsContents(volume), Engine: describeEngine(status.Attachment, seen.enginePod), Reader: seen.readerOf(status.FormerLog),
	}, seen.now)
	d.change = changeWork{ChangePlan: plan, repairs: map[string]repairWork{}}
	d.free, d.events = append(d.free, plan.Free), append(d.events, plan.Events...)
	storeLogs(volume, plan.Logs, seen.now)
	for _, log := range status.OtherLogs() {
		if log.Provisioned {
			reviewOtherLog(seen, d, log, memory)
		}
	}
	if next := d.change.next; next != nil {
		status.Change.Progress = progressStatus(seen.fleet.TrackFill(progressOf(&status.Change.Progress), next.Health))
	}
	reportChange(d, memory.formatRefused)
}

func storeLogs(volume *v1alpha1.CodedVolume, logs policy.Logs, now time.Time) {
	status := &volume.Status
	status.Log.MinWriteShardsNamed = logs.Current.MinWriteShardsNamed
	if logs.Former == nil {
		status.FormerLog = nil
	}
	if logs.Next == nil {
		status.Change = nil
		return
	}
	to := otherLogStatus(volume, logs.Next)
	if status.Change == nil || status.Change.To.ID != to.ID {
		status.Change = &v1alpha1.CodeChange{
			StartTime: metav1.NewTime(now),
			Progress:  progressStatus(policy.FillProgress{LeftBytes: logs.Next.UncopiedBytes, At: now.Truncate(time.Microsecond)}),
		}
	}
	status.Change.To, status.Change.Withdrawn = to, logs.Withdraw
}

// reviewOtherLog does for a log what decide does for the one in use.
func reviewOtherLog(seen *observation, d *decision, log *v1alpha1.OtherLog, memory *changeMemory) {
	status, other := &d.volume.Status, onLog(d.volume, log)
	review := seen.fleet.Review(recordOf(other), seen.now)
	setReview(&other.Status, review)
	trackProgress(&other.Status, review.Health, seen.fleet.At, seen.options.PollInterval)
	log.Shards, log.ObservedEpoch, log.LastRepair = other.Status.Shards, other.Status.ObservedEpoch, other.Status.LastRepair
	status.ObservedEpoch = max(status.ObservedEpoch, log.ObservedEpoch)
	d.free = append(d.free, policy.Tombstones{log.ID: review.Retired})

	var work repairWork
	work.send, work.ordered = seen.fleet.OrderRepairs(review, memory.repairs[log.ID], seen.now)
	d.change.repairs[log.ID] = work
	which := "the former code"
	if log != status.FormerLog {
		d.change.next, which = review, "the new code"
	}
	for _, event := range review.Events {
		event.Message = "in " + which + ", " + event.Message
		d.events = append(d.events, event)
	}
}

func progressOf(p *v1alpha1.ChangeProgress) policy.FillProgress {
	return policy.FillProgress{CopiedBytes: p.BytesCopied, LeftBytes: p.BytesLeft, BytesPerSecond: p.BytesPerSecond, At: p.UpdateTime.Time}
}

func progressStatus(p policy.FillProgress) v1alpha1.ChangeProgress {
	stored := v1alpha1.ChangeProgress{BytesCopied: p.CopiedBytes, BytesLeft: p.LeftBytes, BytesPerSecond: p.BytesPerSecond, UpdateTime: metav1.NewMicroTime(p.At)}
	if seconds, known := p.SecondsLeft(); known {
		stored.SecondsLeft = &seconds
	}
	return stored
}

// reportChange sets the condition, and warns when a change comes to wait for something new.
func reportChange(d *decision, formatRefused bool) {
	work, change := &d.change, d.volume.Status.Change
	why, waits := obstacle{work.Reason, work.Message}, work.Blocked || work.Reason == policy.ChangeStalled
	switch work.Reason {
	case policy.ChangeCreating:
		if refusal := formatObstacle(onLog(d.volume, &change.To), formatRefused); refusal != (obstacle{}) {
			why, waits = refusal, true
		}
	case policy.ChangeCopying:
		why.message += ": " + describeProgress(&change.Progress)
	default:
	}
	if work.next != nil && !work.next.Health.Complete() && !change.Withdrawn {
		why.message += "; of the new shards, " + missingShards(change.To.Shards)
		if plan := work.next.Plan; plan.Message != "" {
			why.message += "; " + plan.Message
		}
	}
	if waits && reasonOf(d.volume.Status.Conditions, v1alpha1.ConditionCodeCurrent) != string(why.reason) {
		d.events.Warn("ChangeWaits", "%s", why.message)
	}
	setCondition(d.volume, v1alpha1.ConditionCodeCurrent, work.Reason == policy.CodeCurrent, why)
}

func describeProgress(p *v1alpha1.ChangeProgress) string {
	text := fmt.Sprintf("%d%% done", p.BytesCopied*100/max(p.BytesCopied+p.BytesLeft, 1))
	if p.SecondsLeft != nil {
		text += fmt.Sprintf(", about %v left", time.Duration(min(*p.SecondsLeft, int64(365*24*time.Hour/time.Second)))*time.Second)
	}
	return text
}

// needsEngine reports whether the change is a reason to run one. A deleted volume would wait for it.
func (w *changeWork) needsEngine() bool { return w.Ordered && !w.Current.Deleting }

// orders returns nil if the engine is to know of no change.
func (w *changeWork) orders(volume *v1alpha1.CodedVolume, cluster *policy.Cluster) *handoff.Change {
	if !w.Ordered {
		return nil
	}
	change := volume.Status.Change
	return &handoff.Change{To: locate(onLog(volume, &change.To), cluster), Withdraw: change.Withdrawn}
}

// servingLog returns the health and the nodes of the log on which I/O depends. Between the switch and the word of
// the new shards, that is not the one in status.log.
func (d *decision) servingLog() (policy.Assessment, []string) {
	if next := d.change.next; d.change.Switched && next != nil {
		return next.Health, next.Volume.Nodes()
	}
	return d.health, currentNodes(d.volume)
}

// switchObstacle tells of I/O that waits for the new log, however well the old one is.
func (d *decision) switchObstacle() obstacle {
	if health, _ := d.servingLog(); d.change.Switched && !health.Writable() {
		return obstacle{"TooFewShards", fmt.Sprintf("the volume has switched to its new code, which needs %d shards, and %d are in reach (%s): I/O waits",
			health.MinWriteShards, health.Present(), missingShards(d.volume.Status.Change.To.Shards))}
	}
	return obstacle{}
}

// carryOutChange makes the new log's shards, and has the other logs repaired.
func carryOutChange(ctx context.Context, f *fleet, view *fleetView, d *decision, memory *changeMemory) (failures error) {
	memory.repairs = map[string]policy.RepairOrders{}
	for id, work := range d.change.repairs {
		memory.repairs[id] = work.ordered
		failures = errors.Join(failures, sendRepairs(ctx, f, view, withLog(d.volume, id), work.send))
	}
	if !d.change.Create {
		memory.formatRefused = false
		return failures
	}
	return errors.Join(failures, createShards(ctx, f, view, onLog(d.volume, &d.volume.Status.Change.To), &memory.formatRefused))
}

// codeSettled reports whether a volume has one log, of the code that is wanted.
func codeSettled(view *fleetView, v volumeView) bool {
	return meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionCodeCurrent) && len(v.Status.OtherLogs()) == 0 && !view.HasOtherLogs(v.record)
}
