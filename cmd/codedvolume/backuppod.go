package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

func newBackupPodCommand() *cobra.Command {
	var (
		tlsDir, progressAddress string
		config                  = backuppod.Config{Meter: new(backuppod.Meter)}
	)
	cmd := &cobra.Command{
		Use:    "backup-pod",
		Short:  "Upload or verify one backup, on the manager's orders",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Logger = startLogging(cmd)
			config.DialOptions = pki.NewCredentials(func() (pki.Bundle, error) { return pki.ReadBundle(tlsDir) }).DialOptions()
			collectEarly()
			if err := serveHTTP(cmd.Context(), progressAddress, "GET "+backuppod.ProgressPath, config.Meter); err != nil {
				return err
			}
			return backuppod.Run(cmd.Context(), config)
		},
	}
	cmd.Flags().StringVar(&config.OrdersFile, "orders", "/etc/codedvolume/orders/orders.json", "`file` with the manager's orders")
	cmd.Flags().StringVar(&config.RepositoryDir, "repository-dir", "/etc/codedvolume/repository", "`directory` with the repository's Secret")
	cmd.Flags().StringVar(&tlsDir, "tls-dir", "/etc/codedvolume/tls", "`directory` with the certificate that reads the volume")
	cmd.Flags().StringVar((*string)(&config.KeyDir), "key-dir", "/etc/codedvolume/keys", "`directory` with the passphrases of an encrypted volume")
	cmd.Flags().StringVar(&progressAddress, "progress-address", fmt.Sprintf(":%d", backuppod.ProgressPort), "`address` to serve the progress on")
	return cmd
}
