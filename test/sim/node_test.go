package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// node is a disk, whose agent is restarted whenever it may be.
type node struct {
	name   string
	number int
	// place is what the manager knows it by. Its name is its address.
	place policy.Place
	whereabouts
	// shard is the one that the node was last given of the log in use, or noShardYet.
	shard   int
	disk    *disk
	process *process
	// downUntil is the earliest time at which the agent starts again.
	downUntil time.Time
	retired   bool
	// evictedUntil is when an administrator stops asking for its shard to be moved away.
	evictedUntil time.Time
	// pausingUntil is when its agent stops pausing.
	pausingUntil time.Time
	// cutUntil is when its agent must have noticed that a file was removed or truncated.
	cutUntil time.Time
	// restored is set from when the disk is put back from an old copy until it has caught up.
	restored bool
	// leastEpochs has, for a log, the newest epoch that every k shards knew of when the disk last had nothing of it.
	leastEpochs map[format.VolumeID]uint64
}

// nodeSet has a bit for each node.
type nodeSet uint64

func (s nodeSet) with(n *node) nodeSet { return s | 1<<n.number }
func (s nodeSet) has(n *node) bool     { return s.with(n) == s }

func (n *node) holds(l *log) bool { return n.disk.find(l.ID.String()) != nil }

func (n *node) up() bool { return n.process != nil && n.process.service != nil && !n.process.dead() }

func (w *world) node(address string) *node {
	return w.nodes[slices.IndexFunc(w.nodes, func(n *node) bool { return n.name == address })]
}

// at returns the node that a record names.
func (w *world) at(place policy.Place) *node {
	return w.nodes[slices.IndexFunc(w.nodes, func(n *node) bool { return n.place == place || slices.Contains(n.left, place) })]
}

// addressOf returns that of the agent at a place, or "" for no place.
func (w *world) addressOf(place policy.Place) string {
	if place == "" {
		return ""
	}
	return w.at(place).name
}

// noShardYet marks a spare node.
const noShardYet = -1

func (w *world) addNode() *node {
	n := &node{name: fmt.Sprintf("agent%d", len(w.nodes)), number: len(w.nodes), shard: noShardYet, disk: newDisk(), leastEpochs: map[format.VolumeID]uint64{}}
	n.place = policy.Place(n.name)
	w.nodes = append(w.nodes, n)
	w.startAgent(n)
	return n
}

func (w *world) startAgent(n *node) {
	if n.retired || active(n.downUntil) || n.process != nil && !n.process.dead() {
		return
	}
	p := w.newProcess(n.name)
	n.process = p
	w.spawn(func() {
		var server *agent.Server
		var err error
		config := agent.Config{Logger: w.logger(p), ScrubInterval: 40 * time.Second}
		w.outside(func() { server, err = agent.New(mount{w, n.disk, p}, w.dialer(p), config) })
		if err != nil {
			if !p.dead() {
				w.logf("%s does not start: %v", n.name, err)
				w.stopAgent(n, time.Second)
			}
			return
		}
		server.Register(p)
		w.outside(func() {
			<-p.life.Done()
			_ = server.Close() // It has no lock to release.
		})
	})
}

// stopAgent kills an agent, and starts it again after a time. What it wrote stays in the cache.
func (w *world) stopAgent(n *node, d time.Duration) {
	n.process.kill()
	n.downUntil = later(n.downUntil, w.until(d))
	w.after(d, func() { w.startAgent(n) })
}

func (w *world) cutPower(n *node, d time.Duration) {
	w.stopAgent(n, d)
	n.disk.top.losePower(w.event(n.name, "power cut", "", 0), w.count)
}

func (w *world) probe(n *node) *agent.Client { return agent.NewClient(probe{conn{world: w, to: n}}) }

// shardStatus returns the shard of a log that a node holds, or nil. It asks the agent directly, and takes no time to speak of.
func (w *world) shardStatus(n *node, id format.VolumeID) *agent.ShardStatus {
	var status agent.Status
	_ = w.call(time.Nanosecond, func(ctx context.Context) (err error) { // An agent that is down lists nothing.
		status, err = w.probe(n).Status(ctx)
		return err
	})
	if i := slices.IndexFunc(status.Shards, func(s agent.ShardStatus) bool { return s.Volume.ID == id }); i >= 0 {
		return &status.Shards[i]
	}
	return nil
}

// statuses goes by the shards of the log in use.
func (w *world) statuses() []*agent.ShardStatus { return w.statusesOf(w.logWith(w.manager.record.ID)) }

func (w *world) statusesOf(l *log) []*agent.ShardStatus {
	statuses := make([]*agent.ShardStatus, l.Shards())
	for shard, n := range l.placed {
		if s := w.shardStatus(n, l.ID); s != nil && s.Shard == shard {
			statuses[shard] = s
		}
	}
	return statuses
}

