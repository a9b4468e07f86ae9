package index

import (
	"context"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// windowBlocks is how many of the volume's blocks are read at a time.
const windowBlocks = 1024

// outcome is what became of a run that was read. If it was filled, data has its bytes, and has the room
// to be extended over the blocks that follow.
type outcome struct {
	format.Mapping
	fate logread.Fate
	data []byte
}

// readChunks reads the wanted pieces of what is mapped in some chunks, and calls visit with each window's
// outcomes, in order.
func readChunks(with With, chunks []uint64, wanted func(logread.Piece) bool, read func([]logread.Piece) error, visit func([]outcome) error) error {
	if len(chunks) == 0 {
		return nil
	}
	buffer := make([]byte, windowBlocks*format.BlockBytes)
	for _, chunk := range chunks {
		for from := chunk; from < chunk+blockmap.ChunkBlocks; from += windowBlocks {
			var runs []format.Mapping
			var pieces []logread.Piece
			err := with(func(x *Index) (err error) {
				runs, pieces, err = x.locateWindow(from, buffer, wanted)
				return err
			})
			if err == nil && len(pieces) > 0 {
				err = readWindow(runs, pieces, read, visit)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// locateWindow returns the wanted pieces that fill a buffer with the blocks from one on, and the run of each.
func (x *Index) locateWindow(from uint64, buffer []byte, wanted func(logread.Piece) bool) (runs []format.Mapping, pieces []logread.Piece, err error) {
	var all []logread.Piece
	err = x.each(from, from+windowBlocks, func(seg *segment, e blockmap.Extent) {
		next := e.Start
		all = seg.locate(all[:0], e.Index, buffer[(e.Start-from)*format.BlockBytes:(e.End()-from)*format.BlockBytes])
		for _, p := range all {
			end := next + uint64(len(p.Into)/format.BlockBytes)
			if wanted(p) {
				runs, pieces = append(runs, seg.mapping(e).Clip(next, end)), append(pieces, p)
			}
			next = end
		}
	})
	return runs, pieces, err
}

func readWindow(runs []format.Mapping, pieces []logread.Piece, read func([]logread.Piece) error, visit func([]outcome) error) error {
	unread, err := logread.Partly(read(pieces))
	if err != nil {
		return err
	}
	var outcomes []outcome
	for i, run := range runs {
		unread.EachRun(pieces[i], func(from, to uint32, fate logread.Fate) {
			outcomes = append(outcomes, outcome{
				run.Clip(run.Start+uint64(from), run.Start+uint64(to)), fate, pieces[i].Into[from*format.BlockBytes : to*format.BlockBytes],
			})
		})
	}
	return visit(outcomes)
}

// CopyOut calls visit, in order, with each run of mapped blocks that read fetches. Afterwards, the lost blocks
// are exactly the others. So read must not give up on a block that is only out of reach.
func (x *Index) CopyOut(ctx context.Context, read func([]logread.Piece) error, visit func(p []byte, offset int64) error) error {
	with := x.Fetching(ctx, x.Alone, logread.MaxPatience)
	return readChunks(with, x.Chunks(), func(logread.Piece) bool { return true }, read, func(outcomes []outcome) error {
		var start uint64
		var joined []byte
		flush := func() error {
			if len(joined) == 0 {
				return nil
			}
			return visit(joined, int64(start)*format.BlockBytes)
		}
		for _, o := range outcomes {
			if err := with(func(*Index) error { return x.Mark(o.Mapping, o.fate != logread.Filled) }); err != nil {
				return err
			}
			switch {
			case o.fate != logread.Filled:
			case len(joined) > 0 && start+uint64(len(joined)/format.BlockBytes) == o.Start:
				joined = joined[:len(joined)+len(o.data)]
			default:
				if err := flush(); err != nil {
					return err
				}
				start, joined = o.Start, o.data
			}
		}
		return flush()
	})
}

// MappedRuns returns, in order, the runs of mapped blocks from from up to to. Lost blocks are mapped.
func (x *Index) MappedRuns(from, to uint64) (runs []format.Run, err error) {
	if mapped, err := x.Mapped(from, to); err != nil {
		return nil, err
	} else if mapped == to-from {
		return format.AppendRun(nil, format.Run{Start: from, End: to}), nil
	}
	err = x.each(from, to, func(_ *segment, e blockmap.Extent) {
		runs = format.AppendRun(runs, format.Run{Start: e.Start, End: e.End()})
	})
	return runs, err
}

// MappedRuns is [Index.MappedRuns] for a range of any length. It holds the index for a chunk at a time.
func MappedRuns(with With, from, to uint64) (runs []format.Run, err error) {
	for err == nil && from < to {
		end := min(to, chunkStart(from)+blockmap.ChunkBlocks)
		err = with(func(x *Index) error {
			some, err := x.MappedRuns(from, end)
			for _, run := range some {
				runs = format.AppendRun(runs, run)
			}
			return err
		})
		from = end
	}
	return runs, err
}

// ResolveRuns is [Index.Resolve] for runs that lie end to end in p. It also returns each piece's first block.
func (x *Index) ResolveRuns(runs []format.Run, p []byte) (pieces []logread.Piece, starts []uint64, err error) {
	if err := x.Need(runs...); err != nil {
		return nil, nil, err
	}
	for _, run := range runs {
		if pieces, err = x.Resolve(pieces, run.Start, p[:run.LengthBytes()]); err != nil {
			return nil, nil, err
		}
		p = p[run.LengthBytes():]
		err = x.each(run.Start, run.End, func(seg *segment, e blockmap.Extent) {
			for next := e.Start; seg.journaled == nil && next < e.End(); {
				blocks := len(pieces[len(starts)].Into) / format.BlockBytes
				starts, next = append(starts, next), next+uint64(blocks)
			}
		})
		if err != nil {
			return nil, nil, err
		}
	}
	return pieces, starts, nil
}
