package volume

import (
	"context"
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// checkpointWriter appends the index to the log, a record at a time, while writes go on.
type checkpointWriter struct {
	*Volume
	part    []byte
	entry   []byte
	records []*record
	bytes   int64
}

// checkpoint writes a checkpoint, after which no earlier segment is needed for replay. The caller holds mu.
func (v *Volume) checkpoint(ctx context.Context) error {
	if err := v.awaitRoot(ctx); err != nil {
		return err
	}
	// Every record of a segment before the last root's is in the index, and no other will be.
	from := v.roots.nextSegment - 1
	c := checkpointWriter{Volume: v}
	for _, seg := range slices.Clone(v.index.segments) {
		if seg.ID.Number < from {
			if err := c.add(ctx, seg.entry()); err != nil {
				return err
			}
		}
	}
	// A chunk that is first mapped from now on is mapped by a record that replay reads.
	var mappings []format.Mapping
	for _, start := range v.index.blocks.Chunks() {
		mappings = mappings[:0]
		v.index.blocks.Each(start, start+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			mappings = append(mappings, format.Mapping{Start: e.Start, Count: e.Count, Segment: v.index.holders[e.Holder].ID.Number, Index: e.Index})
		})
		if err := c.add(ctx, format.Entry{Mappings: mappings}); err != nil {
			return err
		}
	}
	positions, err := c.finish(ctx)
	if err != nil {
		return err
	}
	v.index.adopt(positions, c.bytes, from)
	return v.awaitRoot(ctx)
}

func (seg *segment) entry() format.Entry {
	entry := format.Entry{Segment: seg.ID.Number}
	for i, r := range seg.records {
		entry.Records = append(entry.Records, format.RecordShape{HeaderBytes: r.HeaderBytes, ShardBytes: r.ShardBytes, Blocks: seg.recordEnd(i) - r.firstBlock})
	}
	return entry
}

// adopt makes a synced checkpoint the one that the next root names.
func (x *index) adopt(parts []format.Position, bytes int64, from uint64) {
	x.checkpoint, x.checkpointBytes, x.replayFrom, x.replayBytes = parts, bytes, from, 0
	for _, seg := range x.segments {
		if x.inTail(seg) {
			for _, r := range seg.records {
				x.replayBytes += replayCost(r.Span)
			}
		}
	}
}

// add encodes an entry, and lets others have mu.
func (c *checkpointWriter) add(ctx context.Context, entry format.Entry) error {
	c.mu.Unlock()
	c.entry = format.AppendEntry(c.entry[:0], entry)
	c.mu.Lock()
	if len(c.part)+len(c.entry) > c.queue.recordBytes {
		if err := c.flush(ctx); err != nil {
			return err
		}
	}
	c.part = append(c.part, c.entry...)
	return ctx.Err()
}

// flush queues the part as a record of its own.
func (c *checkpointWriter) flush(ctx context.Context) error {
	for len(c.part) > 0 {
		c.queue.sealLast()
		c.wakeWriter.raise()
		r := c.queue.open(c.queue.limit + 1)
		if r == nil {
			if err := c.wait(ctx); err != nil {
				return err
			}
			continue
		}
		// Only a record that a test has made small can be shorter than one entry.
		if len(c.part) > c.queue.recordBytes {
			r.buffer.bytes = make([]byte, shardBytes(c.reader.code, len(c.part))*c.info.Shards()+len(r.buffer.bytes))
		}
		r.payload = copy(r.buffer.bytes, c.part)
		r.manifest.CheckpointBytes, r.sealed = uint32(r.payload), true
		c.records, c.bytes, c.part = append(c.records, r), c.bytes+int64(r.payload), c.part[:0]
	}
	return nil
}

// finish returns where the parts are, once they are synced.
func (c *checkpointWriter) finish(ctx context.Context) ([]format.Position, error) {
	if err := c.flush(ctx); err != nil {
		return nil, err
	}
	positions := make([]format.Position, len(c.records))
	for i, r := range c.records {
		if err := c.awaitSynced(ctx, r); err != nil {
			return nil, err
		}
		positions[i] = format.Position{Segment: r.segment, Offset: r.span.Offset}
	}
	return positions, nil
}
