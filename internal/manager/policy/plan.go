package policy

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// urgentDelay is the longest that a volume with no redundancy left waits for a silent node.
	urgentDelay = 30 * time.Second
	// outageDelay is how much longer other volumes wait when many nodes are silent. The likely
	// cause is then the network or the power, and rebuilding everything would only do harm.
	outageDelay = 30 * time.Minute
	// mostChoices bounds the shards that get a new disk after one survey. Each takes a look at every disk, and the
	// next survey is only a moment away.
	mostChoices = 64
)

// The reasons why a shard that needs work gets none.
const (
	WaitingForNode Reason = "WaitingForNode"
	WideOutage     Reason = "WideOutage"
	NoSpareNode    Reason = "NoSpareNode"
	RepairQueued   Reason = "RepairQueued"
)

// Plan is the rebuilding that one volume may start after one survey.
type Plan struct {
	// Moves gives shards to other nodes, where their rebuilding may start at once.
	Moves []Move
	// Starts lists the blank shards whose rebuilding may start.
	Starts []int
	// Reason and Message say why the first shard that needs work and gets none has to wait.
	Reason  Reason
	Message string

	// transfer is nil unless the volume has one, or begins one.
	transfer *transferStep
}

// Move takes a shard from one disk to another.
type Move struct {
	Shard    int
	From, To Place
	// Back is set if To has a former copy, and Drop if the copy on From is to be freed at once.
	Back, Drop bool
}

func (p *Plan) wait(reason Reason, message string) {
	if p.Reason == "" {
		p.Reason, p.Message = reason, message
	}
}

// Planned reports whether the volume has a shard to rebuild or to move, now or after a wait, or a disk to
// keep track of.
func (c *Cluster) Planned(volumeID string) bool {
	return c.plans[volumeID] != nil || c.outdated[volumeID]
}

// repairPlanner shares out the nodes' turns at rebuilding. Catching up is cheap, and needs none.
type repairPlanner struct {
	cluster *Cluster
	// outage is set if many nodes are silent.
	outage bool
	// choices counts the shards that have been given a new disk.
	choices *int
}

// planRepairs serves the least protected volume first. It changes nothing for a volume that
// cannot be read: a node that returns is then its only hope.
func planRepairs(c *Cluster) map[string]*Plan {
	var needy []AssessedVolume
	for _, v := range c.Volumes {
		leaving := slices.ContainsFunc(v.Shards, func(s Shard) bool { return c.mustLeave(s) || s.Transfer.Stage != "" }) ||
			slices.ContainsFunc(v.Health.Troubles, func(t agent.Trouble) bool { return t.Fault != "" })
		if !v.Provisioned || !v.Health.Readable() || v.Health.Complete() && !leaving && v.NodeWithTwoShards() == "" {
			continue
		}
		needy = append(needy, v)
		for i, shard := range v.Shards {
			if v.Health.States[i] == health.Rebuilding && v.Health.Repairing(i) {
				c.space.startRepair(shard.Place, math.MaxInt)
			}
		}
	}
	slices.SortFunc(needy, func(a, b AssessedVolume) int {
		return cmp.Or(cmp.Compare(a.Health.ReadMargin(), b.Health.ReadMargin()), cmp.Compare(a.ID, b.ID))
	})
	planner, plans := repairPlanner{cluster: c, outage: c.widelySilent(), choices: new(int)}, make(map[string]*Plan, len(needy))
	for _, whole := range []bool{false, true} {
		if whole {
			planner.countEvictions()
		}
		for _, v := range needy {
			if v.Health.Complete() == whole {
				plans[v.ID] = planner.plan(v)
			}
		}
	}
	return plans
}

// mustLeave reports whether a shard has to move with no delay, whether or not its node answers.
func (c *Cluster) mustLeave(shard Shard) bool {
	node := shard.Place.Node()
	return c.disks[shard.Place].Evicting || c.nodes[node].Gone || c.mustEmpty(node)
}

// widelySilent reports whether more than a third of the nodes with shards, and three at least, are silent. A node
// is silent if none of its disks with shards serves: with one that does, neither its network nor its power is at fault.
func (c *Cluster) widelySilent() bool {
	used, serving := map[string]bool{}, map[string]bool{}
	for place, volumes := range c.placed {
		if node := place.Node(); len(volumes) > 0 && !c.nodes[node].Gone {
			used[node] = true
			if c.Survey.Answers(place) && !c.Survey.DiskTrouble(place).Fault.Disables() {
				serving[node] = true
			}
		}
	}
	silent := len(used) - len(serving)
	return silent >= 3 && silent*3 > len(used)
}

func (r repairPlanner) plan(v AssessedVolume) *Plan {
	p, kept := &Plan{}, v.Places()
	for i, shard := range v.Shards {
		switch state := v.Health.States[i]; {
		case r.cluster.evicts(v.Volume, i) && state == health.Ready && v.Health.Troubles[i].Fault == "":
			r.evict(v, kept, i, p)
		case r.cluster.mustLeave(shard):
			r.leave(v, kept, i, p)
		case v.Health.Troubles[i].Fault == agent.FormatTooNew:
			// Nothing is wrong with the shard or its disk.
			p.wait(Reason(agent.FormatTooNew), fmt.Sprintf("shard %d is kept until node %s runs a newer agent", i, shard.Place))
		case r.lacksRoom(v, i):
			r.leaveFullDisk(v, kept, i, p)
		case state != health.Offline && v.Health.Troubles[i].Fault != "":
			r.leaveTroubledDisk(v, kept, i, p)
		case state == health.Blank && r.stagedTarget(v, kept, i) != "":
			r.replace(v, kept, i, p)
		case state == health.Blank:
			r.start(v, i, p)
		case state == health.Offline && r.waitedEnough(v, i, p):
			r.replace(v, kept, i, p)
		}
	}
	r.tendTransfer(v, kept, p)
	return p
}