// notWhole returns the shards that the product does not call whole, which includes those that are down.
func (w *world) notWhole() (shards format.ShardSet) {
	for shard, whole := range agent.Whole(w.statuses()) {
		if !whole {
			shards = shards.With(shard)
		}
	}
	return shards
}

// observe tells the phase from a message that is being sent.
func (w *world) observe(from *process, message any) {
	w.observeMove(from, message)
	e := w.engineOf(from)
	if e != nil {
		w.observePaging(message)
	}
	switch m := message.(type) {
	case *agentpb.ClaimRequest, *agentpb.ProjectRequest:
		w.phases.see(repair)
	case *agentpb.HeadersRequest:
		if e != nil && e.serves() {
			w.phases.see(cleaning)
		}
	case *agentpb.FenceRequest:
		w.traffic.connects++
		if e != nil {
			e.noteFence(m.GetReserve())
		}
	case *agentpb.ReadRequest:
		for _, r := range m.GetRanges() {
			w.traffic.blocksRead += int(r.GetBlocks())
		}
	case *agentpb.WriteRequest:
		if m.GetEntry() {
			w.noteEntry(m.GetData(), m.GetSegment().GetNumber())
		}
		if m.GetRecord() != nil || m.GetEntry() {
			w.phases.see(ordinary)
		}
		if e != nil && m.GetCollectSequence() != 0 {
			e.hadWriteSet, w.history.unheard[e.epoch] = true, false
		}
	}
	if e != nil && !e.serves() {
		w.phases.see(recovery)
	}
}

// audit checks a request that an agent has carried out. The last line of defence against an old writer
// is that other agents refuse it, so a blank disk that does not would rarely show in the data.
func (w *world) audit(n *node, request any) {
	m, ok := request.(*agentpb.FenceRequest)
	if !ok || m.GetReserve() {
		return
	}
	if least := n.leastEpochs[format.VolumeID(m.GetVolumeId())]; m.GetGrant().GetEpoch() < least {
		w.fail("%s granted epoch %d, although it was blank after epoch %d had attached", n.name, m.GetGrant().GetEpoch(), least)
	}
}

func (e *engine) serves() bool { return e.volume != nil && !e.resuming }

// noteFence follows an attach by its messages.
func (e *engine) noteFence(reserve bool) {
	switch {
	case e.resuming && reserve:
		e.reach(e.child, stepReserving)
	case e.resuming:
		e.reach(e.child, stepFencing)
	case e.volume == nil && reserve:
		// A write set in a log that the volume has left says nothing of the next.
		e.hadWriteSet = false
	}
}

// describe says how things stand, for a failure's message.
func (w *world) describe() string {
	var text strings.Builder
	if w.withChanges {
		fmt.Fprintln(&text, &w.manager.records)
		text.WriteString(w.otherLogs())
	}
	l := w.logWith(w.manager.record.ID)
	statuses := w.statusesOf(l)
	for shard, whole := range agent.Whole(statuses) {
		fmt.Fprintf(&text, "%s: whole=%t", l.placed[shard].name, whole)
		if s := statuses[shard]; s != nil {
			fmt.Fprintf(&text, " epoch=%d attached=%t missing=%d damaged=%d", s.Epoch, s.Attached, s.MissingBytes, s.DamagedSegments)
			if s.Repair != nil {
				fmt.Fprintf(&text, " repairing=%t %s", s.Repair.Running, s.Repair.Error)
			}
			fmt.Fprintf(&text, "\n  %s", l.placed[shard].describeState(l.ID))
		}
		text.WriteByte('\n')
	}
	if e := w.engine(); e != nil && !e.serves() {
		fmt.Fprintf(&text, "%s waits to attach: %s", e.name, e.waiting)
	} else if e != nil {
		w.outside(func() { fmt.Fprintf(&text, "%s: %+v", e.name, e.volume.Status()) })
	}
	return text.String()
}

func (n *node) state(id format.VolumeID) (format.State, error) {
	f := n.disk.find(id.String() + "/state")
	if f == nil {
		return format.State{}, errors.New("no state")
	}
	return format.DecodeState(f.cached)
}

func (n *node) describeState(id format.VolumeID) string {
	s, err := n.state(id)
	if err != nil {
		return err.Error()
	}
	var claims []uint64
	for _, m := range s.Claims {
		claims = append(claims, m.Generation)
	}
	return fmt.Sprintf("generation=%d claims=%v root=%v open=%v writeSet=%v witness=%t bound=%d frozen=%v journal=%v lost=%t change=%d/%d", s.Self.Generation, claims,
		s.Root.Version, s.Root.Open, s.Root.WriteSet.List(), s.Witness, s.AckBound, s.Frozen, s.Root.Journal, s.JournalLost, s.Root.Change.State, s.Root.Change.To.Revision)
}
