package cleaner

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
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

// attempt is how the draining of a segment ended.
type attempt struct {
	// drained is set once every live block has been copied or overwritten, which may not be synced yet.
	drained bool
	// retryAt keeps the cleaner from a segment that it could not read.
	retryAt time.Time
}

// situation is all that the cleaner weighs.
type situation struct {
	Config
	Conditions
	usage    *index.Usage
	attempts map[uint64]attempt
	now      time.Time
}

func (s situation) small(seg *index.SegmentUsage) bool {
	return int64(seg.Blocks)*format.BlockBytes < s.SegmentBytes/16
}

type decision struct {
	chore  chore
	victim *index.SegmentUsage
	// hold is set if writes must slow down.
	hold bool
}

// garbage returns the payload that cleaning a segment would free. Small records and small segments
// count for more than they waste on disk, since they also cost memory and calls.
func (s situation) garbage(seg *index.SegmentUsage) int64 {
	bytes := int64(seg.Blocks-seg.Live+seg.SmallRecords) * format.BlockBytes
	if !seg.InTail {
		bytes += seg.CheckpointBytes
	}
	if s.small(seg) {
		bytes += int64(s.K) * format.FirstRecordOffset
	}
	return bytes
}

// decide chooses the cleaner's next chore.
func decide(s situation) (d decision) {
	var dead, dying, garbage, tailGarbage int64
	var best float64
	small := 0
	for i := range s.usage.Segments {
		seg := &s.usage.Segments[i]
		bytes, tried := s.garbage(seg), s.attempts[seg.ID.Number]
		switch {
		case seg.Pinned || s.now.Before(tried.retryAt):
		case seg.InTail:
			garbage, tailGarbage = garbage+bytes, tailGarbage+bytes
		case seg.Live == 0:
			dead += max(bytes, 1)
		case tried.drained:
			dying += bytes
		default:
			garbage += bytes
			if s.small(seg) {
				small++
			}
			if gain := float64(bytes) / float64(seg.Live); gain > best {
				best, d.victim = gain, seg
			}
		}
	}
	idle := s.now.Sub(s.LastWrite) >= idleDelay
	percent, slack := int64(startPercent), s.SlackBytes
	if s.Scarce {
		percent = scarcePercent
	}
	if idle || s.Scarce {
		slack /= 16
	}
	// What a checkpoint and a cleaning leave behind must not call for the next.
	slack += 8 * int64(s.K+1) * format.BlockBytes
	live := s.usage.LiveBytes
	over := garbage+dead+dying > live*holdPercent/100+3*s.SlackBytes
	switch {
	case dead > 0 && (idle || s.Scarce || over || dead > 2*s.SegmentBytes):
		d.chore = dropDead
	case s.usage.ReplayBytes > max(s.ReplayBytes, s.usage.CheckpointBytes):
		d.chore = takeCheckpoint
	case garbage <= live*percent/100+slack && small <= maxSmallSegments:
		return decision{}
	case tailGarbage > garbage/3 || d.victim == nil:
		d.chore = takeCheckpoint
	default:
		d.chore = drainSegment
	}
	// A large checkpoint takes long and earns no credit, so writes are not held for it.
	d.hold = over && (d.chore != takeCheckpoint || s.usage.CheckpointBytes < s.SegmentBytes)
	return d
}
