package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

func newCertsCommand() *cobra.Command {
	var days uint16
	cmd := &cobra.Command{
		Use:   "certs DIR",
		Short: "Make or renew certificates for use without a cluster",
		Long: `Make or renew certificates for use without a cluster.

  DIR/agent   the --tls-dir of every agent
  DIR/admin   the --tls-dir of every other command
  DIR/ca      the authority, which is made once and needed only to renew`,
		Args: arguments("DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if days == 0 || days > 3650 {
				return fmt.Errorf("--days is %d, and must be 1 to 3650", days)
			}
			authority, err := openAuthority(args[0])
			if err != nil {
				return err
			}
			for _, role := range []pki.Role{pki.RoleAgent, pki.RoleAdmin} {
				bundle, err := authority.Issue(pki.Identity{Role: role}, time.Duration(days)*24*time.Hour)
				if err != nil {
					return err
				}
				dir := filepath.Join(args[0], string(role))
				if err := bundle.Write(dir); err != nil {
					return err
				}
				printf(cmd, "%s is valid for %d days\n", dir, days)
			}
			return nil
		},
	}
	cmd.Flags().Uint16Var(&days, "days", 365, "how long the certificates are valid")
	return cmd
}

// openAuthority reads the authority under root, or makes one if root has no certificates.
func openAuthority(root string) (*pki.Authority, error) {
	dir := filepath.Join(root, "ca")
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		bundle, err := pki.ReadBundle(dir)
		if err != nil {
			return nil, fmt.Errorf("read the certificate authority: %w", err)
		}
		return pki.ParseAuthority(bundle.Cert, bundle.Key)
	}
	for _, role := range []pki.Role{pki.RoleAgent, pki.RoleAdmin} {
		if _, err := os.Stat(filepath.Join(root, string(role), pki.CertFile)); err == nil {
			return nil, fmt.Errorf("%s has certificates but not their authority: restore %s, or start again in an empty directory", root, dir)
		}
	}
	authority, err := pki.NewAuthority()
	if err != nil {
		return nil, err
	}
	cert, key := authority.PEM()
	return authority, pki.Bundle{CA: cert, Cert: cert, Key: key}.Write(dir)
}
