package volume

import (
	"context"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// This file has what a copy from one attached log to another reads.

// OpenSnapshot is the function of that name, with this engine's key and agents.
func (v *Volume) OpenSnapshot(ctx context.Context, id format.SnapshotID) (*Snapshot, error) {
	config := v.reach
	config.Resume = new(v.lineage)
	config.CurrentAgents = func() []string {
		v.mu.Lock()
		defer v.mu.Unlock()
		return v.agents.links.Addresses()
	}
	return OpenSnapshot(ctx, config, id)
}

// Differences returns the blocks that may differ from those of another snapshot, earlier or later. The zero ID stands
// for an empty volume.
func (s *Snapshot) Differences(ctx context.Context, from format.SnapshotID) (_ index.Changes, err error) {
	other := new(index.Index)
	if from != (format.SnapshotID{}) {
		if _, other, err = s.load(ctx, from); err != nil {
			return index.Changes{}, s.failed(from, err)
		}
	}
	return index.Compare(s.paging(ctx, s.index), s.paging(ctx, other))
}

// Differences is [Snapshot.Differences] for the log as it is. A block that is written meanwhile may be left out.
func (v *Volume) Differences(ctx context.Context, from format.SnapshotID) (index.Changes, error) {
	other := index.With(new(index.Index).Alone)
	if from != (format.SnapshotID{}) {
		s, err := v.OpenSnapshot(ctx, from)
		if err != nil {
			return index.Changes{}, err
		}
		defer s.Close()
		other = s.paging(ctx, s.index)
	}
	if err := v.drain(ctx); err != nil {
		return index.Changes{}, err
	}
	return index.Compare(v.paging(ctx), other)
}

// Drain waits until the writes and discards so far are in records that every member has synced.
func (v *Volume) Drain(ctx context.Context) error { return v.drain(ctx) }

// Live is an attached volume, read as a [Snapshot] is. A block that is written meanwhile may be read either way.
type Live struct{ volume *Volume }

// Live returns a reader of the volume as it is.
func (v *Volume) Live() Live { return Live{v} }

// Mapped returns, in order, the runs of blocks from from up to to that hold anything, lost ones included.
// It needs all their pages in memory at once, so it is for a short range.
func (l Live) Mapped(ctx context.Context, from, to uint64) (runs []format.Run, err error) {
	err = l.volume.paging(ctx)(func(*index.Index) (err error) {
		runs, err = l.volume.mappedNow(from, to)
		return err
	})
	return runs, err
}

// mappedNow includes what is queued. The caller holds mu.
func (v *Volume) mappedNow(from, to uint64) (runs []format.Run, err error) {
	indexed := func(end uint64) {
		var some []format.Run
		if err == nil && from < end {
			some, err = v.index.MappedRuns(from, end)
		}
		for _, run := range some {
			runs = format.AppendRun(runs, run)
		}
	}
	v.queue.overlay.Each(from, to, func(e blockmap.Extent) {
		if indexed(e.Start); e.Index < discardIndex {
			runs = format.AppendRun(runs, format.Run{Start: e.Start, End: e.End()})
		}
		from = e.End()
	})
	indexed(to)
	return runs, err
}

// Read fills p with the blocks of runs, end to end. It names no lost blocks, but fails with [ErrLost].
func (l Live) Read(ctx context.Context, runs []format.Run, p []byte) (lost []format.Run, err error) {
	v := l.volume
	each := func(do func(p []byte, offset int64) error) error {
		rest := p
		for _, run := range runs {
			if err := do(rest[:run.LengthBytes()], run.OffsetBytes()); err != nil {
				return err
			}
			rest = rest[run.LengthBytes():]
		}
		return nil
	}
	var pieces []logread.Piece
	err = each(func(p []byte, offset int64) error {
		some, err := v.resolve(v.paging(ctx), p, offset)
		pieces = append(pieces, some...)
		return err
	})
	if err != nil || len(pieces) == 0 || v.reader.Read(ctx, pieces, logread.Patience) == nil {
		return nil, err
	}
	// The cleaner may have moved some.
	return nil, each(func(p []byte, offset int64) error { return v.read(ctx, p, offset) })
}
