package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// The simulator's node is one disk and its agent. In most runs each has a machine to itself. In these, some share one.

// Of every diskOneIn seeds, diskSeeds have machines with several disks.
const diskOneIn, diskSeeds = 17, 4

// whereabouts is what a node has beside its place.
type whereabouts struct {
	// further is set if it was added to another node's machine. It does not count as a spare, since few shards may have it.
	further bool
	// left has the places that it has been carried from, the latest last.
	left []policy.Place
	// dueBack, unless zero, is when it is carried back if the manager has not followed it.
	dueBack time.Time
}

// allowDisks gives about half of the shards' machines a second disk, and adds the faults that need those.
func (w *world) allowDisks() {
	w.withDisks = true
	for _, host := range w.manager.placed {
		if w.oneIn(2) {
			n := w.addNode()
			n.further, n.place = true, placement.PlaceOf(host.place.Node(), "/"+n.name)
		}
	}
}

func (w *world) diskFaults() []fault {
	faults := []fault{
		{"fail a disk for good", 2, oneShard, (*world).failDisk},
		{"cut a machine's power", 1, anyShards, (*world).cutMachinesPower},
	}
	if !w.withChanges {
		// Records that are put back would name places that no disk has any more.
		faults = append(faults, fault{"carry a disk", 3, anyShards, (*world).carryDisk})
	}
	return faults
}

// failDisk outlasts the repairDelay. The disk then hangs no longer, or a blank one has been put in its place.
func (w *world) failDisk(n *node, d time.Duration) {
	if d += w.manager.record.RepairDelay; w.oneIn(2) {
		n.disk.stalledUntil = later(n.disk.stalledUntil, w.until(d))
	} else if w.canSpare(n, 0) {
		w.stopAgent(n, d)
		w.wipe(n)
	}
}

func (w *world) cutMachinesPower(struck *node, d time.Duration) {
	for _, n := range w.nodes {
		if n.place.Node() == struck.place.Node() {
			w.cutPower(n, w.between(d/2, d))
		}
	}
}

// carryDisk takes a disk to another path, to a new machine, or to one that has another shard.
func (w *world) carryDisk(n *node, d time.Duration) {
	if !n.dueBack.IsZero() {
		return
	}
	path := fmt.Sprintf("/%s-%d", n.name, len(n.left))
	machines := []string{n.place.Node(), "machine" + path[1:]}
	if w.lost() == 0 {
		// One of the two then has to move, which may cost a shard for a while.
		machines = append(machines, pick(w, w.manager.placed...).place.Node(), pick(w, w.manager.placed...).place.Node())
	}
	w.carry(n, placement.PlaceOf(pick(w, machines...), path), d/4)
	n.dueBack = w.until(d + 20*time.Second)
}

func (w *world) carry(n *node, to policy.Place, d time.Duration) {
	w.logf("carrying %s from %s to %s", n.name, n.place, to)
	w.cutPower(n, d)
	// Tombstones are for a place, and stay behind.
	delete(w.manager.tombstones, n)
	n.left, n.place = append(n.left, n.place), to
}

// tendMachines does what an administrator would. A disk that was wiped on its way brings no shard, and a run has too
// few spares to make up for every place that is left empty.
func (m *manager) tendMachines() {
	for _, n := range m.nodes {
		if n.dueBack.IsZero() || active(n.dueBack) {
			continue
		}
		from, named := n.left[len(n.left)-1], m.record.AllPlaces()
		if n.dueBack = (time.Time{}); slices.Contains(m.record.Places(), from) || slices.Contains(named, from) && !slices.Contains(named, n.place) {
			m.carry(n, from, time.Millisecond)
		}
	}
	if m.withDisks && m.record.NodeWithTwoShards() != "" && !slices.ContainsFunc(m.nodes, (*node).isSpare) {
		m.addNode()
	}
}

func (n *node) isSpare() bool { return n.shard == noShardYet && !n.further && !n.retired }

// machineCount leaves out the further disks.
func (w *world) machineCount() (count int) {
	for _, n := range w.nodes {
		if !n.further {
			count++
		}
	}
	return count
}

// describeDisk enters a disk in its machine. A dataDir that is not entered is silent.
func describeDisk(nodes map[string]policy.Node, place policy.Place, eligible bool, disk policy.Disk) {
	machine := nodes[place.Node()]
	switch machine.Eligible = eligible; {
	case place.Path() == "":
		machine.Disk = disk
	case machine.Further == nil:
		machine.Further = map[string]policy.Disk{place.Path(): disk}
	default:
		machine.Further[place.Path()] = disk
	}
	nodes[place.Node()] = machine
}

// surplus returns the nodes that share a machine with an earlier shard of the log in use, and so are about to be left.
func (w *world) surplus() (nodes nodeSet) {
	for shard, n := range w.manager.placed {
		if slices.ContainsFunc(w.manager.placed[:shard], func(other *node) bool { return other.place.Node() == n.place.Node() }) {
			nodes = nodes.with(n)
		}
	}
	return nodes
}

// checkApart takes a shard that the policy has just given to a disk with no copy of it.
func (m *manager) checkApart(record *policy.Volume, shard int, from *node) {
	to := record.Shards[shard].Place
	for other, place := range record.Places() {
		if other != shard && place.Node() == to.Node() {
			m.fail("the manager places shard %d on %s, beside shard %d on %s", shard, to, other, place)
		}
	}
	if from != nil && from.place.Node() == to.Node() {
		m.result.disks.stayedOnMachine++
	}
}

// awaitApart demands that the manager has found every disk, and has parted the shards that came to share a machine.
func (w *world) awaitApart() {
	w.await("each shard is on a machine of its own, and the record says which", func() bool {
		for shard, n := range w.manager.placed {
			if w.manager.record.Shards[shard].Place != n.place {
				return false
			}
		}
		return w.surplus() == 0
	})
}

// diskCounts says how often the manager did what only several disks call for.
type diskCounts struct{ stayedOnMachine, followed, followedToAnother int }

func (c *diskCounts) note(record *policy.Volume, events policy.Events) {
	if slices.ContainsFunc(events, func(e policy.Event) bool { return e.Reason == "DiskMoved" }) {
		if c.followed++; record.NodeWithTwoShards() != "" {
			c.followedToAnother++
		}
	}
}

func (c *diskCounts) add(other diskCounts) {
	c.stayedOnMachine += other.stayedOnMachine
	c.followed += other.followed
	c.followedToAnother += other.followedToAnother
}

func (c diskCounts) String() string {
	return fmt.Sprintf("%d shards moved to another disk of their machine, and %d followed their disk, %d of those to a machine with another shard",
		c.stayedOnMachine, c.followed, c.followedToAnother)
}
