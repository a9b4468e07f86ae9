package cleaner

import (
	"context"
	"errors"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

// This file reads and writes the pages of the block map.

var errNoMerge = errors.New("no chunk is worth merging")

// warm reads a few of the pages that an attach has left unread. Any that it cannot is read when it is needed.
func (c *Cleaner) warm(ctx context.Context) {
	var runs []format.Run
	c.with(func(x *index.Index) { runs = x.ColdPages() })
	_ = c.fetching(ctx)(func(x *index.Index) error { return x.Need(runs...) })
}

// mergeNext merges a batch of the chunks that a chore is for.
func (c *Cleaner) mergeNext(ctx context.Context, purpose chore) error {
	var starts []uint64
	c.with(func(x *index.Index) {
		switch purpose {
		case storeMended:
			starts = x.MendedPages()
		case settleDense:
			starts = x.DenseUnsettled()
		default:
			starts = x.NextMerges(purpose == settleChanges)
		}
	})
	if len(starts) == 0 {
		return errNoMerge
	}
	if purpose == storeMended {
		c.logger.Warn("a page of the block map was beyond decoding, and those of its record have been rebuilt from headers",
			"offset", starts[0]*format.BlockBytes, "pages", len(starts))
	}
	return c.merge(ctx, starts, false)
}

// movePages leaves a segment with no page that is in use.
func (c *Cleaner) movePages(ctx context.Context, number uint64) error {
	for {
		var starts []uint64
		if c.with(func(x *index.Index) { starts = x.PagesIn(number) }); len(starts) == 0 {
			return nil
		}
		if err := c.merge(ctx, starts, true); err != nil {
			return err
		}
	}
}

// merge gives some chunks new pages, which have their changes. The next checkpoint names them.
func (c *Cleaner) merge(ctx context.Context, starts []uint64, moving bool) error {
	var merges []index.Merge
	var end format.Place
	err := c.fetching(ctx)(func(x *index.Index) (err error) {
		merges, end, err = x.BeginMerges(starts)
		return err
	})
	if err != nil {
		return err
	}
	// Each page is in the part of that number. Its address lacks the part's position until that is known.
	addresses, parts := make([]format.PageAddress, len(merges)), make([]int, len(merges))
	positions, err := c.log.AppendParts(ctx, func(yield func(Part, error) bool) {
		part, number, scratch := Part{Payload: c.pages[:0], Pages: &format.PageOutlines{Before: end}}, 0, new(format.Places)
		for i := range merges {
			page, outline := merges[i].Build(scratch)
			if len(page) == 0 {
				continue
			}
			if len(part.Payload) > 0 && len(part.Payload)+len(page) > c.config.RecordBytes {
				if !yield(part, ctx.Err()) {
					return
				}
				part, number = Part{Payload: part.Payload[:0], Pages: &format.PageOutlines{Before: end}}, number+1
			}
			addresses[i], parts[i] = format.PageAddress{From: uint32(len(part.Payload)), Bytes: uint32(len(page))}, number
			part.Payload, part.Pages.Pages = append(part.Payload, page...), append(part.Pages.Pages, outline)
		}
		if c.pages = part.Payload; len(part.Payload) > 0 {
			yield(part, ctx.Err())
		}
	})
	if err != nil {
		return err
	}
	for i, at := range addresses {
		if at.Bytes > 0 {
			at.Segment, at.Offset = positions[parts[i]].Segment, positions[parts[i]].Offset
		}
		c.with(func(x *index.Index) { x.AdoptMerge(&merges[i], at, moving) })
	}
	return nil
}
