package blockdev

import (
	"context"
	"fmt"
	"time"
)

// writeBackPatience is how long a snapshot waits for the node's page cache.
const writeBackPatience = 20 * time.Second

// PrepareSnapshot is [Device.WriteBack] for a bounded time. If that fails it only warns, since a snapshot is
// still as good as the volume after a power cut.
func (d *Device) PrepareSnapshot(ctx context.Context, filesystem bool) {
	attempt, cancel := context.WithTimeout(ctx, writeBackPatience)
	defer cancel()
	if err := d.WriteBack(attempt, filesystem); err != nil && ctx.Err() == nil {
		d.file.logger.Warn("the snapshot may lack data that was not synced", "error", err)
	}
}

// WriteBack has the kernel write out what it holds in memory for the device. With filesystem set, that includes
// the files of a filesystem that is mounted from it, in any mount namespace.
//
// It freezes nothing and takes no reference to a mount, so nothing is left to undo if the process dies. If ctx ends
// first, the kernel carries on by itself. No limit holds meanwhile, since that data can take minutes at the limit.
func (d *Device) WriteBack(ctx context.Context, filesystem bool) error {
	defer d.pump.throttle.Lift()()
	if err := d.host.WriteBack(ctx, filesystem); err != nil {
		return fmt.Errorf("write back %s: %w", d.Path(), err)
	}
	return nil
}
