package cleaner

import (
	"cmp"
	"context"
	"iter"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

// Part is one record of a checkpoint, or of pages.
type Part struct {
	Payload []byte
	// Outline goes with a checkpoint, in a format that has them, and Pages with pages.
	Outline *format.Outline
	Pages   *format.PageOutlines
}

// checkpoint appends the index to the log while writes go on, or unless whole is set, perhaps only what has changed
// since the last. After that, no earlier segment is needed for replay.
func (c *Cleaner) checkpoint(ctx context.Context, paged, whole bool) error {
	replayFrom, err := c.log.CommitRoot(ctx)
	if err != nil {
		return err
	}
	var plan index.Plan
	c.with(func(x *index.Index) { plan = x.PlanCheckpoint(replayFrom, paged, whole) })
	var bytes int64
	positions, err := c.log.AppendParts(ctx, func(yield func(Part, error) bool) {
		for part, err := range c.parts(&plan) {
			bytes += int64(len(part.Payload))
			if !yield(part, cmp.Or(err, ctx.Err())) {
				return
			}
		}
	})
	if err != nil {
		return err
	}
	c.with(func(x *index.Index) { x.AdoptCheckpoint(&plan, positions, bytes) })
	_, err = c.log.CommitRoot(ctx)
	return err
}

// parts packs the entries into records: those of the segments, and then the block map. It holds the index for one
// segment or chunk at a time. A part is valid until the next. An outline may go in an earlier part than its entry,
// since the outlines are only ever used all together.
func (c *Cleaner) parts(plan *index.Plan) iter.Seq2[Part, error] {
	return func(yield func(Part, error) bool) {
		p := packer{
			yield: yield, recordBytes: c.config.RecordBytes, outlined: plan.Paged,
			outliner: outliner{whole: plan.Since == 0, outline: format.Outline{Before: plan.ReplayFrom}},
		}
		for number, more := uint64(0), true; more; {
			var entries []format.CheckpointEntry
			c.with(func(x *index.Index) { entries, number = x.SegmentEntries(plan, number+1) })
			for _, entry := range entries {
				if !p.pack(entry, nil) {
					return
				}
			}
			more = len(entries) > 0
		}
		var entry format.CheckpointEntry
		for _, start := range plan.Chunks {
			var lost []format.Run
			err := c.log.WithIndex(func(x *index.Index) (err error) {
				lost, err = x.ChunkEntry(plan, start, &entry)
				return err
			})
			if err != nil {
				yield(Part{}, err)
				return
			}
			if !p.pack(entry, lost) {
				return
			}
		}
		if p.skipTo(format.MaxVolumeBytes / format.BlockBytes); len(p.payload) > 0 {
			p.emit()
		}
	}
}

// packer fills parts. Its methods report false once no more are wanted.
type packer struct {
	yield       func(Part, error) bool
	recordBytes int
	outlined    bool
	outliner
	payload, encoded []byte
}

func (p *packer) pack(entry format.CheckpointEntry, lost []format.Run) bool {
	if entry.Chunk != nil {
		if p.full() && !p.emit() {
			return false
		}
		p.add(entry, lost)
	}
	p.encoded = format.AppendCheckpointEntry(p.encoded[:0], entry)
	if len(p.payload) > 0 && len(p.payload)+len(p.encoded) > p.recordBytes && !p.emit() {
		return false
	}
	p.payload = append(p.payload, p.encoded...)
	return true
}

func (p *packer) emit() bool {
	part := Part{Payload: p.payload}
	if p.payload = p.payload[:0]; p.outlined {
		part.Outline = p.take()
	}
	return p.yield(part, nil)
}
