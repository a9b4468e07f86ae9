package holder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// A holder's socket file is never removed. One that refuses connections says that its device is gone for good.

const (
	// causeSuffix names the file beside the socket that says why.
	causeSuffix = ".ended"
	dialPause   = 10 * time.Millisecond
	acceptPause = 100 * time.Millisecond
)

// ErrGone means that a holder has ended, and its device with it.
var ErrGone = errors.New("the device's holder has ended")

// Serve holds a device for the engines that connect to a socket, until the device has ended. It returns why, or nil
// after a clean stop, which ctx asks for. It makes no device if the socket's file exists.
func Serve(ctx context.Context, path string, c Config) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s has been used, and a holder makes no second device: %w", path, CauseAt(path))
	}
	listener, err := listen(path)
	if err != nil {
		return fmt.Errorf("listen on %s: %w", path, err)
	}
	defer func() { _ = listener.Close() }()
	open, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	engines := make(chan *net.UnixConn)
	go accept(open, listener, engines)

	c.managed = true
	err = hold(ctx, c, engines)
	cause := "it was told to stop"
	if err != nil {
		cause = err.Error()
	}
	_ = os.WriteFile(path+causeSuffix, []byte(cause), 0o600) // Without it, only the engine's last words are poorer.
	return err
}

// listen gives the socket its name only once it takes connections.
func listen(path string) (*net.UnixListener, error) {
	temp := path + ".new"
	if err := os.Remove(temp); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: temp})
	if err != nil {
		return nil, err
	}
	if err = os.Chmod(temp, 0o600); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func accept(ctx context.Context, listener *net.UnixListener, engines chan<- *net.UnixConn) {
	for ctx.Err() == nil {
		socket, err := listener.AcceptUnix()
		if err != nil {
			_ = peer.Sleep(ctx, acceptPause)
			continue
		}
		select {
		case engines <- socket:
		case <-ctx.Done():
			_ = socket.Close()
		}
	}
}

// CauseAt returns ErrGone, with what the holder of a socket said as it ended.
func CauseAt(path string) error {
	cause, err := os.ReadFile(path + causeSuffix)
	if err != nil {
		return fmt.Errorf("%w: it crashed or was killed", ErrGone)
	}
	return fmt.Errorf("%w: %s", ErrGone, cause)
}

// dial returns a descriptor for an engine. It waits for a holder that has not started yet.
func dial(ctx context.Context, path string) (int, error) {
	for deadline := time.Now().Add(DefaultPatience); ; {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return 0, fmt.Errorf("make a socket for the engine: %w", err)
		}
		if err = unix.Connect(fd, &unix.SockaddrUnix{Name: path}); err == nil {
			return fd, nil
		}
		_ = unix.Close(fd)
		if errors.Is(err, unix.ECONNREFUSED) {
			return 0, CauseAt(path)
		}
		if !errors.Is(err, unix.ENOENT) || time.Now().After(deadline) || peer.Sleep(ctx, dialPause) != nil {
			return 0, fmt.Errorf("connect to the holder at %s: %w: see that `codedvolume holder` runs with that --socket", path, err)
		}
	}
}
