package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/codedvolume/codedvolume/internal/transport/lane"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

// securityFlags are the flags of every command that talks to agents.
type securityFlags struct {
	tlsDir   string
	insecure bool
}

func (s *securityFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.tlsDir, "tls-dir", "", "`directory` with ca.crt, tls.crt and tls.key")
	cmd.Flags().BoolVar(&s.insecure, "insecure", false, "use no certificates: whoever reaches an agent can read and destroy its data")
}

// credentials returns nil if the user chose --insecure.
func (s *securityFlags) credentials() (*pki.Credentials, error) {
	switch {
	case s.insecure && s.tlsDir != "":
		return nil, errors.New("give --tls-dir or --insecure, not both")
	case s.insecure:
		return nil, nil
	case s.tlsDir == "":
		return nil, errors.New("give --tls-dir (`codedvolume certs` makes the certificates), or --insecure")
	}
	return pki.Load(s.tlsDir)
}

func (s *securityFlags) dialOptions() ([]grpc.DialOption, error) {
	credentials, err := s.credentials()
	if err != nil {
		return nil, err
	}
	if credentials == nil {
		return lane.DialOptions(insecure.NewCredentials()), nil
	}
	return credentials.DialOptions(), nil
}

func (s *securityFlags) serverOptions() ([]grpc.ServerOption, error) {
	credentials, err := s.credentials()
	if err != nil {
		return nil, err
	}
	if credentials == nil {
		return lane.ServerOptions(insecure.NewCredentials()), nil
	}
	id, err := credentials.Identity()
	if err != nil {
		return nil, err
	}
	if id.Role != pki.RoleAgent {
		return nil, fmt.Errorf("the certificate in %s has role %s, and an agent needs role %s", s.tlsDir, id.Role, pki.RoleAgent)
	}
	return credentials.ServerOptions(), nil
}
