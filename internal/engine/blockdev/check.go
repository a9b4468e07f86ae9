package blockdev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// ErrGone means that a path no longer names the live device that was asked for. That
// device will never work again.
var ErrGone = errors.New("the device is gone")

// Check returns nil if a live process serves path under the given tag, and an error that
// wraps ErrGone if none does. Any other error leaves the question open. It works from any
// process, makes the device's node if that is missing, and does not wait for block I/O.
func Check(ctx context.Context, path, tag string) error {
	held, err := Hold(ctx, path, tag)
	if err != nil {
		return err
	}
	return held.Close()
}

// Hold is Check, and keeps the device open until the result is closed. Until then its
// number cannot pass to another device, so a caller that formats or mounts path reaches
// the device that it checked, or gets I/O errors.
func Hold(ctx context.Context, path, tag string) (io.Closer, error) {
	type result struct {
		device *os.File
		err    error
	}
	// The kernel asks the serving process, and waits for as long as that is stopped.
	results := make(chan result)
	go func() {
		device, err := openTagged(path, tag)
		select {
		case results <- result{device, err}:
		case <-ctx.Done():
			if err == nil {
				_ = device.Close()
			}
		}
	}()
	select {
	case r := <-results:
		if r.err != nil {
			return nil, fmt.Errorf("check %s: %w", path, r.err)
		}
		return r.device, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("check %s: no answer from its engine: %w", path, context.Cause(ctx))
	}
}

func openTagged(path, tag string) (*os.File, error) {
	if err := EnsureNode(path); err != nil {
		if _, sysErr := os.Stat("/sys/block"); errors.Is(err, unix.ENOENT) && sysErr == nil {
			return nil, fmt.Errorf("%w: the kernel has no such device", ErrGone)
		}
		return nil, err
	}
	device, err := os.Open(path)
	if err != nil {
		return nil, classify(err)
	}
	info, err := unix.IoctlLoopGetStatus64(int(device.Fd()))
	if err != nil {
		_ = device.Close()
		return nil, classify(err)
	}
	if name := unix.ByteSliceToString(info.File_name[:]); name != tag {
		_ = device.Close()
		return nil, fmt.Errorf("%w: its number now serves %q, not %q", ErrGone, name, tag)
	}
	return device, nil
}

func classify(err error) error {
	switch {
	case errors.Is(err, unix.ENXIO):
		return fmt.Errorf("%w: nothing is attached to it", ErrGone)
	case errors.Is(err, unix.ENOTCONN), errors.Is(err, unix.ECONNABORTED):
		return fmt.Errorf("%w: its engine has ended", ErrGone)
	}
	return err
}
