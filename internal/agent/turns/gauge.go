package turns

import (
	"math/bits"
	"time"
)

const (
	// maxDepth is more calls than any disk needs to be kept busy.
	maxDepth = 64
	// A call has queued if it took twice as long as the quickest of its kind, and queueSlack more.
	queueSlack = time.Millisecond
	// The depth grows by one after promptRounds calls for each turn, of which none has queued, and no sooner than
	// calmFor after the last that did.
	promptRounds = 16
	calmFor      = 100 * time.Millisecond
	// quickestFor is how long a record stands against a call that had the disk to itself. Disks get slower too.
	quickestFor = 30 * time.Second
)

// shape is what a call asks of the disk.
type shape struct {
	write           bool
	requests, bytes int
}

func (s shape) cost() cost { return cost(s.bytes) + cost(s.requests)*requestCost }

// kind is the shapes that are within a factor of two of each other.
type kind struct {
	write                 bool
	requestBits, byteBits int
}

// pace is a call's time for each unit of its cost.
type pace struct {
	nanoseconds float64
	at          time.Time
}

// gauge finds how many calls a disk serves at once. More would add nothing to its throughput, and only lengthen its
// queue. One keeps a hard disk busy, and a cloud's disk, which is far away, needs many. Like TCP Vegas, it tells the two
// apart by whether calls take longer than they can.
type gauge struct {
	depth int
	// prompt counts the calls since one has queued, or the depth has grown.
	prompt   int
	queuedAt time.Time
	quickest map[kind]pace
}

func newGauge() gauge { return gauge{depth: maxDepth, quickest: map[kind]pace{}} }

// timed takes in a call that was one of so many under way.
func (g *gauge) timed(now time.Time, s shape, took time.Duration, underWay int) {
	k, weight := kind{s.write, bits.Len(uint(s.requests)), bits.Len(uint(s.bytes))}, float64(s.cost())
	best, known := g.quickest[k]
	if this := float64(took) / weight; !known || this < best.nanoseconds || underWay == 1 && now.Sub(best.at) > quickestFor {
		best = pace{this, now}
		g.quickest[k] = best
	}
	if took > 2*time.Duration(best.nanoseconds*weight)+queueSlack {
		g.depth, g.prompt, g.queuedAt = max(min(g.depth, underWay)-1, 1), 0, now
	} else if g.prompt++; g.prompt >= promptRounds*g.depth && now.Sub(g.queuedAt) >= calmFor {
		g.depth, g.prompt = min(g.depth+1, maxDepth), 0
	}
}
