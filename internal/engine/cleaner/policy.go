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

const (
	// idleSlackDivisor shrinks the slack of a volume that is idle, or whose disks are filling up.
	idleSlackDivisor = 16
	// checkpointPayback is how many times its own size a checkpoint must free, if nothing else calls for it.
	checkpointPayback = 4
	// unsettledDivisor gives the share of the live data that may be garbage which no segment's count shows yet.
	unsettledDivisor = 64
	// With pages, a checkpoint is due when replay would read more than this part of it.
	pagedReplayDivisor = 8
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
	// These write pages: to free the memory of changes, to learn what garbage those have made, and to replace
	// pages that are beyond decoding.
	mergeChanges
	settleChanges
	storeMended
	// settleDense is settleChanges for only the pages that hide much, as a step towards freeing that.
	settleDense
)

// attempt is how the draining of a segment ended.
type attempt struct {
	// drained is set once every live block has been copied or overwritten, which may not be synced yet.
	drained bool
	// expires ends that belief. A merge that overtakes the copies leaves the blocks in pages, where they count as live
	// until another drain looks.
	expires time.Time
	// retryAt keeps the cleaner from a segment that it could not read.
	retryAt time.Time
}

// situation is all that the cleaner weighs.
type situation struct {
	Config
	Conditions
	usage        *index.Usage
	attempts     map[uint64]attempt
	mergeAt, now time.Time
	// fewestChanges is the least that the map has had since it could first be merged.
	fewestChanges int
}

func (s situation) small(seg *index.SegmentUsage) bool {
	return int64(seg.Blocks)*format.BlockBytes+seg.PageBytes < s.SegmentBytes/16
}

// liveBytes returns what cleaning a segment would copy.
func liveBytes(seg *index.SegmentUsage) int64 {
	return int64(seg.Live)*format.BlockBytes + seg.PageBytes
}

type decision struct {
	chore  chore
	victim *index.SegmentUsage
	// hold is set if writes must slow down.
	hold bool
	// whole is set if a checkpoint must not be an increment.
	whole bool
}

// garbage returns the payload that cleaning a segment would free. Small records and small segments
// count for more than they waste on disk, since they also cost memory and calls.
func (s situation) garbage(seg *index.SegmentUsage) int64 {
	bytes := int64(seg.Blocks-seg.Live+seg.SmallRecords)*format.BlockBytes + seg.DeadPageBytes
	if !seg.InTail {
		bytes += seg.CheckpointBytes
	}
	if s.small(seg) {
		bytes += int64(s.K) * format.FirstRecordOffset
	}
	return bytes
}

// tally sorts the log's garbage by what it takes to free it.
type tally struct {
	// A root frees dead, and dying once its copies are synced. garbage is the rest.
	dead, dying, garbage int64
	// tail is the part of garbage that needs a checkpoint first, and deadTail the part that needs no more.
	tail, deadTail held
	// pinnedTail is dead and is no part of garbage, since a snapshot keeps it. Until a checkpoint each new one does too.
	pinnedTail held
	// cheap and cheapTail are in segments whose cleaning frees at least as much as it copies.
	cheap, cheapTail int64
	small            int
	// victim is the segment whose cleaning frees the most for each block copied.
	victim *index.SegmentUsage
}

// held is garbage that stays until a checkpoint. chained is the part that an increment would not free.
type held struct{ bytes, chained int64 }

func (h *held) add(seg *index.SegmentUsage, bytes int64) {
	if h.bytes += bytes; seg.Chained {
		h.chained += bytes
	}
}

// checkpoint returns the kind that frees at least half.
func (h held) checkpoint() decision {
	return decision{chore: takeCheckpoint, whole: 2*h.chained >= h.bytes}
}

func (s situation) tally() (t tally) {
	var best float64
	for i := range s.usage.Segments {
		seg := &s.usage.Segments[i]
		bytes, tried := s.garbage(seg), s.attempts[seg.ID.Number]
		var cheap int64
		if bytes >= liveBytes(seg) {
			cheap = bytes
		}
		switch {
		case seg.Pinned && seg.InTail && liveBytes(seg) == 0:
			t.pinnedTail.add(seg, bytes)
		case seg.Pinned || seg.Lost > 0 || s.now.Before(tried.retryAt):
		case seg.InTail:
			t.garbage, t.cheapTail = t.garbage+bytes, t.cheapTail+cheap
			if t.tail.add(seg, bytes); liveBytes(seg) == 0 {
				t.deadTail.add(seg, bytes)
			}
		case liveBytes(seg) == 0:
			t.dead += max(bytes, 1)
		case tried.drained:
			t.dying += bytes
		default:
			t.garbage, t.cheap = t.garbage+bytes, t.cheap+cheap
			if s.small(seg) {
				t.small++
			}
			if gain := float64(bytes) / float64(liveBytes(seg)); gain > best {
				best, t.victim = gain, seg
			}
		}
	}
	return t
}

func (s situation) idle() bool { return s.now.Sub(s.LastWrite) >= idleDelay }

