package controllers

import (
	"cmp"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
)

// maxBackupAttempts bounds the pods that may fail. The waits between them add up to 21 minutes.
const maxBackupAttempts = 7

// maxFailuresWithProgress bounds those that may fail besides, because each got further than any before.
const maxFailuresWithProgress = 50

// snapshotPolls is how long a backup waits for its snapshot: five minutes.
const snapshotPolls = 150

func (o *Options) retryDelay(failures int32) time.Duration { return 5 * o.PollInterval << failures }

// upload takes a new backup one step further: it begins, gets its snapshot, and then has pods until one succeeds.
func (d *backupDecision) upload(c *backupCase) {
	refusal := c.refusal()
	if refusal == (obstacle{}) && c.repo.Spec.ReadOnly {
		refusal = obstacle{"ReadOnly", "BackupRepository " + c.repo.Name + " is read-only"}
	}
	switch status := &d.backup.Status; {
	case status.SnapshotID == "":
		d.begin(c, refusal)
	case refusal != obstacle{}:
		d.fail(c, refusal)
	case c.volume == nil || c.volume.Status.VolumeID != volumeIDOf(d.backup):
		d.fail(c, obstacle{"VolumeDeleted", "claim " + d.backup.Spec.ClaimName + " or its volume was deleted before the backup was finished"})
	case d.doWithoutSnapshot(c), d.awaitSnapshot(c):
		d.attempt(c)
	}
}

func (d *backupDecision) begin(c *backupCase, refusal obstacle) {
	waiting := cmp.Or(refusal, c.noVolume, c.outage())
	if waiting == (obstacle{}) && c.ahead != "" {
		waiting = obstacle{"WaitingForTurn", "it waits for VolumeBackup " + c.ahead + ", which is of the same claim"}
	}
	switch {
	case waiting.reason == reasonBadClaim:
		d.fail(c, waiting)
	case waiting != obstacle{}:
		d.hold(v1alpha1.BackupPending, waiting)
		// Nothing tells of a PV that the cache shows late.
		d.recheck.within(c.options.listPatience())
	default:
		status := &d.backup.Status
		status.BackupID, status.SnapshotID, status.Schedule = c.freshID, c.freshSnapshot, d.backup.Labels[v1alpha1.ScheduleLabel]
		status.Volume = backedUpVolume(describeBackup(d.backup, c.volume), c.volume.Status.VolumeID, c.volume.GrantedBytes())
		status.StartTime = stamp(c.now)
		d.hold(v1alpha1.BackupPending, obstacle{"WaitingForSnapshot", "it waits for the volume's snapshot to be taken"})
	}
}

// doWithoutSnapshot reports whether the volume is to be read as it stands, because it has too few shards to take a
// snapshot, or has not taken one in a long time. A pod keeps the way that it began with.
func (d *backupDecision) doWithoutSnapshot(c *backupCase) bool {
	status := &d.backup.Status
	if c.job.pod != nil {
		return status.WithoutSnapshot
	}
	entry := c.volume.Status.Snapshot(status.SnapshotID)
	taken := status.SnapshotTime != nil || entry != nil && entry.CreationTime != nil
	overdue := entry != nil && status.StartTime != nil && c.now.Sub(status.StartTime.Time) > snapshotPolls*c.options.PollInterval
	// Half of a new filesystem is of no use.
	formatted := c.volume.Status.Initialized || c.volume.Spec.VolumeMode == corev1.PersistentVolumeBlock
	without := !taken && formatted && c.shards.Readable() && (overdue || !c.shards.Writable())
	if without && !status.WithoutSnapshot {
		d.events.Warn("WithoutSnapshot", "the volume takes no snapshot, so it is read as it stands, with every flushed write%s", volumeTrouble(c.volume))
	}
	status.WithoutSnapshot = without
	return without
}

// awaitSnapshot reports whether the volume has the backup's snapshot.
func (d *backupDecision) awaitSnapshot(c *backupCase) (taken bool) {
	status := &d.backup.Status
	entry := c.volume.Status.Snapshot(status.SnapshotID)
	waiting := obstacle{"WaitingForSnapshot", "it waits for the volume's snapshot to be taken" + volumeTrouble(c.volume)}
	switch {
	case entry == nil && status.SnapshotTime != nil, entry != nil && entry.Deleted:
		d.fail(c, obstacle{"SnapshotDeleted", "snapshot " + status.SnapshotID + " was deleted before the backup was finished"})
		return false
	case entry != nil && entry.CreationTime != nil:
		status.SnapshotTime = entry.CreationTime
		return true
	case entry != nil:
	case len(c.volume.Status.Snapshots) >= snapshotLimit(c.volume):
		waiting = obstacle{"TooManySnapshots", fmt.Sprintf("a backup needs a snapshot, and the volume has %d, which is the most: delete one", len(c.volume.Status.Snapshots))}
	default:
		d.takeSnapshot = true
	}
	d.hold(v1alpha1.BackupPending, waiting)
	d.recheck.within(c.options.listPatience())
	return false
}

