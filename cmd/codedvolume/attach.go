package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// errUnfinished refuses a volume that the cluster's next engine would start again, over whatever is written now.
var errUnfinished = errors.New("the volume holds a copy or a new filesystem that its cluster has not finished: let it finish, or read it with export")

type attachFlags struct {
	agents       agentList
	size         byteSize
	key          keyFile
	limits       throttle.Limits
	mapCache     byteSize
	flushTimeout time.Duration
}

func newAttachCommand() *cobra.Command {
	flags := attachFlags{mapCache: volume.DefaultMapCacheBytes}
	cmd := &cobra.Command{
		Use:   "attach --agents A,B,... NAME",
		Short: "Serve a volume as a block device",
		Long: `Serve a volume as a block device until SIGTERM or SIGINT.

The first line of output is the device's path. Any earlier attach of the volume is fenced.
A child process serves the I/O. If that dies, a new one resumes under the same device.`,
		Args: arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := flags.limits.Check(); err != nil {
				return err
			}
			if flags.mapCache < volume.MinMapCacheBytes {
				return fmt.Errorf("--map-cache is %s: use %s or more", flags.mapCache, byteSize(volume.MinMapCacheBytes))
			}
			logger := startLogging(cmd)
			if !holder.Supervised() {
				shrink()
				return exitLike(holder.HoldAndSupervise(cmd.Context(), holder.Config{
					Offered: func(path string) { printf(cmd, "%s\n", path) }, Logger: logger,
				}))
			}
			return exitWith(holder.Live(cmd.Context(), func(ctx context.Context, h *holder.Client) error {
				return flags.runEngine(ctx, cmd, args[0], h, logger)
			}))
		},
	}
	flags.agents.register(cmd)
	flags.key.register(cmd, "the `file` with the passphrase of an encrypted volume")
	cmd.Flags().Var(&flags.size, "size", "grow the volume to this size first")
	cmd.Flags().Int64Var(&flags.limits.IOPS, "iops", 0, "the most reads and writes in a second, from 10 up (default: no limit)")
	cmd.Flags().Var((*byteSize)(&flags.limits.BytesPerSecond), "bytes-per-second", "the most to read and write in a second, from 1Mi up (default: no limit)")
	cmd.Flags().Var(&flags.mapCache, "map-cache", "the memory for pages of the block map; 1Mi holds those of 1Gi written at random")
	cmd.Flags().DurationVar(&flags.flushTimeout, "flush-timeout", 20*time.Second, "how long to wait for the last flush when stopping; half of what is left may go to freeing space")
	return cmd
}

func (f *attachFlags) runEngine(ctx context.Context, cmd *cobra.Command, name string, h *holder.Client, logger *slog.Logger) error {
	collectEarly()
	napLonger()
	defer startProfile(logger, "engine")()
	a := &attached{holder: h, agents: &f.agents, limits: f.limits, mapCache: f.mapCache, flushTimeout: f.flushTimeout, logger: logger}
	if h.Resuming() {
		return a.resume(ctx)
	}
	passphrases, err := f.key.read(cmd)
	if err != nil {
		return err
	}
	// Attaching fences the present writer, so all that can be checked is checked first.
	if err := blockdev.Probe(); err != nil {
		return err
	}
	v, err := f.agents.find(ctx, name)
	if err != nil {
		return err
	}
	if err := agent.CheckTakenOver(v.shards); err != nil {
		return fmt.Errorf("volume %q: %w", v.Name, err)
	}
	if _, unfinished := agent.Contents(v.shards); unfinished {
		return errUnfinished
	}
	var bytes int64
	if cmd.Flags().Changed("size") {
		if bytes, err = volumeBytes(f.size); err != nil {
			return err
		}
		if bytes < v.size() {
			return fmt.Errorf("volume %q is %s, and cannot shrink to --size %s", v.Name, byteSize(v.size()), f.size)
		}
	}
	return a.begin(ctx, v.Volume, passphrases, bytes)
}
