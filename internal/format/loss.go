package format

import (
	"fmt"
	"strings"
)

// MaxLostRuns bounds the runs of lost blocks that a root lists.
const MaxLostRuns = 128

// Run is a volume's blocks from Start up to End.
type Run struct{ Start, End uint64 }

// OffsetBytes returns where the run starts.
func (r Run) OffsetBytes() int64 { return int64(r.Start) * BlockBytes }

// LengthBytes returns the run's length.
func (r Run) LengthBytes() int64 { return int64(r.End-r.Start) * BlockBytes }

// AppendRun adds a run that follows all of a list, and joins it to the last if they touch. It leaves out an empty one.
func AppendRun(runs []Run, r Run) []Run {
	switch last := len(runs) - 1; {
	case r.Start >= r.End:
	case last >= 0 && runs[last].End == r.Start:
		runs[last].End = r.End
	default:
		runs = append(runs, r)
	}
	return runs
}

// Outline is what a part of a checkpoint says in its header, which every shard has whole. With the headers
// of the earlier records, that gives the block map back if the part cannot be decoded.
type Outline struct {
	// Both lists are in order. Together they have at most MaxOps runs.
	Unmapped, Lost []Run
	// Before is the checkpoint's ReplayFrom. The outline says nothing of what that segment or a later one writes.
	Before uint64
}

// Loss names the blocks of a volume that cannot be read.
type Loss struct {
	// Blocks counts them, and Runs lists the first of them, in order.
	Blocks uint64
	Runs   []Run
	// Weighed has, by shard, a digest of the report from which they were worked out. It is empty if all are zero.
	Weighed []uint32
}

// Bytes returns how much is lost.
func (l Loss) Bytes() int64 { return int64(l.Blocks) * BlockBytes }

// Complete reports whether Runs lists every block.
func (l Loss) Complete() bool {
	var listed uint64
	for _, r := range l.Runs {
		listed += r.End - r.Start
	}
	return listed == l.Blocks
}

// String names the loss in one line, by its first few ranges of bytes.
func (l Loss) String() string {
	const most = 8
	named := Loss{Blocks: l.Blocks, Runs: l.Runs[:min(len(l.Runs), most)]}
	var ranges []string
	for _, r := range named.Runs {
		ranges = append(ranges, fmt.Sprintf("%d+%d", r.OffsetBytes(), r.LengthBytes()))
	}
	if !named.Complete() {
		ranges = append(ranges, "and more")
	}
	return fmt.Sprintf("%d bytes (offset+length: %s)", l.Bytes(), strings.Join(ranges, ", "))
}

func (e *encoder) runs(runs []Run) {
	e.uint(uint64(len(runs)))
	var end uint64
	for _, r := range runs {
		e.uint(r.Start - end)
		e.uint(r.End - r.Start)
		end = r.End
	}
}

func (d *decoder) runs(limit int) (runs []Run) {
	var end uint64
	for n := d.count(limit); n > 0 && d.err == nil; n-- {
		start := end + d.upTo(maxVolumeBlocks)
		end = start + d.upTo(maxVolumeBlocks)
		d.require(start < end && end <= maxVolumeBlocks, "a run of blocks is outside the volume")
		runs = append(runs, Run{start, end})
	}
	return runs
}

func (e *encoder) loss(l Loss) {
	e.uint(l.Blocks)
	e.runs(l.Runs)
	e.uint(uint64(len(l.Weighed)))
	for _, digest := range l.Weighed {
		e.uint(uint64(digest))
	}
}

func (d *decoder) loss(shards int) Loss {
	l := Loss{Blocks: d.upTo(maxVolumeBlocks), Runs: d.runs(MaxLostRuns)}
	for range d.count(shards) {
		l.Weighed = append(l.Weighed, uint32(d.upTo(1<<32-1)))
	}
	d.require(len(l.Weighed) == 0 || len(l.Weighed) == shards, "it has weighed only some shards")
	return l
}
