package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// With calls do, which must not wait, while nothing else uses an index. The functions of this package that take one
// need it to be from [Index.Fetching].
type With func(do func(*Index) error) error

// Alone is the With of an index that has one user.
func (x *Index) Alone(do func(*Index) error) error { return do(x) }

// Suspect has the next probe read the record of a piece.
func (x *Index) Suspect(p logread.Piece) {
	if x.failed == nil {
		x.failed = map[format.Position]bool{}
	}
	x.failed[format.Position{Segment: p.Segment.Number, Offset: p.Span.Offset}] = true
}

// takeSuspects returns the records that have a hole, a lost block or a failed read.
func (x *Index) takeSuspects() map[format.Position]bool {
	suspects := map[format.Position]bool{}
	if x.failed != nil {
		suspects, x.failed = x.failed, nil
	}
	for _, h := range x.holes {
		if seg := x.find(h.Segment.Number); seg != nil {
			for _, r := range seg.records {
				if h.Overlaps(seg.ID, r.Offset, r.End()) {
					suspects[format.Position{Segment: seg.ID.Number, Offset: r.Offset}] = true
				}
			}
		}
	}
	for _, chunk := range x.lost.Chunks() {
		x.lost.Each(chunk, chunk+blockmap.ChunkBlocks, func(e blockmap.Extent) {
			if seg := x.holders[e.Holder]; !seg.hollow {
				for _, r := range seg.records[seg.recordOf(e.Index) : seg.recordOf(e.Index+e.Count-1)+1] {
					suspects[format.Position{Segment: seg.ID.Number, Offset: r.Offset}] = true
				}
			}
		})
	}
	return suspects
}

// Probe reads the live blocks of every record that has a hole, a lost block or a failed read, and marks exactly
// those that are beyond decoding. It reports false if any needs a shard that is out of reach. Such a block
// stays as it was. If a page or a header needs one, it does the rest and then returns the reader's error.
//
// It may be called while the index is in use, and holds that only briefly, so writes can go on.
func (x *Index) Probe(ctx context.Context, with With, patience time.Duration) (decided bool, err error) {
	p := prober{index: x, fetching: x.Fetching(ctx, with, patience), patience: patience, waitingChunks: map[uint64]bool{}}
	var suspects []suspect
	var pages []uint64
	_ = with(func(*Index) error { // Nothing fails.
		suspects, pages = x.listSuspects()
		return nil
	})
	err = p.probe(ctx, suspects, pages)
	if err = cmp.Or(err, p.waiting); err != nil {
		_ = with(func(*Index) error { // Nothing fails.
			for _, s := range suspects {
				x.Suspect(logread.Piece{Segment: s.segment, Span: s.Span})
			}
			return nil
		})
	}
	return err == nil && !p.undecided, err
}

// suspect is a record that is to be probed. It has its segment's blocks from firstBlock up to endBlock.
type suspect struct {
	segment format.SegmentID
	recordEntry
	endBlock uint32
}

// listSuspects takes the suspects. It returns those that may have live blocks, and the chunks whose pages are in any.
func (x *Index) listSuspects() (suspects []suspect, pages []uint64) {
	positions := x.takeSuspects()
	if len(positions) == 0 {
		return nil, nil
	}
	numbers := map[uint64]bool{}
	for at := range positions {
		numbers[at.Segment] = true
	}
	for _, seg := range x.segments {
		for i := 0; numbers[seg.ID.Number] && seg.live > 0 && i < len(seg.records); i++ {
			if r := seg.records[i]; r.firstBlock < seg.recordEnd(i) && positions[format.Position{Segment: seg.ID.Number, Offset: r.Offset}] {
				suspects = append(suspects, suspect{seg.ID, r, seg.recordEnd(i)})
			}
		}
	}
	return suspects, x.chunksWith(func(_ uint64, c *chunk) bool {
		return c.absent() && positions[format.Position{Segment: c.address.Segment, Offset: c.address.Offset}]
	})
}

// prober is one probe. A record's header says which blocks to look up, so it needs no other pages than theirs.
type prober struct {
	index    *Index
	fetching With
	patience time.Duration
	buffer   []byte
	// undecided is set once a block was out of reach, and waiting says why a page or a header was.
	undecided     bool
	waiting       error
	waitingChunks map[uint64]bool
}

func (p *prober) probe(ctx context.Context, suspects []suspect, pages []uint64) error {
	for _, start := range pages {
		if err := p.lookUp(start, func(x *Index) error { return x.needPages([]uint64{start}) }); err != nil {
			return err
		}
	}
	var headless []suspect
	for _, s := range suspects {
		var written []format.Mapping
		err := p.index.reader.EachRecord(ctx, s.segment, s.Offset, s.Offset+1, p.patience, func(_ format.Header, m format.Manifest) error {
			next := s.firstBlock
			for _, op := range m.Ops {
				if run := (format.Mapping{Start: op.Start, Count: op.Count, Segment: s.segment.Number, Index: next}); !op.Discard {
					blockmap.Split(run.Start, run.End(), func(from, to uint64) { written = append(written, run.Clip(from, to)) })
					next += op.Count
				}
			}
			return nil
		})
		switch {
		case err == nil:
			err = p.read(ctx, s, written)
		case errors.Is(err, logread.ErrLost):
			headless, err = append(headless, s), nil
		case p.index.reader.MayPass(err):
			p.waiting, err = err, nil
		}
		if err != nil {
			return err
		}
	}
	return p.search(ctx, headless)
}

