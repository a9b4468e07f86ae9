package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/transport/addressee"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func newAgentCommand() *cobra.Command {
	var (
		security       securityFlags
		dir, listen    string
		node, hostPath string
		config         agent.Config
	)
	cmd := &cobra.Command{
		Use:   "agent --dir DIR --listen ADDRESS",
		Short: "Keep shards in a directory and serve them",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			config.Logger = startLogging(cmd)
			if dir == "" {
				return errors.New("give --dir, the directory to keep shards in")
			}
			serverOptions, err := security.serverOptions()
			if err != nil {
				return err
			}
			if node != "" {
				serverOptions = append(serverOptions, addressee.ServerOption(string(placement.PlaceOf(node, hostPath))))
				// In a cluster, the manager remembers the disk.
				config.LastDisk = os.Getenv("CODEDVOLUME_LAST_DISK")
			} else if config.StateDir == "" {
				config.StateDir = defaultStateDir()
			}
			if config.DialOptions, err = security.dialOptions(); err != nil {
				return err
			}
			napLonger()
			defer startProfile(config.Logger, "agent")()

			server, err := agent.Open(dir, config)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, server.Close()) }()

			// Only now, so that an open port means a ready agent.
			listener, err := new(net.ListenConfig).Listen(cmd.Context(), "tcp", listen)
			if err != nil {
				return fmt.Errorf("--listen: %w", err)
			}
			config.Logger.Info("agent is serving", "address", listener.Addr(), "dir", dir, "tls", !security.insecure)
			return server.Serve(cmd.Context(), listener, serverOptions...)
		},
	}
	security.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&dir, "dir", "", "`directory` to keep shards in; made if missing")
	flags.StringVar(&listen, "listen", "127.0.0.1:7000", "`address` to serve on")
	flags.StringVar(&node, "node-name", "", "`name` of this Kubernetes node; the manager's calls for any other are refused")
	flags.StringVar(&hostPath, "host-path", "", "with --node-name, the node's `directory` that --dir is, unless that is the chart's dataDir; calls for any other disk are refused")
	flags.Var((*byteSize)(&config.RepairBytesPerSecond), "repair-rate", "most bytes a second that repairs fetch (default: 48Mi while volumes are busy, and otherwise no limit)")
	flags.Var((*byteSize)(&config.ScrubBytesPerSecond), "scrub-rate", "most bytes a second that scrubs read (default 32Mi)")
	flags.DurationVar(&config.ScrubInterval, "scrub-interval", 0, "time between scrubs of a shard (default 168h)")
	flags.Var((*diskAmount)(&config.KeepFree.Shared), "keep-free-shared", "space to leave free for others, such as 20% or 10Gi, if --dir is not the top of its filesystem")
	flags.Var((*diskAmount)(&config.KeepFree.Dedicated), "keep-free-dedicated", "the same, if it is")
	flags.IntVar(&config.MaxFormatVersion, "max-format-version", 0, "newest stored format that volumes may rise to, so that an older build can take over (default: the newest)")
	flags.StringVar(&config.StateDir, "state-dir", "", "`directory` on another disk, in which to note which disk --dir is on, so as to wait for it when it is not mounted (default ~/.local/state/codedvolume)")
	return cmd
}

// defaultStateDir follows the XDG Base Directory Specification. A service may have no home.
func defaultStateDir() string {
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "codedvolume")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "codedvolume")
	}
	return "/var/lib/codedvolume-agent"
}
