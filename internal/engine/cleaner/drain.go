package cleaner

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// bridgeBlocks is the longest run of dead blocks that is read along, to save a range.
	bridgeBlocks = 8
	// lookupOps is how many of a record's operations are looked up at once. Each may need a page of its own.
	lookupOps = 128
	patience  = 2 * logread.Patience
	// Even a batch that frees nothing lets users write this part of its length.
	leastCreditDivisor = 8
)

// Copy is a run of blocks, with where it was read from.
type Copy struct {
	From format.Mapping
	Data []byte
}

// drainer copies the live blocks of one segment to the head of the log.
type drainer struct {
	log      Log
	fetching index.With
	victim   format.SegmentID
	// The batch is live runs, and the pieces that fill them. Both lie in buffer. places has each run's own piece.
	copies         []Copy
	places, pieces []logread.Piece
	buffer         []byte
	// lost is set once a live block was beyond decoding, and waiting says why one was out of reach.
	lost    bool
	waiting error
}

// drain leaves a segment with no page in use, and no block that can be read and that a later record does not replace.
func (c *Cleaner) drain(ctx context.Context, victim *index.SegmentUsage) error {
	d := drainer{log: c.log, fetching: c.fetching(ctx), victim: victim.ID, buffer: make([]byte, 0, c.config.RecordBytes)}
	var first uint32
	err := c.log.Reader.EachRecord(ctx, victim.ID, format.FirstRecordOffset, victim.Length, patience, func(h format.Header, m format.Manifest) error {
		err := d.gather(ctx, h.Span, m, first)
		first += m.Blocks()
		return err
	})
	if err == nil {
		err = d.moveBatch(ctx)
	} else if errors.Is(err, logread.ErrLost) {
		err = d.drainByIndex(ctx)
	}
	if err == nil {
		err = c.movePages(ctx, victim.ID.Number)
	}
	if err = cmp.Or(err, d.waiting); err == nil && d.lost {
		// The lost blocks may come back. By then, the index shows that the others have moved.
		c.attempts[victim.ID.Number] = attempt{retryAt: time.Now().Add(retryDelay)}
		return nil
	}
	if err == nil {
		err = c.settleDrained(ctx, victim.ID.Number)
	}
	if err == nil {
		c.attempts[victim.ID.Number] = attempt{drained: true, expires: time.Now().Add(retryDelay)}
		return nil
	}
	if ctx.Err() != nil {
		return err
	}
	c.attempts[victim.ID.Number] = attempt{retryAt: time.Now().Add(retryDelay)}
	// Users may have overwritten all of it meanwhile, and a root have deleted it.
	_ = c.log.WithIndex(func(x *index.Index) error {
		if x.HasLiveBlocks(victim.ID.Number) {
			c.logger.Warn("a segment cannot be cleaned yet", "reason", err)
		}
		return nil
	})
	return err
}

// settleDrained lets a segment go that pages still name, once the copies of all its blocks are in the index.
func (c *Cleaner) settleDrained(ctx context.Context, number uint64) error {
	var paged bool
	if c.with(func(x *index.Index) { paged = x.Paged(number) }); !paged {
		return nil
	}
	if err := c.log.SyncMoves(ctx); err != nil {
		return err
	}
	c.with(func(x *index.Index) { x.Emptied(number) })
	return nil
}

// drainByIndex is the slow way, for a segment with a header that no shard has.
func (d *drainer) drainByIndex(ctx context.Context) error {
	// It may read every page before it finds a block to move.
	d.log.HoldWrites(false)
	return index.Salvage(d.fetching, d.victim, func(pieces []logread.Piece) error {
		err := d.log.Reader.Read(ctx, pieces, patience)
		d.lost = d.lost || errors.Is(err, logread.ErrLost)
		return err
	}, func(runs []format.Mapping, data [][]byte) error {
		var copies []Copy
		var bytes int64
		for i, run := range runs {
			copies, bytes = append(copies, Copy{run, data[i]}), bytes+int64(len(data[i]))
		}
		return d.log.Move(ctx, copies, bytes/leastCreditDivisor)
	})
}

