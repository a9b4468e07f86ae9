package sim

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// ordersDelay is the longest that an engine takes to hear of a new record.
const ordersDelay = 4 * time.Second

// records is what the API server would hold.
type records struct {
	// wanted is the spec's code.
	wanted policy.Code
	// record is that of the log in use. These four are [policy.Logs].
	record, next, former *policy.Volume
	withdraw             bool
	// changeOrdered is set if the engine's orders name the next log.
	changeOrdered bool
	stage         policy.Reason
	// tombstones has the IDs of the logs whose shard a node is to free.
	tombstones map[*node][]string
}

func (r *records) logs() policy.Logs {
	return policy.Logs{Current: r.record, Next: r.next, Withdraw: r.withdraw, Former: r.former}
}

// clone copies all that is changed in place.
func (r *records) clone() records {
	c := *r
	c.record, c.tombstones = new(*r.record), maps.Clone(r.tombstones)
	return c
}

func (r *records) String() string {
	text := fmt.Sprintf("%s wanted=%d+%d withdraw=%t ordered=%t", r.stage, r.wanted.K, r.wanted.R, r.withdraw, r.changeOrdered)
	for _, v := range r.logs().All() {
		text += fmt.Sprintf(" log %d (%s, %d+%d, provisioned=%t) on %q", v.Revision, v.ID, v.K, v.R, v.Provisioned, v.Places())
	}
	return text
}

func (m *manager) backUp() { m.backups = append(m.backups, m.clone()) }

// want edits the spec.
func (m *manager) want(code policy.Code) {
	m.logf("the spec asks for %+v", code)
	m.wanted, m.stage = code, ""
	m.backUp()
	m.hurry()
}

func (m *manager) store(next records) {
	before := m.records
	m.records = next
	for _, record := range m.records.logs().All() {
		m.place(record)
	}
	current := m.logWith(m.record.ID)
	m.volume, m.placed = current.Volume, current.placed
	for shard, n := range m.placed {
		n.shard = shard
	}
	if m.next != nil && m.changeOrdered {
		m.logWith(m.next.ID).ordered = true
	}
	if m.withChanges && before.String() != next.String() {
		m.logf("the manager stores %v", &next)
		m.backUp()
		m.hurry()
	}
	m.lastOrders.Store(m.orders())
}

// tellEngine lets the engine hear of new orders a little later.
func (m *manager) tellEngine() {
	orders := m.lastOrders.Load()
	if e := m.engine(); e != nil && !m.moves.untold && !reflect.DeepEqual(orders, e.told) {
		e.told = orders
		m.after(m.event(e.name, "ordered", "", 0).between(time.Millisecond, ordersDelay), e.followPlacement)
	}
}

// place notes where a record puts a log's shards.
func (m *manager) place(record *policy.Volume) {
	l := m.logWith(record.ID)
	if l == nil {
		described, err := recode.Describe(new(m.locate(record, 0)))
		if err == nil {
			described, _, err = format.Resolve(described)
		}
		if err != nil {
			m.fail("the manager has planned an impossible log: %w", err)
		}
		l = &log{Volume: described, placed: make([]*node, len(record.Shards))}
		m.world.logs = append(m.world.logs, l)
	}
	l.placed = slices.Clone(l.placed)
	for shard, place := range record.Places() {
		if place == "" || l.placed[shard] == m.at(place) {
			continue
		}
		n := m.at(place)
		if !n.holds(l) {
			m.checkApart(record, shard, l.placed[shard])
			n.leastEpochs[l.ID] = m.history.heardIn(l.ID)
			if l.placed[shard] != nil {
				m.count(shardMoved)
				if m.moved != nil {
					close(m.moved)
					m.moved = nil
				}
			}
		}
		l.placed[shard] = n
	}
}

// locate describes a log to an engine.
func (m *manager) locate(record *policy.Volume, olderDisks format.ShardSet) handoff.Volume {
	located := handoff.Volume{
		VolumeID: record.Identity(), Name: record.Name, K: record.K, R: record.R, Construction: record.Construction, ParityRepair: record.ParityRepair,
		MinWriteShards: record.MinWriteShards, Encrypted: m.volume.Encrypted,
	}
	if record.Revision > 0 {
		located.LogID, located.Revision = record.ID, record.Revision
	}
	for shard, place := range record.Places() {
		located.Agents = append(located.Agents, handoff.Agent{Node: place.Node(), Path: place.Path(), Address: m.addressOf(place), OlderDisk: olderDisks.Has(shard)})
	}
	return located
}

// orders has no bounds on the epoch.
func (m *manager) orders() *handoff.Orders {
	o := &handoff.Orders{Volume: m.locate(m.record, m.logWith(m.record.ID).olderDisks)}
	if m.changeOrdered {
		o.Change = &handoff.Change{To: m.locate(m.next, m.logWith(m.next.ID).olderDisks), Withdraw: m.withdraw}
	}
	return o
}

// planChange decides which logs the volume has, and leaves the tombstones of those that it no longer does.
func (m *manager) planChange(cluster *policy.Cluster) policy.ChangePlan {
	in := policy.ChangeCase{Wanted: m.wanted, FreshID: format.NewLogID(format.Identity(m.volume)).String(), Snapshots: len(m.snapshots)}
	var events policy.Events
	var superseded policy.Tombstones
	if in.Logs, superseded, _ = cluster.FollowSuccession(m.records.logs(), &events); m.readers > 0 {
		in.Reader = "a reader"
	}
	m.noteServed(m.logWith(in.Current.ID).Volume)
	plan := cluster.PlanChange(in, time.Now())
	plan.Events = append(events, plan.Events...)
	for _, free := range []policy.Tombstones{superseded, plan.Free} {
		for _, id := range slices.Sorted(maps.Keys(free)) {
			l := m.logWith(id)
			if l.givenUp = true; l.served && !m.left(l.Volume) {
				m.fail("the manager frees log %s, which serves", id)
			}
			m.leaveTombstones(id, free[id])
		}
	}
	return plan
}

func (m *manager) leaveTombstones(id string, places []policy.Place) {
	for _, place := range places {
		if n := m.at(place); n.place == place && !slices.Contains(m.tombstones[n], id) {
			m.tombstones[n] = append(slices.Clip(m.tombstones[n]), id)
		}
	}
}

// createShards makes those of the next log that a survey has missed.
func (m *manager) createShards(s policy.Survey) {
	l, sizeBytes := m.logWith(m.next.ID), m.next.SizeBytes
	for shard, place := range m.next.Places() {
		if !s.Answers(place) || s.Held(place, m.next.ID) != nil {
			continue
		}
		client := m.client(m.at(place))
		m.spawn(func() {
			if m.call(peer.CallTimeout, func(ctx context.Context) error { return client.Create(ctx, l.Volume, shard, sizeBytes) }) == nil {
				m.hurry()
			}
		})
	}
}
