package blockdev

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/nonblock"
)

const (
	// requestsAtOnce bounds the requests that are taken before the reads among them are sent.
	requestsAtOnce = 64
	// replyBytes holds any answer but a read's.
	replyBytes     = 512
	outHeaderBytes = int(unsafe.Sizeof(fuse.OutHeader{}))
	// tendInterval is how often the ledger gives back what it no longer needs.
	tendInterval = time.Second
	// fullPause follows an attempt to make room in the ledger that has made none.
	fullPause = 10 * time.Millisecond
)

var errFull = errors.New("the ledger is full")

// pump carries requests between the kernel and go-fuse. That library's own server keeps several threads
// blocked in reads, and each holds one of Go's processors until the runtime takes it back, which delays
// the network. The pump waits in Go's poller, and takes all that has come in one go.
//
// The kernel copies each request straight into the ledger, so none is ever in this process alone.
type pump struct {
	protocol *fuse.ProtocolServer
	served   *file
	file     *os.File
	conn     syscall.RawConn
	region   []byte
	ledger   *ledger.Ledger
	throttle *throttle.Throttle
	// readsBegun is whether the backend may be holding reads back.
	readsBegun bool

	// A worker is kept, with the stack that it has grown. The kernel bounds the requests under way.
	idle chan ledger.Request
	// workers counts all that use the region or the connection.
	workers sync.WaitGroup
	// mu orders enter with the closing of dropped, which the kernel's dropping of the filesystem causes.
	mu      sync.Mutex
	dropped chan struct{}
	// ended is closed once every request has been dealt with after that.
	ended chan struct{}
}

// newPump takes over a connection, on failure too.
func newPump(conn Connection, served *file) (*pump, error) {
	p := &pump{
		protocol: newProtocol(served), served: served,
		idle: make(chan ledger.Request), dropped: make(chan struct{}), ended: make(chan struct{}),
	}
	p.throttle = throttle.New(served.sectorBytes, p.release)
	err := unix.SetNonblock(conn.FUSE, true)
	p.file = os.NewFile(uintptr(conn.FUSE), "/dev/fuse")
	if err == nil {
		err = p.file.SetReadDeadline(time.Time{}) // It fails unless the poller has taken the file.
	}
	if err == nil {
		p.conn, err = p.file.SyscallConn()
	}
	region, mapErr := mapRegion(conn.Region)
	var ready []ledger.Request
	if p.region, err = region, errors.Join(err, mapErr); err == nil {
		err = ledger.Sweep(region, p.awaited)
	}
	if err == nil {
		p.ledger, ready, err = ledger.Open(region)
	}
	if err != nil {
		p.close()
		return nil, err
	}
	served.size.Store(p.ledger.Size())
	// How go-fuse decodes a request depends on what the kernel said at the start.
	if init := p.ledger.Init(); len(init) > 0 {
		_, _ = p.protocol.HandleRequest([][]byte{init}, [][]byte{make([]byte, replyBytes)})
	}
	p.start(ready)
	return p, nil
}

// awaited reports whether the kernel still waits for a request's answer. It asks by answering an interrupt of that
// request, which changes nothing.
func (p *pump) awaited(id uint64) bool {
	const interruptBit = 1
	return !errors.Is(p.send(bytesOf(&fuse.OutHeader{Length: uint32(outHeaderBytes), Unique: id | interruptBit}), nil), unix.ENOENT)
}

func (p *pump) close() {
	_, _ = p.file.Close(), unix.Munmap(p.region) // Neither holds data that is only here.
	close(p.ended)
}

// enter counts its caller among the workers, unless it is too late.
func (p *pump) enter() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-p.dropped:
		return false
	default:
		p.workers.Add(1)
		return true
	}
}

// run returns when the kernel has dropped the filesystem, and every request has been dealt with.
func (p *pump) run() error {
	p.workers.Go(p.tend)
	var failure error
	// The poller reports an error of its own once the filesystem is gone.
	_ = p.conn.Read(func(fd uintptr) bool {
		for failure = nil; failure == nil; {
			if failure = p.drain(fd); p.readsBegun {
				p.readsBegun = false
				p.served.backend.SendReads()
			}
			if errors.Is(failure, errFull) {
				p.makeRoom()
				failure = nil
			}
		}
		return !errors.Is(failure, unix.EAGAIN)
	})
	p.mu.Lock()
	close(p.dropped)
	p.mu.Unlock()
	close(p.idle)
	p.workers.Wait()
	p.close()
	if errors.Is(failure, unix.EAGAIN) || errors.Is(failure, unix.ENODEV) || failure == nil {
		return nil
	}
	return fmt.Errorf("read /dev/fuse: %w", failure)
}

