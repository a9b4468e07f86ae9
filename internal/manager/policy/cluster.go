package policy

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/pkg/agent"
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

// Place is where a disk is. What one agent holds, owes or says goes by place, and what befalls a whole machine by node.
type Place = placement.Place

// Node is a machine that keeps shards, or may.
type Node struct {
	Labels map[string]string
	// Eligible is set if the administrator lets the node take new shards.
	Eligible bool
	// Cordoned is set if the node is about to be taken down on purpose, or has been.
	Cordoned bool
	// Departing is set if the machine is about to be removed, and its disks with it.
	Departing bool
	// Unreachable is set if nothing can be started or stopped on the node. Its agents may still answer.
	Unreachable bool
	// Gone is set if the machine has been removed from the cluster.
	Gone bool
	// Disk is the dataDir, which every node has. Further has the other disks, by path.
	Disk
	Further map[string]Disk
}

// Disk is a directory of a node, with an agent of its own.
type Disk struct {
	// ID is that of the disk which was last accepted here, or "". Cloned is set if the one here now was last found to be a copy.
	ID     string
	Cloned bool
	// InUse is set if volumes last counted on it.
	InUse bool
	Tags  []string
	// Closed is set if the disk is to take no new shards, although its node may.
	Closed bool
	// Evicting is set if all its shards are to move elsewhere.
	Evicting bool
	// Freeing lists the IDs of the volumes whose shard the disk has been told to delete.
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
	disks    map[Place]Disk
	// places has the keys of disks in order, so that the same inputs always give the same decision.
	places []Place
	// placed holds, by disk, the IDs of the volumes that count on it.
	placed map[Place]map[string]bool
	// counting has those volumes themselves, also for a disk that is not known.
	counting map[Place][]*AssessedVolume
	// counted has the nodes of those disks.
	counted map[string]bool
	// objections has what [Cluster.objectionsOf] has worked out.
	objections   map[Place][]DrainObstacle
	objectionsMu sync.Mutex
	// holders has, by volume ID, the disks that hold a shard.
	holders map[string][]Place
	// remnants has those that can take none of its shards for what is left of one.
	remnants map[string][]Place
	// laterLogs has, by a volume's lasting ID, the IDs of the logs after its first that a node holds a shard of.
	laterLogs map[string][]string
	// outdated has the IDs of the volumes whose records lack what the survey says of their disks.
	outdated map[string]bool
	space    *ledger
	// plans holds the repair planner's decisions, by volume ID.
	plans map[string]*Plan
	// changing has the lasting IDs of the volumes that have several logs.
	changing  map[string]bool
	transfers []RunningTransfer
	// awaited has those of the survey's staged copies that a record is waiting for.
	awaited map[*agent.StagedCopy]bool
}

// NewCluster assesses every volume, and plans the repairs that may start. The nodes go by name.
func NewCluster(now time.Time, settings Settings, nodes map[string]Node, s Survey, volumes []*Volume) *Cluster {
	c := &Cluster{At: now, settings: settings, nodes: nodes, disks: disksOf(nodes)}
	c.places = slices.Sorted(maps.Keys(c.disks))
	c.Survey = c.withoutClones(s)
	c.space, c.holders, c.outdated = newLedger(c), c.indexHolders(), map[string]bool{}
	c.laterLogs, c.remnants = c.indexLaterLogs(), c.indexRemnants()
	c.changing, c.awaited = changingVolumes(volumes), map[*agent.StagedCopy]bool{}
	c.placed, c.counting = make(map[Place]map[string]bool, len(c.places)), make(map[Place][]*AssessedVolume, len(c.places))
	for _, place := range c.places {
		c.placed[place] = map[string]bool{}
	}
	c.Volumes, c.objections = make([]AssessedVolume, 0, len(volumes)), map[Place][]DrainObstacle{}
	for _, v := range volumes {
		c.add(v)
	}
	c.counted = make(map[string]bool, len(nodes))
	for place := range c.counting {
		c.counted[place.Node()] = true
	}
	c.plans = planRepairs(c)
	return c
}

func disksOf(nodes map[string]Node) map[Place]Disk {
	disks := make(map[Place]Disk, len(nodes))
	for node, machine := range nodes {
		disks[Place(node)] = machine.Disk
		for path, disk := range machine.Further {
			disks[placement.PlaceOf(node, path)] = disk
		}
	}
	return disks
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
				c.space.expect(shard.Place, bytes)
			}
		}
		c.noteTransfer(assessed)
	}
	c.Volumes = append(c.Volumes, assessed)
	for _, shard := range v.Shards {
		c.space.expect(shard.Place, v.shardBytes(v.UncopiedBytes))
	}
	for _, place := range v.AllPlaces() {
		c.counting[place] = append(c.counting[place], &assessed)
		if c.placed[place] == nil {
			continue
		}
		c.placed[place][v.ID] = true
		committed := v.shardBytes(v.SizeBytes + v.SnapshotBytes)
		if held := c.Survey.Held(place, v.ID); held != nil && v.HasSnapshots {
			// Format version 1 does not count what snapshots keep.
			committed = max(committed, held.StoredBytes)
		}
		c.space.commit(place, committed)
	}
}

// PlacedOn returns the IDs of the volumes that count on a disk, for a shard or a former copy of one.
// The set must not be modified.
func (c *Cluster) PlacedOn(place Place) map[string]bool { return c.placed[place] }

// placesOn lists a node's disks, the dataDir first, whether or not the node is known.
func (c *Cluster) placesOn(node string) []Place {
	places := []Place{Place(node)}
	for _, path := range slices.Sorted(maps.Keys(c.nodes[node].Further)) {
		places = append(places, placement.PlaceOf(node, path))
	}
	return places
}
