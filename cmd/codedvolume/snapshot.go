package main

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

func newSnapshotCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Create, list and delete a volume's snapshots",
		Long: `Create, list and delete the snapshots of a volume that no cluster manages.

The volume may be attached, on any host. If it is not, create and delete attach it for a moment.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newSnapshotCreateCommand(), newSnapshotListCommand(), newSnapshotDeleteCommand())
	return cmd
}

func newSnapshotCreateCommand() *cobra.Command {
	var (
		agents agentList
		key    keyFile
	)
	cmd := &cobra.Command{
		Use:   "create --agents A,B,... NAME",
		Short: "Take a snapshot, and print its ID",
		Args:  arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := agents.unlock(cmd, args[0], &key)
			if err != nil {
				return err
			}
			id := format.NewSnapshotID()
			if err := volume.Submit(cmd.Context(), config, volume.Request{Kind: volume.TakeSnapshot, Snapshot: id}); err != nil {
				return err
			}
			printf(cmd, "%s\n", id.String())
			return nil
		},
	}
	agents.register(cmd)
	key.register(cmd, "the `file` with the passphrase of an encrypted volume")
	return cmd
}

type snapshotReport struct {
	ID        string    `json:"id"`
	Taken     time.Time `json:"taken"`
	SizeBytes int64     `json:"sizeBytes"`
}

func newSnapshotListCommand() *cobra.Command {
	var (
		agents agentList
		output string
	)
	cmd := &cobra.Command{
		Use:   "list --agents A,B,... NAME",
		Short: "List a volume's snapshots, oldest first",
		Args:  arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkOutput(output); err != nil {
				return err
			}
			config, err := agents.reach(cmd, args[0])
			if err != nil {
				return err
			}
			snapshots, err := volume.ListSnapshots(cmd.Context(), config)
			if err != nil {
				return err
			}
			reports := []snapshotReport{}
			for _, s := range snapshots {
				reports = append(reports, snapshotReport{s.ID.String(), s.Taken.UTC(), s.SizeBytes})
			}
			if output == "json" {
				return printJSON(cmd, reports)
			}
			table := newTable(cmd.OutOrStdout())
			fmt.Fprintln(table, "ID\tTAKEN\tSIZE")
			for _, r := range reports {
				fmt.Fprintf(table, "%s\t%s\t%s\n", r.ID, r.Taken.Format(time.RFC3339), byteSize(r.SizeBytes))
			}
			return table.Flush()
		},
	}
	agents.register(cmd)
	cmd.Flags().StringVarP(&output, "output", "o", "table", "table or json")
	return cmd
}

func newSnapshotDeleteCommand() *cobra.Command {
	var (
		agents agentList
		key    keyFile
	)
	cmd := &cobra.Command{
		Use:   "delete --agents A,B,... NAME ID",
		Short: "Delete a snapshot, and free the space that only it needs",
		Args:  arguments("NAME", "ID"),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := format.ParseSnapshotID(args[1])
			if err != nil {
				return err
			}
			config, err := agents.unlock(cmd, args[0], &key)
			if err != nil {
				return err
			}
			snapshots, err := volume.ListSnapshots(cmd.Context(), config)
			if err != nil {
				return err
			}
			// An engine would take a mistyped ID for one that is deleted already.
			if !slices.ContainsFunc(snapshots, func(s volume.SnapshotInfo) bool { return s.ID == id }) {
				return fmt.Errorf("volume %q has no snapshot %s: `codedvolume snapshot list` shows its %d", config.Volume.Name, id, len(snapshots))
			}
			if err := volume.Submit(cmd.Context(), config, volume.Request{Kind: volume.DropSnapshot, Snapshot: id}); err != nil {
				return err
			}
			printf(cmd, "deleted snapshot %s of %s\n", id.String(), config.Volume.Name)
			return nil
		},
	}
	agents.register(cmd)
	key.register(cmd, "the `file` with the passphrase of an encrypted volume")
	return cmd
}

// reach finds a volume for a command that is not its engine, and that says on standard error why it waits.
func (l *agentList) reach(cmd *cobra.Command, name string) (volume.Config, error) {
	v, err := l.find(cmd.Context(), name)
	return volume.Config{
		Volume: v.Volume, Agents: l.addresses, DialOptions: l.options, Logger: slog.New(slog.DiscardHandler),
		OnWait: func(reason string) { notef(cmd, "waiting: %s\n", reason) },
	}, err
}

// unlock is reach for a command that needs the key of an encrypted volume.
func (l *agentList) unlock(cmd *cobra.Command, name string, key *keyFile) (config volume.Config, err error) {
	passphrases, err := key.read(cmd)
	if err == nil {
		config, err = l.reach(cmd, name)
	}
	if config.Passphrases = passphrases; err == nil {
		err = volume.CheckKey(cmd.Context(), config)
	}
	return config, adviseOnKey(err)
}
