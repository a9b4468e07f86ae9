package blockdev

import (
	"context"
	"sync"
	"sync/atomic"
)

// memory is a sparse Backend with faults to inject.
type memory struct {
	size             atomic.Int64
	flushes, waiting atomic.Int64
	stalled          atomic.Bool // every call waits until its context ends
	flushError       atomic.Pointer[error]

	mu      sync.Mutex
	sectors map[int64][SectorBytes]byte
}

func newMemory(size int64) *memory {
	m := &memory{sectors: map[int64][SectorBytes]byte{}}
	m.size.Store(size)
	return m
}

func (m *memory) Size() int64 { return m.size.Load() }

func (m *memory) stall(ctx context.Context) error {
	if !m.stalled.Load() {
		return nil
	}
	m.waiting.Add(1)
	<-ctx.Done()
	return ctx.Err()
}

func (m *memory) each(ctx context.Context, off, length int64, do func(at int64)) error {
	if err := m.stall(ctx); err != nil {
		return err
	}
	if off%SectorBytes != 0 || length%SectorBytes != 0 || off+length > m.Size() {
		panic("a request is unaligned or out of range")
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for at := off; at < off+length; at += SectorBytes {
		do(at)
	}
	return nil
}

func (m *memory) ReadAt(ctx context.Context, p []byte, off int64) error {
	return m.each(ctx, off, int64(len(p)), func(at int64) {
		sector := m.sectors[at]
		copy(p[at-off:], sector[:])
	})
}

func (m *memory) WriteAt(ctx context.Context, p []byte, off int64) error {
	return m.each(ctx, off, int64(len(p)), func(at int64) { m.sectors[at] = [SectorBytes]byte(p[at-off:]) })
}

func (m *memory) Discard(ctx context.Context, off, length int64) error {
	return m.each(ctx, off, length, func(at int64) { delete(m.sectors, at) })
}

func (m *memory) Flush(ctx context.Context) error {
	m.flushes.Add(1)
	if err := m.flushError.Load(); err != nil {
		return *err
	}
	return m.stall(ctx)
}

func (m *memory) storedBytes() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.sectors) * SectorBytes
}