// volumeTrouble returns the end of a sentence, or "" if the volume is ready.
func volumeTrouble(volume *v1alpha1.CodedVolume) string {
	if !meta.IsStatusConditionFalse(volume.Status.Conditions, v1alpha1.ConditionReady) {
		return ""
	}
	return "; the volume is not ready: " + meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionReady).Message
}

// attempt looks after the pod of the present attempt. The last one's stays until then, for its log.
func (d *backupDecision) attempt(c *backupCase) {
	status, job := &d.backup.Status, &c.job
	phase := cmp.Or(status.Phase, v1alpha1.BackupPending)
	d.keep = []string{job.name}
	switch {
	case job.ended && (!c.fresh || job.exitCode == 0 && !c.listing.good()):
		// A pod can fail after it has stored the manifest, so the repository is asked either way.
		d.hold(v1alpha1.BackupRunning, cmp.Or(c.outage(), obstacle{"Checking", "its pod has ended, and the repository is being listed"}))
	case job.pod == nil && status.RetryTime != nil && c.now.Before(status.RetryTime.Time):
		d.keep = append(d.keep, uploadPodName(d.backup, status.Failures-1))
		d.recheck.within(status.RetryTime.Sub(c.now))
	case job.failure != "":
		d.retry(c, job.failure)
	case job.ended:
		d.retry(c, "its pod succeeded, and the repository does not have the backup")
	case job.pod == nil && c.listing == nil:
	case job.pod == nil && !c.listing.good():
		d.retry(c, c.listing.fault.message)
	case job.pod == nil && !job.room:
		d.hold(phase, obstacle{"WaitingForTurn", "it waits for another backup's pod to end"})
		d.recheck.within(c.options.listPatience())
	default:
		if phase == v1alpha1.BackupPending {
			d.events.Note("Started", "uploading backup %s", status.BackupID)
		}
		status.RetryTime = nil
		d.hold(v1alpha1.BackupRunning, obstacle{"Uploading", cmp.Or(job.waiting, "it is being uploaded"+volumeTrouble(c.volume))})
		d.follow(c)
	}
}

// follow has the job's pod run, and copies its progress.
func (d *backupDecision) follow(c *backupCase) {
	d.job, d.keep = &c.job, []string{c.job.name}
	d.backup.Status.Progress = cmp.Or(c.job.progress, d.backup.Status.Progress)
	d.recheck.within(c.options.PollInterval)
}

func (d *backupDecision) retry(c *backupCase, cause string) {
	status := &d.backup.Status
	creditProgress(status)
	allowed := maxBackupAttempts + status.FailuresWithProgress
	if status.Failures++; status.Failures >= allowed {
		d.keep = nil
		d.fail(c, obstacle{"UploadFailed", fmt.Sprintf("it was given up after %d attempts: %s", status.Failures, cause)})
		return
	}
	why := obstacle{"Retrying", fmt.Sprintf("attempt %d of %d failed: %s", status.Failures, allowed, cause)}
	status.RetryTime, status.Progress = stamp(c.now.Add(c.options.retryDelay(max(1, status.Failures-status.FailuresWithProgress)))), nil
	d.hold(v1alpha1.BackupRunning, why)
	d.events.Warn(why.reason, "%s", why.message)
}

// creditProgress spares an attempt that has failed, if it left less to do than any before, by the unit in which a
// backup resumes. What is done would not tell, since each attempt counts that from zero.
func creditProgress(status *v1alpha1.VolumeBackupStatus) {
	p := status.Progress
	if p == nil || status.FailuresWithProgress >= maxFailuresWithProgress {
		return
	}
	before, remaining := p.TotalBytes, p.TotalBytes-p.DoneBytes
	if status.RemainingBytes != nil {
		before = min(before, *status.RemainingBytes)
	}
	if before-remaining >= repository.RegionBytes {
		status.FailuresWithProgress++
		status.RemainingBytes = &remaining
	}
}
