package policy

import (
	"maps"
	"slices"
	"time"
)

// Settings are what an administrator has chosen for the whole cluster.
type Settings struct {
	// OvercommitPercent is how much of a disk may be promised to volumes.
	OvercommitPercent int64
	// RepairsPerNode bounds the shards that a node rebuilds at once.
	RepairsPerNode int
	// EvictOnCordon has a cordoned node hand over its shards before it is drained.
	EvictOnCordon bool
	// PollInterval is the time between surveys.
	PollInterval time.Duration
}

// Node is a machine that keeps shards, or may.
type Node struct {
	Labels map[string]string
	// Eligible is set if the administrator lets the node take new shards.
	Eligible bool
	// Cordoned is set if the node is about to be taken down on purpose, or has been.
	Cordoned bool
	// Departing is set if the machine is about to be removed, and its disk with it.
	Departing bool
	// Evicting is set if all its shards are to move elsewhere.
	Evicting bool
	// Unreachable is set if nothing can be started or stopped on the node. Its agent may still answer.
	Unreachable bool
	// Gone is set if the machine has been removed from the cluster.
	Gone bool
	// Freeing lists the IDs of the volumes whose shard the node has been told to delete.
	Freeing []string
	// Tombstones are those of them that the manager has decided on, and not a person.
	Tombstones []string
	// Orphans lists the IDs of the volumes that have a shard there, and no record.
	Orphans []string
	// Agent is nil if no agent has been started there.
	Agent *AgentProcess
}

// AgentProcess is what the platform that runs an agent says of it. The survey has what the agent says.
type AgentProcess struct {
	Ready, Stopping bool
	// Template tells agents of different configurations apart.
	Template string
}

// AssessedVolume is a record, and what the survey says of it. Health is set only if it is provisioned.
type AssessedVolume struct {
	*Volume
	Health Assessment
}

// Cluster is every node and volume at one survey. It is safe for concurrent use, and its fields must not
// be modified. Only the space that it has promised changes, so that no two volumes are given the same.
type Cluster struct {
	// At is when the survey ended.
	At     time.Time
	Survey Survey
	// Volumes has the order in which they were given.
	Volumes []AssessedVolume

	settings Settings
	nodes    map[string]Node
	// placed holds, by node, the IDs of the volumes that count on it.
	placed map[string]map[string]bool
	// counting has those volumes themselves, also for a node that is not known.
	counting map[string][]AssessedVolume
	// holders has, by volume ID, the nodes that hold a shard.
	holders map[string][]string
	// laterLogs has, by a volume's lasting ID, the IDs of the logs after its first that a node holds a shard of.
	laterLogs map[string][]string
	// outdated has the IDs of the volumes whose records lack what the survey says of their disks.
	outdated map[string]bool
	space    *ledger
	// plans holds the repair planner's decisions, by volume ID.
	plans map[string]*Plan
}

// NewCluster assesses every volume, and plans the repairs that may start. The nodes go by name.
func NewCluster(now time.Time, settings Settings, nodes map[string]Node, s Survey, volumes []*Volume) *Cluster {
	c := &Cluster{At: now, Survey: s, settings: settings, nodes: nodes, placed: make(map[string]map[string]bool, len(nodes))}
	c.space, c.holders, c.outdated = newLedger(nodes, s), c.indexHolders(), map[string]bool{}
	c.laterLogs = c.indexLaterLogs()
	c.counting = make(map[string][]AssessedVolume, len(nodes))
	for name := range nodes {
		c.placed[name] = map[string]bool{}
	}
	for _, v := range volumes {
		c.add(v)
	}
	c.plans = planRepairs(c)
	return c
}

func (c *Cluster) add(v *Volume) {
	assessed := AssessedVolume{Volume: v}
	if v.Provisioned {
		stored := v
		v = c.locate(v, new(Events))
		assessed = AssessedVolume{v, Assess(v, c.Survey)}
		c.outdated[v.ID] = v != stored || !assessed.knowsHolders() ||
			slices.ContainsFunc(v.Shards, func(s Shard) bool { return s.Trouble.Fault != "" })
		for i, shard := range v.Shards {
			if bytes := assessed.Health.lackingBytes(i); bytes > 0 {
				c.space.expect(shard.Node, bytes)
			}
		}
	}
	c.Volumes = append(c.Volumes, assessed)
	for _, shard := range v.Shards {
		c.space.expect(shard.Node, v.shardBytes(v.UncopiedBytes))
	}
	for _, name := range v.AllNodes() {
		c.counting[name] = append(c.counting[name], assessed)
		if c.placed[name] == nil {
			continue
		}
		c.placed[name][v.ID] = true
		committed := v.shardBytes(v.SizeBytes)
		if held := c.Survey.Held(name, v.ID); held != nil && v.HasSnapshots {
			// Snapshots can make a shard larger than its share of the volume.
			committed = max(committed, held.StoredBytes)
		}
		c.space.commit(name, committed)
	}
}

// PlacedOn returns the IDs of the volumes that count on a node, for a shard or a former copy of one.
// The set must not be modified.
func (c *Cluster) PlacedOn(node string) map[string]bool { return c.placed[node] }

// nodeNames is sorted, so that the same inputs always give the same decision.
func (c *Cluster) nodeNames() []string { return slices.Sorted(maps.Keys(c.nodes)) }
