// Codedvolume runs every part of CodedVolume, and the commands that need no cluster.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	// The first signal asks for a clean stop. A second one ends the process.
	context.AfterFunc(ctx, stop)

	root, code := newRootCommand(), 0
	if err := root.ExecuteContext(ctx); err != nil {
		root.PrintErrln("codedvolume:", plain.Error(err))
		code = backuppod.ExitCode(err)
	}
	flushOutput(root)
	os.Exit(code)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "codedvolume",
		Short:         "Erasure-coded block volumes with cheap repair",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(
		newAgentCommand(),
		newCreateCommand(),
		newAttachCommand(),
		newStatusCommand(),
		newRepairCommand(),
		newScrubCommand(),
		newSnapshotCommand(),
		newDeleteCommand(),
		newExportCommand(),
		newPassphraseCommand(),
		newBackupCommand(),
		newRestoreCommand(),
		newRepositoryCommand(),
		newCertsCommand(),
		newCodesCommand(),
		newCSICommand(),
		newEngineCommand(),
		newBackupPodCommand(),
		newManagerCommand(),
		newCheckNodeCommand(),
		newCopyCommand(),
		newReplaceClassCommand(),
		newVersionCommand(),
	)
	return root
}
