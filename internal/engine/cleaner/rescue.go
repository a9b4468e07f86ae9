package cleaner

import "github.com/codedvolume/codedvolume/internal/engine/index"

// A segment with a hole or a lost block cannot be repaired, and what is still readable in it may have no
// redundancy left. So that is moved out, whatever the garbage. The segment stays for as long as a lost block is
// live, since a disk may come back with it.

// rescue returns the chore that damage calls for, which may be to rest.
func (s situation) rescue() decision {
	// A checkpoint from before format 2 is replaced by one that the headers can stand in for.
	if s.usage.CheckpointLost || s.usage.Doubted || s.usage.CheckpointBare && s.Paged {
		return decision{chore: takeCheckpoint, whole: true}
	}
	var d decision
	for i := range s.usage.Segments {
		switch seg := &s.usage.Segments[i]; {
		case !seg.Holed && seg.Lost == 0:
		case seg.InTail:
			return decision{chore: takeCheckpoint, whole: seg.Chained}
		case d.victim == nil && s.worthRescuing(seg):
			d = decision{chore: drainSegment, victim: seg}
		}
	}
	return d
}

func (s situation) worthRescuing(seg *index.SegmentUsage) bool {
	tried, stays := s.attempts[seg.ID.Number], seg.Pinned || seg.Lost > 0
	return (seg.Live > seg.Lost || seg.PageBytes > 0) && !tried.drained && !s.now.Before(tried.retryAt) && (!stays || !s.Scarce)
}
