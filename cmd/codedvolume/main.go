// Codedvolume runs every part of CodedVolume, and the commands that need no cluster.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	// The first signal asks for a clean stop. A second one ends the process, unless it is an engine, which may get the
	// same one from its supervisor too.
	if !holder.Supervised() {
		context.AfterFunc(ctx, stop)
	}

	root := newRootCommand()
	err := root.ExecuteContext(ctx)
	code, cause := outcome(err)
	if cause != nil {
		root.PrintErrln("codedvolume:", plain.Error(cause))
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
		newHolderCommand(),
		newBackupPodCommand(),
		newManagerCommand(),
		newCheckNodeCommand(),
		newActivityCommand(),
		newCopyCommand(),
		newReplaceClassCommand(),
		newVersionCommand(),
	)
	return root
}
