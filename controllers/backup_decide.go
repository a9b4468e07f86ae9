package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	reasonNotGranted = "NotGranted"
	reasonDamaged    = "Damaged"
	reasonMissing    = "Missing"
)

// backupDecision is what one reconcile makes of a backupCase.
type backupDecision struct {
	// backup is the observed one with its new status.
	backup *v1alpha1.VolumeBackup
	// events hold only once the status is written.
	events policy.Events

	// takeSnapshot has the backup's snapshot entered in its volume's status.
	takeSnapshot bool
	// job is the pod to start or to keep informed, or nil. All the backup's pods go but those that keep names.
	job  *jobState
	keep []string

	recheck recheck
}

// decideBackup does no I/O and reads no clock. Only a manifest in a listing makes a backup Completed.
func decideBackup(c *backupCase) *backupDecision {
	d := &backupDecision{backup: c.backup.DeepCopy()}
	if c.backup.Spec.ClaimName != "" && unfinished(c.backup) && c.stored() == nil {
		d.upload(c)
	} else {
		d.judge(c)
	}
	if verificationAsked(d.backup) && !unfinished(c.backup) {
		d.verify(c)
	} else if !unfinished(d.backup) {
		d.backup.Status.Progress = nil
	}
	return d
}

// judge says whether a backup that should exist can be restored.
func (d *backupDecision) judge(c *backupCase) {
	status, id, stored := &d.backup.Status, backupIDOf(d.backup), c.stored()
	phase := cmp.Or(status.Phase, v1alpha1.BackupPending)
	switch refusal, outage := c.refusal(), c.outage(); {
	case stored != nil && c.listing.good() && refusal == obstacle{}:
		d.complete(c, stored)
	case phase == v1alpha1.BackupFailed:
		// The condition keeps saying why.
	case refusal != obstacle{}:
		d.hold(phase, refusal)
	case status.Volume != nil && !mayRestore(c.repo, c.namespace, status.Volume.Namespace):
		d.hold(phase, obstacle{reasonNotGranted, fmt.Sprintf("BackupRepository %s no longer lets namespace %s restore this backup", c.repo.Name, c.namespace.Name)})
	case c.listing == nil && phase == v1alpha1.BackupCompleted:
		// A manager that has just started knows no better than the last.
	case phase == v1alpha1.BackupCompleted && c.outageGrace() > 0:
		// A repository may have thousands, and one failed listing is not worth two writes to each.
		d.recheck.within(c.outageGrace())
	case outage != obstacle{}:
		d.hold(phase, outage)
	case c.listing.unreadable[id] != nil && status.Volume != nil:
		d.fail(c, obstacle{reasonDamaged, "its manifest cannot be read: " + repositoryFault(c.listing.unreadable[id]).message})
	case phase == v1alpha1.BackupCompleted:
		d.fail(c, obstacle{reasonMissing, fmt.Sprintf("BackupRepository %s no longer has backup %s", c.repo.Name, id)})
	case c.fresh:
		// A stranger's backup looks like none.
		d.fail(c, obstacle{"NotFound", fmt.Sprintf("BackupRepository %s has no backup %s that namespace %s may restore", c.repo.Name, id, c.namespace.Name)})
	default:
		d.hold(phase, obstacle{"WaitingForRepository", "it waits for BackupRepository " + c.repo.Name + " to be listed"})
	}
}

