package index

import "github.com/codedvolume/codedvolume/internal/format"

// Usage says how much of the log is still needed.
type Usage struct {
	// Segments is in the log's order.
	Segments  []SegmentUsage
	LiveBytes int64
	// CheckpointBytes is the size of the checkpoint, and ReplayBytes what an attach would read past it.
	CheckpointBytes, ReplayBytes int64
	// CheckpointLost is set if the checkpoint could not be decoded, and CheckpointBare if a part has no outline.
	CheckpointLost, CheckpointBare bool
	// Doubted is set while no segment can be dropped before a checkpoint is taken. Unknown is set while none may
	// be taken, because the place of some block is not known.
	Doubted, Unknown bool
	// Changes counts the runs of blocks that wait to be merged into pages, and ChangeLimit is how many may.
	Changes, ChangeLimit int
	// UnsettledBytes bounds the garbage that counts as live until its pages are read or merged. DenseUnsettledBytes is
	// the part under pages that are small beside it.
	UnsettledBytes, DenseUnsettledBytes int64
	// Cold is set while the cache is still to be warmed, and Mended while a page that was rebuilt is only in memory.
	Cold, Mended bool
}

// SegmentUsage says how much of one segment is still needed.
type SegmentUsage struct {
	ID     format.SegmentID
	Length uint32
	// Blocks counts the volume's blocks that were written here, and Live those still mapped, or some more.
	Blocks, Live uint32
	SmallRecords uint32
	// CheckpointBytes counts the parts of checkpoints here, current or not.
	CheckpointBytes int64
	// PageBytes is the length of the pages here that are in use, and DeadPageBytes that of the others.
	PageBytes, DeadPageBytes int64
	// InTail is set if an attach needs the segment until the next checkpoint, and Chained if that must be a whole one.
	InTail, Chained bool
	// Pinned is set if it stays whatever is live in it.
	Pinned bool
	// Lost counts the live blocks that are beyond decoding. Holed is set if a shard reports a hole here.
	Lost  uint32
	Holed bool
}

// Measure fills in u, and reuses its list.
func (x *Index) Measure(u *Usage) {
	*u = Usage{
		Segments: u.Segments[:0], LiveBytes: x.LiveBytes(), CheckpointBytes: x.checkpointBytes, ReplayBytes: x.replayBytes,
		CheckpointLost: x.checkpointLost, CheckpointBare: x.checkpointBare, Doubted: x.doubted, Unknown: x.anyUnknown(),
		Changes: x.mergeable(), ChangeLimit: x.changeLimit(), UnsettledBytes: x.unsettled * format.BlockBytes, Cold: len(x.cold) > 0, Mended: x.mendedPages > 0,
		DenseUnsettledBytes: x.denseUnsettled * format.BlockBytes,
	}
	for _, seg := range x.segments {
		u.Segments = append(u.Segments, SegmentUsage{
			ID: seg.ID, Length: seg.Length, Blocks: seg.blocks, Live: seg.live, SmallRecords: seg.smallRecords,
			CheckpointBytes: seg.checkpointBytes, PageBytes: seg.livePageBytes, DeadPageBytes: seg.pageBytes - seg.livePageBytes,
			InTail: x.attachNeeds(seg), Chained: seg.chained, Pinned: seg.pinned(), Lost: uint32(seg.lost), Holed: seg.holed,
		})
	}
}

// HasLostBlocks reports whether the segment with a number exists, and has live blocks that are lost.
func (x *Index) HasLostBlocks(number uint64) bool {
	seg := x.find(number)
	return seg != nil && seg.lost > 0
}

// HasLiveBlocks reports whether the segment with a number exists, and has blocks mapped to it.
func (x *Index) HasLiveBlocks(number uint64) bool {
	seg := x.find(number)
	return seg != nil && seg.live > 0
}
