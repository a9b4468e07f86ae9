package sim

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// A run has so many nodes beyond the volume's first, of which spareNodes are running and empty at a time.
	extraNodes = 4
	spareNodes = 2

	surveyTimeout = time.Second
)

// manager stands in for the operator's reconcilers and the API server. Every decision is that of the
// production policy. It only gathers the inputs and carries out the result, over the same faulty network.
type manager struct {
	*world
	process  *process
	settings policy.Settings
	// standalone is set if engines get no range of epochs, as without Kubernetes.
	standalone bool
	paused     bool
	hurried    chan struct{}
	// dying is set if the manager is to crash just before it next stores the record.
	dying bool
	// moved, unless nil, is closed at the next move to a spare node.
	moved chan struct{}

	records
	// backups has the records as they have been. forgetful is set once one has been put back.
	backups   []records
	forgetful bool
	// placed has the nodes of the log in use.
	placed []*node
	// lastOrders are those of the records.
	lastOrders atomic.Pointer[handoff.Orders]
	// repairs has those that were ordered, by the ID of a log. It is lost in a crash.
	repairs map[string]policy.RepairOrders
}

// startManager starts a node for each shard. Making the shards is left to the caller.
func (w *world) startManager() {
	w.manager = &manager{
		world: w, process: w.newProcess("manager"), standalone: w.oneIn(3), hurried: make(chan struct{}, 1), repairs: map[string]policy.RepairOrders{},
		settings: policy.Settings{OvercommitPercent: 100, RepairsPerNode: 1, PollInterval: w.between(time.Second, 4*time.Second)},
	}
	code := w.code()
	record := &policy.Volume{
		ID: w.volume.ID.String(), Name: w.volume.Name, K: code.K, R: code.R, Construction: code.Construction, ParityRepair: code.ParityRepair,
		MinWriteShards: w.volume.MinWriteShards, RepairDelay: w.between(4*time.Second, time.Minute), Provisioned: true,
	}
	for range w.volume.Shards() {
		record.Shards = append(record.Shards, policy.Shard{Place: w.addNode().place, State: health.Pending})
	}
	w.logs = []*log{{Volume: w.volume, placed: make([]*node, w.volume.Shards()), ordered: true, served: true}}
	w.manager.store(records{record: record, tombstones: map[*node][]string{}})
}

// ordersEngines reports whether each engine's epochs lie above those of all that were started before it.
func (m *manager) ordersEngines() bool { return !m.standalone && !m.forgetful }

func (m *manager) client(n *node) *agent.Client { return agent.NewClient(conn{m.world, m.process, n}) }

// addresses goes by shard.
func (m *manager) addresses() (addresses []string) {
	for _, place := range m.record.Places() {
		addresses = append(addresses, m.addressOf(place))
	}
	return addresses
}

// hurry asks for the next survey now.
func (m *manager) hurry() {
	select {
	case m.hurried <- struct{}{}:
	default:
	}
}

func (m *manager) run() {
	for m.life.Err() == nil {
		m.keepSpares()
		m.tendMachines()
		m.outside(func() {
			select {
			case <-m.life.Done():
			case <-m.hurried:
			case <-time.After(m.settings.PollInterval):
			}
		})
		if !m.paused && m.life.Err() == nil {
			m.reconcile(m.confirmedSurvey())
		}
	}
}

func (m *manager) keepSpares() {
	for m.withChanges && m.machineCount() < max(len(m.placed), m.wanted.K+m.wanted.R)+spareNodes {
		m.addNode()
	}
	spares := 0
	for _, n := range m.nodes {
		if n.shard == noShardYet && !n.further {
			spares++
		}
	}
	most := len(m.placed) + extraNodes
	if m.moves.allowed {
		most += moveNodes
	}
	for ; spares < spareNodes && m.machineCount() < most; spares++ {
		m.addNode()
	}
}

func (m *manager) survey() policy.Survey {
	s := policy.Survey{}
	var calls sync.WaitGroup
	for _, n := range m.nodes {
		if n.retired {
			continue
		}
		calls.Add(1)
		m.spawn(func() {
			defer calls.Done()
			var status agent.Status
			err := m.call(surveyTimeout, func(ctx context.Context) (err error) {
				status, err = m.client(n).Status(ctx)
				return err
			})
			s[n.place] = policy.NewAnswer(n.name, status, err)
		})
	}
	m.outside(calls.Wait)
	return s
}

