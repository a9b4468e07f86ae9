package main

import (
	"context"
	"encoding/json"
	"net"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
)

const (
	reachTimeout = 3 * time.Second
	maxReaches   = 128
)

func newCheckNodeCommand() *cobra.Command {
	return &cobra.Command{
		Use:    nodecheck.Command + " [ADDRESS...]",
		Short:  "Say whether this node can serve a device and reach the agents",
		Hidden: true,
		RunE: func(cmd *cobra.Command, addresses []string) error {
			report := nodecheck.Report{Unreachable: unreachable(cmd.Context(), addresses)}
			if err := blockdev.Probe(); err != nil {
				report.Device = err.Error()
			}
			return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
		},
	}
}

// unreachable only opens connections, since the node plugin has no certificate.
func unreachable(ctx context.Context, addresses []string) map[string]string {
	var (
		mu       sync.Mutex
		failures = map[string]string{}
		dials    errgroup.Group
	)
	dials.SetLimit(maxReaches)
	for _, address := range addresses {
		dials.Go(func() error {
			conn, err := (&net.Dialer{Timeout: reachTimeout}).DialContext(ctx, "tcp", address)
			if err == nil {
				return conn.Close()
			}
			mu.Lock()
			defer mu.Unlock()
			failures[address] = err.Error()
			return nil
		})
	}
	_ = dials.Wait()
	return failures
}
