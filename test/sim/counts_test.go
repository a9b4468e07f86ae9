package sim

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"
)

// effect is a fault that has really done something: a sync that failed, not a disk set to fail one.
type effect int

const (
	agentKilled effect = iota
	engineKilled
	unsyncedDropped
	unsyncedTorn
	unsyncedReordered
	powerCut
	messageLost
	messageLate
	messageRepeated
	oneWayPartition
	agentStalled
	agentPaused
	syncFailed
	diskFull
	bitFlipped
	sectorSpoilt
	fileCut
	diskWiped
	diskRestored
	oldWriterWoke
	shardMoved
	effectCount
)

var effectNames = [effectCount]string{
	"agent killed", "engine killed", "unsynced data dropped", "unsynced data torn", "unsynced data reordered",
	"power cut of everything", "message lost", "message late", "message repeated", "one-way partition",
	"stalled agent", "paused agent", "failed fsync", "full disk", "flipped bit", "bad sector", "file removed or cut",
	"wiped disk", "disk restored from an old copy",
	"old writer woke up", "shard moved",
}

// phase is what the product is doing. Several can hold at once.
type phase int

const (
	ordinary phase = iota
	recovery
	cleaning
	repair
	paging
	phaseCount
)

var phaseNames = [phaseCount]string{"ordinary I/O", "recovery", "cleaning", "repair", "paging"}

// phaseLinger is how long a phase lasts after a message that only it sends: a few round trips and syncs.
const phaseLinger = 10 * time.Millisecond

// phases follows the product by its messages.
type phases struct {
	seen    [phaseCount]time.Time
	waiters [phaseCount]chan struct{}
}

func (p *phases) see(ph phase) {
	p.seen[ph] = time.Now()
	if p.waiters[ph] != nil {
		close(p.waiters[ph])
		p.waiters[ph] = nil
	}
}

// awaitPhase waits for the next message of a phase, for a limited time.
func (w *world) awaitPhase(ph phase, limit time.Duration) {
	seen := make(chan struct{})
	w.phases.waiters[ph] = seen
	w.outside(func() {
		select {
		case <-seen:
		case <-time.After(limit):
		}
	})
}

type counts [effectCount][phaseCount]int

// count notes an effect under each phase that is under way.
func (w *world) count(e effect) {
	special := false
	for ph := recovery; ph < phaseCount; ph++ {
		if time.Since(w.phases.seen[ph]) < phaseLinger {
			w.result.counts[e][ph]++
			special = true
		}
	}
	if !special {
		w.result.counts[e][ordinary]++
	}
}

func (c *counts) add(other *counts) {
	for e := range c {
		for ph := range c[e] {
			c[e][ph] += other[e][ph]
		}
	}
}

func (c *counts) zeros() (names []string) {
	for e := range c {
		for ph, n := range c[e] {
			if n == 0 {
				names = append(names, effectNames[e]+" during "+phaseNames[ph])
			}
		}
	}
	return names
}

func (c *counts) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "\t%s\t\n", strings.Join(phaseNames[:], "\t"))
	for e, row := range c {
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%d\t\n", effectNames[e], row[ordinary], row[recovery], row[cleaning], row[repair], row[paging])
	}
	_ = table.Flush() // A strings.Builder takes everything.
	return text.String()
}
