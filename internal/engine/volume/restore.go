package volume

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// copyBlocks is how many blocks an export or a restore reads at a time.
const copyBlocks = 1024

// ErrNoSnapshot means that a snapshot has been dropped, or was never taken.
var ErrNoSnapshot = errors.New("no such snapshot")

// MarkCopying records, durably, whether the volume holds only part of its first contents: a copy, or a new filesystem.
func (v *Volume) MarkCopying(ctx context.Context, copying bool) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.drain(ctx); err != nil {
		return err
	}
	v.index.copying = copying
	return v.awaitRoot(ctx)
}

// ReadSnapshot calls visit, in order, with each run of blocks that a snapshot maps, and returns the
// snapshot's size. It fences nobody and changes nothing. While too few shards answer it waits, until ctx ends.
func ReadSnapshot(ctx context.Context, c Config, id format.SnapshotID, visit func(p []byte, offset int64) error) (size int64, err error) {
	v, err := newVolume(c)
	if err != nil {
		return 0, err
	}
	defer v.release(ErrClosed)
	v.reader.epoch = math.MaxUint64
	a := attachment{Volume: v, config: c}
	var x *index
	err = a.persist(ctx, func(patience time.Duration) error {
		root, err := a.findSnapshot(ctx, id)
		if err == nil {
			size = root.SizeBytes
			x, err = loadIndex(ctx, v.reader, root, format.Segment{}, v.tuning, patience)
		}
		return err
	})
	if err == nil {
		err = x.copyOut(func(pieces []piece) error { return a.readPinned(ctx, id, pieces) }, visit)
	}
	if err != nil {
		return 0, fmt.Errorf("read snapshot %s of volume %s: %w", id, v.info.Name, err)
	}
	return size, nil
}

// findSnapshot asks for the newest root, and returns it as of a snapshot.
func (a *attachment) findSnapshot(ctx context.Context, id format.SnapshotID) (*format.Root, error) {
	answers := a.inspectAll(ctx, true)
	if err := answers.Err(); err != nil {
		return nil, notYetError{err}
	}
	a.reader.prefer(answers.Answered())
	return asOf(answers.Root, id)
}

// readPinned fills pieces of a snapshot, for as long as that exists.
func (a *attachment) readPinned(ctx context.Context, id format.SnapshotID, pieces []piece) error {
	return a.persist(ctx, func(patience time.Duration) error {
		err := a.reader.read(ctx, pieces, patience)
		if err != nil {
			if _, gone := a.findSnapshot(ctx, id); gone != nil {
				return gone
			}
		}
		return err
	})
}

func asOf(root *format.Root, id format.SnapshotID) (*format.Root, error) {
	if past := root.AsOf(id); past != nil {
		return past, nil
	}
	var others strings.Builder
	for _, s := range root.Snapshots {
		fmt.Fprintf(&others, "; %s was taken at %s", s.ID, time.Unix(0, s.TakenUnixNano).UTC().Format(time.RFC3339))
	}
	return nil, fmt.Errorf("%w: the volume has %d%s", ErrNoSnapshot, len(root.Snapshots), &others)
}

// copyOut calls visit, in order, with each run of mapped blocks.
func (x *index) copyOut(read func([]piece) error, visit func(p []byte, offset int64) error) error {
	buffer := make([]byte, copyBlocks*format.BlockBytes)
	for _, chunk := range x.blocks.Chunks() {
		for from := chunk; from < chunk+blockmap.ChunkBlocks; from += copyBlocks {
			var pieces []piece
			var runs []format.Op
			x.blocks.Each(from, from+copyBlocks, func(e blockmap.Extent) {
				pieces = x.locate(pieces, e, buffer[(e.Start-from)*format.BlockBytes:(e.End()-from)*format.BlockBytes])
				runs = appendOp(runs, format.Op{Start: e.Start, Count: e.Count})
			})
			if err := read(pieces); err != nil {
				return err
			}
			for _, run := range runs {
				if err := visit(buffer[(run.Start-from)*format.BlockBytes:][:run.Count*format.BlockBytes], int64(run.Start)*format.BlockBytes); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
