// Package blockdev serves a Backend as a Linux block device: a loop device on the one
// file of a FUSE filesystem. It needs Linux 5.8 and CAP_SYS_ADMIN.
//
// A device has two sides. An [Anchor] keeps the kernel's objects, and a [Device] answers their
// requests. If the anchor is in another process, a new Device can resume where one has died.
//
// The FUSE filesystem is in no mount namespace and the loop device clears itself, so
// however those processes end, nothing is left once the device's last user has closed it.
//
// Neither process may have, in its own mount namespace alone, a filesystem
// that sits on the device: when it died it would have to unmount what only it can write.
package blockdev

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// SectorBytes is the device's usual sector size. Every offset and length that a Backend is given is a multiple of it.
const SectorBytes = 4096

// smallSectorBytes is the size of a device's sectors if they are small.
const smallSectorBytes = 512

// releaseTimeout bounds Close's wait for the kernel to let go of the device.
const releaseTimeout = 2 * time.Second

// Backend stores a device's bytes. Its methods are called concurrently, may wait for
// as long as they like, must return once ctx ends, and must not keep p.
type Backend interface {
	Size() int64
	ReadAt(ctx context.Context, p []byte, off int64) error
	WriteAt(ctx context.Context, p []byte, off int64) error
	// Discard makes a range read as zeros.
	Discard(ctx context.Context, off, length int64) error
	// Flush makes durable every write and discard that has returned.
	Flush(ctx context.Context) error
}

// Config says how to serve a device.
type Config struct {
	// Tag is what Check knows the device by. No other device, past or future, may have it.
	Tag string
	// SmallSectors gives the device sectors of 512 bytes.
	SmallSectors bool
	// Lossy, unless nil, reports whether the backend has blocks that fail to read.
	Lossy func() bool
	// ErrLost, unless nil, is how such a read fails.
	ErrLost error
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Device is a Backend served as /dev/loopN.
type Device struct {
	config Config
	host   Host
	loop   Loop
	file   *file
	pump   *pump
	// limitsChanged wakes what turns the kernel's merging on and off.
	limitsChanged chan struct{}

	resizing sync.Mutex
	closed   atomic.Bool
}

// Probe returns an error, with its remedy, if this process cannot serve a device.
func Probe() error {
	conn, mount, err := connect()
	if err != nil {
		return err
	}
	_, _ = unix.Close(conn), unix.Close(mount)
	control, err := openLoopControl()
	if err != nil {
		return err
	}
	return unix.Close(control)
}

// Open serves b as a new block device, which ends with this process.
func Open(b Backend, c Config) (*Device, error) {
	return Create(context.Background(), &Anchor{logger: cmp.Or(c.Logger, slog.Default())}, fleeting{AsEager(b)}, c)
}

// Create serves b as a new block device, which a host keeps.
func Create(ctx context.Context, host Host, b Resumable, c Config) (*Device, error) {
	size, loop := b.Size(), Loop{Tag: c.Tag, SectorBytes: SectorBytes}
	if size <= 0 || size%SectorBytes != 0 {
		return nil, fmt.Errorf("device size %d is not a positive multiple of %d", size, SectorBytes)
	}
	if c.SmallSectors {
		loop.SectorBytes = smallSectorBytes
	}
	conn, err := host.Connect(ctx, c.Tag)
	if err != nil {
		return nil, err
	}
	d, err := start(host, conn, loop, c)
	if err == nil {
		err = d.attach(ctx, b, size)
	}
	if err != nil {
		host.Release()
		return nil, err
	}
	return d, nil
}

func (d *Device) attach(ctx context.Context, b Resumable, size int64) (err error) {
	d.setSize(size)
	if err = d.Serve(ctx, b); err == nil {
		d.loop, err = d.host.Attach(ctx, d.loop.SectorBytes)
	}
	if err == nil {
		err = EnsureNode(d.Path()) // The host may have another /dev.
	}
	if err != nil {
		d.Fail()
		return err
	}
	d.file.concurrent.Store(d.loop.Direct)
	if !d.loop.Direct {
		d.file.logger.Warn("the kernel refused direct I/O on the loop device, so it serves one request at a time", "device", d.Path())
	}
	select {
	case <-d.controlMerging():
	case <-time.After(lossInterval):
	}
	return nil
}

// Resume takes over a device whose last server has ended. It shows [Check] that the device is alive from now on, and
// I/O waits until [Device.Serve]. The tag and the sector size are the loop's.
func Resume(host Host, conn Connection, loop Loop, c Config) (*Device, error) {
	d, err := start(host, conn, loop, c)
	if err != nil {
		return nil, fmt.Errorf("resume %s: %w", loop.Path, err)
	}
	return d, nil
}

// start begins to answer a connection, with no backend.
func start(host Host, conn Connection, loop Loop, c Config) (d *Device, err error) {
	logger := cmp.Or(c.Logger, slog.Default())
	ReadyForWriteback(logger)
	d = &Device{config: c, host: host, loop: loop, file: newFile(nil, loop.SectorBytes, loop.Tag, logger), limitsChanged: make(chan struct{}, 1)}
	d.file.concurrent.Store(loop.Direct)
	if d.pump, err = newPump(conn, d.file); err != nil {
		return nil, fmt.Errorf("start the FUSE server: %w", err)
	}
	go func() {
		if err := d.pump.run(); err != nil {
			logger.Error("the device fails", "error", err)
			host.Release()
		}
	}()
	return d, nil
}

// Path returns the device's path, such as /dev/loop3.
func (d *Device) Path() string { return d.loop.Path }

func (d *Device) setSize(size int64) {
	if d.pump.enter() {
		defer d.pump.workers.Done()
		d.pump.ledger.SetSize(size)
	}
	d.file.size.Store(size)
}

// Resize gives the device its Backend's present size, which must not have shrunk.
func (d *Device) Resize(ctx context.Context) (err error) {
	d.resizing.Lock()
	defer d.resizing.Unlock()
	if size, old := d.file.backend.Size(), d.file.size.Load(); size < old || size%SectorBytes != 0 {
		err = fmt.Errorf("size %d is not a multiple of %d that is at least %d", size, SectorBytes, old)
	} else {
		d.setSize(size)
		err = d.host.Resize(ctx, size)
	}
	if err != nil {
		return fmt.Errorf("resize %s: %w", d.Path(), err)
	}
	return nil
}

// Fail makes all waiting and later I/O fail with EIO, and Check report ErrGone. No server can resume after it.
func (d *Device) Fail() {
	d.file.fail()
	d.pump.throttle.Lift()
	if p := d.pump; p.enter() {
		defer p.workers.Done()
		p.start(p.ledger.Fail())
	}
}

// Close writes back and flushes the device and any filesystem on it, giving up when ctx ends, and releases it.
// A device that is still open or mounted fails all I/O from then on, and goes away when
// its last user does.
func (d *Device) Close(ctx context.Context) error {
	if d.closed.Swap(true) {
		return nil
	}
	d.pump.throttle.Lift()
	// A filesystem on a device that has failed could only keep this waiting.
	err := d.host.WriteBack(ctx, d.file.ctx.Err() == nil)
	d.Fail()
	d.host.Release()
	select {
	case <-d.pump.ended:
	case <-time.After(releaseTimeout):
		d.file.logger.Warn("the device is still in use, and fails all I/O until it is unmounted and closed",
			"device", d.Path())
	}
	if err != nil {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		return fmt.Errorf("flush %s: %w", d.Path(), err)
	}
	return nil
}
