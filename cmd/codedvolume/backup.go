package main

import (
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

func newBackupCommand() *cobra.Command {
	var (
		agents agentList
		repo   repositoryFlags
		key    keyFile
		output string
	)
	cmd := &cobra.Command{
		Use:   "backup --agents A,B,... --repository URL NAME",
		Short: "Back a volume up to S3 or a directory",
		Long: `Back a volume up to S3 or a directory. The volume may be attached, on any host.

It takes a snapshot, and keeps that, so that the next backup reads only what has changed.
A backup that was interrupted is resumed. The first backup makes the repository.

With too few shards to take a snapshot, it reads the volume as it stands, from any k.

` + repositoryHelp,
		Args: arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if err := checkOutput(output); err != nil {
				return err
			}
			collectEarly()
			defer startProfile(slog.Default(), "backup")()
			job := backupJob{cmd: cmd, agents: &agents, id: repository.NewID()}
			if job.config, job.repo, err = prepareBackup(cmd, &agents, args[0], &key, &repo); err != nil {
				return err
			}
			done, err := job.run(cmd.Context())
			if err != nil {
				return err
			}
			b, p := done.backup, done.progress
			if output == "json" {
				report := describeBackup(b)
				report.ReadBytes, report.UploadedBytes = p.ReadBytes, p.TransferredBytes
				err = printJSON(cmd, report)
			} else {
				printf(cmd, "backed up %s as %s: %s of data, %s read, %s uploaded\n",
					b.Volume, b.ID.String(), byteSize(b.DataBytes), byteSize(p.ReadBytes), byteSize(p.TransferredBytes))
			}
			if b.LostBytes > 0 {
				return fmt.Errorf("backup %s has all that can be read, and lacks the %d bytes that the volume has lost", b.ID, b.LostBytes)
			}
			return err
		},
	}
	agents.register(cmd)
	key.register(cmd, "the `file` with the passphrase of the repository, and of the volume if that is encrypted")
	repo.registerAs(cmd, "repository-key-file", "the `file` with the repository's passphrase, where that is not the volume's")
	cmd.Flags().StringVarP(&output, "output", "o", "table", "table or json")
	return cmd
}

// prepareBackup checks the volume's passphrase first, since a wrong one must not become a new repository's.
func prepareBackup(cmd *cobra.Command, agents *agentList, name string, key *keyFile, repo *repositoryFlags) (volume.Config, *repository.Repository, error) {
	given, err := key.read(cmd)
	if err != nil {
		return volume.Config{}, nil, err
	}
	own, err := repo.key.read(cmd)
	if err != nil {
		return volume.Config{}, nil, err
	}
	config, err := agents.reach(cmd, name)
	if err == nil {
		err = volume.CheckReadable(cmd.Context(), config)
	}
	if err == nil && (config.Volume.Encrypted || len(own) > 0) {
		config.Passphrases = given
		err = volume.CheckKey(cmd.Context(), config)
	}
	if err != nil {
		return config, nil, adviseOnKey(err)
	}
	s, err := repo.store(true)
	if err != nil {
		return config, nil, err
	}
	passphrase := firstOrNone(slices.Concat(own, given))
	r, err := repository.OpenOrCreate(cmd.Context(), s, passphrase)
	if err == nil && passphrase.IsZero() {
		notef(cmd, "warning: the repository has no passphrase, so whoever can read it can restore the volume; --key-file gives a new one a passphrase\n")
	}
	return config, r, repo.advise(err)
}