// search is the slow way, through the whole map, for records whose headers no shard has.
func (p *prober) search(ctx context.Context, headless []suspect) error {
	var chunks []uint64
	bySegment := map[uint64][]int{}
	_ = p.fetching(func(x *Index) error { // Nothing fails.
		for i, s := range headless {
			// The headers of a segment that has been freed meanwhile look lost too.
			if x.HasLiveBlocks(s.segment.Number) {
				bySegment[s.segment.Number] = append(bySegment[s.segment.Number], i)
			}
		}
		if len(bySegment) > 0 {
			chunks = x.Chunks()
		}
		return nil
	})
	written := make([][]format.Mapping, len(headless))
	for _, start := range chunks {
		err := p.lookUp(start, func(x *Index) error {
			return x.each(start, start+blockmap.ChunkBlocks, func(seg *segment, e blockmap.Extent) {
				for _, i := range bySegment[seg.ID.Number] {
					if from, to := max(e.Index, headless[i].firstBlock), min(e.Index+e.Count, headless[i].endBlock); from < to {
						written[i] = append(written[i], seg.mapping(e).Clip(e.Start+uint64(from-e.Index), e.Start+uint64(to-e.Index)))
					}
				}
			})
		})
		if err != nil {
			return err
		}
	}
	for i, s := range headless {
		if err := p.read(ctx, s, written[i]); err != nil {
			return err
		}
	}
	return nil
}

// lookUp calls do, which looks up blocks of one chunk. It passes over a page that is out of reach, and waits for that only once.
func (p *prober) lookUp(block uint64, do func(*Index) error) error {
	err := p.fetching(func(x *Index) error {
		if err := do(x); !errors.Is(err, ErrAbsent) || !p.waitingChunks[chunkStart(block)] {
			return err
		}
		return nil
	})
	if p.index.reader.MayPass(err) {
		p.waiting, p.waitingChunks[chunkStart(block)] = err, true
		return nil
	}
	return err
}

// read reads and marks what is live of some runs that a record has written, each of which lies in one chunk.
func (p *prober) read(ctx context.Context, s suspect, written []format.Mapping) error {
	size := int(s.endBlock-s.firstBlock) * format.BlockBytes
	p.buffer = slices.Grow(p.buffer[:0], size)[:size]
	var runs []format.Mapping
	var pieces []logread.Piece
	for _, run := range written {
		err := p.lookUp(run.Start, func(x *Index) error {
			return x.eachLive(run, func(seg *segment, e blockmap.Extent) {
				into := p.buffer[(e.Index-s.firstBlock)*format.BlockBytes:][:e.Count*format.BlockBytes]
				runs, pieces = append(runs, seg.mapping(e)), seg.locate(pieces, e.Index, into)
			})
		})
		if err != nil {
			return err
		}
	}
	if len(pieces) == 0 {
		return nil
	}
	read := func(pieces []logread.Piece) error { return p.index.reader.Read(ctx, pieces, p.patience) }
	return readWindow(runs, pieces, read, func(outcomes []outcome) error {
		for _, o := range outcomes {
			if o.fate == logread.Waiting {
				p.undecided = true
			} else if err := p.lookUp(o.Start, func(x *Index) error { return x.Mark(o.Mapping, o.fate == logread.Lost) }); err != nil {
				return err
			}
		}
		return nil
	})
}

// Salvage reads the live blocks of a segment with no need of its headers, by looking through the whole index.
// It marks those that are lost, and calls visit with each window's others. It fails if any is out of reach.
func Salvage(with With, id format.SegmentID, read func([]logread.Piece) error, visit func(runs []format.Mapping, data [][]byte) error) error {
	var chunks []uint64
	_ = with(func(x *Index) error { // Nothing fails.
		chunks = x.Chunks()
		return nil
	})
	return readChunks(with, chunks, func(p logread.Piece) bool { return p.Segment == id }, read, func(outcomes []outcome) error {
		var runs []format.Mapping
		var data [][]byte
		for _, o := range outcomes {
			switch o.fate {
			case logread.Filled:
				runs, data = append(runs, o.Mapping), append(data, o.data)
			case logread.Lost:
				if err := with(func(x *Index) error { return x.Mark(o.Mapping, true) }); err != nil {
					return err
				}
			case logread.Waiting:
				return fmt.Errorf("blocks of segment %s need a shard that is out of reach", id)
			}
		}
		return visit(runs, data)
	})
}
