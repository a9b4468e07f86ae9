package sim

import (
	"maps"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// rebalanceDelay is short, since a move is only awaited for so long.
const rebalanceDelay = 500 * time.Millisecond

func (w *world) allowRebalancing() { w.moves.rebalancer = &policy.Rebalancer{} }

// newCluster also begins the move that is wanted. Where the run has a rebalancer, that is left to it: the volume
// comes to select a tag that every disk has but that shard's.
func (m *manager) newCluster(nodes map[string]policy.Node, s policy.Survey) *policy.Cluster {
	records, wanted := m.records.logs().All(), m.moves.wanted
	if m.moves.rebalancer == nil {
		cluster := policy.NewCluster(time.Now(), m.settings, nodes, s, records)
		m.beginMove(cluster)
		return cluster
	}
	// A run has only so many spare nodes, so nothing moves unasked.
	in := policy.RebalanceCase{Moves: 1, Delay: rebalanceDelay, Busy: map[string]bool{m.record.ID: wanted == nil}}
	var leaving policy.Place
	selector := []string{"wanted"}
	if wanted != nil {
		selecting := *records[0]
		selecting.DiskSelector = selector
		records, leaving, in.BytesPerSecond = slices.Concat([]*policy.Volume{&selecting}, records[1:]), selecting.Shards[wanted.shard].Place, wanted.bytesPerSecond
	}
	tagged := map[string]policy.Node{}
	for name, node := range nodes {
		tag := func(path string, disk policy.Disk) policy.Disk {
			if leaving.Node() != name || leaving.Path() != path {
				disk.Tags = selector
			}
			return disk
		}
		node.Disk, node.Further = tag("", node.Disk), maps.Clone(node.Further)
		for path, disk := range node.Further {
			node.Further[path] = tag(path, disk)
		}
		tagged[name] = node
	}
	cluster := policy.NewCluster(time.Now(), m.settings, tagged, s, records)
	if m.moves.rebalancer.Step(cluster, in).Moving[m.record.ID] && wanted != nil {
		m.logf("rebalancing has begun %+v", cluster.Transfers())
		m.moves.wanted = nil
	}
	return cluster
}
