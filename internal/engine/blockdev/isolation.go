package blockdev

import (
	"fmt"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel merges neighbouring requests, and a request fails as a whole. So a lost block would take blocks
// that others asked for with it. Merging is off while a backend has any. It is also off under a limit on operations,
// which could not count those that were merged.

const lossInterval = time.Second

// setMerging changes a setting that outlives a device's use. Some kernels, such as 6.12, first wait for every request
// in flight, and hold back new ones. So it writes only a change.
func (l loop) setMerging(on bool) error {
	path, want := filepath.Join("/sys/block", filepath.Base(l.path), "queue", "nomerges"), "2"
	if on {
		want = "0"
	}
	use := func(mode int, call func(int, []byte) (int, error), p []byte) error {
		fd, err := unix.Open(path, mode|unix.O_CLOEXEC, 0)
		if err == nil {
			_, err = call(fd, p)
			_ = unix.Close(fd)
		}
		if err != nil {
			return fmt.Errorf("set %s to %s: %w", path, want, err)
		}
		return nil
	}
	have := make([]byte, 1)
	if err := use(unix.O_RDONLY, unix.Read, have); err != nil || string(have) == want {
		return err
	}
	return use(unix.O_WRONLY, unix.Write, []byte(want))
}

// controlMerging follows whether merging must be off, from now until the device fails. That waits for I/O, so
// I/O must not wait for it. The channel is closed after the first attempt, which also undoes what a killed process has left.
func (d *Device) controlMerging() <-chan struct{} {
	tried := make(chan struct{})
	apart := func() bool { return d.config.Lossy != nil && d.config.Lossy() || d.pump.throttle.Limits().IOPS > 0 }
	go func() {
		ctx, wanted := d.file.ctx, apart()
		err := d.host.SetMerging(ctx, !wanted)
		close(tried)
		for warned := false; ; {
			if err != nil && wanted && !warned && ctx.Err() == nil {
				warned = true
				d.file.logger.Warn("the kernel goes on merging requests, so a lost block may fail the reads of its neighbours, and a limit counts several as one",
					"device", d.Path(), "error", err)
			}
			select {
			case <-ctx.Done():
				return
			case <-d.limitsChanged:
			case <-time.After(lossInterval):
			}
			if now := apart(); now != wanted || err != nil {
				wanted, warned = now, warned && now == wanted
				err = d.host.SetMerging(ctx, !wanted)
			}
		}
	}()
	return tried
}
