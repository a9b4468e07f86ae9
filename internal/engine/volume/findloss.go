package volume

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// FindLoss works out, as an engine would, which of a volume's blocks are lost, and lists them all. It fences
// nobody, changes nothing and needs no key. While too few shards answer it waits, until ctx ends.
func FindLoss(ctx context.Context, config Config) (loss format.Loss, err error) {
	c, err := newContact(config)
	if err != nil {
		return loss, err
	}
	defer c.release(ErrClosed)
	c.leaveLocked()
	err = c.persist(ctx, func(patience time.Duration) (err error) {
		loss, err = c.findLoss(ctx, patience)
		return err
	})
	if err != nil {
		return loss, fmt.Errorf("work out the lost blocks of volume %s: %w", c.info.Name, err)
	}
	return loss, nil
}

var errCleaned = errors.New("the volume's engine has cleaned segments while they were read")

func (c *contact) findLoss(ctx context.Context, patience time.Duration) (format.Loss, error) {
	view, err := c.inspect(ctx)
	if err != nil {
		return format.Loss{}, err
	}
	root, tail := view.Root, view.Tail()
	x, err := index.Load(ctx, c.reader, root, format.Segment{ID: root.Open, Length: max(tail.Acked, tail.Decodable)}, c.tuning.readerLimits(), patience)
	if err == nil {
		x.SetHoles(quorum.Holes(view.Reports))
		_, err = x.Probe(ctx, x.Alone, patience)
	}
	if err == nil {
		for _, e := range c.reader.ReadHeldEntries(ctx, view, x.Covered(), patience) {
			x.Heal(e)
		}
		if x.LostBlocks() == 0 {
			return format.Loss{}, ctx.Err()
		}
	}
	// What an attached engine has deleted meanwhile looks lost.
	later, laterErr := c.inspect(ctx)
	if laterErr != nil {
		return format.Loss{}, laterErr
	}
	if slices.ContainsFunc(root.Sealed, func(s format.Segment) bool {
		_, kept := later.Root.Find(s.ID)
		return !kept && (err != nil || x.Doubted() || x.HasLostBlocks(s.ID.Number))
	}) {
		return format.Loss{}, notYetError{errCleaned}
	}
	if err != nil {
		return format.Loss{}, err
	}
	return x.Loss(math.MaxInt), nil
}
