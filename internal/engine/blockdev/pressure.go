package blockdev

import (
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// The dirty pages of the device's users can be freed only by this process, so it must run when memory has run out.

var writebackOnce sync.Once

// ReadyForWriteback prepares a process without which a device's I/O cannot go on.
func ReadyForWriteback(logger *slog.Logger) {
	writebackOnce.Do(func() {
		becomeIOFlusher(logger)
		if err := dieLast(); err != nil {
			logger.Warn("the kernel may kill this process first if memory runs out: lowering its oom_score_adj needs CAP_SYS_RESOURCE", "error", err)
		}
		if err := lockCode(); err != nil {
			logger.Warn("I/O may stall if memory runs out: keeping the program in memory needs CAP_IPC_LOCK", "error", err)
		}
	})
}

// becomeIOFlusher tells the kernel that writeback depends on this process, so that its
// allocations never wait for writeback. The mark is per thread, and new threads inherit it.
func becomeIOFlusher(logger *slog.Logger) {
	_, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0)
	if errno == 0 {
		return
	}
	needs := "CAP_SYS_RESOURCE"
	if errno == unix.ENOTSUP {
		needs = "a binary built with CGO_ENABLED=0"
	}
	logger.Warn("I/O may stall if memory runs out: PR_SET_IO_FLUSHER needs "+needs, "error", errno)
}

// dieLast gives the process the score that the kubelet gives a critical pod, unless it has been given a lower one.
// Its death frees no dirty page, and loses them all.
func dieLast() error {
	const path, critical = "/proc/self/oom_score_adj", -997
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if score, err := strconv.Atoi(strings.TrimSpace(string(text))); err != nil || score <= critical {
		return err
	}
	return os.WriteFile(path, []byte(strconv.Itoa(critical)), 0)
}

// lockCode keeps each page of the program in memory from its first use on. Once the other pages are dirty, these
// are the only ones that the kernel can drop, and the process would do little but read them back. The heap is left
// alone, so that the Go runtime can still give memory back.
func lockCode() error {
	const onFault = 1 // MLOCK_ONFAULT
	return eachOfProgram(func(m *procfs.ProcMap) syscall.Errno {
		_, _, errno := unix.Syscall(unix.SYS_MLOCK2, m.StartAddr, m.EndAddr-m.StartAddr, onFault)
		return errno
	})
}

// DropCode unmaps the pages of the program's code and constants until their next use, so that ReadyForWriteback does
// not lock those that only its start has needed.
func DropCode() {
	// If it fails, the process is only larger.
	_ = eachOfProgram(func(m *procfs.ProcMap) (errno syscall.Errno) {
		// A dynamic linker changes pages and then makes them read-only, but it changes no code.
		if !m.Perms.Write && (m.Perms.Execute || isStatic()) {
			_, _, errno = unix.Syscall(unix.SYS_MADVISE, m.StartAddr, m.EndAddr-m.StartAddr, unix.MADV_DONTNEED)
		}
		return errno
	})
}

// isStatic reports whether the program was started with no dynamic linker.
func isStatic() bool {
	const linkerBase = 7 // AT_BASE
	vector, _ := unix.Auxv()
	return slices.Contains(vector, [2]uintptr{linkerBase, 0})
}

func eachOfProgram(do func(*procfs.ProcMap) syscall.Errno) error {
	self, err := procfs.Self()
	if err != nil {
		return err
	}
	mappings, err := self.ProcMaps()
	if err != nil {
		return err
	}
	for _, m := range mappings {
		if m.Inode == 0 || !m.Perms.Private || !m.Perms.Read {
			continue
		}
		if errno := do(m); errno != 0 {
			return errno
		}
	}
	return nil
}