// gather adds the live blocks of a record to the batch. first counts the segment's blocks before it.
func (d *drainer) gather(ctx context.Context, span format.Span, m format.Manifest, first uint32) error {
	size := int(m.Blocks()) * format.BlockBytes
	if len(d.buffer)+size > cap(d.buffer) {
		if err := d.moveBatch(ctx); err != nil {
			return err
		}
	}
	if size > cap(d.buffer) {
		d.buffer = make([]byte, 0, size)
	}
	payload := d.buffer[len(d.buffer):][:size]
	d.buffer = d.buffer[:len(d.buffer)+size]
	firstPiece := len(d.pieces)
	add := func(live format.Mapping) {
		from := (live.Index - first) * format.BlockBytes
		end := from + live.Count*format.BlockBytes
		place := logread.Piece{Segment: d.victim, Span: span, From: from, Into: payload[from:end], IV: m.IV}
		d.copies, d.places = append(d.copies, Copy{live, place.Into}), append(d.places, place)
		if last := len(d.pieces) - 1; last >= firstPiece && from <= d.pieces[last].From+uint32(len(d.pieces[last].Into))+bridgeBlocks*format.BlockBytes {
			d.pieces[last].Into = payload[d.pieces[last].From:end]
		} else {
			d.pieces = append(d.pieces, place)
		}
	}
	return d.eachLive(m.Ops, first, add)
}

// eachLive calls visit with the live blocks of a record's operations. next counts the segment's blocks before them.
func (d *drainer) eachLive(ops []format.Op, next uint32, visit func(format.Mapping)) error {
	for some := range slices.Chunk(ops, lookupOps) {
		var runs []format.Run
		for _, op := range some {
			if !op.Discard {
				runs = append(runs, format.Run{Start: op.Start, End: op.Start + uint64(op.Count)})
			}
		}
		err := d.fetching(func(x *index.Index) error {
			err := x.Need(runs...)
			for i := 0; i < len(runs) && err == nil; i++ {
				written := format.Mapping{Start: runs[i].Start, Count: uint32(runs[i].End - runs[i].Start), Segment: d.victim.Number, Index: next}
				err, next = x.Live(written, visit), next+written.Count
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// moveBatch reads the batch and queues it.
func (d *drainer) moveBatch(ctx context.Context) error {
	freed := len(d.buffer)
	for _, c := range d.copies {
		freed -= len(c.Data)
	}
	unread, err := logread.Partly(d.log.Reader.Read(ctx, d.pieces, patience))
	if unread != nil {
		err = d.leaveOut(unread)
	}
	if err == nil {
		err = d.log.Move(ctx, d.copies, int64(max(freed, len(d.buffer)/leastCreditDivisor)))
	}
	d.copies, d.places, d.pieces, d.buffer = d.copies[:0], d.places[:0], d.pieces[:0], d.buffer[:0]
	return err
}

// leaveOut takes the blocks that were not read out of the batch, and marks those that are lost. It fails if all
// of them need shards that are out of reach, as the rest of the segment then will.
func (d *drainer) leaveOut(unread *logread.UnreadableError) error {
	var filled []Copy
	var lost []format.Mapping
	for i, c := range d.copies {
		unread.EachRun(d.places[i], func(from, to uint32, fate logread.Fate) {
			switch run := c.From.Clip(c.From.Start+uint64(from), c.From.Start+uint64(to)); fate {
			case logread.Filled:
				filled = append(filled, Copy{run, c.Data[from*format.BlockBytes : to*format.BlockBytes]})
			case logread.Lost:
				lost, d.lost = append(lost, run), true
			case logread.Waiting:
				d.waiting = unread
			}
		})
	}
	if d.copies = filled; len(filled)+len(lost) == 0 {
		return d.waiting
	}
	for _, run := range lost {
		if err := d.fetching(func(x *index.Index) error { return x.Mark(run, true) }); err != nil {
			return err
		}
	}
	return nil
}
