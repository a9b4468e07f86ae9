package sim

import "time"

// The faults in this file aim at the last record of the log. Single faults seldom meet there by chance.

// attemptTime is how long these faults wait for a call that other faults may be holding up.
const attemptTime = 100 * time.Millisecond

// writeLastRecord has an engine write and flush some blocks, and then kills it. It returns their range.
func (e *engine) writeLastRecord() (block, count int) {
	count = 1 + e.random.IntN(maxRunBlocks)
	block = e.random.IntN(len(e.writing) - count + 1)
	if e.write(block, count, false, attemptTime) {
		e.flush(attemptTime)
	}
	e.kill()
	return block, count
}

// readAnew starts an engine, and has it read some blocks if it attaches within a time.
func (w *world) readAnew(block, count int, limit time.Duration) {
	if w.engine() != nil {
		return
	}
	e, deadline := w.startEngine(), time.Now().Add(limit)
	for e.volume == nil && !e.dead() && active(deadline) {
		w.sleep(20*time.Millisecond + 1)
	}
	if e.volume != nil && !e.dead() {
		e.read(block, count, attemptTime)
	}
}

// forgetLastFlush puts a disk back to just before the last flush, which no later record gives away.
func (w *world) forgetLastFlush(n *node, d time.Duration) {
	w.sleep(attemptTime)
	e := w.engine()
	if e == nil || e.volume == nil || n.disk.rotten() {
		return
	}
	old := n.disk.top.clone()
	block, count := e.writeLastRecord()
	if w.canRestore(n, old) {
		w.count(diskRestored)
		w.restore(n, old, time.Millisecond)
		w.sleep(attemptTime)
	}
	w.readAnew(block, count, d)
}

// hideTornRecord has the last record reach only k shards. The next engine attaches without one of them,
// and so cuts the record. The one after that finds them all.
func (w *world) hideTornRecord(n *node, d time.Duration) {
	e := w.engine()
	if e == nil || e.volume == nil {
		return
	}
	for i := range w.code().R {
		missed := w.shard((n.shard + 1 + i) % w.volume.Shards())
		w.network.cuts[route{e.name, missed.name}] = cut{until: w.until(2 * keepalive)}
	}
	block, count := e.writeLastRecord()
	w.stopAgent(n, d)
	w.readAnew(block, count, d/2)
	w.killEngines()
	w.sleep(time.Until(n.downUntil) + attemptTime)
	w.readAnew(block, count, d)
}
