package controllers

import (
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// A volume with a fromBackup gets its ID and its status.restore in one write, and that names the backup from then
// on. So whatever its shards hold is of one backup, even if the VolumeBackup is replaced or etcd is restored.

// awaitsRestore reports whether a volume has yet to be filled from its backup.
func awaitsRestore(v *v1alpha1.CodedVolume) bool {
	return v.Spec.FromBackup != nil && !v.Status.Initialized
}

// backupSeen is what a volume that has yet to be restored may do. The zero value is that of any other volume.
type backupSeen struct {
	// chosen is the status.restore that the volume gets if it is placed now.
	chosen *v1alpha1.Restore
	// loan is nil unless the backup may be read, and waiting then says why.
	loan    *backupLoan
	waiting obstacle
}

// observeBackup goes by what observeUser has found. The grant is checked every time, so taking it away stops a restore.
func observeBackup(ctx context.Context, c *cluster, seen *observation) (err error) {
	volume, found := seen.volume, &seen.backup
	if !awaitsRestore(volume) || givenUp(volume) || idToAdopt(volume, seen.options) != "" {
		return nil
	}
	namespace := volume.Namespace
	if !offersClaim(volume, seen.options) {
		if seen.user == nil {
			found.waiting = obstacle{awaitingBackup, "the backup is looked for in the namespace of the volume's claim, and it has none"}
			return nil
		}
		namespace = seen.user.Namespace
	}
	restore := volume.Status.Restore
	if volume.Status.VolumeID == "" {
		var backup *v1alpha1.VolumeBackup
		if backup, found.waiting, err = findBackup(ctx, c, namespace, volume.Spec.FromBackup.Name); backup == nil {
			return err
		}
		if found.waiting = misfit(&volume.Spec, backup); found.waiting != (obstacle{}) {
			return nil
		}
		restore, found.chosen = restoreOf(backup), restoreOf(backup)
	} else if restore == nil {
		found.waiting = obstacle{badBackup, "a manager that knows no fromBackup has had the volume, so nothing says which backup it holds a part of: make it again"}
		return nil
	}
	found.loan, found.waiting, err = borrowBackup(ctx, c, namespace, restore)
	return err
}

// decideRestore keeps status.restore and the condition Restored. It comes before the decision on status.attachment.
// It returns a loan if an engine is to restore now, and what the volume waits for.
func decideRestore(seen *observation, d *decision) (*backupLoan, obstacle) {
	volume, status := d.volume, &d.volume.Status
	if volume.Spec.FromBackup == nil {
		return nil, obstacle{}
	}
	// A restored etcd may not know that the restore was finished, and the backup may be long gone.
	if written, unfinished := agent.Contents(d.health.Held); written && !unfinished && status.Attachment == nil {
		status.Initialized = true
	}
	if status.Initialized {
		completeRestore(seen, d)
		return nil, obstacle{}
	}
	loan, waiting := seen.backup.loan, seen.backup.waiting
	if loan != nil {
		var wait time.Duration
		if waiting, wait = trackRestore(seen, d); wait > 0 {
			loan = nil
			d.recheck.within(wait)
		}
	}
	if waiting != (obstacle{}) && setCondition(volume, v1alpha1.ConditionRestored, false, waiting) {
		d.events = append(d.events, policy.Event{Warning: waiting.reason != restoring, Reason: waiting.reason, Message: waiting.message})
	}
	return loan, waiting
}

// trackRestore follows the progress and the failures of a restore that may go on. It returns how that stands, and
// how long there is to be no engine.
func trackRestore(seen *observation, d *decision) (_ obstacle, wait time.Duration) {
	restore, engine := d.volume.Status.Restore, seen.enginePod
	progress := &restore.Progress
	if done := policy.RestoredBytes(d.health.Held, progress.TotalBytes); done > progress.DoneBytes {
		if done*10/progress.TotalBytes > progress.DoneBytes*10/progress.TotalBytes {
			d.events.Note(restoring, "about %d%% of the backup's %s is restored", done*100/progress.TotalBytes, wholeMebibytes(progress.TotalBytes))
		}
		if progress.DoneBytes = done; engine != nil {
			forgetFailures(restore)
		}
	}
	if engine != nil && !deleting(engine) && engineExited(engine) {
		// The wait takes the engine out of the status in the same write, so it is counted once.
		restore.Failures++
		restore.LastFailure = fmt.Sprintf("%.800s", access.Explain(lastWords(engine)))
		restore.RetryTime = new(metav1.NewMicroTime(seen.now.Add(policy.RestoreRetry(int(restore.Failures), seen.options.PollInterval))))
	}
	if restore.RetryTime == nil {
		return obstacle{restoring, "the volume is being restored from backup " + restore.BackupID}, 0
	}
	return obstacle{restoreFailed, fmt.Sprintf("attempt %d to restore the volume has failed, and the next goes on from there: %s",
		restore.Failures, restore.LastFailure)}, restore.RetryTime.Sub(seen.now)
}

func forgetFailures(restore *v1alpha1.Restore) {
	restore.Failures, restore.LastFailure, restore.RetryTime = 0, "", nil
}

func wholeMebibytes(bytes int64) *resource.Quantity {
	const mebibyte = 1 << 20
	return resource.NewQuantity((bytes+mebibyte-1)/mebibyte*mebibyte, resource.BinarySI)
}

// completeRestore takes a volume that has its contents. One that has adopted them has no status.restore.
func completeRestore(seen *observation, d *decision) {
	why := obstacle{"Restored", "the volume has all of its backup, and no longer needs it"}
	setCondition(d.volume, v1alpha1.ConditionRestored, true, why)
	if restore := d.volume.Status.Restore; restore != nil && restore.CompletionTime == nil {
		restore.Progress.DoneBytes, restore.CompletionTime = restore.Progress.TotalBytes, new(metav1.NewTime(seen.now))
		forgetFailures(restore)
		d.events.Note(why.reason, "%s", why.message)
	}
}
