package recode

import (
	"context"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// batchesInFlight keeps the new log's queue full while further batches are read.
	batchesInFlight = 3
	// batchRuns keeps a batch of scattered blocks short. Slowed writes earn nothing while it is read.
	batchRuns = 128
)

// source is a snapshot of the old log, or that log as it is.
type source interface {
	Mapped(ctx context.Context, from, to uint64) ([]format.Run, error)
	Read(ctx context.Context, runs []format.Run, p []byte) (lost []format.Run, err error)
}

// copier is one pass over a set of blocks.
type copier struct {
	change *change
	source source
	fail   context.CancelCauseFunc
	// slots has a token for each batch in flight.
	slots   chan struct{}
	batches sync.WaitGroup
	// batch is the next, and has batchBlocks.
	batch       []format.Run
	batchBlocks uint64
}

// copyBlocks gives the new log a source's blocks, for those of a set from one on. Holes stay holes. Unless pause is
// nil, it is called whenever progress is due to be stored, with all blocks before next written.
func (c *change) copyBlocks(ctx context.Context, from source, blocks index.Changes, first uint64, pause func(next uint64, leftBytes int64) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	p := &copier{change: c, source: from, fail: fail, slots: make(chan struct{}, batchesInFlight)}
	leftBytes, end := blocks.Bytes(), uint64(c.to.Size()/format.BlockBytes)
	window := min(uint64(c.tuning.BatchBytes/format.BlockBytes), blockmap.ChunkBlocks)
	for _, chunk := range blocks.Chunks() {
		for start := chunk; start < min(chunk+blockmap.ChunkBlocks, end) && ctx.Err() == nil; start += window {
			stop := min(start+window, chunk+blockmap.ChunkBlocks, end)
			for _, run := range blocks.Runs(start, stop) {
				leftBytes -= run.LengthBytes()
			}
			if stop <= first {
				continue
			}
			runs := blocks.Runs(max(start, first), stop)
			err := p.add(ctx, runs)
			if err == nil && len(runs) > 0 && pause != nil && time.Since(c.stored) >= c.tuning.StoreInterval {
				if err = p.wait(ctx); err == nil {
					err = pause(stop, leftBytes)
				}
			}
			if err != nil {
				fail(err)
			}
		}
	}
	return p.wait(ctx)
}

// add discards those of some runs that hold nothing, and puts the others in batches.
func (p *copier) add(ctx context.Context, runs []format.Run) error {
	if len(runs) == 0 {
		return nil
	}
	mapped, err := p.source.Mapped(ctx, runs[0].Start, runs[len(runs)-1].End)
	if err != nil {
		return err
	}
	for _, run := range runs {
		for run.Start < run.End {
			for len(mapped) > 0 && mapped[0].End <= run.Start {
				mapped = mapped[1:]
			}
			part := run
			if len(mapped) > 0 && mapped[0].Start <= run.Start {
				part.End = min(run.End, mapped[0].End)
				p.queue(ctx, part)
			} else {
				if len(mapped) > 0 {
					part.End = min(run.End, mapped[0].Start)
				}
				if err := p.change.to.Discard(ctx, part.OffsetBytes(), part.LengthBytes()); err != nil {
					return err
				}
				p.change.earn(discardCost(part))
			}
			run.Start = part.End
		}
	}
	return nil
}

// queue adds a run that is no longer than a batch.
func (p *copier) queue(ctx context.Context, run format.Run) {
	if len(p.batch) >= batchRuns || int64(p.batchBlocks)*format.BlockBytes+run.LengthBytes() > p.change.tuning.BatchBytes {
		p.send(ctx)
	}
	p.batch, p.batchBlocks = format.AppendRun(p.batch, run), p.batchBlocks+run.End-run.Start
}

// send starts the batch, once there is room for another.
func (p *copier) send(ctx context.Context) {
	batch := p.batch
	if p.batch, p.batchBlocks = nil, 0; len(batch) == 0 || ctx.Err() != nil {
		return
	}
	p.slots <- struct{}{}
	p.batches.Go(func() {
		defer func() { <-p.slots }()
		if err := p.copyBatch(ctx, batch); err != nil {
			p.fail(err)
		}
	})
}

// wait returns once all that was added is written, or has failed.
func (p *copier) wait(ctx context.Context) error {
	p.send(ctx)
	p.batches.Wait()
	return context.Cause(ctx)
}

func (p *copier) copyBatch(ctx context.Context, runs []format.Run) error {
	c := p.change
	buffer, ok := c.buffers.Get().(*[]byte)
	if !ok {
		buffer = new(make([]byte, c.tuning.BatchBytes))
	}
	defer c.buffers.Put(buffer)
	lost, err := p.source.Read(ctx, runs, *buffer)
	if err != nil {
		return err
	}
	rest := *buffer
	for _, run := range runs {
		if err := c.to.WriteAt(ctx, rest[:run.LengthBytes()], run.OffsetBytes()); err != nil {
			return err
		}
		rest = rest[run.LengthBytes():]
		c.copiedBytes.Add(run.LengthBytes())
		c.earn(run.LengthBytes())
	}
	if len(lost) == 0 {
		return nil
	}
	// The cleaner could otherwise move the zeros that stand for them to after the mark.
	for _, run := range lost {
		if err := c.to.Discard(ctx, run.OffsetBytes(), run.LengthBytes()); err != nil {
			return err
		}
	}
	return c.to.MarkLost(ctx, lost)
}
