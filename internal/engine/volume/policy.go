package volume

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Garbage is measured in hundredths of the live data. Cleaning starts at startPercent, or at
// scarcePercent when a disk is filling up. From holdPercent on, writes keep to the cleaner's pace.
const (
	scarcePercent = 5
	startPercent  = 22
	holdPercent   = 28
)

// maxSmallSegments is how many are left unmerged however little they waste. Every root seals a segment,
// and a root can list only so many.
const maxSmallSegments = 1024

type chore int

const (
	rest chore = iota
	// dropDead writes a root, which frees the dead segments.
	dropDead
	takeCheckpoint
	drainSegment
)

// situation is what the cleaner weighs, beside the index.
type situation struct {
	now          time.Time
	idle, scarce bool
	tuning       Tuning
	segmentBytes int64
	k            int
}

func (s situation) small(seg *segment) bool {
	return int64(seg.blocks)*format.BlockBytes < s.segmentBytes/16
}

type decision struct {
	chore  chore
	victim *segment
	// hold is set if writes must slow down.
	hold bool
}

// garbage returns the payload that cleaning a segment would free. Small records and small segments
// count for more than they waste on disk, since they also cost memory and calls.
func (x *index) garbage(seg *segment, s situation) int64 {
	bytes := int64(seg.blocks-seg.live+seg.smallRecords) * format.BlockBytes
	if !x.inTail(seg) {
		bytes += seg.checkpointBytes
	}
	if s.small(seg) {
		bytes += int64(s.k) * format.FirstRecordOffset
	}
	return bytes
}

// decide chooses the cleaner's next chore.
func (x *index) decide(s situation) (d decision) {
	var dead, dying, garbage, tailGarbage int64
	var best float64
	small := 0
	for _, seg := range x.segments {
		bytes := x.garbage(seg, s)
		switch {
		case seg.pinned() || s.now.Before(seg.retryAt):
		case x.inTail(seg):
			garbage, tailGarbage = garbage+bytes, tailGarbage+bytes
		case seg.live == 0:
			dead += max(bytes, 1)
		case seg.drained:
			dying += bytes
		default:
			garbage += bytes
			if s.small(seg) {
				small++
			}
			if gain := float64(bytes) / float64(seg.live); gain > best {
				best, d.victim = gain, seg
			}
		}
	}
	percent, slack := int64(startPercent), s.tuning.SlackBytes
	if s.scarce {
		percent = scarcePercent
	}
	if s.idle || s.scarce {
		slack /= 16
	}
	// What a checkpoint and a cleaning leave behind must not call for the next.
	slack += 8 * int64(s.k+1) * format.BlockBytes
	live := x.liveBlocks * format.BlockBytes
	over := garbage+dead+dying > live*holdPercent/100+3*s.tuning.SlackBytes
	switch {
	case dead > 0 && (s.idle || s.scarce || over || dead > 2*s.segmentBytes):
		d.chore = dropDead
	case x.replayBytes > max(s.tuning.ReplayBytes, x.checkpointBytes):
		d.chore = takeCheckpoint
	case garbage <= live*percent/100+slack && small <= maxSmallSegments:
		return decision{}
	case tailGarbage > garbage/3 || d.victim == nil:
		d.chore = takeCheckpoint
	default:
		d.chore = drainSegment
	}
	// A large checkpoint takes long and earns no credit, so writes are not held for it.
	d.hold = over && (d.chore != takeCheckpoint || x.checkpointBytes < s.segmentBytes)
	return d
}

// throttle holds users' writes to less than the cleaner frees, while there is too much garbage.
type throttle struct {
	on     bool
	credit int64
}

func (t *throttle) holds() bool { return t.on && t.credit <= 0 }

func (t *throttle) set(on bool) {
	if t.on = on; !on {
		t.credit = 0
	}
}

func (t *throttle) spend(bytes int) {
	if t.on {
		t.credit -= int64(bytes)
	}
}

// earn passes on most of what the cleaner has freed. Unspent credit does not pile up past a limit.
func (t *throttle) earn(freed, limit int64) { t.credit = min(t.credit+freed*3/4, limit) }
