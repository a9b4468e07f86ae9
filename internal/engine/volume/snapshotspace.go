package volume

import (
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/cleaner"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

// A volume that has not been written for recountQuiet gets a root for a count that is off by a segment over quietDivisor.
const (
	recountQuiet = 5 * time.Second
	quietDivisor = 16
)

// snapshotSpace is what the last root sent says of the space that snapshots keep.
type snapshotSpace struct {
	// marked has the numbers of the segments that they need, in order.
	marked []uint64
	bytes  int64
}

// count returns the blocks of the marked segments that the volume no longer maps, in bytes.
func (s *snapshotSpace) count(usage *index.Usage) (bytes int64) {
	if len(s.marked) == 0 {
		return 0
	}
	for i := range usage.Segments {
		seg := &usage.Segments[i]
		if _, marked := slices.BinarySearch(s.marked, seg.ID.Number); marked {
			bytes += int64(seg.Blocks-seg.Live) * format.BlockBytes
		}
	}
	return bytes
}

// fillRoot sets SnapshotBytes in a root that has its segments and its snapshots.
func (s *snapshotSpace) fillRoot(root *format.Root, usage *index.Usage) {
	var own uint64
	for i, snapshot := range root.Snapshots {
		if !snapshot.ID.Working() && root.Format >= format.V2 {
			own |= 1 << i
		}
	}
	s.marked = s.marked[:0]
	for _, seg := range root.Sealed {
		if seg.Snapshots&own != 0 {
			s.marked = append(s.marked, seg.ID.Number)
		}
	}
	s.bytes = s.count(usage)
	root.SnapshotBytes = s.bytes
}

// recountSnapshots asks for a root if the last one's count is far off. Writes fill segments, and so bring roots by
// themselves, but discards do not. The caller holds mu.
func (v *Volume) recountSnapshots(usage *index.Usage, now cleaner.Conditions) {
	tolerance := 2 * now.SegmentBytes
	if time.Since(now.LastWrite) >= recountQuiet {
		tolerance = now.SegmentBytes / quietDivisor
	}
	if now.Writable && v.snapshotSpace.count(usage)-v.snapshotSpace.bytes > tolerance {
		v.writeSet.WantRoot()
		v.wakeWriter.raise()
	}
}
