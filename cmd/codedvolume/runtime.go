package main

import (
	"log/slog"
	"os"
	"runtime/debug"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
)

// collectEarly keeps the heap within a quarter of what is live, unless GOGC says otherwise. The data
// path's heap is buffers and lists with no pointers, so collecting it often costs little. The manager pays
// more for it, but the heap of a large cluster is most of what it takes.
func collectEarly() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
}

// timerSlack is how late the kernel may end a thread's sleep.
const timerSlack = 300 * time.Microsecond

// napLonger stretches the naps of Go's own threads. While any thread works or waits for a disk, the runtime's
// monitor wakes every 20 µs, which is a large part of what a small read or a flush costs. No request waits
// for a timer unless an agent is late already. New threads inherit the setting.
func napLonger() {
	// It fails in a binary built with cgo, which is then only slower.
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack.Nanoseconds()), 0)
}

// shrink is for a process that holds a device or supervises its engines, and so is idle for most of its life. It gives
// back the pages that the start of the whole program has used, and keeps in memory those that it needs from now on.
func shrink() {
	debug.FreeOSMemory()
	blockdev.DropCode()
	blockdev.ReadyForWriteback(slog.New(slog.DiscardHandler)) // The engine gives the same warnings.
}
