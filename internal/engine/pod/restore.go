package pod

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// repositoryPatience is short, since the status shows a failure only once the engine has ended.
const repositoryPatience = time.Minute

// RepositoryAccess is how an engine reaches the repository that its orders name.
type RepositoryAccess struct {
	// SecretDir is where the repository's Secret is mounted.
	SecretDir string
	// Patience is how long a request is retried. Zero means a minute.
	Patience time.Duration
}

// RestoreBackup fills a volume from a backup, and the caller marks that as finished. It goes on from where an earlier
// engine stopped. A finished volume is left alone, and needs no repository.
func RestoreBackup(ctx context.Context, v Volume, from handoff.Backup, sizeBytes int64, via RepositoryAccess, logger *slog.Logger) error {
	if finished(v.Status()) {
		return nil
	}
	backup, err := via.find(ctx, from)
	if err != nil {
		return err
	}
	sizeBytes = max(sizeBytes, v.Size())
	if backup.SizeBytes > sizeBytes {
		return fmt.Errorf("backup %s is of %d bytes, and the volume has only %d", backup.ID, backup.SizeBytes, sizeBytes)
	}
	if err := v.MarkCopying(ctx, true); err != nil {
		return err
	}
	if err := v.Grow(ctx, sizeBytes); err != nil {
		return err
	}
	target, err := resume(ctx, v)
	if err != nil {
		return fmt.Errorf("find where the restore of backup %s stopped: %w", backup.ID, err)
	}
	logger.Info("restoring", "backup", backup.ID, "bytes", backup.DataBytes, "fromOffset", target.fromOffset)
	if backup.LostBytes > 0 {
		logger.Error("the backup lacks blocks that its volume had lost, which fail to read here too", "bytes", backup.LostBytes)
	}
	return backup.Restore(ctx, target, target.fromOffset, func(repository.Progress) {})
}

func (via RepositoryAccess) find(ctx context.Context, from handoff.Backup) (backup repository.Backup, err error) {
	id, err := repository.ParseID(from.ID)
	if err != nil {
		return backup, err
	}
	opener, err := access.Mounted(from.Repository, via.SecretDir)
	if err != nil {
		return backup, err
	}
	opener.Patience = cmp.Or(via.Patience, repositoryPatience)
	repo, err := opener.Open(ctx)
	if err != nil {
		return backup, err
	}
	if backup, err = repo.Find(ctx, id); err == nil && backup.Namespace != from.Namespace {
		// The Secret opens every namespace's backups, so the grant is only as good as this check.
		err = fmt.Errorf("backup %s was not made from namespace %q, which the restore was granted", id, from.Namespace)
	}
	return backup, err
}
