package blockdev

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

var errClosed = errors.New("the device is closed")

// keeper is a thread with a descriptor table of its own. It holds the loop device open,
// and makes every system call that waits for an answer from the FUSE server.
//
// Such a call cannot be killed. The kernel ends it only when /dev/fuse is closed, which
// in a dying process happens after the last thread that shares the table has gone. On an
// ordinary thread, kill -9 during a sync would therefore hang the process for good. So
// would closing the loop device at exit, which writes back its dirty pages.
type keeper struct {
	calls   chan func()
	stopped chan struct{}
	stop    func() // ends the thread, which closes all that it holds
}

// startKeeper starts a keeper that inherits the descriptor keep, and whose last call is last.
func startKeeper(keep int, last func()) (*keeper, error) {
	k := &keeper{calls: make(chan func()), stopped: make(chan struct{})}
	k.stop = sync.OnceFunc(func() { close(k.stopped) })

	// The runtime's poller must exist before the table is copied. A timer makes it.
	time.Sleep(time.Nanosecond)
	started := make(chan error)
	goOnOwnThread(func() {
		err := unshareDescriptors(keep)
		started <- err
		for err == nil {
			select {
			case call := <-k.calls:
				call()
			case <-k.stopped:
				last()
				return
			}
		}
	})
	if err := <-started; err != nil {
		return nil, fmt.Errorf("give a thread its own descriptors: %w", err)
	}
	return k, nil
}

// do runs call on the keeper's thread. It may use only descriptors of that thread, and
// only as plain numbers: an os.File belongs to the table that the other threads share.
// If ctx ends first, a call that has begun carries on by itself.
func (k *keeper) do(ctx context.Context, call func() error) error {
	result := make(chan error, 1)
	select {
	case <-k.stopped:
		return errClosed
	default:
	}
	for calls := k.calls; ; calls = nil {
		select {
		case calls <- func() { result <- call() }:
		case err := <-result:
			return err
		case <-k.stopped:
			return errClosed
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// goOnOwnThread runs f on a thread that ends when f returns.
func goOnOwnThread(f func()) {
	locked := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			close(locked)
			f()
			return
		}
		// The main thread never ends. Occupy it, so that the next try lands elsewhere.
		goOnOwnThread(f)
		runtime.UnlockOSThread()
		close(locked)
	}()
	<-locked
}

// unshareDescriptors leaves the calling thread with a table of its own that holds keep,
// and what the Go runtime may use on any thread: standard error and the poller.
func unshareDescriptors(keep int) error {
	if err := unix.Unshare(unix.CLONE_FILES); err != nil {
		return err
	}
	dir, err := unix.Open("/proc/thread-self/fd", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open /proc/thread-self/fd: %w", err)
	}
	defer func() { _ = unix.Close(dir) }()

	var names []string
	buf := make([]byte, 4096)
	for {
		n, err := unix.ReadDirent(dir, buf)
		if err != nil {
			return err
		}
		if n == 0 {
			break
		}
		_, _, names = unix.ParseDirent(buf[:n], -1, names)
	}
	for _, name := range names {
		fd, err := strconv.Atoi(name)
		if err != nil {
			return err
		}
		n, err := unix.Readlinkat(dir, name, buf)
		isPoller := err == nil && strings.HasPrefix(string(buf[:n]), "anon_inode:[event")
		if fd != keep && fd != dir && fd != unix.Stderr && !isPoller {
			_ = unix.Close(fd)
		}
	}
	return nil
}
