package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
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
			v, err := findDetached(cmd.Context(), &agents, args[0], force)
			if err == nil && v.lastEngine().Expected {
				v, err = outwaitSuccessor(cmd, &agents, args[0], v, force)
			}
			if err != nil {
				return err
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

// findDetached finds a volume on agents that all answer, and refuses one that an engine has or may have.
func findDetached(ctx context.Context, agents *agentList, name string, force bool) (found, error) {
	s := agents.survey(ctx, func(survey) bool { return false })
	v, err := s.lookup(name)
	if err != nil {
		return v, err
	}
	for _, a := range s {
		if a.err != nil && a.address != "" {
			return v, fmt.Errorf("nothing was deleted: start these agents, or take them off the list:%s", s.problems())
		}
	}
	if slices.ContainsFunc(v.logs(), found.attached) {
		return v, fmt.Errorf("volume %q is attached: stop its `codedvolume attach` first", v.Name)
	}
	if v.engineUnheard() && !force {
		return v, fmt.Errorf("volume %q may still be attached: its last `codedvolume attach` has not detached, and may be paused or cut off: "+
			"stop it, or give --force if it is gone for good", v.Name)
	}
	return v, nil
}

// outwaitSuccessor looks again once the next engine of an attach would have come.
func outwaitSuccessor(cmd *cobra.Command, agents *agentList, name string, before found, force bool) (found, error) {
	notef(cmd, "waiting: the volume was not detached, and a new engine may be about to resume\n")
	if err := peer.Sleep(cmd.Context(), quorum.SuccessorPatience); err != nil {
		return before, err
	}
	v, err := findDetached(cmd.Context(), agents, name, force)
	if err != nil || force {
		return v, err
	}
	if last := v.lastEngine(); last.Attaching || last.Expected && last.Epoch != before.lastEngine().Epoch {
		return v, fmt.Errorf("volume %q may still be attached: an engine has begun to attach it: "+
			"stop its `codedvolume attach`, or give --force if that is gone for good", v.Name)
	}
	return v, nil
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
