package sim

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// epochsPerEngine is the range of epochs that an engine is given.
	epochsPerEngine = 100
	maxMoves        = 4
)

// manager does what the operator's does, over the same faulty network: it orders repairs, moves shards
// from silent nodes, and deletes a shard's former copies once the new one is whole.
type manager struct {
	*world
	process *process
	// placed goes by shard. Every other node that is not retired holds a former copy.
	placed      []*node
	interval    time.Duration
	repairDelay time.Duration
	// standalone is set if engines get no range of epochs, as without Kubernetes.
	standalone bool
	paused     bool
	round      int

	observedEpoch, grantedEpoch uint64
	lastHeard                   map[*node]time.Time
}

// survey is what each node that answered holds.
type survey map[*node]*agent.ShardStatus

func (m *manager) client(n *node) *agent.Client { return agent.NewClient(conn{m.world, m.process, n}) }

func (m *manager) addresses() []string {
	addresses := make([]string, len(m.placed))
	for shard, n := range m.placed {
		addresses[shard] = n.name
	}
	return addresses
}

func (m *manager) run() {
	for m.life.Err() == nil {
		m.outside(func() { _ = peer.Sleep(m.life, m.interval) }) // The loop's condition sees the end.
		if !m.paused && m.life.Err() == nil {
			m.reconcile(m.survey())
			m.round++
		}
	}
}

func (m *manager) survey() survey {
	s := survey{}
	var calls sync.WaitGroup
	for _, n := range m.nodes {
		if n.retired {
			continue
		}
		calls.Add(1)
		m.spawn(func() {
			defer calls.Done()
			if held, answered := m.shardStatus(m.client(n), time.Second); answered {
				s[n], m.lastHeard[n] = held, time.Now()
			}
		})
	}
	m.outside(calls.Wait)
	return s
}

func (m *manager) reconcile(s survey) {
	held, wholeCount := make([]*agent.ShardStatus, len(m.placed)), 0
	for shard, n := range m.placed {
		if held[shard] = s[n]; s[n] != nil {
			m.observedEpoch = max(m.observedEpoch, s[n].Epoch)
		}
	}
	whole := agent.Whole(held)
	for _, is := range whole {
		if is {
			wholeCount++
		}
	}
	for shard, n := range m.placed {
		former := m.former(s, shard)
		// Where k ≤ r, a replaced disk could make a quorum with others that never heard of it.
		mayReturn := m.code().K > m.code().R && s[former] != nil
		switch _, answered := s[n]; {
		case m.paused:
		case whole[shard]:
			if wholeCount >= m.code().K {
				m.retire(former)
			}
		case answered && held[shard] == nil && wholeCount < m.code().K && m.neverReplaced(s, held, shard):
			m.place(former)
		case mayReturn && wholeCount < m.code().K && wholeWith(held, shard, s[former]):
			m.place(former)
		case answered:
			m.orderRepair(s, n, former)
		case mayReturn:
			m.place(former)
		case time.Since(m.lastHeard[n]) > m.repairDelay && wholeCount >= m.code().K:
			m.move(shard)
		}
	}
}

// wholeWith reports whether a shard would be whole if an older copy took its place.
func wholeWith(held []*agent.ShardStatus, shard int, old *agent.ShardStatus) bool {
	held = slices.Clone(held)
	held[shard] = old
	return agent.Whole(held)[shard]
}

// neverReplaced reports whether a shard's older copy is whole beside r others, older copies included.
func (m *manager) neverReplaced(s survey, held []*agent.ShardStatus, shard int) bool {
	with, present := slices.Clone(held), 0
	for i := range with {
		if with[i] = cmp.Or(with[i], s[m.former(s, i)]); with[i] != nil {
			present++
		}
	}
	return present > m.code().R && agent.Whole(with)[shard]
}

// former returns a node that answers and had the shard before, or nil. Several take turns, by round.
func (m *manager) former(s survey, shard int) *node {
	var formers []*node
	for _, n := range m.nodes {
		if _, answered := s[n]; answered && n.shard == shard && n != m.placed[shard] {
			formers = append(formers, n)
		}
	}
	if len(formers) == 0 {
		return nil
	}
	return formers[m.round%len(formers)]
}

func (m *manager) retire(n *node) {
	if n == nil {
		return
	}
	m.spawn(func() {
		if m.call(peer.CallTimeout, func(ctx context.Context) error { return m.client(n).Delete(ctx, m.volume.ID) }) == nil {
			n.process.kill()
		}
	})
	m.logf("the manager deletes the copy on %s", n.name)
	n.retired = true
}

func (m *manager) orderRepair(s survey, n, former *node) {
	request := agent.RepairRequest{Volume: m.volume, Shard: n.shard, Agents: m.addresses(), MinEpoch: m.observedEpoch}
	for shard, helper := range m.placed {
		if _, answered := s[helper]; !answered {
			request.Agents[shard] = ""
		}
	}
	if s[former] != nil {
		request.Source = former.name
	}
	m.logf("the manager orders a repair on %s from %q", n.name, request.Agents)
	m.spawn(func() {
		if err := m.call(peer.CallTimeout, func(ctx context.Context) error { return m.client(n).Repair(ctx, request) }); err != nil {
			m.logf("%s refuses the repair: %s", n.name, peer.Reason(err))
		}
	})
}

// move gives a shard a new disk.
func (m *manager) move(shard int) {
	if len(m.nodes) < len(m.placed)+maxMoves && !m.restoring() {
		m.count(shardMoved)
		m.place(m.addNode(shard))
	}
}

func (m *manager) place(n *node) {
	m.logf("the manager places shard %d on %s", n.shard, n.name)
	m.placed = slices.Clone(m.placed)
	m.placed[n.shard], m.lastHeard[n] = n, time.Now()
	if e := m.engine(); e != nil {
		m.after(m.event(n.name, "placed", "", 0).between(time.Millisecond, 4*time.Second), e.followPlacement)
	}
}

// grantEpochs returns the bounds of the next engine's epoch.
func (m *manager) grantEpochs() (least, most uint64) {
	if m.standalone {
		return 0, 0
	}
	least = max(m.observedEpoch, m.grantedEpoch) + 1
	m.grantedEpoch = least + epochsPerEngine - 1
	return least, m.grantedEpoch
}