// slack returns the garbage that is left alone whatever the live data.
func (s situation) slack() int64 {
	slack := s.SlackBytes
	if s.idle() || s.Scarce {
		slack /= idleSlackDivisor
	}
	// What a checkpoint and a cleaning leave behind must not call for the next.
	return slack + 8*int64(s.K+1)*format.BlockBytes
}

// paysForCheckpoint reports whether freeing so much of the tail is worth writing the index.
func (s situation) paysForCheckpoint(bytes int64) bool {
	return bytes > s.slack()+checkpointPayback*s.usage.CheckpointBytes
}

// replayLimit returns how much an attach may have to read past the checkpoint.
func (s situation) replayLimit() int64 {
	if s.Paged {
		return max(s.ReplayBytes, s.usage.CheckpointBytes/pagedReplayDivisor)
	}
	return max(s.ReplayBytes, s.usage.CheckpointBytes)
}

func (s situation) mayMerge() bool { return s.Paged && !s.now.Before(s.mergeAt) }

// merging returns the chore that the block map calls for, which may be to rest.
func (s situation) merging() chore {
	switch u := s.usage; {
	case !s.mayMerge():
		return rest
	case u.Mended:
		return storeMended
	case u.Changes > u.ChangeLimit:
		return mergeChanges
	case u.UnsettledBytes > u.LiveBytes/unsettledDivisor+s.slack():
		return settleChanges
	default:
		return rest
	}
}

// crowded reports whether the map has far more changes than its limit, and than some number.
func (s situation) crowded(than int) bool {
	return s.usage.Changes > max(than, s.usage.ChangeLimit)+s.usage.ChangeLimit/4
}

// reserveHeld reports whether a disk is filling up, and a checkpoint alone would free more than it writes. A segment
// that had pages stays until then, so one drain after another would use up the reserve and free nothing.
func (s situation) reserveHeld(t tally) bool {
	return s.Scarce && t.deadTail.bytes > s.slack()+s.usage.CheckpointBytes
}

// freeing returns the chore that garbage calls for, which may be to rest.
func (s situation) freeing(t tally) decision {
	percent := int64(startPercent)
	if s.Scarce {
		percent = scarcePercent
	}
	switch {
	case s.reserveHeld(t):
		return t.deadTail.checkpoint()
	case (s.Scarce || s.idle()) && s.mayMerge() && s.usage.DenseUnsettledBytes > s.slack():
		// Deleted data may have left whole segments dead. Scattered changes would cost more in pages than they show.
		return decision{chore: settleDense}
	case s.idle() && s.paysForCheckpoint(t.cheapTail):
		return t.tail.checkpoint()
	case s.idle() && t.cheap > s.slack():
		return decision{chore: drainSegment, victim: t.victim}
	case t.garbage <= s.usage.LiveBytes*percent/100+s.slack() && t.small <= maxSmallSegments:
		return decision{}
	case t.tail.bytes > t.garbage/3 || t.victim == nil:
		return t.tail.checkpoint()
	default:
		return decision{chore: drainSegment, victim: t.victim}
	}
}

// decide chooses the cleaner's next chore.
func decide(s situation) decision {
	t := s.tally()
	over := t.garbage+t.dead+t.dying > s.usage.LiveBytes*holdPercent/100+3*s.SlackBytes
	// Writes that outrun the merges would fill the memory, but need not wait for those of a map that was large from the
	// start, as one of format 1 may be.
	merging, outrun, freeing := s.merging(), s.crowded(s.fewestChanges), s.freeing(t)
	if s.Scarce && freeing.chore != rest && !outrun {
		// Merges take room, and give none back.
		merging = rest
	}
	var d decision
	switch rescue := s.rescue(); {
	case s.usage.Unknown:
		return decision{}
	case t.dead > 0 && !s.usage.Doubted && (s.idle() || s.Scarce || over || t.dead > 2*s.SegmentBytes):
		d.chore = dropDead
	case merging != rest && s.crowded(0):
		// A checkpoint with all those changes would be large.
		return decision{chore: merging, hold: outrun}
	case s.reserveHeld(t):
		d = freeing
	case rescue.chore != rest:
		d = rescue
	case s.usage.ReplayBytes > s.replayLimit():
		d.chore = takeCheckpoint
	case merging != rest:
		d.chore = merging
	case s.paysForCheckpoint(t.pinnedTail.bytes) && (!s.Scarce || freeing.chore == rest):
		return t.pinnedTail.checkpoint()
	case freeing.chore == rest:
		return decision{}
	default:
		d = freeing
	}
	// A large checkpoint takes long and earns no credit, so writes are not held for it.
	d.hold = over && (d.chore != takeCheckpoint || s.usage.CheckpointBytes < s.SegmentBytes)
	return d
}

// Worthwhile reports whether a log has enough to free that an engine should be started for it. Once a root
// has said so, it holds until the cleaner of an idle volume would rest.
func (c Config) Worthwhile(usage *index.Usage, conditions Conditions) bool {
	if !conditions.Announced {
		c.SlackBytes *= idleSlackDivisor
	}
	return decide(situation{Config: c, Conditions: conditions, usage: usage, now: conditions.LastWrite.Add(idleDelay)}).chore != rest
}