// start plans the rebuilding of a blank shard where it is.
func (r repairPlanner) start(v AssessedVolume, shard int, p *Plan) {
	// What a switch has left undone is too little to wait for a turn.
	if staged := v.Health.staged[shard]; staged != nil && staged.CaughtUp || r.takeTurn(v.Shards[shard].Place, p) {
		p.Starts = append(p.Starts, shard)
	}
}

// leaveTroubledDisk moves a shard whose disk works after a fashion, once that has lasted. Until then the
// shard is repaired where it is.
func (r repairPlanner) leaveTroubledDisk(v AssessedVolume, kept []Place, shard int, p *Plan) {
	from := kept[shard]
	if r.waitedEnough(v, shard, p) {
		r.leave(v, kept, shard, p)
	}
	if kept[shard] == from && v.Health.States[shard] == health.Blank {
		r.start(v, shard, p)
	}
}

// leave moves a shard that is no use at once. A whole volume gives up one at a time.
func (r repairPlanner) leave(v AssessedVolume, kept []Place, shard int, p *Plan) {
	if v.Health.States[shard] != health.Ready || v.Health.Complete() && len(p.Moves) == 0 && p.transfer == nil && !v.AboutToSwitch() {
		r.replace(v, kept, shard, p)
	}
}

// waitedEnough reports whether a silent or troubled shard is due to be rebuilt elsewhere. If not, the plan says when.
func (r repairPlanner) waitedEnough(v AssessedVolume, index int, p *Plan) bool {
	shard := v.Shards[index]
	since, reason, unless := shard.OfflineSince, WaitingForNode, "its node returns"
	if fault := v.Health.Troubles[index].Fault; fault != "" {
		reason, unless = Reason(fault), "that ends"
		if t := shard.Trouble.at(r.cluster.At, v.RepairDelay); t.Fault != "" && (since.IsZero() || t.Since.Before(since)) {
			since = t.Since
		}
	}
	if since.IsZero() || v.Phase == health.Unavailable {
		// The next review starts its clock.
		return false
	}
	delay, why := v.RepairDelay, ""
	switch exposed := v.Health.ReadMargin() <= 0 || v.Health.Ready() < v.MinWriteShards; {
	case exposed && !r.cluster.nodes[shard.Place.Node()].Cordoned:
		// A cordoned node is away on purpose, and expected back.
		delay = min(delay, urgentDelay)
	case r.outage:
		delay, reason, why = delay+outageDelay, WideOutage, "many nodes are silent, so "
	}
	due := since.Add(delay)
	if r.cluster.At.Before(due) {
		p.wait(reason, fmt.Sprintf("%sshard %d is rebuilt elsewhere at %s unless %s", why, index, due.UTC().Format(time.RFC3339), unless))
		return false
	}
	return true
}

// replace moves a shard, or has the plan say why it cannot.
func (r repairPlanner) replace(v AssessedVolume, kept []Place, shard int, p *Plan) {
	if err := r.move(v, kept, shard, p); err != nil {
		p.wait(NoSpareNode, fmt.Sprintf("shard %d %v", shard, err))
	}
}

// move plans a shard's move to the best spare node, and notes that node in kept. If that node is busy
// the move is queued. The error says why there is no spare node.
func (r repairPlanner) move(v AssessedVolume, kept []Place, shard int, p *Plan) error {
	// A disk that has been copying the shard has most of it. An eviction has had its turn.
	if to := r.stagedTarget(v, kept, shard); to != "" {
		if v.Shards[shard].Transfer.Reason == Eviction || r.takeTurn(to, p) {
			p.Moves, kept[shard] = append(p.Moves, Move{Shard: shard, From: kept[shard], To: to}), to
		}
		return nil
	}
	request := r.cluster.replacementRequest(v.Volume, kept, shard)
	request.StoredBytes = v.Health.wholeBytes()
	switch repairs, err := r.cluster.space.foresee(request); {
	case err != nil:
		return err
	case repairs >= r.cluster.settings.RepairsPerNode, *r.choices == mostChoices:
		p.wait(RepairQueued, "its repair is queued")
		return nil
	}
	chosen, err := r.cluster.space.choose(request, 1)
	if err != nil {
		return err
	}
	*r.choices++
	r.takeTurn(chosen[0], p)
	p.Moves = append(p.Moves, Move{Shard: shard, From: kept[shard], To: chosen[0], Drop: r.expendable(v, shard)})
	kept[shard] = chosen[0]
	return nil
}

// takeTurn claims one of the turns at rebuilding that a disk's node has. If it has none left, the plan says so.
func (r repairPlanner) takeTurn(place Place, p *Plan) bool {
	if r.cluster.space.startRepair(place, r.cluster.settings.RepairsPerNode) {
		return true
	}
	p.wait(RepairQueued, "its repair is queued")
	return false
}
