package volume

import (
	"context"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
)

// Mapped returns, in order, the runs of blocks from from up to to that hold anything, lost ones included. It first
// waits until the writes and discards so far are in the log.
func (v *Volume) Mapped(ctx context.Context, from, to uint64) ([]format.Run, error) {
	if err := v.drain(ctx); err != nil {
		return nil, err
	}
	return index.MappedRuns(v.paging(ctx), from, to)
}
