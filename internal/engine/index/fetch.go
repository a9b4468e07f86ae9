package index

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// ErrAbsent means that a lookup needs pages that are not in memory. It has then visited nothing. [Index.Fetching]
// reads them.
var ErrAbsent = errors.New("a page of the block map is not in memory")

// wantedPage is a page that is to be read, or has been.
type wantedPage struct {
	start   uint64
	address format.PageAddress
	piece   logread.Piece
}

type absentError struct{ pages []wantedPage }

func (*absentError) Error() string { return ErrAbsent.Error() }
func (*absentError) Unwrap() error { return ErrAbsent }

// Need fails with [ErrAbsent] unless some runs can be looked up. That lets one read fetch the pages for them all.
func (x *Index) Need(runs ...format.Run) error {
	if x.cachedBytes == x.pageBytes {
		return nil
	}
	var starts []uint64
	for _, run := range runs {
		blockmap.Split(run.Start, run.End, func(from, to uint64) {
			if c := x.chunks[chunkStart(from)]; c != nil && c.absent() && x.changes.Count(from, to) < to-from {
				starts = append(starts, chunkStart(from))
			}
		})
	}
	return x.needPages(starts)
}

// needPages fails with [ErrAbsent] unless the chunks that start at some blocks have their pages in memory.
func (x *Index) needPages(starts []uint64) error {
	slices.Sort(starts)
	var pages []wantedPage
	for _, start := range slices.Compact(starts) {
		if c := x.chunks[start]; c != nil && c.absent() {
			piece, err := x.locatePage(c.address)
			if err != nil {
				return err
			}
			pages = append(pages, wantedPage{start, c.address, piece})
		}
	}
	if pages == nil {
		return nil
	}
	return &absentError{pages}
}

// locatePage returns a page's piece, with nowhere to put it yet.
func (x *Index) locatePage(at format.PageAddress) (logread.Piece, error) {
	if seg := x.find(at.Segment); seg != nil {
		i, found := slices.BinarySearchFunc(seg.records, at.Offset, func(r recordEntry, offset uint32) int { return int(r.Offset) - int(offset) })
		if found && x.reader.Holds(seg.records[i].Span, at.From+at.Bytes) {
			return logread.Piece{Segment: seg.ID, Span: seg.records[i].Span, From: at.From}, nil
		}
	}
	return logread.Piece{}, fmt.Errorf("%w: the log does not have the page of the block map at %+v", format.ErrDamaged, at)
}

// Fetching returns a [With] for functions that look blocks up. When one fails with [ErrAbsent], it lets go of the
// index, reads the pages and calls the function again, with those and all that it has read before in memory, however
// small the cache. A page that is beyond decoding is rebuilt. If one needs a shard that is out of reach, the error
// is the reader's.
//
// It may be called while the index is in use.
func (x *Index) Fetching(ctx context.Context, with With, patience time.Duration) With {
	return x.FetchingWarned(ctx, with, patience, func() {})
}

// FetchingWarned is Fetching for a caller that others wait for. It calls slow, without the index, before it rebuilds
// a page or waits for someone else to.
func (x *Index) FetchingWarned(ctx context.Context, with With, patience time.Duration, slow func()) With {
	return func(do func(*Index) error) error {
		var fetched []wantedPage
		for {
			err := with(func(*Index) error {
				for _, p := range fetched {
					if c := x.awaiting(p); c != nil {
						x.cachePage(p.start, c, p.piece.Into, false)
						x.stats.Read++
					}
				}
				defer x.trim()
				return do(x)
			})
			if !errors.Is(err, ErrAbsent) {
				return err
			}
			absent, _ := errors.AsType[*absentError](err)
			pages, err := x.fetch(ctx, with, absent.pages, patience, slow)
			if err != nil {
				return err
			}
			fetched = append(fetched, pages...)
		}
	}
}

// awaiting returns a page's chunk, or nil if that has it in memory by now, or has another.
func (x *Index) awaiting(p wantedPage) *chunk {
	if c := x.chunks[p.start]; c != nil && c.absent() && c.address == p.address {
		return c
	}
	return nil
}

// fetch returns those of some pages that it can read, and mends the others.
func (x *Index) fetch(ctx context.Context, with With, pages []wantedPage, patience time.Duration, slow func()) (read []wantedPage, _ error) {
	pieces := make([]logread.Piece, len(pages))
	for i := range pages {
		pages[i].piece.Into = make([]byte, pages[i].address.Bytes)
		pieces[i] = pages[i].piece
	}
	unread, err := logread.Partly(x.reader.Read(ctx, pieces, patience))
	if err != nil {
		return nil, err
	}
	waiting := false
	for _, p := range pages {
		worst := logread.Filled
		unread.EachRun(p.piece, func(_, _ uint32, fate logread.Fate) { worst = max(worst, fate) })
		switch {
		case worst == logread.Waiting:
			waiting = true
		case worst == logread.Filled && format.Page(p.piece.Into).Check() == nil:
			read = append(read, p)
		default:
			slow()
			if err := x.mend(ctx, with, p, patience); err != nil {
				return nil, err
			}
		}
	}
	if waiting {
		return nil, fmt.Errorf("a page of the block map: %w", unread.OnlyWaiting())
	}
	return read, nil
}
