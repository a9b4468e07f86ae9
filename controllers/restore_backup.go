package controllers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// The reasons for which a volume or a claim that names a backup is not ready.
const (
	// awaitingBackup may pass by itself, and badBackup needs a person.
	awaitingBackup policy.Reason = "AwaitingBackup"
	badBackup      policy.Reason = "BadBackup"
	restoring      policy.Reason = "Restoring"
	restoreFailed  policy.Reason = "RestoreFailed"
)

// findBackup returns a VolumeBackup that can be restored, or why there is none.
func findBackup(ctx context.Context, c *cluster, namespace, name string) (*v1alpha1.VolumeBackup, obstacle, error) {
	backup, err := find(ctx, c, namespace, name, &v1alpha1.VolumeBackup{})
	if backup == nil {
		return nil, obstacle{awaitingBackup, fmt.Sprintf("namespace %s has no VolumeBackup %s", namespace, name)}, err
	}
	status, why := &backup.Status, ""
	ready := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady)
	if ready != nil && ready.Status != metav1.ConditionTrue {
		why = ": " + ready.Message
	}
	switch {
	case deleting(backup):
		return nil, obstacle{badBackup, fmt.Sprintf("VolumeBackup %s is being deleted", name)}, nil
	case status.Phase == v1alpha1.BackupFailed:
		return nil, obstacle{badBackup, fmt.Sprintf("VolumeBackup %s has failed%s", name, why)}, nil
	case status.Phase != v1alpha1.BackupCompleted, ready == nil, why != "", status.BackupID == "", status.Volume == nil:
		return nil, obstacle{awaitingBackup, fmt.Sprintf("VolumeBackup %s is not ready%s", name, why)}, nil
	}
	return backup, obstacle{}, nil
}

// restoreOf returns the status of a restore that has yet to begin.
func restoreOf(backup *v1alpha1.VolumeBackup) *v1alpha1.Restore {
	return &v1alpha1.Restore{
		RepositoryName: backup.Spec.RepositoryName, BackupID: backup.Status.BackupID, Namespace: backup.Status.Volume.Namespace,
		Progress: v1alpha1.TransferProgress{TotalBytes: backup.Status.DataBytes},
	}
}

// misfit says why a volume of a spec cannot be restored from a backup, if it cannot.
func misfit(spec *v1alpha1.CodedVolumeSpec, backup *v1alpha1.VolumeBackup) obstacle {
	if err := spec.CanRestore(backup.Status.Volume); err != nil {
		return obstacle{badBackup, fmt.Sprintf("VolumeBackup %s cannot be restored to this volume: %v", backup.Name, err)}
	}
	return obstacle{}
}

// backupLoan is what an engine needs to read a backup.
type backupLoan struct {
	backup handoff.Backup
	secret map[string][]byte
}

// borrowBackup returns a loan if a namespace may read a backup at this moment, and otherwise why not.
func borrowBackup(ctx context.Context, c *cluster, namespaceName string, restore *v1alpha1.Restore) (*backupLoan, obstacle, error) {
	repo, err := find(ctx, c, "", restore.RepositoryName, &v1alpha1.BackupRepository{})
	if repo == nil {
		return nil, obstacle{awaitingBackup, "there is no BackupRepository " + restore.RepositoryName}, err
	}
	namespace, err := find(ctx, c, "", namespaceName, &corev1.Namespace{})
	if namespace == nil || !mayRestore(repo, namespace, restore.Namespace) {
		origin := "of namespace " + restore.Namespace
		if restore.Namespace == "" {
			origin = "that were made with no cluster"
		}
		return nil, obstacle{badBackup, fmt.Sprintf(
			"BackupRepository %s does not grant namespace %s the backups %s: an administrator can change its spec.grants", repo.Name, namespaceName, origin)}, err
	}
	secret, err := c.repositorySecret(ctx, repo)
	if err == nil {
		_, err = access.New(placeOf(repo), secret.Data)
	}
	if errors.Is(err, access.ErrBadSecret) {
		return nil, obstacle{awaitingBackup, fmt.Sprintf("BackupRepository %s cannot be opened: %v", repo.Name, err)}, nil
	} else if err != nil {
		return nil, obstacle{}, err
	}
	backup := handoff.Backup{Repository: placeOf(repo), ID: restore.BackupID, Namespace: restore.Namespace}
	return &backupLoan{backup, secret.Data}, obstacle{}, nil
}

func restoreSecret(volumeID string) string { return "restore-" + volumeID }

// lendBackup gives a volume's engine a copy of the repository's Secret, for as long as there is a loan.
func lendBackup(ctx context.Context, c *cluster, volumeID string, loan *backupLoan) error {
	name := restoreSecret(volumeID)
	if loan == nil {
		return c.removeSecret(ctx, name)
	}
	lent, err := find(ctx, c, c.options.Namespace, name, &corev1.Secret{})
	switch {
	case err != nil:
		return err
	case lent == nil:
		return client.IgnoreAlreadyExists(c.Create(ctx, &corev1.Secret{ObjectMeta: c.ownMeta(name, engineComponent), Data: loan.secret}))
	case maps.EqualFunc(lent.Data, loan.secret, slices.Equal):
		return nil
	}
	lent.Data = loan.secret
	return ignoreStale(c.Update(ctx, lent))
}
