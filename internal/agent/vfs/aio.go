package vfs

import (
	"runtime"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This is Linux's native asynchronous I/O. Containers' default seccomp profiles allow it, and forbid io_uring.
const (
	// ringRequests is how many reads one ring has under way.
	ringRequests = 64
	// maxRings bounds this process's share of the machine's fs.aio-max-nr.
	maxRings = 16
)

// iocb and ioEvent are the structures of <linux/aio_abi.h>. An iocb's zero opcode is a read.
type (
	iocb struct {
		data           uint64
		_              [2]uint32
		_              [2]uint16
		fd             uint32
		buffer, length uint64
		offset         int64
		_              [2]uint64
	}
	ioEvent struct {
		data, _   uint64
		result, _ int64
	}
)

// ring is a context of the kernel's, for one batch at a time.
type ring struct {
	id       uintptr
	blocks   [ringRequests]iocb
	pointers [ringRequests]*iocb
	events   [ringRequests]ioEvent
}

// rings are kept for good, since destroying one takes milliseconds.
var rings struct {
	sync.Mutex
	idle []*ring
	made int
}

// takeRing returns nil if all rings are busy, or the kernel gives none.
func takeRing() *ring {
	rings.Lock()
	defer rings.Unlock()
	if last := len(rings.idle) - 1; last >= 0 {
		r := rings.idle[last]
		rings.idle = rings.idle[:last]
		return r
	}
	if rings.made == maxRings {
		return nil
	}
	rings.made++
	r := new(ring)
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, ringRequests, uintptr(unsafe.Pointer(&r.id)), 0); errno != 0 {
		return nil
	}
	return r
}

func (r *ring) release() {
	rings.Lock()
	defer rings.Unlock()
	rings.idle = append(rings.idle, r)
}

// readDirect marks as done the requests that it has filled. They are aligned, and on a Dir's files.
func readDirect(requests []*Request) {
	r := takeRing()
	if r == nil {
		return
	}
	for some := range slices.Chunk(requests, ringRequests) {
		if !r.collect(some, r.submit(some)) {
			return
		}
	}
	r.release()
}

// submit returns how many reads the kernel has taken.
func (r *ring) submit(requests []*Request) int {
	count := 0
	for i, request := range requests {
		if f, ok := request.File.(*file); ok && f.setDirect(true) == nil {
			r.blocks[count] = iocb{
				data: uint64(i), fd: uint32(f.fd), offset: request.Offset,
				buffer: uint64(uintptr(unsafe.Pointer(&request.Into[0]))), length: uint64(len(request.Into)),
			}
			r.pointers[count] = &r.blocks[count]
			count++
		}
	}
	taken, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, r.id, uintptr(count), uintptr(unsafe.Pointer(&r.pointers)))
	if errno != 0 {
		return 0
	}
	return int(taken)
}

// collect returns once the kernel writes to no request's buffer. It reports whether the ring can be used again.
func (r *ring) collect(requests []*Request, pending int) bool {
	// The buffers do not move: they are on the heap, as is all that is passed to an interface's method.
	defer runtime.KeepAlive(requests)
	for pending > 0 {
		count, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, r.id, uintptr(pending), uintptr(pending), uintptr(unsafe.Pointer(&r.events)), 0, 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, r.id, 0, 0) // It waits for what is under way.
			return false
		}
		for _, event := range r.events[:count] {
			request := requests[event.data]
			request.done = event.result == int64(len(request.Into))
		}
		pending -= int(count)
	}
	return true
}
