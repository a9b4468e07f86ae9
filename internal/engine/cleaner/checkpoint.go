package cleaner

import (
	"context"
	"iter"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

// checkpoint appends the index to the log while writes go on. After that, no earlier segment is needed
// for replay.
func (c *Cleaner) checkpoint(ctx context.Context) error {
	replayFrom, err := c.log.CommitRoot(ctx)
	if err != nil {
		return err
	}
	var bytes int64
	positions, err := c.log.AppendCheckpoint(ctx, func(yield func([]byte, error) bool) {
		var part, encoded []byte
		for entry, err := range c.entries(replayFrom) {
			if err == nil {
				err = ctx.Err()
			}
			if err != nil {
				yield(nil, err)
				return
			}
			encoded = format.AppendCheckpointEntry(encoded[:0], entry)
			if len(part) > 0 && len(part)+len(encoded) > c.config.RecordBytes {
				if !yield(part, nil) {
					return
				}
				part = part[:0]
			}
			part, bytes = append(part, encoded...), bytes+int64(len(encoded))
		}
		if len(part) > 0 {
			yield(part, nil)
		}
	})
	if err != nil {
		return err
	}
	_ = c.log.WithIndex(func(x *index.Index) error {
		x.AdoptCheckpoint(positions, bytes, replayFrom)
		return nil
	})
	_, err = c.log.CommitRoot(ctx)
	return err
}

// entries lists the records of the segments before replayFrom, and then the block map. It holds the index
// for one entry at a time. An entry is valid until the next.
func (c *Cleaner) entries(replayFrom uint64) iter.Seq2[format.CheckpointEntry, error] {
	return func(yield func(format.CheckpointEntry, error) bool) {
		var entry format.CheckpointEntry
		var chunks []uint64
		for found := true; found; {
			err := c.log.WithIndex(func(x *index.Index) error {
				if entry, found = x.SegmentEntry(entry.Segment+1, replayFrom); !found {
					// A chunk that is first mapped from now on is mapped by a record that replay reads.
					chunks = x.Chunks()
				}
				return nil
			})
			if found && !yield(entry, err) {
				return
			}
		}
		for _, chunk := range chunks {
			err := c.log.WithIndex(func(x *index.Index) (err error) {
				entry.Mappings, err = x.AppendMappings(entry.Mappings[:0], chunk)
				return err
			})
			if !yield(entry, err) {
				return
			}
		}
	}
}
