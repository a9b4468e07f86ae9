package blockdev

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/nonblock"
)

const (
	// These are FUSE_READ and FUSE_WRITE of <linux/fuse.h>, whose requests begin alike.
	opRead  = 15
	opWrite = 16
	// requestsAtOnce bounds the requests that are taken before the reads among them are sent.
	requestsAtOnce = 64
	// headBytes is all of a read, and all of a write but its data.
	headBytes = int(unsafe.Sizeof(fuse.WriteIn{}))
	// replyBytes holds any answer but a read's.
	replyBytes     = 512
	outHeaderBytes = int(unsafe.Sizeof(fuse.OutHeader{}))
)

// pump carries requests between the kernel and go-fuse. That library's own server keeps several threads
// blocked in reads, and each holds one of Go's processors until the runtime takes it back, which delays
// the network. The pump waits in Go's poller, and takes all that has come in one go.
type pump struct {
	protocol *fuse.ProtocolServer
	served   *file
	eager    Eager
	file     *os.File
	conn     syscall.RawConn
	logger   *slog.Logger
	// spare takes what follows the next request's head. The kernel wants room for the largest write.
	spare []byte

	// A worker is kept, with the stack that it has grown. The kernel bounds the requests under way.
	idle    chan request
	workers sync.WaitGroup
}

type request struct {
	// head is declared as a read, whose first part is common to all requests.
	head   fuse.ReadIn
	length int
	// rest is what follows the head, in memory from [buffers.Get].
	rest []byte
}

func (r *request) headBytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(&r.head)), headBytes)
}

// newPump takes over a mounted connection, on failure too.
func newPump(conn int, served *file, protocol *fuse.ProtocolServer, logger *slog.Logger) (*pump, error) {
	err := unix.SetNonblock(conn, true)
	p := &pump{protocol: protocol, served: served, file: os.NewFile(uintptr(conn), "/dev/fuse"), logger: logger, idle: make(chan request)}
	p.spare = buffers.Get(maxRequestBytes)
	p.eager = AsEager(served.backend)
	if err == nil {
		err = p.file.SetReadDeadline(time.Time{}) // It fails unless the poller has taken the file.
	}
	if err == nil {
		p.conn, err = p.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, p.file.Close())
	}
	return p, nil
}

// run returns when the kernel has dropped the filesystem, and every request has been dealt with.
func (p *pump) run() {
	var failure error
	// The poller reports an error of its own once the filesystem is gone.
	_ = p.conn.Read(func(fd uintptr) bool {
		for failure = nil; failure == nil; {
			failure = p.drain(fd)
			p.eager.SendReads()
		}
		return !errors.Is(failure, unix.EAGAIN)
	})
	if !errors.Is(failure, unix.EAGAIN) && !errors.Is(failure, unix.ENODEV) {
		p.logger.Error("the device fails", "error", fmt.Errorf("read /dev/fuse: %w", failure))
	}
	close(p.idle)
	p.workers.Wait()
	_ = p.file.Close() // It holds no data.
}

// drain hands out up to requestsAtOnce requests, and stops at a read that fails.
func (p *pump) drain(fd uintptr) error {
	for range requestsAtOnce {
		var r request
		n, err := nonblock.Read(fd, r.headBytes(), p.spare)
		if errors.Is(err, unix.ENOENT) {
			continue
		} else if err != nil {
			return err
		}
		switch r.length = n; {
		case n-headBytes > maxRequestBytes/4:
			r.rest, p.spare = p.spare[:n-headBytes], buffers.Get(maxRequestBytes)
		case n > headBytes:
			r.rest = buffers.Get(n - headBytes)
			copy(r.rest, p.spare)
		}
		if !p.begin(&r) {
			p.handOut(r)
		}
	}
	return nil
}

func (p *pump) handOut(r request) {
	select {
	case p.idle <- r:
	default:
		p.workers.Go(func() { p.work(r) })
	}
}

func (p *pump) work(r request) {
	reply := make([]byte, replyBytes)
	for more := true; more; r, more = <-p.idle {
		p.answer(&r, reply)
	}
}

func (p *pump) answer(r *request, reply []byte) {
	defer buffers.Put(r.rest)
	var data []byte
	if r.head.Opcode == opRead {
		reply, data = reply[:outHeaderBytes], buffers.Get(int(r.head.Size))
		defer buffers.Put(data)
	}
	n, status := p.protocol.HandleRequest([][]byte{r.headBytes()[:min(r.length, headBytes)], r.rest}, [][]byte{reply, data})
	if !status.Ok() {
		// Left unanswered, the request would hang.
		n = outHeaderBytes
		*(*fuse.OutHeader)(unsafe.Pointer(&reply[0])) = fuse.OutHeader{Length: uint32(n), Status: -int32(fuse.EIO), Unique: r.head.Unique}
	}
	if n > 0 {
		p.reply(reply[:min(n, len(reply))], data[:max(n-len(reply), 0)])
	}
}

func (p *pump) reply(head, rest []byte) {
	var err error
	_ = p.conn.Control(func(fd uintptr) { // The file outlives the workers.
		_, err = nonblock.Write(fd, head, rest)
	})
	// These two mean that the kernel no longer waits.
	if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		p.logger.Error("the kernel refused an answer", "error", err)
	}
}
