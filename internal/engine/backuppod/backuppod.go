// Package backuppod is the process in a backup's pod. On the manager's orders it uploads one snapshot, which it
// reads straight from the agents, or verifies one backup. It needs neither an engine nor the API server.
package backuppod

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// ExitDamaged is the exit code of a verification that has found damage. Go's runtime uses 2.
	ExitDamaged = 3

	defaultAgentPatience = 15 * time.Minute
)

// Config says where a pod's files are.
type Config struct {
	OrdersFile string
	// RepositoryDir is where the repository's Secret is mounted.
	RepositoryDir string
	// DialOptions have the certificate that reads the volume. A verification needs none.
	DialOptions []grpc.DialOption
	// KeyDir has the passphrases of a volume that is encrypted.
	KeyDir pod.KeyDir
	Meter  *Meter
	Logger *slog.Logger
	// StorePatience is how long a request to the repository is retried, and AgentPatience how long a read waits
	// for the volume's agents. Zero means the default.
	StorePatience, AgentPatience time.Duration
}

type damageError struct{ error }

func (e damageError) Unwrap() error { return e.error }

// ExitCode returns the code with which a process ends after an error, which may be nil.
func ExitCode(err error) int {
	switch {
	case err == nil:
		return 0
	case errors.As(err, new(damageError)):
		return ExitDamaged
	default:
		return 1
	}
}

// Run carries out the orders. An upload resumes where an earlier pod's stopped.
func Run(ctx context.Context, c Config) error {
	o, err := readOrders(c.OrdersFile)
	if err != nil {
		return err
	}
	id, err := repository.ParseID(o.BackupID)
	if err != nil {
		return err
	}
	way, err := access.Mounted(o.Place, c.RepositoryDir)
	if err != nil {
		return err
	}
	way.Patience, way.ReadOnly = c.StorePatience, o.ReadOnly
	repo, err := way.Open(ctx)
	switch {
	case err != nil:
		return err
	case o.Upload == nil:
		return c.verify(ctx, repo, id)
	default:
		return c.upload(ctx, repo, id, o.Upload)
	}
}

func (c Config) verify(ctx context.Context, repo *repository.Repository, id repository.ID) error {
	b, err := repo.Find(ctx, id)
	if err == nil {
		c.Meter.set(repository.Progress{TotalBytes: b.DataBytes})
		err = b.Verify(ctx, c.Meter.set)
	}
	if errors.Is(err, format.ErrDamaged) {
		return damageError{err}
	}
	return err
}

func (c Config) upload(ctx context.Context, repo *repository.Repository, id repository.ID, u *Upload) (err error) {
	config := volume.Config{DialOptions: c.DialOptions, Logger: c.Logger}
	if config.Passphrases, err = c.KeyDir.Passphrases(&u.Source.Volume); err != nil {
		return err
	}
	source := &sourceFollower{path: c.OrdersFile, volume: &u.Source.Volume}
	return recode.Read(ctx, config, source.latest, func(ctx context.Context, config volume.Config) error {
		return c.uploadFrom(ctx, config, repo, id, u)
	})
}

// uploadFrom reads one log of the volume.
func (c Config) uploadFrom(ctx context.Context, config volume.Config, repo *repository.Repository, id repository.ID, u *Upload) error {
	info := config.Volume
	snapshotID, err := format.ParseSnapshotID(u.Source.SnapshotID)
	if err != nil {
		return err
	}
	// An earlier pod may have stored it, from a state of the volume that has passed.
	if _, err := repo.Find(ctx, id); !errors.Is(err, repository.ErrNoBackup) {
		return err
	}
	source, err := openSource(ctx, config, snapshotID, u.Description.NoSnapshot, cmp.Or(c.AgentPatience, defaultAgentPatience))
	if err != nil {
		return err
	}
	defer source.Close()
	c.Logger.Info("uploading", "volume", info.Name, "snapshot", source.ID(), "backup", id, "repository", repo.String())
	origin := repository.Origin{Description: u.Description, VolumeID: format.Identity(info), Snapshot: source.ID(), Taken: source.Taken(), SizeBytes: source.Size()}
	b, err := repo.Backup(ctx, id, origin, source, c.Meter.set)
	if err == nil {
		c.Logger.Info("uploaded", "dataBytes", b.DataBytes, "uploadedBytes", b.UploadedBytes, "lostBytes", b.LostBytes)
	}
	return err
}

// impatientSnapshot gives up on agents that stay away. A snapshot by itself would wait for ever, and the pod
// would keep other backups from their turn.
type impatientSnapshot struct {
	*volume.Snapshot
	patience time.Duration
}

func openSource(ctx context.Context, config volume.Config, id format.SnapshotID, asItStands bool, patience time.Duration) (s impatientSnapshot, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if s.patience = patience; asItStands {
		s.Snapshot, err = volume.OpenCurrent(ctx, config)
	} else {
		s.Snapshot, err = volume.OpenSnapshot(ctx, config, id)
	}
	return s, err
}

func (s impatientSnapshot) Changed(ctx context.Context, since format.SnapshotID, taken time.Time) (func(from, to uint64) []format.Run, error) {
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	return s.Snapshot.Changed(ctx, since, taken)
}

func (s impatientSnapshot) Read(ctx context.Context, runs []format.Run, p []byte) ([]format.Run, error) {
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	return s.Snapshot.Read(ctx, runs, p)
}
