package blockdev

import (
	"context"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
)

// eagerBytes is the longest request that is begun by the goroutine that takes it from the kernel.
const eagerBytes = 32 << 10

// Eager is a Backend that can serve small requests with no goroutine for each, which spares them the
// wake-ups. These methods never wait. Each calls done once, on any goroutine, and p is theirs until then.
type Eager interface {
	Backend
	// BeginRead may hold its read back until SendReads, so that those which come together travel together.
	BeginRead(ctx context.Context, p []byte, off int64, done func(error))
	SendReads()
	BeginWrite(ctx context.Context, p []byte, off int64, done func(error))
}

// AsEager returns a backend itself if it is eager, and otherwise gives each of its requests a goroutine.
func AsEager(b Backend) Eager {
	if eager, ok := b.(Eager); ok {
		return eager
	}
	return spawning{b}
}

type spawning struct{ Backend }

func (spawning) SendReads() {}

func (s spawning) BeginRead(ctx context.Context, p []byte, off int64, done func(error)) {
	go func() { done(s.ReadAt(ctx, p, off)) }()
}

func (s spawning) BeginWrite(ctx context.Context, p []byte, off int64, done func(error)) {
	go func() { done(s.WriteAt(ctx, p, off)) }()
}

// begin gives a small read or write of whole sectors to the backend, and reports false for any other request.
func (p *pump) begin(r *ledger.Request) bool {
	f, slot, id, size := p.served, r.Slot, r.ID, int(r.Length)
	if size == 0 || size > eagerBytes || (r.Offset|r.Length)%f.sectorBytes != 0 || f.ctx.Err() != nil {
		return false
	}
	switch r.Kind {
	case ledger.Read:
		data := buffers.Get(size)
		p.workers.Add(1)
		f.backend.BeginRead(f.ctx, data, r.Offset, func(err error) {
			p.finish(slot, id, f.status("read", err), data)
			buffers.Put(data)
		})
	case ledger.Write:
		p.workers.Add(1)
		f.backend.BeginWrite(f.ctx, r.Rest, r.Offset, func(err error) {
			out := fuse.WriteOut{Size: uint32(size)}
			p.finish(slot, id, f.status("write", err), bytesOf(&out))
		})
	default:
		return false
	}
	return true
}

// finish answers a request that begin took.
func (p *pump) finish(slot ledger.Slot, id uint64, status fuse.Status, answer []byte) {
	defer p.workers.Done()
	p.start(p.ledger.Finish(slot, status.Ok(), func() { p.answerWith(id, status, answer) }))
}

func (p *pump) answerWith(id uint64, status fuse.Status, answer []byte) {
	if !status.Ok() {
		answer = nil
	}
	head := fuse.OutHeader{Length: uint32(outHeaderBytes + len(answer)), Status: -int32(status), Unique: id}
	p.reply(bytesOf(&head), answer)
}

func bytesOf[T fuse.OutHeader | fuse.WriteOut](v *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v))
}