// reconcile takes the steps that the policy's documentation lists, in the order of the operator's.
func (m *manager) reconcile(s policy.Survey) {
	nodes := m.describeNodes()
	if m.paused {
		return
	}
	cluster := m.newCluster(nodes, s)
	plan := policy.ChangePlan{Logs: m.records.logs()}
	if m.withChanges {
		plan = m.planChange(cluster)
	}
	var reviews []*policy.Review
	for _, record := range []**policy.Volume{&plan.Next, &plan.Former, &plan.Current} {
		if *record == nil || !(*record).Provisioned {
			continue
		}
		review := cluster.Review(*record, time.Now())
		m.leaveTombstones(review.Volume.ID, review.Retired)
		*record, reviews, plan.Events = review.Volume, append(reviews, review), append(plan.Events, review.Events...)
	}
	if m.dying {
		m.logf("the manager crashes")
		m.dying, m.repairs, m.moves.order = false, map[string]policy.RepairOrders{}, policy.TransferOrder{}
		m.freeShards(cluster)
		return
	}
	for _, event := range plan.Events {
		m.logf("the manager reports %s: %s", event.Reason, event.Message)
	}
	// The epochs are the volume's, and not a log's.
	for _, review := range reviews {
		plan.Current.ObservedEpoch = max(plan.Current.ObservedEpoch, review.Volume.ObservedEpoch)
		m.logWith(review.Volume.ID).olderDisks = cluster.OlderDisks(review.Volume)
	}
	plan.Current.GrantedEpoch = m.record.GrantedEpoch
	m.result.disks.note(plan.Current, plan.Events)
	defer m.tellEngine()
	m.store(records{
		wanted: m.wanted, record: plan.Current, next: plan.Next, former: plan.Former, withdraw: plan.Withdraw, changeOrdered: plan.Ordered,
		stage: plan.Reason, tombstones: m.tombstones,
	})
	if plan.Create {
		m.createShards(s)
	}
	for _, review := range reviews {
		id := review.Volume.ID
		if id == m.record.ID {
			m.carryOutMoves(cluster, review)
		}
		var orders []policy.RepairOrder
		orders, m.repairs[id] = cluster.OrderRepairs(review, m.repairs[id], time.Now())
		for _, order := range orders {
			m.sendRepair(m.logWith(id), order)
		}
	}
	m.freeShards(cluster)
}

func (m *manager) describeNodes() map[string]policy.Node {
	// A disk that was restored from an old copy counts as lost, and the manager cannot know that. A move
	// at that time could lose more shards than the code survives. A shard that has no node is lost until it moves.
	mayMove := !m.restoring() || !active(m.calm) && slices.ContainsFunc(m.records.logs().All(), func(v *policy.Volume) bool {
		return slices.Contains(v.Places(), "")
	})
	nodes := map[string]policy.Node{}
	for _, n := range m.nodes {
		if n.retired {
			continue
		}
		describeDisk(nodes, n.place, mayMove, policy.Disk{
			Closed: n.shard != noShardYet && !m.withChanges, Evicting: active(n.evictedUntil), Freeing: m.tombstones[n], Tombstones: m.tombstones[n],
		})
	}
	return nodes
}

// moveByHand changes the record as a move would, and tells nobody.
func (m *manager) moveByHand(shard int, to *node) {
	moved := m.clone()
	moved.record.Shards = slices.Clone(m.record.Shards)
	moved.record.Shards[shard] = m.record.Shards[shard].MovedTo(to.place, health.Blank)
	m.store(moved)
}

func (m *manager) sendRepair(l *log, order policy.RepairOrder) {
	m.logf("the manager orders a repair of log %d on %s from %q and %q", l.Revision, order.Place, order.Agents, order.Source)
	client := m.client(m.at(order.Place))
	m.spawn(func() {
		if err := m.call(peer.CallTimeout, func(ctx context.Context) error { return client.Repair(ctx, order.Request(l.Volume)) }); err != nil {
			m.logf("%s refuses the repair: %s", order.Place, peer.Reason(err))
		}
	})
}

// freeShards acts on the tombstones of the nodes that answer.
func (m *manager) freeShards(cluster *policy.Cluster) {
	for _, n := range m.nodes {
		if !cluster.Survey.Answers(n.place) || cluster.Survey.DiskTrouble(n.place).Fault.Disables() {
			continue
		}
		for _, id := range m.tombstones[n] {
			switch cluster.JudgeLogTombstone(n.place, id, m.records.logs()) {
			case policy.TombstoneEarly:
			case policy.TombstoneVoid:
				m.dropTombstone(n, id)
			case policy.TombstoneDue:
				m.deleteShard(n, m.logWith(id), cluster.Survey.Held(n.place, id) == nil)
			}
		}
	}
}

func (m *manager) dropTombstone(n *node, id string) {
	m.tombstones[n] = slices.DeleteFunc(slices.Clone(m.tombstones[n]), func(other string) bool { return other == id })
}

// deleteShard keeps the tombstone until the node has been seen without the shard. The node leaves the run, unless
// another log may need it.
func (m *manager) deleteShard(n *node, l *log, absent bool) {
	m.logf("the manager deletes the copy of log %d on %s", l.Revision, n.name)
	n.retired = n.retired || !m.withChanges
	m.spawn(func() {
		switch err := m.call(peer.CallTimeout, func(ctx context.Context) error { return m.client(n).Delete(ctx, l.ID) }); {
		case err != nil:
		case !m.withChanges:
			n.process.kill()
		case absent:
			m.dropTombstone(n, l.ID.String())
		}
	})
}

// grantEpochs returns the bounds of the next engine's epoch.
func (m *manager) grantEpochs() (least, most uint64) {
	if m.standalone {
		return 0, 0
	}
	least, m.record.GrantedEpoch = policy.GrantEpochs(m.record)
	return least, m.record.GrantedEpoch
}
