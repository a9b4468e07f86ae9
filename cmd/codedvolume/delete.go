package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

func newDeleteCommand() *cobra.Command {
	var (
		agents agentList
		force  bool
	)
	cmd := &cobra.Command{
		Use:   "delete --agents A,B,... NAME",
		Short: "Destroy a volume's shards on the agents listed",
		Args:  arguments("NAME"),
		RunE: func(cmd *cobra.Command, args []string) error {
			s := agents.survey(cmd.Context(), func(survey) bool { return false })
			v, err := s.lookup(args[0])
			if err != nil {
				return err
			}
			for _, a := range s {
				if a.err != nil && a.address != "" {
					return fmt.Errorf("nothing was deleted: start these agents, or take them off the list:%s", s.problems())
				}
			}
			if slices.ContainsFunc(v.logs(), found.attached) {
				return fmt.Errorf("volume %q is attached: stop its `codedvolume attach` first", v.Name)
			}
			if v.engineUnheard() && !force {
				return fmt.Errorf("volume %q may still be attached: its last `codedvolume attach` has not detached, and may be paused or cut off: "+
					"stop it, or give --force if it is gone for good", v.Name)
			}
			// The current log goes last, so that an interruption cannot make another look current.
			deleted := 0
			for _, l := range v.logs() {
				if err := deleteShards(cmd.Context(), &agents, l.ID); err != nil {
					return err
				}
				deleted += len(l.holders())
			}
			printf(cmd, "deleted %d shards of %s\n", deleted, v.Name)
			return nil
		},
	}
	agents.register(cmd)
	cmd.Flags().BoolVar(&force, "force", false, "delete even if an engine that no agent hears may still have the volume")
	return cmd
}

func deleteShards(ctx context.Context, agents *agentList, id agent.VolumeID) error {
	errs := make([]error, len(agents.addresses))
	var calls sync.WaitGroup
	for shard, address := range agents.addresses {
		if address == "" {
			continue
		}
		calls.Go(func() {
			if err := agents.call(ctx, shard, func(ctx context.Context, c *agent.Client) error { return c.Delete(ctx, id) }); err != nil {
				errs[shard] = fmt.Errorf("delete the shard on %s: %w", address, err)
			}
		})
	}
	calls.Wait()
	return errors.Join(errs...)
}
