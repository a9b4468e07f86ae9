package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newRepositoryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repository",
		Short: "List, verify and delete backups",
		Long:  "List, verify and delete backups. Any of these may run beside backups and restores.\n\n" + repositoryHelp,
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newRepositoryListCommand(), newRepositoryPassphraseCommand(),
		repositoryCommand("verify --repository URL ID...", "Read and check all that a restore of each backup would", arguments("ID..."), verifyBackups),
		repositoryCommand("delete --repository URL ID...", "Delete backups, and free what no other needs", arguments("ID..."), deleteBackups),
		repositoryCommand("prune --repository URL", "Free what interrupted backups and deletions have left", arguments(), pruneRepository),
	)
	return cmd
}

func repositoryCommand(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, *repository.Repository, []string) error) *cobra.Command {
	var repo repositoryFlags
	cmd := &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
		r, err := repo.open(cmd)
		if err != nil {
			return err
		}
		return run(cmd, r, args)
	}}
	repo.register(cmd)
	return cmd
}

// backupReport is a finished backup, for scripts.
type backupReport struct {
	ID            string    `json:"id"`
	Volume        string    `json:"volume"`
	Namespace     string    `json:"namespace,omitempty"`
	VolumeID      string    `json:"volumeID"`
	Taken         time.Time `json:"taken"`
	SizeBytes     int64     `json:"sizeBytes"`
	SectorSize    int       `json:"sectorSize"`
	DataBytes     int64     `json:"dataBytes"`
	LostBytes     int64     `json:"lostBytes"`
	ReadBytes     int64     `json:"readBytes,omitempty"`
	UploadedBytes int64     `json:"uploadedBytes"`
	NoSnapshot    bool      `json:"noSnapshot,omitempty"`
}

func describeBackup(b repository.Backup) backupReport {
	return backupReport{
		ID: b.ID.String(), Volume: b.Volume, Namespace: b.Namespace, VolumeID: b.VolumeID.String(), Taken: b.Taken, SizeBytes: b.SizeBytes,
		SectorSize: b.SectorBytes, DataBytes: b.DataBytes, LostBytes: b.LostBytes, UploadedBytes: b.UploadedBytes, NoSnapshot: b.NoSnapshot,
	}
}

func newRepositoryListCommand() *cobra.Command {
	var output string
	cmd := repositoryCommand("list --repository URL [NAME]", "List the finished backups, oldest first", cobra.MaximumNArgs(1),
		func(cmd *cobra.Command, r *repository.Repository, args []string) error {
			if err := checkOutput(output); err != nil {
				return err
			}
			c, err := r.List(cmd.Context(), repository.Catalog{})
			if err != nil {
				return err
			}
			unfinished, err := r.Unfinished(cmd.Context())
			if err != nil {
				return err
			}
			wanted := func(o repository.Origin) bool { return len(args) == 0 || isBackupOf(o, args[0]) }
			err = printBackups(cmd, output, slices.DeleteFunc(c.Backups, func(b repository.Backup) bool { return !wanted(b.Origin) }))
			for _, u := range unfinished {
				if wanted(u.Origin) {
					notef(cmd, "backup %s of %s is not finished, and cannot be restored\n", u.ID.String(), backupVolume(u.Origin))
				}
			}
			for _, u := range c.Unreadable {
				err = errors.Join(err, fmt.Errorf("backup %s cannot be read: %w", u.ID, u.Err))
			}
			return err
		})
	cmd.Flags().StringVarP(&output, "output", "o", "table", "table or json")
	return cmd
}

func printBackups(cmd *cobra.Command, output string, backups []repository.Backup) error {
	if output == "json" {
		reports := []backupReport{}
		for _, b := range backups {
			reports = append(reports, describeBackup(b))
		}
		return printJSON(cmd, reports)
	}
	table := newTable(cmd.OutOrStdout())
	fmt.Fprintln(table, "ID\tVOLUME\tTAKEN\tSIZE\tDATA\tUPLOADED\tLOST")
	for _, b := range backups {
		plain.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", b.ID.String(), backupVolume(b.Origin), b.Taken.Format(time.RFC3339),
			byteSize(b.SizeBytes), byteSize(b.DataBytes), byteSize(b.UploadedBytes), byteSize(b.LostBytes))
	}
	return table.Flush()
}

func parseBackupIDs(texts []string) (ids []repository.ID, err error) {
	for _, text := range texts {
		id, err := repository.ParseID(text)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func verifyBackups(cmd *cobra.Command, r *repository.Repository, args []string) error {
	ids, failures := parseBackupIDs(args)
	for _, id := range ids {
		b, err := r.Find(cmd.Context(), id)
		if err == nil {
			bar := newProgress(cmd.ErrOrStderr(), "verifying "+id.String())
			err = b.Verify(cmd.Context(), showTransfer(bar))
			bar.finish()
		}
		if failures = errors.Join(failures, err); err == nil {
			printf(cmd, "backup %s of %s is intact: %s checked\n", id.String(), backupVolume(b.Origin), byteSize(b.DataBytes))
			if b.LostBytes > 0 {
				notef(cmd, "it lacks the %d bytes that the volume had lost\n", b.LostBytes)
			}
		}
	}
	return failures
}

func deleteBackups(cmd *cobra.Command, r *repository.Repository, args []string) error {
	ids, err := parseBackupIDs(args)
	if err != nil {
		return err
	}
	c, err := r.List(cmd.Context(), repository.Catalog{})
	if err != nil {
		return err
	}
	unfinished, err := r.Unfinished(cmd.Context())
	if err != nil {
		return err
	}
	// The repository would take a mistyped ID for one that is deleted already.
	for _, id := range ids {
		if !c.Has(id) && !slices.ContainsFunc(unfinished, func(u repository.Unfinished) bool { return u.ID == id }) {
			return fmt.Errorf("nothing was deleted: %s has no backup %s; if an earlier deletion was interrupted, `codedvolume repository prune` frees the rest", r, id)
		}
	}
	freed, err := r.Delete(cmd.Context(), ids...)
	if err == nil {
		printf(cmd, "deleted %d of the backups, and freed %s\n", len(ids), byteSize(freed.Bytes))
	}
	return err
}

func pruneRepository(cmd *cobra.Command, r *repository.Repository, _ []string) error {
	freed, err := r.Prune(cmd.Context())
	printf(cmd, "freed %s in %d objects\n", byteSize(freed.Bytes), freed.Objects)
	return err
}
