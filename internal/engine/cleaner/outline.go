package cleaner

import "github.com/codedvolume/codedvolume/internal/format"

// outliner follows a checkpoint's chunks, which come in order, and collects the blocks that they leave unmapped.
type outliner struct {
	// whole is set if the checkpoint lists every chunk that maps anything.
	whole bool
	// next is the block after the last chunk.
	next    uint64
	outline format.Outline
}

// add notes a chunk's entry, and its lost blocks. What a page leaves unmapped is in the page's own outline.
func (o *outliner) add(entry format.CheckpointEntry, lost []format.Run) {
	chunk := entry.Chunk
	o.skipTo(chunk.Start)
	o.next = chunk.Start + format.PageBlocks
	for _, run := range lost {
		o.outline.Lost = format.AppendRun(o.outline.Lost, run)
	}
	if chunk.Page.Segment != 0 {
		for _, run := range chunk.Unmapped {
			o.unmapped(run.Start, run.End)
		}
		return
	}
	next := chunk.Start
	gapTo := func(block uint64) {
		for ; len(lost) > 0 && lost[0].Start < block; lost = lost[1:] {
			o.unmapped(next, lost[0].Start)
			next = lost[0].End
		}
		o.unmapped(next, block)
	}
	for _, m := range entry.Mappings {
		gapTo(m.Start)
		next = m.End()
	}
	gapTo(o.next)
}

func (o *outliner) unmapped(from, to uint64) {
	o.outline.Unmapped = format.AppendRun(o.outline.Unmapped, format.Run{Start: from, End: to})
}

func (o *outliner) skipTo(block uint64) {
	if o.whole {
		o.unmapped(o.next, block)
	}
}

// full reports whether one more entry, and the end of the volume, may not fit.
func (o *outliner) full() bool {
	return len(o.outline.Unmapped)+len(o.outline.Lost)+format.MaxEntryMappings+2 > format.MaxOps
}

// take returns what has been collected since the last call.
func (o *outliner) take() *format.Outline {
	taken := o.outline
	o.outline = format.Outline{Before: taken.Before}
	return &taken
}
