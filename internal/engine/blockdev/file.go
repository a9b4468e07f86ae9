package blockdev

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const fileNode = fuse.FUSE_ROOT_ID + 1

// file is a FUSE filesystem whose one file is a Backend.
//
// It ignores the kernel's interrupts: a block request has no caller to hand EINTR to.
type file struct {
	fuse.RawFileSystem

	// backend is nil until the ledger lets I/O start.
	backend Eager
	// sectorBytes divides every offset and length that the backend is given.
	sectorBytes int64
	name        string
	size        atomic.Int64
	logger      *slog.Logger
	// Each message has a limit of its own, so that one cannot hide the other.
	logFailure, logVainWait rate.Sometimes
	// concurrent is whether the kernel sends a request before the last one is answered.
	concurrent atomic.Bool
	cuts       cuts
	// merging is held while part of a sector is merged with its old bytes, and shared by joined sectors.
	merging sync.RWMutex

	ctx  context.Context
	fail context.CancelFunc
}

func newFile(b Eager, sectorBytes int64, name string, logger *slog.Logger) *file {
	const logInterval = 10 * time.Second
	f := &file{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		backend:       b,
		sectorBytes:   sectorBytes,
		name:          name,
		logger:        logger,
		logFailure:    rate.Sometimes{Interval: logInterval},
		logVainWait:   rate.Sometimes{Interval: logInterval},
	}
	f.ctx, f.fail = context.WithCancel(context.Background())
	return f
}

func (f *file) attr(node uint64) fuse.Attr {
	if node == fuse.FUSE_ROOT_ID {
		return fuse.Attr{Ino: node, Mode: unix.S_IFDIR | 0o700, Nlink: 2}
	}
	return fuse.Attr{Ino: node, Mode: unix.S_IFREG | 0o600, Nlink: 1, Size: uint64(f.size.Load()), Blksize: SectorBytes}
}

func (f *file) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if name != f.name {
		return fuse.ENOENT
	}
	out.NodeId, out.Attr = fileNode, f.attr(fileNode)
	return fuse.OK
}

// GetAttr lets the kernel cache nothing, so that it is Check's sign of life. A failed
// device answers as the kernel does for a dead one.
func (f *file) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if f.ctx.Err() != nil {
		return fuse.Status(unix.ENOTCONN)
	}
	out.Attr = f.attr(in.NodeId)
	return fuse.OK
}

// SetAttr changes nothing. It is how the kernel learns of a new size: see loop.resize.
func (f *file) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = f.attr(in.NodeId)
	return fuse.OK
}

// StatFs gives the loop device its discard granularity. Without it there is no discard.
func (f *file) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{Bsize: SectorBytes, Frsize: SectorBytes, NameLen: 255, Blocks: uint64(f.size.Load()) / SectorBytes}
	return fuse.OK
}

func (f *file) Open(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES | fuse.FOPEN_NOFLUSH
	return fuse.OK
}

func (f *file) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	p := buf[:in.Size]
	if status := f.do("read", func() error { return f.eachPart(p, int64(in.Offset), f.readPart) }); !status.Ok() {
		return nil, status
	}
	return fuse.ReadResultData(p), fuse.OK
}

func (f *file) Write(_ <-chan struct{}, in *fuse.WriteIn, p []byte) (uint32, fuse.Status) {
	if status := f.do("write", func() error { return f.write(p, int64(in.Offset)) }); !status.Ok() {
		return 0, status
	}
	return uint32(len(p)), fuse.OK
}

// Fsync is the device's flush.
func (f *file) Fsync(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return f.do("flush", func() error { return f.backend.Flush(f.ctx) })
}

// Fallocate is the device's discard and write-zeroes.
func (f *file) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) == 0 {
		return fuse.Status(unix.EOPNOTSUPP)
	}
	return f.do("discard", func() error { return f.backend.Discard(f.ctx, int64(in.Offset), int64(in.Length)) })
}

func (f *file) do(op string, call func() error) fuse.Status {
	if f.ctx.Err() != nil {
		return fuse.EIO
	}
	return f.status(op, call())
}

// status reports every failure as EIO, whatever its cause. Other numbers are dangerous: the
// loop driver takes EINVAL from a flush for success, and after one ENOSYS the kernel
// acknowledges every later flush without asking.
func (f *file) status(op string, err error) fuse.Status {
	if err != nil {
		f.logFailure.Do(func() { f.logger.Error("block I/O failed", "op", op, "error", err) })
		return fuse.EIO
	}
	return fuse.OK
}
