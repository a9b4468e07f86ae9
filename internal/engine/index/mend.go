package index

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

// A page that is beyond decoding costs no block. A block that has no change is still where its page put it, so that
// segment is still in the log, and no later record writes the block. The headers, which every shard has whole,
// therefore name its place. The page's outline says which blocks had none.

// mending is the search for the pages of one record. Damage seldom stops at one, and more cost no more to find.
type mending struct {
	outlines format.PageOutlines
	places   map[uint64]*format.Places
	// sure is the end of the last segment that has a header which no shard has. That may have replaced any earlier place.
	sure format.Place
}

// mend puts a page in memory that stands in for one which is beyond decoding, unless the index has no more need of that.
// It reads every header of the log that is older than the page.
func (x *Index) mend(ctx context.Context, with With, p wantedPage, patience time.Duration) error {
	select {
	case x.mending <- struct{}{}:
		defer func() { <-x.mending }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var segments []format.Segment
	_ = with(func(*Index) error { // Nothing fails.
		if x.awaiting(p) != nil {
			for _, seg := range x.segments {
				segments = append(segments, seg.Segment)
			}
		}
		return nil
	})
	if segments == nil {
		return nil
	}
	m := mending{places: map[uint64]*format.Places{}}
	err := x.reader.EachRecord(ctx, p.piece.Segment, p.address.Offset, p.address.Offset+1, patience, func(_ format.Header, manifest format.Manifest) error {
		if manifest.Pages != nil {
			m.outlines = *manifest.Pages
		}
		return nil
	})
	if err != nil && !errors.Is(err, logread.ErrLost) {
		return err
	}
	if !slices.ContainsFunc(m.outlines.Pages, func(o format.PageOutline) bool { return o.Start == p.start }) {
		// Nothing says which blocks have been discarded, so no place is known.
		m.outlines = format.PageOutlines{Pages: []format.PageOutline{{Start: p.start}}}
	}
	if err := x.searchHeaders(ctx, with, &m, segments, patience); err != nil {
		return err
	}
	return with(func(*Index) error {
		for i := range m.outlines.Pages {
			o := &m.outlines.Pages[i]
			if c := x.chunks[o.Start]; c != nil && c.absent() && c.address.Segment == p.address.Segment && c.address.Offset == p.address.Offset {
				x.adoptMended(&m, o, c, o.Start == p.start)
			}
		}
		return nil
	})
}

// searchHeaders finds the last place of each of the pages' blocks.
func (x *Index) searchHeaders(ctx context.Context, with With, m *mending, segments []format.Segment, patience time.Duration) error {
	for i := range m.outlines.Pages {
		m.places[m.outlines.Pages[i].Start] = new(format.Places)
	}
	for _, seg := range segments {
		if format.PlaceOf(seg.ID.Number, 0) >= m.outlines.Before {
			break
		}
		var next uint32
		err := x.reader.EachRecord(ctx, seg.ID, format.FirstRecordOffset, seg.Length, patience, func(_ format.Header, manifest format.Manifest) error {
			for _, op := range manifest.Ops {
				if !op.Discard {
					m.note(format.Mapping{Start: op.Start, Count: op.Count, Segment: seg.ID.Number, Index: next})
					next += op.Count
				}
			}
			return nil
		})
		if errors.Is(err, logread.ErrLost) {
			err = with(func(*Index) error {
				// One that has been freed meanwhile had no block that matters.
				if x.find(seg.ID.Number) != nil {
					m.sure = format.PlaceOf(seg.ID.Number+1, 0)
				}
				return nil
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *mending) note(written format.Mapping) {
	blockmap.Split(written.Start, written.End(), func(from, to uint64) {
		if places := m.places[chunkStart(from)]; places != nil {
			places.Set(written.Clip(from, to))
		}
	})
}

// adoptMended gives a chunk the page that has been found for it. If some places are in doubt, it does so only for a
// page that is known to be beyond decoding, and those blocks are lost.
func (x *Index) adoptMended(m *mending, o *format.PageOutline, c *chunk, lost bool) {
	// The places found for blocks that have changes may be older than the page's. Leaving them out keeps counts too high.
	var places format.Places
	var unknown []format.Run
	found := m.places[o.Start]
	x.changes.Gaps(o.Start, o.Start+blockmap.ChunkBlocks, func(from, to uint64) {
		for block := from; block < to; block++ {
			switch place := found[block-o.Start]; {
			case !o.Maps(block):
			case place == 0 || place < m.sure:
				unknown = format.AppendRun(unknown, format.Run{Start: block, End: block + 1})
			default:
				places[block-o.Start] = place
			}
		}
	})
	if len(unknown) > 0 && !lost {
		return
	}
	for _, run := range unknown {
		x.doubted = true
		x.lose(run, x.hollow(&x.unknown))
	}
	x.cachePage(o.Start, c, places.Page(), true)
	x.stats.Mended++
}
