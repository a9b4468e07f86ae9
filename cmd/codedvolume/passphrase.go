package main

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/keys"
)

const newKeyFileUsage = "the `file` with the new passphrase"

func readNewPassphrase(cmd *cobra.Command, f *keyFile) (keys.Passphrase, error) {
	next, err := f.read(cmd)
	if err == nil && len(next) == 0 {
		err = errors.New("give --new-key-file, the file with the new passphrase")
	}
	return firstOrNone(next), err
}

func newPassphraseCommand() *cobra.Command {
	var (
		agents       agentList
		key, nextKey keyFile
	)
	cmd := &cobra.Command{
		Use:   "passphrase --agents A,B,... --key-file OLD --new-key-file NEW NAME",
		Short: "Change an encrypted volume's passphrase",
		Long: `Change an encrypted volume's passphrase. The volume may be attached, on any host, and no data is rewritten.

Keep both files until this has succeeded. If it is interrupted, one of them opens the volume,
and the same command finishes the change.

A backup repository keeps its own passphrase. If that is the old one, keep the old file until
"codedvolume repository passphrase" has changed it too.`,
		Args: arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			old, err := key.read(cmd)
			if err != nil {
				return err
			}
			next, err := readNewPassphrase(cmd, &nextKey)
			if err != nil {
				return err
			}
			config, err := agents.reach(cmd, args[0])
			if err != nil {
				return err
			}
			if config.Volume.Encrypted && len(old) == 0 {
				return errors.New("give --key-file, the file with the present passphrase")
			}
			config.Passphrases = append(slices.Clip(old), next)
			if err := volume.ChangePassphrase(cmd.Context(), config, next); errors.Is(err, volume.ErrNotEncrypted) {
				return errors.New("the volume is not encrypted, and only a new one can be: create one with --key-file, and copy the data")
			} else if err != nil {
				return adviseOnKey(err)
			}
			printf(cmd, "changed the passphrase of %s\n", config.Volume.Name)
			notef(cmd, "a backup repository that has the old passphrase still needs it, until `codedvolume repository passphrase` changes that too\n")
			return nil
		},
	}
	agents.register(cmd)
	key.register(cmd, "the `file` with the present passphrase")
	nextKey.registerAs(cmd, "new-key-file", newKeyFileUsage)
	return cmd
}

func newRepositoryPassphraseCommand() *cobra.Command {
	var nextKey keyFile
	cmd := repositoryCommand("passphrase --repository URL --key-file OLD --new-key-file NEW", "Change the repository's passphrase; no backup is rewritten", arguments(),
		func(cmd *cobra.Command, r *repository.Repository, _ []string) error {
			next, err := readNewPassphrase(cmd, &nextKey)
			if err == nil {
				err = r.ChangePassphrase(cmd.Context(), next)
			}
			if err == nil {
				printf(cmd, "changed the passphrase of %s\n", r.String())
			}
			return err
		})
	nextKey.registerAs(cmd, "new-key-file", newKeyFileUsage)
	return cmd
}
