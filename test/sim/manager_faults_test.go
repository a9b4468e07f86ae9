package sim

import (
	"slices"
	"time"
)

// These faults are aimed at the manager's rules.

// restartManager has the manager die at its next write of the record, and come back with no memory.
func (w *world) restartManager(*node, time.Duration) { w.manager.dying = true }

// evict asks for a shard to be moved away from a node that still works.
func (w *world) evict(n *node, d time.Duration) {
	if w.canSpare(n, 0) {
		n.evictedUntil = w.until(d + surveyTimeout)
		w.manager.hurry()
	}
}

// wipeDuringMove destroys r other shards while one is between two disks. The volume then lives on only in
// that shard's former copy, which the manager must have kept, and must copy from or go back to. No engine
// runs meanwhile, since the former copy would miss its writes. It leaves no margin for a second log.
func (w *world) wipeDuringMove(old *node, d time.Duration) {
	if w.withChanges {
		return
	}
	w.detached = true
	w.killEngines()
	defer func() {
		w.detached = false
		w.restartEngine(d / 4)
	}()
	w.sleep(time.Second) // What the engines had sent arrives.
	if w.lost()|w.outOfReach() != 0 || old != w.manager.placed[old.shard] {
		return
	}
	moved := make(chan struct{})
	w.manager.moved = moved
	// Where k ≤ r the manager may not go back on the word of k−1 shards, so the new disk must have enrolled.
	atOnce := w.code().K > w.code().R && w.oneIn(2)
	w.evict(old, 0)
	w.outside(func() {
		select {
		case <-moved:
		case <-time.After(surveyTimeout):
		}
	})
	w.manager.moved = nil
	if old == w.manager.placed[old.shard] || !atOnce && !w.awaitEnrolment(old.shard) {
		return
	}
	others := slices.DeleteFunc(w.random.Perm(w.volume.Shards()), func(shard int) bool { return shard == old.shard })
	for _, shard := range others[:w.code().R] {
		w.count(diskWiped)
		w.stopAgent(w.manager.placed[shard], d/8)
		w.wipe(w.manager.placed[shard])
	}
}

// awaitEnrolment reports whether a shard's new disk lists it within a second.
func (w *world) awaitEnrolment(shard int) bool {
	n := w.manager.placed[shard]
	for deadline := time.Now().Add(time.Second); active(deadline); w.sleep(time.Millisecond) {
		if w.shardStatus(n, w.volume.ID) != nil {
			return true
		}
	}
	return false
}
