package process

import (
	"cmp"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// An upgrade leaves a running engine of a release alone, and rebalancing then moves its shards. The test plays the manager.
func TestReleaseEnginesKeepWritingThroughAMove(t *testing.T) {
	withEachRelease(t, func(t *testing.T, old string) {
		const moved = 2
		c, random := rig.NewCluster(t, old, fourTwo), newRandom(t)
		c.SwapAgents(binary, c.Shards()...)
		p := c.Create(mixedVolumeBytes).NewPod().StartReleased()
		m := newModel(t, p.Engine.Device, mixedVolumeBytes)
		m.fill()
		c.AwaitHealthy()
		spare := c.StartSpare(binary)
		source, target := c.Client(c.Addresses[moved]), c.Client(spare.Address)
		statusOf := func(client *agent.Client) agent.Status {
			status, err := client.Status(t.Context())
			rig.Must(t, err)
			return status
		}

		w := startWriter(m, random)
		order := agent.StageRequest{Volume: statusOf(source).Shards[0].Volume, Shard: moved, Source: c.Addresses[moved]}
		rig.Must(t, target.Stage(t.Context(), order))
		rig.Await(t, rig.Patience, "the copy to catch up", func() bool { return statusOf(target).Staged[0].CaughtUp })

		order.TakeOver, order.ForBalance, order.Agents = true, true, slices.Clone(c.Addresses)
		order.Agents[moved] = spare.Address
		rig.Must(t, target.Stage(t.Context(), order))
		w.awaitFlushes(t, 10)
		if status := statusOf(target); len(status.Shards) > 0 || !status.Staged[0].TakingOver {
			t.Fatalf("the target has not waited for the engine: %+v", status)
		}

		p.Orders.Agents[moved].Address = spare.Address
		p.SendOrders()
		rig.Await(t, rig.Patience, "the engine to write to the target", func() bool {
			shards := statusOf(target).Shards
			return len(shards) > 0 && shards[0].Attached && !shards[0].Repair.Running
		})
		// On a slow machine the engine may have had the target catch up since.
		shard := statusOf(target).Shards[0]
		if repair := cmp.Or(shard.EarlierRepair, shard.Repair); repair.Error != "" || repair.Method != agent.MethodCopy || !repair.ForBalance {
			t.Errorf("the move ended with %+v", repair)
		}
		c.Replace(moved, spare)
		w.awaitFlushes(t, 10)
		c.AwaitHealthy()
		rig.Must(t, w.stop(t))

		// These reads need the moved shard.
		c.KillAgents(0, 1)
		m.verify()
		c.KillAgents(c.Shards()...)
		expectExport(t, m, m.flushed, m.latest, c.Dirs[fourTwo.R:])
	})
}