// complete copies a manifest's summary into the status.
func (d *backupDecision) complete(c *backupCase, b *repository.Backup) {
	status := &d.backup.Status
	status.BackupID, status.SnapshotID, status.Schedule = b.ID.String(), b.Snapshot.String(), b.Schedule
	status.Volume, status.WithoutSnapshot = backedUpVolume(b.Description, b.VolumeID.String(), b.SizeBytes), b.NoSnapshot
	status.SnapshotTime = &metav1.MicroTime{Time: b.Taken.Truncate(time.Microsecond)}
	status.DataBytes, status.UploadedBytes, status.LostBytes, status.RetryTime = b.DataBytes, b.UploadedBytes, b.LostBytes, nil
	if damage := damageFound(d.backup); damage != (obstacle{}) {
		d.fail(c, damage)
		return
	}
	why := obstacle{"Completed", "the backup can be restored"}
	if b.LostBytes > 0 {
		why = obstacle{"BlocksLost", fmt.Sprintf("the backup can be restored, but for %d bytes that the volume had lost", b.LostBytes)}
	}
	if unfinished(d.backup) && d.backup.Spec.ClaimName != "" {
		status.CompletionTime = stamp(c.now)
		d.events.Note("Completed", "backup %s holds %d bytes, and added %d to the repository", b.ID, b.DataBytes, b.UploadedBytes)
		if b.LostBytes > 0 {
			d.events.Warn(why.reason, "%s", why.message)
		}
	}
	status.Phase = v1alpha1.BackupCompleted
	d.setCondition(v1alpha1.ConditionReady, metav1.ConditionTrue, why)
}

// hold leaves a backup in a phase, and says why it is not ready. What a person must mend is also an event.
func (d *backupDecision) hold(phase v1alpha1.BackupPhase, why obstacle) {
	status := &d.backup.Status
	status.Phase = phase
	needsPerson := slices.Contains([]policy.Reason{reasonNotGranted, "NoRepository", "ReadOnly", "TooManySnapshots"}, why.reason)
	if needsPerson && reasonOf(status.Conditions, v1alpha1.ConditionReady) != string(why.reason) {
		d.events.Warn(why.reason, "%s", why.message)
	}
	d.setCondition(v1alpha1.ConditionReady, metav1.ConditionFalse, why)
}

func (d *backupDecision) fail(c *backupCase, why obstacle) {
	status := &d.backup.Status
	if status.Phase != v1alpha1.BackupFailed {
		d.events.Warn(why.reason, "%s", why.message)
	}
	if unfinished(d.backup) {
		status.CompletionTime = stamp(c.now)
	}
	status.Phase, status.RetryTime = v1alpha1.BackupFailed, nil
	d.setCondition(v1alpha1.ConditionReady, metav1.ConditionFalse, why)
}

func (d *backupDecision) setCondition(conditionType string, status metav1.ConditionStatus, why obstacle) {
	meta.SetStatusCondition(&d.backup.Status.Conditions, conditionOf(d.backup, conditionType, status, why))
}

// describeBackup returns what the repository is to know of a backup of a volume.
func describeBackup(backup *v1alpha1.VolumeBackup, volume *v1alpha1.CodedVolume) repository.Description {
	code := codeOf(volume)
	described := repository.Description{
		Volume: backup.Spec.ClaimName, Namespace: backup.Namespace, Name: backup.Name, Schedule: backup.Status.Schedule,
		K: code.K, R: code.R, Construction: code.Construction,
		SectorBytes: cmp.Or(sectorOrder(volume), format.BlockBytes), Encrypted: encrypted(volume),
		NoSnapshot: backup.Status.WithoutSnapshot,
	}
	if volume.Spec.VolumeMode != corev1.PersistentVolumeBlock {
		described.Filesystem = string(volume.Spec.FSType)
	}
	return described
}

// backedUpVolume leaves out a filesystem that the API does not know, since the API server would refuse the status.
func backedUpVolume(d repository.Description, volumeID string, sizeBytes int64) *v1alpha1.BackedUpVolume {
	v := &v1alpha1.BackedUpVolume{
		Namespace: d.Namespace, ClaimName: d.Volume, VolumeID: volumeID, Size: resource.NewQuantity(sizeBytes, resource.BinarySI),
		Code: codeName(msrcode.Params{K: d.K, R: d.R, Construction: d.Construction}), SectorSize: int32(d.SectorBytes), Encrypted: d.Encrypted,
	}
	if fs := v1alpha1.FSType(d.Filesystem); fs == v1alpha1.Ext4 || fs == v1alpha1.XFS {
		v.VolumeMode, v.FSType = corev1.PersistentVolumeFilesystem, fs
	} else if d.Namespace != "" {
		v.VolumeMode = corev1.PersistentVolumeBlock
	}
	return v
}
