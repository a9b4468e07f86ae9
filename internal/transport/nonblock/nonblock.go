// Package nonblock reads and writes descriptors that never block, without telling Go's scheduler.
//
// An ordinary system call wakes the runtime's monitor thread, which then polls every 20 µs in case the call
// blocks. A process that sleeps between requests pays that for each one, and it was a quarter of the CPU of a
// small read. A call that does block would hold up the garbage collector, so files on disk must not come here.
package nonblock

import (
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Read is readv(2) into two buffers, of which either may be empty.
func Read(fd uintptr, first, second []byte) (int, error) {
	return move(unix.SYS_READV, fd, first, second)
}

// Write is writev(2) from two buffers, of which either may be empty.
func Write(fd uintptr, first, second []byte) (int, error) {
	return move(unix.SYS_WRITEV, fd, first, second)
}

func move(call, fd uintptr, first, second []byte) (int, error) {
	parts := [...]unix.Iovec{{Base: unsafe.SliceData(first)}, {Base: unsafe.SliceData(second)}}
	parts[0].SetLen(len(first))
	parts[1].SetLen(len(second))
	for {
		switch n, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(&parts)), uintptr(len(parts))); errno {
		case 0:
			return int(n), nil
		case unix.EINTR:
		default:
			return 0, errno
		}
	}
}

// Conn returns a connection that reads and writes in this way, or c itself if that is not a TCP connection.
func Conn(c net.Conn) net.Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	return conn{c, raw}
}

// conn waits in Go's poller, so deadlines and Close work as usual.
type conn struct {
	net.Conn
	raw syscall.RawConn
}

func (c conn) Read(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	waitErr := c.raw.Read(func(fd uintptr) bool {
		n, err = Read(fd, p, nil)
		return !errors.Is(err, unix.EAGAIN)
	})
	if err = cmp.Or(waitErr, os.NewSyscallError("read", err)); err == nil && n == 0 {
		err = io.EOF
	}
	return n, err
}

func (c conn) Write(p []byte) (done int, err error) {
	waitErr := c.raw.Write(func(fd uintptr) bool {
		for err = nil; err == nil && done < len(p); {
			var n int
			n, err = Write(fd, p[done:], nil)
			done += n
		}
		return !errors.Is(err, unix.EAGAIN)
	})
	return done, cmp.Or(waitErr, os.NewSyscallError("write", err))
}
