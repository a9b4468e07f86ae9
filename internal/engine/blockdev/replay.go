package blockdev

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

// Durability is what a ledger needs of a backend.
type Durability interface {
	// Progress is a [ledger.Progress].
	Progress() (accepted, durable uint64)
	// Rewrite is WriteAt for what has been acknowledged already, so no throttle or shortage of space holds it back.
	Rewrite(ctx context.Context, p []byte, off int64) error
}

// Resumable is a backend whose device can pass to another process.
type Resumable interface {
	Eager
	Durability
}

// fleeting is a backend that has no successor, so that nothing need be kept for one.
type fleeting struct{ Eager }

func (fleeting) Progress() (accepted, durable uint64) { return 0, 0 }

func (f fleeting) Rewrite(ctx context.Context, p []byte, off int64) error {
	return f.WriteAt(ctx, p, off)
}

// rewriting is a backend for a replay.
type rewriting struct {
	Backend
	durability Durability
}

func (r rewriting) WriteAt(ctx context.Context, p []byte, off int64) error {
	return r.durability.Rewrite(ctx, p, off)
}

// withSectors gives a backend sectors of a size.
func withSectors(b Backend, sectorBytes int64) Eager {
	if sectorBytes == smallSectorBytes {
		return &smallSectors{Eager: AsEager(b)}
	}
	return AsEager(b)
}

// Serve gives a resumed device its backend, which first gets what earlier servers acknowledged and may not have made
// durable. It is called once. After an error, I/O goes on waiting: for a successor, or for Fail.
func (d *Device) Serve(ctx context.Context, b Resumable) error {
	p := d.pump
	if size := b.Size(); size < p.ledger.Size() {
		return fmt.Errorf("the volume has %d bytes, and its device %d", size, p.ledger.Size())
	}
	if !p.enter() {
		return errClosed
	}
	defer p.workers.Done()

	// This file is not concurrent, so it merges part of a sector whose rest is not in the ledger without waiting.
	again := newFile(withSectors(rewriting{b, b}, d.file.sectorBytes), d.file.sectorBytes, d.file.name, d.file.logger)
	defer again.fail()
	defer context.AfterFunc(ctx, again.fail)()
	defer context.AfterFunc(d.file.ctx, again.fail)()

	d.file.backend = withSectors(b, d.file.sectorBytes)
	ends := d.file.rejoin(p.ledger.Changes())
	started, changes := time.Now(), 0
	ready, err := p.ledger.Replay(b.Progress, func(r ledger.Request) error {
		if changes++; changes == 1 {
			d.file.logger.Info("replaying what was acknowledged and is not known to be durable")
		}
		return again.repeat(ends.complete(r), d.config.ErrLost)
	}, func(r ledger.Request) {
		if r.Kind == ledger.Write {
			p.answerWith(r.ID, fuse.OK, bytesOf(&fuse.WriteOut{Size: uint32(r.Length)}))
		} else {
			p.answerWith(r.ID, fuse.OK, nil)
		}
	})
	if err != nil {
		return fmt.Errorf("replay the writes of %s: %w", d.Path(), err)
	}
	if p.start(ready); d.Path() != "" {
		d.controlMerging()
	}
	if changes > 0 {
		d.file.logger.Info("replayed", "changes", changes, "took", time.Since(started).Round(time.Millisecond))
	}
	return nil
}

// repeat makes a change again. Part of a block cannot be merged with a rest that has been lost since. That block
// goes on failing to read, and stops nothing else.
func (f *file) repeat(r ledger.Request, lost error) error {
	for off, end := r.Offset, r.Offset+r.Length; off < end; {
		to := end &^ (SectorBytes - 1)
		if off%SectorBytes != 0 || to <= off {
			to = min(off&^(SectorBytes-1)+SectorBytes, end)
		}
		var err error
		if r.Kind == ledger.Write {
			err = f.write(r.Rest[off-r.Offset:to-r.Offset], off)
		} else {
			err = f.backend.Discard(f.ctx, off, to-off)
		}
		if err != nil {
			if to-off >= SectorBytes || !errors.Is(err, lost) {
				return err
			}
			f.logFailure.Do(func() { f.logger.Error("a write to part of a lost block is lost with it", "offset", off) })
		}
		off = to
	}
	return f.ctx.Err()
}

// CaughtUp is closed once the device has answered all that earlier servers had taken.
func (d *Device) CaughtUp() <-chan struct{} { return d.pump.ledger.CaughtUp() }
