package controllers

import (
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// progressPolls is how many poll intervals pass between writes of a repair's progress.
const progressPolls = 2

// trackProgress copies how far each running repair was at the last poll into the status.
func trackProgress(status *v1alpha1.CodedVolumeStatus, health policy.Assessment, polled time.Time, pollInterval time.Duration) {
	for i := range status.Shards {
		shard := &status.Shards[i]
		// A Ready shard shows none, since nothing wakes a volume that is whole to take it away.
		if shard.State == v1alpha1.ShardReady || !health.Repairing(i) {
			shard.Progress = nil
			continue
		}
		shard.Progress = nextProgress(shard.Progress, health.Held[i], polled, progressPolls*pollInterval)
	}
}

// nextProgress returns last itself until gap has passed, and once a repair has come to a stand.
func nextProgress(last *v1alpha1.RepairProgress, held *agent.ShardStatus, now time.Time, gap time.Duration) *v1alpha1.RepairProgress {
	repair := held.Repair
	next := &v1alpha1.RepairProgress{
		Method: v1alpha1.RepairMethod(repair.Method), BytesRebuilt: repair.BytesRebuilt, BytesTransferred: repair.BytesTransferred,
		BytesTotal: repair.BytesRebuilt + held.MissingBytes, UpdateTime: metav1.NewMicroTime(now.Truncate(time.Microsecond)),
	}
	if last == nil || next.BytesRebuilt < last.BytesRebuilt {
		return next
	}
	elapsed, gained := now.Sub(last.UpdateTime.Time).Abs(), next.BytesRebuilt-last.BytesRebuilt
	if elapsed < gap || gained == 0 && last.BytesPerSecond == 0 {
		return last
	}
	next.BytesPerSecond = int64(float64(gained) / elapsed.Seconds())
	if last.BytesPerSecond > 0 {
		// Whole records arrive at once, so one gap alone says little.
		next.BytesPerSecond = (next.BytesPerSecond + last.BytesPerSecond) / 2
	}
	// Bytes that are rebuilt and not yet synced still count as missing, so the least sum is the best.
	if last.BytesTotal >= max(held.MissingBytes, next.BytesRebuilt) {
		next.BytesTotal = min(next.BytesTotal, last.BytesTotal)
	}
	return next
}
