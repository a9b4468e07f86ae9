package policy

import (
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// reorderPolls is how many surveys pass before an order that shows no effect is given again.
const reorderPolls = 3

// ReorderGap is how long an order to an agent is given to show in a survey.
func (s Settings) ReorderGap() time.Duration { return reorderPolls * s.PollInterval }

// RepairOrder tells one agent to rebuild what it lacks of a shard.
type RepairOrder struct {
	Shard int
	Place Place
	// Agents, Source and MinEpoch are those of an [agent.RepairRequest].
	Agents   []string
	Source   string
	MinEpoch uint64
	// At is when the order was decided.
	At time.Time
	// LastFailure is why the repair before this one failed, if it did.
	LastFailure string
}

// Request returns the order as the node's agent takes it.
func (o RepairOrder) Request(v agent.Volume) agent.RepairRequest {
	return agent.RepairRequest{Volume: v, Shard: o.Shard, Agents: o.Agents, Source: o.Source, MinEpoch: o.MinEpoch}
}

// RepairOrders holds the last order for each shard that is not whole. It need not outlast a restart: an
// agent runs one repair of a volume, so an order that is repeated starts no second one.
type RepairOrders map[int]RepairOrder

// OrderRepairs returns the orders to send once a review's record has been stored, and what to pass as
// last the next time. Each shard that is in reach and not whole gets one, unless it has the same already.
// So does one whose holes are due for another try.
func (c *Cluster) OrderRepairs(r *Review, last RepairOrders, now time.Time) (send []RepairOrder, next RepairOrders) {
	next = RepairOrders{}
	for i, state := range r.Health.States {
		// Only a takeover may claim a shard whose switch is recorded, since fallbackPlace relies on how it does.
		if state == health.Ready && !c.retryDue(r, i) || state == health.Offline || r.Volume.Shards[i].Transfer.Stage == Switching {
			continue
		}
		earlier, ordered := last[i]
		if ordered {
			next[i] = earlier
		}
		// A shard that is in reach is one of the k: it may lack only a root, or have an older disk to copy.
		if !r.Health.CanAttach() || state == health.Blank && !slices.Contains(r.Plan.Starts, i) && !c.rescues(r, i) {
			continue
		}
		order := c.repairOrder(r, i, earlier, now)
		same := order.Source == earlier.Source && slices.Equal(order.Agents, earlier.Agents)
		if same && (r.Health.Repairing(i) || now.Sub(earlier.At) < c.settings.ReorderGap()) {
			continue
		}
		send, next[i] = append(send, order), order
	}
	return send, next
}

// rescues reports whether a blank shard can copy from a former disk what a volume that cannot be read may need. No
// plan starts it, and the shard has not gone back: the former copy may have been replaced.
func (c *Cluster) rescues(r *Review, shard int) bool {
	inReach := func(place Place) bool { return c.Survey.mayRead(place, r.Volume.ID, shard) }
	return !r.Health.Readable() && slices.ContainsFunc(r.Volume.Shards[shard].FormerPlaces, inReach)
}

func (c *Cluster) repairOrder(r *Review, shard int, last RepairOrder, now time.Time) RepairOrder {
	v := r.Volume
	order := RepairOrder{Shard: shard, Place: v.Shards[shard].Place, At: now, LastFailure: r.Health.repairFailure(shard)}
	// The epoch is one that an agent has held. One that was merely granted could be above
	// that of the running engine, and would fence it.
	order.MinEpoch = v.ObservedEpoch
	// A disk that hangs would hold up every pass. But it may still read, and have the last copy of a record. So it is
	// asked once the others are too few or have failed, and from then on.
	worthAsking := func(place Place) bool {
		address := c.Survey.Address(place)
		return c.Survey.DiskTrouble(place).Fault != agent.DiskHung || !r.Health.Readable() || order.LastFailure != "" ||
			c.retryDue(r, shard) || address == last.Source || slices.Contains(last.Agents, address)
	}
	order.Agents = make([]string, len(v.Shards))
	for i, helper := range v.Shards {
		if c.Survey.Answers(helper.Place) && worthAsking(helper.Place) {
			order.Agents[i] = c.Survey.Address(helper.Place)
		}
	}
	var sources, untried []string
	held := r.Health.Held[shard]
	for _, place := range v.Shards[shard].FormerPlaces {
		if c.Survey.mayRead(place, v.ID, shard) && worthAsking(place) {
			if sources = append(sources, c.Survey.Address(place)); !c.Survey.tried(held, place, v.ID) {
				untried = append(untried, c.Survey.Address(place))
			}
		}
	}
	if c.retryDue(r, shard) && held.Repair != nil {
		if len(untried) > 0 {
			sources = untried
		}
		order.Source = nextSource(sources, held.Repair.Source, true)
	} else {
		order.Source = nextSource(sources, last.Source, order.LastFailure != "")
	}
	return order
}

// nextSource picks the former copy that a repair reads. It starts with the oldest and keeps to it. After
// a failure it takes the next, since any one of them may be the last to have a record.
func nextSource(sources []string, last string, failed bool) string {
	i := slices.Index(sources, last)
	switch {
	case len(sources) == 0:
		return ""
	case i < 0 || failed:
		return sources[(i+1)%len(sources)]
	default:
		return last
	}
}
