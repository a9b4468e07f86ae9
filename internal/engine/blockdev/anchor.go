package blockdev

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"sync"

	"golang.org/x/sys/unix"
)

// The kernel keeps 63 bytes of a loop device's file name.
var validTag = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,62}$`)

// Host keeps the kernel's side of one device. It is an [Anchor], in this process or behind a socket.
// Connect and Attach are called once, in that order.
type Host interface {
	// Connect makes the FUSE connection, and the region for its ledger.
	Connect(ctx context.Context, tag string) (Connection, error)
	// Attach makes the loop device. The connection must be served by then.
	Attach(ctx context.Context, sectorBytes int64) (Loop, error)
	// Resize tells the kernel of a size that the server has begun to report.
	Resize(ctx context.Context, size int64) error
	// WriteBack is [Device.WriteBack].
	WriteBack(ctx context.Context, filesystem bool) error
	// SetMerging says whether the kernel may merge neighbouring requests. It may wait for all that are in flight.
	SetMerging(ctx context.Context, on bool) error
	// Release lets go of the device for good. It fails all I/O once its server has ended too.
	Release()
}

// Connection has the descriptors that a server needs. Whoever is given them closes them.
type Connection struct{ FUSE, Region int }

// Close closes both descriptors.
func (c Connection) Close() { _, _ = unix.Close(c.FUSE), unix.Close(c.Region) }

// Loop describes a loop device. It is part of the holder's protocol.
type Loop struct {
	Path        string `json:"path"`
	Tag         string `json:"tag"`
	SectorBytes int64  `json:"sectorBytes"`
	// Direct is whether the kernel sends a request before the last one is answered.
	Direct bool `json:"direct"`
}

// Anchor is the part of a device that can outlive its server: the FUSE connection and its mount, the region, and the
// loop device. While it lasts, I/O waits for a server and does not fail. It takes no part in that I/O.
type Anchor struct {
	logger *slog.Logger
	// lasting is whether another process may come to serve the device.
	lasting bool

	mu sync.Mutex
	// keeper is nil until Connect. mount and loop are valid on its thread only.
	keeper   *keeper
	tag      string
	mount    int
	loop     loop
	conn     Connection
	released bool
}

// NewAnchor returns one for a device that other processes serve.
func NewAnchor(logger *slog.Logger) *Anchor { return &Anchor{logger: logger, lasting: true} }

// Connect implements [Host].
func (a *Anchor) Connect(_ context.Context, tag string) (Connection, error) {
	if !validTag.MatchString(tag) {
		return Connection{}, fmt.Errorf("device tag %q is not 1 to 63 letters, digits, '.', '_' or '-'", tag)
	}
	ReadyForWriteback(a.logger)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.keeper != nil || a.released {
		return Connection{}, errors.New("the device has been made already")
	}
	region, err := newRegion(a.lasting)
	if err != nil {
		return Connection{}, err
	}
	fuse, mount, err := connect()
	if err != nil {
		_ = unix.Close(region)
		return Connection{}, err
	}
	a.tag, a.mount, a.conn = tag, mount, Connection{fuse, region}
	a.keeper, err = startKeeper(mount, func() {
		if a.loop.path != "" {
			_ = a.loop.setMerging(true) // It is for the loop device's next user. The next Create does it too.
		}
	})
	if _ = unix.Close(mount); err != nil {
		a.conn.Close()
		return Connection{}, err
	}
	return a.share()
}

// Reconnect returns the connection for a new server. The last one must have ended.
func (a *Anchor) Reconnect() (Connection, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.keeper == nil || a.released {
		return Connection{}, errClosed
	}
	return a.share()
}

func (a *Anchor) share() (c Connection, err error) {
	if c.FUSE, err = unix.FcntlInt(uintptr(a.conn.FUSE), unix.F_DUPFD_CLOEXEC, 0); err == nil {
		if c.Region, err = unix.FcntlInt(uintptr(a.conn.Region), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			return c, nil
		}
		_ = unix.Close(c.FUSE)
	}
	return Connection{}, fmt.Errorf("share the FUSE connection: %w", err)
}

func (a *Anchor) do(ctx context.Context, call func() error) error {
	a.mu.Lock()
	k := a.keeper
	a.mu.Unlock()
	if k == nil {
		return errClosed
	}
	return k.do(ctx, call)
}

// Attach implements [Host].
func (a *Anchor) Attach(ctx context.Context, sectorBytes int64) (Loop, error) {
	err := a.do(ctx, func() (err error) {
		if a.loop.path != "" {
			return errors.New("the device has been made already")
		}
		a.loop, err = attachLoop(a.mount, sectorBytes, a.tag)
		return err
	})
	if err != nil {
		return Loop{}, err
	}
	return Loop{Path: a.loop.path, Tag: a.tag, SectorBytes: sectorBytes, Direct: a.loop.direct}, nil
}

func (a *Anchor) onLoop(ctx context.Context, call func(loop) error) error {
	return a.do(ctx, func() error {
		if a.loop.path == "" {
			return errClosed
		}
		return call(a.loop)
	})
}

// Resize implements [Host].
func (a *Anchor) Resize(ctx context.Context, size int64) error {
	return a.onLoop(ctx, func(l loop) error { return l.resize(size) })
}

// WriteBack implements [Host].
func (a *Anchor) WriteBack(ctx context.Context, filesystem bool) error {
	return a.onLoop(ctx, func(l loop) error { return l.writeBack(filesystem) })
}

// SetMerging implements [Host].
func (a *Anchor) SetMerging(ctx context.Context, on bool) error {
	return a.onLoop(ctx, func(l loop) error { return l.setMerging(on) })
}

// Release implements [Host].
func (a *Anchor) Release() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.keeper != nil && !a.released {
		a.keeper.stop()
		a.conn.Close()
	}
	a.released = true
}
