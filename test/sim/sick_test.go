package sim

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// These scenarios show that a member which is slow or full costs no more than its absence would. Time is
// simulated, so they measure the protocol and not the machine.

// A paused agent runs for pauseGap between pauses of pauseLength.
const (
	pauseLength = 200 * time.Millisecond
	pauseGap    = 5 * time.Millisecond
)

// pauseAgent has an agent answer only in short gaps, as one that is stopped and continued does.
func (w *world) pauseAgent(n *node, d time.Duration) { n.pausingUntil = w.until(d) }

// pause returns how long a message that reaches a node after a delay must wait there.
func (n *node) pause(delay time.Duration) time.Duration {
	arrival := time.Now().Add(delay)
	if !arrival.Before(n.pausingUntil) {
		return 0
	}
	return max(pauseLength-time.Duration(arrival.UnixNano())%(pauseLength+pauseGap), 0)
}

// workloads make one call, or a write and its flush.
var workloads = map[string]func(e *engine, block int) bool{
	"reads":         func(e *engine, block int) bool { return e.read(block, 1, time.Second) },
	"small flushes": func(e *engine, block int) bool { return e.write(block, 1, false, time.Second) && e.flush(time.Second) },
	"large flushes": func(e *engine, block int) bool { return e.write(block, 4, false, time.Second) && e.flush(time.Second) },
}

// repeat runs a workload, with a rest after each step, and returns the time that the steps took. Each must
// take less than a second.
func (e *engine) repeat(step func(*engine, int) bool, steps int) (busy time.Duration) {
	for i := range steps {
		start := time.Now()
		e.need(step(e, i*7%(len(e.writing)-4)), "step %d took a second", i)
		busy += time.Since(start)
		e.sleep(40 * time.Millisecond)
	}
	return busy
}

func TestOneSickAgentCostsLittleAndRejoins(t *testing.T) {
	const steps, sick = 250, 1
	for ailment, strike := range map[string]func(*world){
		"pausing": func(w *world) { w.pauseAgent(w.shard(sick), 30*time.Second) },
		"frozen":  func(w *world) { w.shard(sick).disk.stalledUntil = w.until(30 * time.Second) },
		"killed":  func(w *world) { w.killAgent(w.shard(sick), 30*time.Second) },
	} {
		for name, step := range workloads {
			t.Run(ailment+" under "+name, func(t *testing.T) {
				playJournal(t, func(w *world, e *engine) {
					healthy := e.repeat(step, steps)
					strike(w)
					// Noticing costs up to a second, once.
					busy := e.repeat(step, steps)
					w.need(busy < 2*healthy+time.Second, "the work took %v, and %v when healthy", busy, healthy)
					w.eventually("the agent rejoins", func() bool { return w.notWhole() == 0 && len(e.volume.Status().WriteSet) == 6 })
				})
			})
		}
	}
}

func TestAgentsThatAreEquallySlowAllStayAndAreSeldomHedged(t *testing.T) {
	const steps = 600
	for name, step := range workloads {
		t.Run(name, func(t *testing.T) {
			playJournal(t, func(w *world, e *engine) {
				w.traffic = traffic{}
				e.repeat(workloads["reads"], steps)
				healthy := w.traffic
				for _, n := range w.manager.placed {
					w.pauseAgent(n, 5*time.Minute)
				}
				w.traffic = traffic{}
				for i := range steps {
					start := time.Now()
					for !step(e, i*7%(len(e.writing)-4)) {
						w.need(time.Since(start) < time.Minute, "step %d does not end", i)
					}
					w.need(w.traffic.connects == 0, "a member was dropped at step %d", i)
				}
				switch traffic := w.traffic; name {
				case "reads":
					w.need(traffic.blocksRead < healthy.blocksRead*11/10, "the reads fetched %d blocks, and %d when healthy", traffic.blocksRead, healthy.blocksRead)
				case "small flushes":
					w.need(traffic.entryCopies < len(traffic.entries)*3*11/10, "%d entries were sent %d times", len(traffic.entries), traffic.entryCopies)
				}
			})
		})
	}
}

// Hedges run up a debt while all agents stall. Reads that one agent holds back would take long to pay that off.
func TestNeedlessHedgesDoNotKeepReadsFromGoingRoundOneAgent(t *testing.T) {
	const steps = 200
	playJournal(t, func(w *world, e *engine) {
		read := func(blocks int) {
			for i := range blocks {
				e.need(e.read(i*7%len(e.writing), 1, time.Minute), "a read does not end")
			}
		}
		for range 10 {
			// A read that waits so long is hedged whatever the budget.
			for _, n := range w.manager.placed {
				n.disk.stalledUntil = w.until(time.Second)
			}
			read(100)
		}
		start := time.Now()
		read(steps)
		healthy := time.Since(start)
		w.pauseAgent(w.shard(1), time.Hour)
		start = time.Now()
		read(steps)
		w.need(time.Since(start) < 2*healthy+2*time.Second, "the reads took %v, and %v when healthy", time.Since(start), healthy)
	})
}

// traffic counts what engines send.
type traffic struct {
	connects, blocksRead, entryCopies int
	entries                           map[sentEntry]bool
}

// sentEntry is an entry under one root, which the number of its open segment stands for.
type sentEntry struct {
	id      format.EntryID
	segment uint64
}

func TestAFullMemberLeavesStaysOutAndReturns(t *testing.T) {
	const full = 2
	playJournal(t, func(w *world, e *engine) {
		w.shard(full).disk.freeBytes = 48 << 20
		w.sleep(3 * time.Second)
		for range 20 {
			e.store(0, len(e.writing))
			w.sleep(5 * time.Second)
			w.need(!w.durableState(0).Root.WriteSet.Has(full), "the full member is in the write set")
		}
		w.shard(full).disk.freeBytes = capacityBytes
		w.awaitWhole()
	})
}

func (w *world) noteEntry(raw []byte, segment uint64) {
	var e format.Entry
	var err error
	for _, l := range w.logs {
		if e, err = format.DecodeEntry(l.ID, raw); err == nil {
			break
		}
	}
	if err != nil {
		w.fail("an engine sent a bad entry: %w", err)
	}
	if w.traffic.entries == nil {
		w.traffic.entries = map[sentEntry]bool{}
	}
	w.traffic.entries[sentEntry{e.ID, segment}] = true
	w.traffic.entryCopies++
}
