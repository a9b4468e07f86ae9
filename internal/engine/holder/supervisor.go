package holder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// An engine exits with one of these, or with 0 after a clean stop. Any other end is a crash.
const (
	// ExitEnded says that the device has ended, or could not be made, and that the engine has printed why.
	ExitEnded = 1
	// ExitRetry says that the engine could not resume, and that another may.
	ExitRetry = 70
	// ExitSteppedAside says that the engine has left the device to a successor.
	ExitSteppedAside = handoff.ExitSteppedAside
)

const (
	// socketVariable names the descriptor of an engine's socket to its holder.
	socketVariable = "CODEDVOLUME_HOLDER_FD"
	// leavingVariable stands for a SIGTERM that came before the engine started.
	leavingVariable = "CODEDVOLUME_HOLDER_LEAVING"

	// Engines that fail by themselves within briefLife are started ever more slowly, so that their cause can pass
	// before the holder gives up. In a pod, that leaves the manager time to take back a bad image.
	briefLife        = 2 * time.Second
	firstPause       = 100 * time.Millisecond
	longestPause     = 2 * time.Second
	longestPodsPause = 30 * time.Second
)

// supervisor runs this program again, with the same arguments, as one engine after another.
type supervisor struct {
	// connect returns the descriptor of the next engine's socket.
	connect func(context.Context) (int, error)
	// apart is whether the holder is another process, which the supervisor's signals do not reach.
	apart        bool
	longestPause time.Duration
	logger       *slog.Logger
}

// Supervise runs engines under the holder at a socket, until the device has ended, or ctx has and the engine has stepped
// aside. It returns the last engine's exit code, or ErrGone if no holder is left for the next.
func Supervise(ctx context.Context, path string, logger *slog.Logger) (code int, err error) {
	connect := func(ctx context.Context) (int, error) { return dial(ctx, path) }
	return supervisor{connect: connect, apart: true, longestPause: longestPodsPause, logger: logger}.run(ctx)
}

// HoldAndSupervise is a holder and its supervisor in one process. It returns the last engine's exit code, or why the
// device has ended if no engine has said so.
func HoldAndSupervise(ctx context.Context, c Config) (code int, err error) {
	engines := make(chan *net.UnixConn)
	ended := make(chan struct{})
	var cause error
	go func() {
		defer close(ended)
		cause = hold(ctx, c, engines)
	}()
	connect := func(context.Context) (int, error) {
		socket, fd, err := newPair()
		if err != nil {
			return 0, err
		}
		select {
		case engines <- socket:
			return fd, nil
		case <-ended:
			_, _ = socket.Close(), unix.Close(fd)
			return 0, ErrGone
		}
	}
	code, err = supervisor{connect: connect, longestPause: longestPause, logger: c.Logger}.run(ctx)
	if errors.Is(err, ErrGone) {
		err = cause
	}
	return code, err
}

func (s supervisor) run(ctx context.Context) (code int, err error) {
	var pause time.Duration
	for end := ""; ; {
		fd, err := s.connect(ctx)
		if err != nil {
			return 0, err
		}
		if end != "" {
			s.logger.Warn("the engine has ended, and I/O waits for a new one", "end", end)
		}
		born, leaving := time.Now(), s.apart && ctx.Err() != nil
		code, end = s.live(ctx, fd, leaving)
		switch {
		case code == 0, code == ExitEnded, code == ExitSteppedAside && s.apart && ctx.Err() != nil:
			return code, nil
		case leaving:
			return ExitSteppedAside, nil
		case code < 0, code == ExitSteppedAside, time.Since(born) > briefLife:
			pause = 0
		default:
			_ = peer.Sleep(ctx, pause)
			pause = min(max(4*pause, firstPause), s.longestPause)
		}
	}
}

// live runs one engine, and closes fd. The code is negative if a signal killed the engine.
func (s supervisor) live(ctx context.Context, fd int, leaving bool) (code int, end string) {
	// The kernel kills the engine when the thread that started it ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// This is the running build, even if its file has been replaced.
	engine := exec.CommandContext(context.WithoutCancel(ctx), "/proc/self/exe")
	engine.Args, engine.Env = os.Args, append(os.Environ(), socketVariable+"="+strconv.Itoa(fd))
	if leaving {
		engine.Env = append(engine.Env, leavingVariable+"=1")
	}
	engine.Stdin, engine.Stdout, engine.Stderr = os.Stdin, os.Stdout, os.Stderr
	engine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	// The socket keeps its number, since any other may be a file that the user has passed, as in --key-file /dev/fd/3.
	_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0)
	if err == nil {
		err = engine.Start()
	}
	if _ = unix.Close(fd); err != nil {
		s.logger.Error("cannot start an engine", "error", err)
		return ExitRetry, fmt.Sprint("it could not start: ", err)
	}
	if s.apart && !leaving {
		defer context.AfterFunc(ctx, func() { _ = engine.Process.Signal(syscall.SIGTERM) })()
	}
	_ = engine.Wait() // The state says the same.
	return engine.ProcessState.ExitCode(), engine.ProcessState.String()
}
