package main

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// snapshotAttempts bounds how often a backup starts again because another has dropped its snapshot, or
	// because the volume has lost or regained the shards that a snapshot needs.
	snapshotAttempts = 3
	// spareSnapshots is how many snapshots backups that were killed may leave, before the next begins by dropping them.
	spareSnapshots = 4
	// tidyTimeout bounds dropping them once the command has been told to stop.
	tidyTimeout = time.Minute
)

// backupJob backs up a volume that no manager runs.
type backupJob struct {
	cmd    *cobra.Command
	agents *agentList
	config volume.Config
	repo   *repository.Repository
	id     repository.ID
}

// backupOutcome is a backup, and what the attempt that finished it did.
type backupOutcome struct {
	backup   repository.Backup
	progress repository.Progress
}

func (j backupJob) run(ctx context.Context) (done backupOutcome, err error) {
	short := j.shortOfShards(ctx, false)
	for range snapshotAttempts {
		if short {
			notef(j.cmd, "warning: fewer than %d shards of %s can be written, which a snapshot needs, so it is read as it stands: the backup has every flushed write\n",
				j.config.Volume.MinWriteShards, j.config.Volume.Name)
			if done, err = j.fromCurrent(ctx); !errors.Is(err, volume.ErrMovedOn) {
				break
			}
			notef(j.cmd, "%s is being written again, so the backup starts anew, and keeps what it has uploaded\n", j.config.Volume.Name)
			short = j.shortOfShards(ctx, false)
			continue
		}
		snapshot := j.repo.NewSnapshotID()
		if err = j.takeSnapshot(ctx, snapshot); err != nil {
			if short = j.shortOfShards(ctx, true); short {
				continue
			}
		} else {
			done, err = j.fromSnapshot(ctx, snapshot)
		}
		j.tidy(ctx, snapshot)
		if !errors.Is(err, volume.ErrNoSnapshot) {
			break
		}
	}
	return done, err
}

// shortOfShards reports whether too few can be written to commit a root. An engine takes a moment to reach an agent
// that has just started, so its own view, byEngine, is worth asking for only once it has failed.
func (j backupJob) shortOfShards(ctx context.Context, byEngine bool) bool {
	v, err := j.agents.find(ctx, j.config.Volume.ID.String())
	return err == nil && v.writable(byEngine) < v.MinWriteShards
}

func (j backupJob) takeSnapshot(ctx context.Context, id format.SnapshotID) error {
	if own, err := j.snapshots(ctx); err != nil {
		return err
	} else if len(own) > spareSnapshots {
		j.tidy(ctx, own[len(own)-1])
	}
	return volume.Submit(ctx, j.config, volume.Request{Kind: volume.TakeSnapshot, Snapshot: id})
}

func (j backupJob) fromSnapshot(ctx context.Context, id format.SnapshotID) (backupOutcome, error) {
	source, err := volume.OpenSnapshot(ctx, j.config, id)
	if err != nil {
		return backupOutcome{}, err
	}
	defer source.Close()
	return j.upload(ctx, source, repository.Describe(j.config.Volume))
}

func (j backupJob) fromCurrent(ctx context.Context) (backupOutcome, error) {
	source, err := volume.OpenCurrent(ctx, j.config)
	if err != nil {
		return backupOutcome{}, err
	}
	defer source.Close()
	described := repository.Describe(j.config.Volume)
	described.NoSnapshot = true
	return j.upload(ctx, source, described)
}

func (j backupJob) upload(ctx context.Context, source *volume.Snapshot, described repository.Description) (done backupOutcome, err error) {
	v := j.config.Volume
	origin := repository.Origin{Description: described, VolumeID: format.Identity(v), Snapshot: source.ID(), Taken: source.Taken(), SizeBytes: source.Size()}
	bar := newProgress(j.cmd.ErrOrStderr(), "backing up "+v.Name)
	defer bar.finish()
	done.backup, err = j.repo.Backup(ctx, j.id, origin, source, func(p repository.Progress) {
		done.progress = p
		showTransfer(bar)(p)
	})
	return done, err
}

// snapshots lists, oldest first, those that were taken for the repository.
func (j backupJob) snapshots(ctx context.Context) (own []format.SnapshotID, err error) {
	all, err := volume.ListSnapshots(ctx, j.config)
	for _, s := range all {
		if j.repo.Marks(s.ID) {
			own = append(own, s.ID)
		}
	}
	return own, err
}

// tidy drops the snapshots, up to one, that the next backup cannot start from. Later ones may be another backup's.
// What it cannot drop costs only room, until the next backup.
func (j backupJob) tidy(ctx context.Context, upTo format.SnapshotID) {
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
		defer cancel()
	}
	own, err := j.snapshots(ctx)
	own = own[:slices.Index(own, upTo)+1]
	var needed []format.SnapshotID
	if len(own) > 0 {
		needed, err = j.repo.Bases(ctx, format.Identity(j.config.Volume))
	}
	for _, id := range own {
		if err == nil && !slices.Contains(needed, id) {
			err = volume.Submit(ctx, j.config, volume.Request{Kind: volume.DropSnapshot, Snapshot: id})
		}
	}
	if err != nil {
		notef(j.cmd, "warning: the volume may keep snapshots that no backup needs, until the next one: %v\n", err)
	}
}
