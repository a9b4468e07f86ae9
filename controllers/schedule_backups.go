package controllers

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

func observeBackupSeries(ctx context.Context, c *cluster, s *v1alpha1.BackupSchedule) (*pointSeries, error) {
	series := &pointSeries{
		kind: "VolumeBackup",
		keep: schedule.Retention{Restorable: int(s.Spec.Keep), Failed: minFailedKept},
		newObject: func(name string, claim pickedClaim) client.Object {
			return &v1alpha1.VolumeBackup{
				ObjectMeta: metav1.ObjectMeta{Namespace: s.Namespace, Name: name, Labels: map[string]string{v1alpha1.ScheduleLabel: s.Name}},
				Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: s.Spec.RepositoryName, ClaimName: claim.name},
			}
		},
	}
	var (
		namespace corev1.Namespace
		backups   v1alpha1.VolumeBackupList
	)
	repo, err := find(ctx, c, "", s.Spec.RepositoryName, &v1alpha1.BackupRepository{})
	if err != nil {
		return nil, err
	}
	if err := c.Get(ctx, client.ObjectKey{Name: s.Namespace}, &namespace); err != nil {
		return nil, err
	}
	if err := c.List(ctx, &backups, client.InNamespace(s.Namespace), client.UnsafeDisableDeepCopy); err != nil {
		return nil, err
	}
	switch name := s.Spec.RepositoryName; {
	case repo == nil || deleting(repo):
		series.blocked = obstacle{"RepositoryMissing", "there is no BackupRepository " + name}
	case !mayUse(repo, &namespace):
		series.blocked = obstacle{"NotGranted", fmt.Sprintf("BackupRepository %s has no grant for namespace %s: ask an administrator to add one", name, s.Namespace)}
	case repo.Spec.ReadOnly:
		series.blocked = obstacle{"RepositoryReadOnly", fmt.Sprintf("BackupRepository %s is read-only in this cluster", name)}
	case meta.IsStatusConditionFalse(repo.Status.Conditions, v1alpha1.ConditionReady):
		series.trouble = obstacle{"RepositoryNotReady", fmt.Sprintf("BackupRepository %s is not ready: backups wait for it, and none is deleted", name)}
	}
	for i := range backups.Items {
		if b := &backups.Items[i]; b.Spec.RepositoryName == s.Spec.RepositoryName && ofItsNamespace(b) {
			point := backupPoint(b)
			// Deleting one that retains its backup would free nothing, and the next listing of the repository would bring it back.
			point.Managed = b.Labels[v1alpha1.ScheduleLabel] == s.Name && (!retainsBackup(b) || point.State == schedule.Unfinished)
			series.add(b, point)
		}
	}
	return series, nil
}

// ofItsNamespace is false for a backup that a grant shows in another namespace than its claim's.
func ofItsNamespace(b *v1alpha1.VolumeBackup) bool {
	return b.Status.Volume == nil || b.Status.Volume.Namespace == b.Namespace
}

// backupPoint describes a backup as the rules of schedules know it.
func backupPoint(b *v1alpha1.VolumeBackup) schedule.Point {
	point := schedule.Point{Name: b.Name, Time: b.CreationTimestamp.Time, Claim: b.Spec.ClaimName}
	if b.Status.CompletionTime != nil {
		point.Seen = b.Status.CompletionTime.Time
	} else if b.Spec.BackupID != "" {
		point.Seen = b.CreationTimestamp.Time
	}
	if volume := b.Status.Volume; volume != nil {
		point.Claim, point.VolumeID = volume.ClaimName, volume.VolumeID
	}
	if b.Status.SnapshotTime != nil {
		point.Time = b.Status.SnapshotTime.Time
	}
	switch reason := reasonOf(b.Status.Conditions, v1alpha1.ConditionReady); {
	case failedVerification(b) || reason == reasonDamaged || reason == reasonMissing:
		point.State = schedule.Damaged
	case b.Status.Phase == v1alpha1.BackupFailed:
		point.State = schedule.Failed
	case b.Status.Phase != v1alpha1.BackupCompleted:
		point.State = schedule.Unfinished
	case b.Status.LostBytes > 0:
		point.State = schedule.Lossy
	default:
		point.State = schedule.Good
	}
	return point
}

func failedVerification(b *v1alpha1.VolumeBackup) bool {
	return meta.IsStatusConditionFalse(b.Status.Conditions, v1alpha1.ConditionVerified)
}
