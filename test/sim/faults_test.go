package sim

import (
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// fault strikes now, at a node if it needs one. What it does ends by itself after d.
type fault struct {
	name   string
	weight int
	reach  reach
	strike func(w *world, n *node, d time.Duration)
}

// reach is what a fault can put out of an engine's reach.
type reach int

const (
	noShard reach = iota
	oneShard
	anyShards
)

var faults = []fault{
	{"kill an agent", 2, oneShard, (*world).killAgent},
	{"cut an agent's power", 4, oneShard, (*world).cutPower},
	{"kill the engine", 3, noShard, (*world).killEngine},
	{"close the engine", 1, noShard, (*world).closeEngine},
	{"cut the power of the engine and some agents", 3, anyShards, (*world).cutSomePower},
	{"cut the power of everything", 3, anyShards, (*world).cutAllPower},
	{"lose messages", 1, anyShards, func(w *world, _ *node, d time.Duration) { w.network.lossUntil = w.until(d) }},
	{"delay messages", 1, anyShards, func(w *world, _ *node, d time.Duration) { w.network.delayUntil = w.until(d) }},
	{"repeat messages", 1, noShard, func(w *world, _ *node, d time.Duration) { w.network.repeatsUntil = w.until(d) }},
	{"partition a node", 2, oneShard, (*world).partitionNode},
	{"partition the engine from some agents", 2, anyShards, (*world).partitionEngine},
	{"stall an agent", 2, oneShard, func(w *world, n *node, d time.Duration) { n.disk.stalledUntil = later(n.disk.stalledUntil, w.until(d)) }},
	{"pause an agent again and again", 2, oneShard, (*world).pauseAgent},
	{"fail syncs", 2, oneShard, func(w *world, n *node, d time.Duration) { n.disk.syncsFailUntil = w.until(d) }},
	{"fill a disk", 2, oneShard, (*world).fillDisk},
	{"flip bits", 3, oneShard, (*world).flipBits},
	{"spoil a sector", 2, oneShard, (*world).spoilSector},
	{"remove or truncate a segment", 2, oneShard, (*world).cutFile},
	{"wipe a disk", 3, oneShard, (*world).wipeDisk},
	{"restore a disk from an old copy", 4, oneShard, (*world).restoreDisk},
	{"restore a disk to before the last flush", 1, oneShard, (*world).forgetLastFlush},
	{"tear a record, and hide a shard that has it", 1, anyShards, (*world).hideTornRecord},
	{"strike the holders of the last entry", 2, anyShards, (*world).strikeHolders},
	{"replace the holders of the last entry", 1, anyShards, (*world).replaceHolders},
	{"start an engine beside the old one", 4, noShard, (*world).supersedeEngine},
	{"move a shard", 2, oneShard, (*world).evict},
	{"move a shard, and wipe r others", 1, anyShards, (*world).wipeDuringMove},
	{"restart the manager", 1, noShard, (*world).restartManager},
}

// chooseFaults gives most runs only a few kinds of fault, which then meet each other far more often.
func (w *world) chooseFaults() {
	for rarity := pick(w, 1, 2, 4, 6); len(w.faults) < 6; {
		for _, f := range faults {
			if w.oneIn(rarity) {
				w.faults = append(w.faults, slices.Repeat([]fault{f}, f.weight)...)
			}
		}
	}
	usual := len(w.faults)
	add := func(name string, weight int, strike func(*world, *node, time.Duration)) {
		w.faults = append(w.faults, slices.Repeat([]fault{{name, weight, noShard, strike}}, weight)...)
	}
	if w.withDisks {
		for _, f := range w.diskFaults() {
			w.faults = append(w.faults, slices.Repeat([]fault{f}, f.weight*(1+usual/12))...)
		}
	}
	if w.volume.Encrypted {
		add("change the passphrase", 1+usual/4, (*world).changePassphrase)
	}
	if w.withHolders {
		add("strike a restart", 1+usual/2, (*world).strikeRestart)
	}
	if w.withChanges {
		add("restore the manager's records", 1+usual/10, func(w *world, _ *node, d time.Duration) { w.restoreRecords(d) })
	}
}

func (w *world) strike() {
	f, n, d := pick(w, w.faults...), pick(w, w.nodesAtStake()...), w.between(20*time.Millisecond, 24*time.Second)
	if w.oneIn(60) {
		d += time.Minute
	}
	if w.restoring() && (f.reach == anyShards || f.reach == oneShard && !w.canSpare(n, w.outOfReach())) {
		return
	}
	w.logf("FAULT %s (%s, %v)", f.name, n.name, d)
	f.strike(w, n, d)
}

// nodesAtStake lists the node of each shard of the logs at stake.
func (w *world) nodesAtStake() (nodes []*node) {
	for _, l := range w.logsAtStake() {
		nodes = append(nodes, l.placed...)
	}
	return nodes
}

// lost returns the nodes with a shard that is not whole, only seems to be, or is about to move to a blank disk.
func (w *world) lost() (lost nodeSet) {
	for _, l := range w.logsAtStake() {
		for shard, whole := range agent.Whole(w.statusesOf(l)) {
			if !whole {
				lost = lost.with(l.placed[shard])
			}
		}
	}
	for _, n := range w.nodesAtStake() {
		if n.restored && lost == 0 {
			n.restored = false
		}
		if n.restored || n.disk.rotten() || active(n.cutUntil) || active(n.evictedUntil) {
			lost = lost.with(n)
		}
	}
	return lost | w.surplus()
}

// canSpare reports whether each log must survive the loss of a node and of some others.
func (w *world) canSpare(n *node, others nodeSet) bool {
	lost := (w.lost() | others).with(n)
	return slices.Contains(w.nodesAtStake(), n) && !slices.ContainsFunc(w.logsAtStake(), func(l *log) bool {
		return len(slices.DeleteFunc(slices.Clone(l.placed), lost.has)) < l.Code.K
	})
}

// restoring reports whether a disk that was restored from an old copy has yet to catch up.
func (w *world) restoring() bool {
	restored := func() bool { return slices.ContainsFunc(w.nodesAtStake(), func(n *node) bool { return n.restored }) }
	return restored() && w.lost() != 0 && restored()
}

// outOfReach returns the nodes that a fault may keep from answering.
func (w *world) outOfReach() (nodes nodeSet) {
	for _, n := range w.nodesAtStake() {
		if w.hindered(n) {
			nodes = nodes.with(n)
		}
	}
	return nodes
}

func (w *world) hindered(n *node) bool {
	hindered := active(w.network.lossUntil) || active(w.network.delayUntil) ||
		active(n.disk.stalledUntil) || active(n.pausingUntil) || active(n.disk.syncsFailUntil) || n.disk.freeBytes < capacityBytes/2
	for r, c := range w.network.cuts {
		hindered = hindered || active(c.until) && (r.from == n.name || r.to == n.name)
	}
	return hindered
}

func (w *world) killAgent(n *node, d time.Duration) {
	w.count(agentKilled)
	w.stopAgent(n, d)
}

// killEngine mostly spares the holder.
func (w *world) killEngine(_ *node, d time.Duration) {
	if e := w.engine(); e != nil && e.holder != nil && !w.oneIn(4) {
		w.count(engineKilled)
		e.crash(d / 4)
	} else if e != nil {
		w.count(engineKilled)
		e.child.vanished = w.oneIn(4)
		e.kill()
	}
	w.restartEngine(d / 4)
}

func (w *world) restartEngine(d time.Duration) {
	w.until(d)
	w.after(d, func() {
		if w.engine() == nil && !w.detached {
			w.startEngine()
		}
	})
}

func (w *world) closeEngine(_ *node, d time.Duration) {
	if e := w.engine(); e != nil && e.volume != nil {
		w.until(d)
		w.spawn(func() { e.close(d) })
	}
}

func (w *world) cutSomePower(_ *node, d time.Duration) {
	for _, n := range w.manager.placed {
		if w.random.IntN(w.volume.Shards()) < w.code().R {
			w.cutPower(n, w.between(d/4, 2*d))
		}
	}
	w.killEngine(nil, d)
}

func (w *world) cutAllPower(_ *node, d time.Duration) {
	w.count(powerCut)
	w.killEngines()
	for _, n := range w.nodes {
		w.cutPower(n, w.between(d/8, d))
	}
	w.restartEngine(w.between(d/8, d))
}

// sever cuts one or both ways between two addresses.
func (w *world) sever(a, b string, d time.Duration) {
	c := cut{w.until(d), w.oneIn(2)}
	for _, r := range pick(w, []route{{a, b}}, []route{{b, a}}, []route{{a, b}, {b, a}}) {
		w.network.cuts[r] = c
	}
}

func (w *world) partitionNode(n *node, d time.Duration) {
	others := []string{w.manager.process.name, engineName(len(w.engines) - 1), engineName(len(w.engines))}
	for _, peer := range w.nodesAtStake() {
		others = append(others, peer.name)
	}
	everyone := w.oneIn(2)
	for _, other := range others {
		if other != n.name && (everyone || w.oneIn(2)) {
			w.sever(n.name, other, d)
		}
	}
}

func (w *world) partitionEngine(_ *node, d time.Duration) {
	for _, n := range w.manager.placed {
		if w.random.IntN(w.volume.Shards()) < w.code().R {
			w.sever(engineName(len(w.engines)-1), n.name, d)
		}
	}
}

// fillDisk has something else take the disk's space: some of the agent's reserve, most of it, or all.
func (w *world) fillDisk(n *node, d time.Duration) {
	n.disk.freeBytes = pick(w, 48<<20, 16<<20, 0, w.random.Int64N(32<<10))
	w.until(d)
	w.after(d, func() { n.disk.freeBytes = capacityBytes })
}

func (w *world) flipBits(n *node, _ time.Duration) {
	if !w.canSpare(n, 0) {
		return
	}
	var names []string
	n.disk.top.walk(".", func(name string, file *inode) {
		if len(file.durable) > 0 && name != "ballast" {
			names = append(names, name)
		}
	})
	for range min(1+w.random.IntN(4), len(names)) {
		name := pick(w, names...)
		file := n.disk.find(name)
		offset := journalTarget(name, w.random.IntN(len(file.durable)))
		if strings.HasSuffix(name, ".seg") && len(file.durable) > format.FirstRecordOffset {
			// The label, the mark and a header are small targets.
			records := format.FirstRecordOffset + w.random.IntN(len(file.durable)-format.FirstRecordOffset)
			offset = pick(w, records, records, records, records, 20, format.MarkOffset+1, min(format.FirstRecordOffset+5, records))
		}
		if segments := slices.DeleteFunc(slices.Clone(names), func(s string) bool { return !strings.HasSuffix(s, ".seg") }); w.oneIn(2) && len(segments) > 0 {
			// Names sort as the log does. The last record is where damage matters most.
			name = segments[len(segments)-1]
			file = n.disk.find(name)
			offset = len(file.durable) - 1
		}
		w.logf("flipping a bit at %d of %s", offset, name)
		w.count(bitFlipped)
		n.disk.flipBit(name, file, offset, w.random.IntN(8))
	}
}

// wipeDisk empties a disk, under a running agent or a stopped one.
func (w *world) wipeDisk(n *node, d time.Duration) {
	if !w.canSpare(n, 0) {
		return
	}
	w.count(diskWiped)
	if !w.oneIn(3) {
		w.stopAgent(n, d/8)
	}
	w.wipe(n)
	// An old writer that reaches the blank disk first is the worst case.
	for _, e := range w.engines {
		delete(w.network.cuts, route{e.name, n.name})
		delete(w.network.cuts, route{n.name, e.name})
	}
}

func (w *world) wipe(n *node) {
	w.logf("wiping %s", n.name)
	n.disk.wipe()
	n.restored = false
	for _, l := range w.logs {
		n.leastEpochs[l.ID] = w.history.heardIn(l.ID)
	}
}

// restoreDisk takes a copy, lets the volume run on, and puts the copy back.
func (w *world) restoreDisk(n *node, d time.Duration) {
	if n.disk.rotten() || active(n.cutUntil) {
		return
	}
	old := n.disk.top.clone()
	if w.oneIn(2) {
		w.sleep(w.between(time.Millisecond, 16*time.Millisecond))
	} else {
		w.provoke(pick(w, ordinary, recovery, cleaning, repair))
	}
	if !w.canRestore(n, old) {
		return
	}
	w.count(diskRestored)
	w.restore(n, old, d/64)
	if w.oneIn(2) {
		w.killEngine(nil, d)
	}
}

// canRestore refuses a copy with a log that is being freed, since any number of that one's shards are missing.
func (w *world) canRestore(n *node, old *inode) bool {
	return w.canSpare(n, w.outOfReach()) && !slices.ContainsFunc(w.logs, func(l *log) bool { return l.givenUp && old.entries[l.ID.String()] != nil })
}

func (w *world) restore(n *node, old *inode, down time.Duration) {
	w.logf("restoring %s", n.name)
	w.stopAgent(n, down)
	n.disk.top, n.disk.flips, n.restored = old, nil, true
	clear(n.leastEpochs)
}

// supersedeEngine cuts the engine off from most agents or all, and starts another. The old one goes on
// trying, and gets through again later.
func (w *world) supersedeEngine(_ *node, d time.Duration) {
	old := w.engine()
	if old != nil {
		c, everyone := cut{w.until(d), w.oneIn(2)}, w.oneIn(2)
		for _, n := range w.nodesAtStake() {
			if everyone || !w.oneIn(3) {
				w.network.cuts[route{old.name, n.name}], w.network.cuts[route{n.name, old.name}] = c, c
			}
		}
		w.after(d, func() { old.wake() })
	}
	w.startEngine()
}

func (e *engine) wake() {
	if !e.dead() {
		e.count(oldWriterWoke)
		e.allow(roundOperations / 2)
	}
}