// drain hands out up to requestsAtOnce requests, and stops at a read that fails.
func (p *pump) drain(fd uintptr) error {
	for range requestsAtOnce {
		head, rest, ok := p.ledger.Room()
		if !ok {
			return errFull
		}
		if _, err := nonblock.Read(fd, head, rest); errors.Is(err, unix.ENOENT) {
			continue
		} else if err != nil {
			return err
		}
		switch r, ready := p.ledger.Take(); {
		case !ready || p.throttle.Holds(&r):
		case p.begin(&r):
			p.readsBegun = p.readsBegun || r.Kind == ledger.Read
		default:
			p.handOut(r)
		}
	}
	return nil
}

// makeRoom is a last resort. A volume's queue holds much less than the ledger, and makes writes wait first.
func (p *pump) makeRoom() {
	p.ledger.Settle()
	if _, _, ok := p.ledger.Room(); !ok {
		p.flushLedger()
	}
	if _, _, ok := p.ledger.Room(); !ok {
		time.Sleep(fullPause)
	}
}

// flushLedger only logs a failure, since the changes are still kept.
func (p *pump) flushLedger() {
	f := p.served
	f.do("flush", func() error { return p.ledger.Drain(func() error { return f.backend.Flush(f.ctx) }) })
}

// tend frees what requests that have stopped coming would have.
func (p *pump) tend() {
	ticker := time.NewTicker(tendInterval)
	defer ticker.Stop()
	for {
		select {
		case <-p.dropped:
			return
		case <-ticker.C:
		}
		p.ledger.Settle()
		p.ledger.Trim(func(offset, length int) {
			_ = unix.Madvise(p.region[offset:][:length], unix.MADV_REMOVE) // If it fails, the memory is only kept.
		})
	}
}

func (p *pump) handOut(r ledger.Request) {
	select {
	case p.idle <- r:
	default:
		p.hire(r)
	}
}

func (p *pump) hire(first ledger.Request) {
	p.workers.Go(func() {
		reply := make([]byte, replyBytes)
		for r, more := first, true; more; r, more = <-p.idle {
			p.answer(&r, reply)
		}
	})
}

// start runs requests that the ledger has held back. The caller is one of the workers.
func (p *pump) start(ready []ledger.Request) {
	for _, r := range ready {
		if !p.throttle.Holds(&r) {
			p.spawn(r)
		}
	}
}

func (p *pump) spawn(r ledger.Request) {
	p.workers.Go(func() { p.answer(&r, make([]byte, replyBytes)) })
}

func (p *pump) answer(r *ledger.Request, reply []byte) {
	var data []byte
	if r.Kind == ledger.Read {
		reply, data = reply[:outHeaderBytes], buffers.Get(int(r.Length))
		defer buffers.Put(data)
	} else if r.Kind == ledger.Discard && p.ledger.Crowded() {
		p.flushLedger()
	}
	n, status := p.protocol.HandleRequest([][]byte{r.Head, r.Rest}, [][]byte{reply, data})
	out := (*fuse.OutHeader)(unsafe.Pointer(&reply[0]))
	if !status.Ok() {
		// Left unanswered, the request would hang.
		n, *out = outHeaderBytes, fuse.OutHeader{Length: uint32(outHeaderBytes), Status: -int32(fuse.EIO), Unique: r.ID}
	}
	p.start(p.ledger.Finish(r.Slot, n > 0 && out.Status == 0, func() {
		if n > 0 {
			p.reply(reply[:min(n, len(reply))], data[:max(n-len(reply), 0)])
		}
	}))
}

func (p *pump) send(head, rest []byte) (err error) {
	_ = p.conn.Control(func(fd uintptr) { // The file outlives the workers.
		_, err = nonblock.Write(fd, head, rest)
	})
	return err
}

func (p *pump) reply(head, rest []byte) {
	// These two mean that the kernel no longer waits.
	if err := p.send(head, rest); err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		p.served.logger.Error("the kernel refused an answer", "error", err)
	}
}
