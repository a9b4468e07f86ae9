package pod

import (
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// follower keeps the last good orders. One goroutine at a time may read the file.
type follower struct {
	path    string
	logger  *slog.Logger
	orders  atomic.Pointer[handoff.Orders]
	failing bool
	// stop is called once the orders say so.
	stop func()
}

func (f *follower) current() *handoff.Orders { return f.orders.Load() }

// read loads the file. It may come to describe another log of the volume.
func (f *follower) read() error {
	next, err := handoff.ReadOrders(f.path)
	if err != nil {
		return err
	}
	if last := f.current(); last != nil && next.VolumeID != last.VolumeID {
		return fmt.Errorf("%s now describes another volume", f.path)
	}
	if f.orders.Store(&next); next.Stop {
		f.stop()
	}
	return nil
}

// refresh reads the file again.
func (f *follower) refresh() {
	before := f.current().Addresses()
	err := f.read()
	if err != nil && !f.failing {
		f.logger.Warn("keeping the last orders", "error", err)
	}
	f.failing = err != nil
	if now := f.current().Addresses(); !slices.Equal(before, now) {
		f.logger.Info("agents have moved", "agents", now)
	}
}
