package index

import (
	"context"
	"errors"
	"maps"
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
	record format.Position
	// outlines is nil if no shard has the record's header.
	outlines *format.PageOutlines
	places   map[uint64]*format.Places
	// sure is the end of the last record that has blocks, and a header which no shard has. That may have replaced any
	// earlier place.
	sure format.Place
	// unbroken is the place from which the search has seen every record, and so every discard.
	unbroken format.Place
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
	m := mending{record: p.record(), places: map[uint64]*format.Places{}}
	var segments []segment
	_ = with(func(*Index) error { // Nothing fails.
		if x.awaiting(p) == nil {
			return nil
		}
		for _, seg := range x.segments[:x.search(m.record.Segment+1)] {
			// A segment's records are only ever added to, so the copy can be read without the index.
			segments = append(segments, *seg)
		}
		for _, start := range x.chunksWith(func(_ uint64, c *chunk) bool { return c.absentFrom(m.record) }) {
			m.places[start] = new(format.Places)
		}
		return nil
	})
	if segments == nil {
		return nil
	}
	err := x.reader.EachRecord(ctx, p.piece.Segment, p.address.Offset, p.address.Offset+1, patience, func(_ format.Header, manifest format.Manifest) error {
		m.outlines = manifest.Pages
		return nil
	})
	if err != nil && !errors.Is(err, logread.ErrLost) {
		return err
	}
	for i := range segments {
		seg := &segments[i]
		if i > 0 && segments[i-1].ID.Number+1 != seg.ID.Number {
			m.unbroken = format.PlaceOf(seg.ID.Number, 0)
		}
		if err := x.searchHeaders(ctx, with, &m, seg, patience); err != nil {
			return err
		}
	}
	return with(func(*Index) error {
		for _, start := range slices.Sorted(maps.Keys(m.places)) {
			if c := x.chunks[start]; c != nil && c.absentFrom(m.record) {
				x.adoptMended(&m, start, c, start == p.start)
			}
		}
		return nil
	})
}

func (p wantedPage) record() format.Position {
	return format.Position{Segment: p.address.Segment, Offset: p.address.Offset}
}

// absentFrom reports whether the chunk's page is in a record, and not in memory.
func (c *chunk) absentFrom(record format.Position) bool {
	return c.absent() && c.address.Segment == record.Segment && c.address.Offset == record.Offset
}

// end returns the offset in a segment from which no record can bear on the pages.
func (m *mending) end(seg *segment) uint32 {
	for _, r := range seg.records {
		if seg.ID.Number == m.record.Segment && r.Offset >= m.record.Offset ||
			m.outlines != nil && format.PlaceOf(seg.ID.Number, r.firstBlock) >= m.outlines.Before {
			return r.Offset
		}
	}
	return seg.Length
}

// searchHeaders notes what a copy of a segment says of the pages' blocks. It goes on past a header that no shard has.
func (x *Index) searchHeaders(ctx context.Context, with With, m *mending, seg *segment, patience time.Duration) error {
	number, offset, end := seg.ID.Number, uint32(format.FirstRecordOffset), m.end(seg)
	var record int
	var next uint32
	for {
		err := x.reader.EachRecord(ctx, seg.ID, offset, end, patience, func(_ format.Header, manifest format.Manifest) error {
			for _, op := range manifest.Ops {
				if !op.Discard {
					m.note(format.Mapping{Start: op.Start, Count: op.Count, Segment: number, Index: next})
					next += op.Count
				} else if m.outlines == nil {
					m.note(format.Mapping{Start: op.Start, Count: op.Count})
				}
			}
			record++
			return nil
		})
		if !errors.Is(err, logread.ErrLost) {
			return err
		}
		// A segment in which pages place nothing, such as one that has been freed meanwhile, has no block that matters.
		var matters bool
		_ = with(func(*Index) error { // Nothing fails.
			matters = x.Paged(number)
			return nil
		})
		if !matters || record >= len(seg.records) {
			if m.unbroken = format.PlaceOf(number+1, 0); matters {
				m.sure = m.unbroken
			}
			return nil
		}
		if m.unbroken = format.PlaceOf(number, seg.recordEnd(record)); seg.recordEnd(record) > next {
			m.sure = m.unbroken
		}
		offset, next, record = seg.records[record].End(), seg.recordEnd(record), record+1
	}
}

// note places some blocks, or with segment 0 unmaps them.
func (m *mending) note(written format.Mapping) {
	blockmap.Split(written.Start, written.End(), func(from, to uint64) {
		if places := m.places[chunkStart(from)]; places != nil {
			places.Set(written.Clip(from, to))
		}
	})
}

// judge returns a function that says whether a page maps a block which has no change, and whether that is certain.
func (x *Index) judge(m *mending, start uint64, c *chunk) func(block uint64) (mapped, certain bool) {
	for i := 0; m.outlines != nil && i < len(m.outlines.Pages); i++ {
		if o := &m.outlines.Pages[i]; o.Start == start {
			return func(block uint64) (bool, bool) { return o.Maps(block), true }
		}
	}
	// A block that the search has placed may have been discarded by a record that is gone. None was, if the page maps
	// as many blocks as it possibly can.
	found, possible := m.places[start], int(c.changed)
	x.changes.Gaps(start, start+blockmap.ChunkBlocks, func(from, to uint64) {
		for _, place := range found[from-start : to-start] {
			if place != 0 || m.sure != 0 {
				possible++
			}
		}
	})
	return func(block uint64) (bool, bool) {
		if place := found[block-start]; place != 0 {
			return true, possible == int(c.pageMaps) || m.outlines == nil && place >= m.unbroken
		}
		return false, m.sure == 0 && possible >= int(c.pageMaps)
	}
}

// adoptMended gives a chunk the page that has been found for it. If some places are in doubt, it does so only for a
// page that is known to be beyond decoding, and those blocks are lost.
func (x *Index) adoptMended(m *mending, start uint64, c *chunk, lost bool) {
	// The places found for blocks that have changes may be older than the page's. Leaving them out keeps counts too high.
	var places format.Places
	var unknown []format.Run
	found, judge := m.places[start], x.judge(m, start, c)
	x.changes.Gaps(start, start+blockmap.ChunkBlocks, func(from, to uint64) {
		for block := from; block < to; block++ {
			switch mapped, certain := judge(block); {
			case certain && !mapped:
			case !certain || found[block-start] < max(m.sure, 1):
				unknown = format.AppendRun(unknown, format.Run{Start: block, End: block + 1})
			default:
				places[block-start] = found[block-start]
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
	x.cachePage(start, c, places.Page(), true)
	x.stats.Mended++
}
