package recode

import (
	"context"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// alter takes an operation through the gate.
func (v *Volume) alter(ctx context.Context, op operation, do func(*log) error) error {
	if err := v.gate.enter(ctx, op); err != nil {
		return err
	}
	defer v.gate.leave(op)
	return do(v.serving.Load())
}

// WriteAt is [volume.Volume.WriteAt].
func (v *Volume) WriteAt(ctx context.Context, p []byte, offset int64) error {
	return v.alter(ctx, writeOf(offset, int64(len(p))), func(l *log) error { return l.WriteAt(ctx, p, offset) })
}

// BeginWrite is WriteAt for a caller that cannot wait. It calls done once.
func (v *Volume) BeginWrite(ctx context.Context, p []byte, offset int64, done func(error)) {
	op := writeOf(offset, int64(len(p)))
	if !v.gate.enterNow(op) {
		go func() { done(v.WriteAt(ctx, p, offset)) }()
		return
	}
	v.serving.Load().BeginWrite(ctx, p, offset, func(err error) {
		v.gate.leave(op)
		done(err)
	})
}

// Rewrite is [volume.Volume.Rewrite]. A change does not slow it.
func (v *Volume) Rewrite(ctx context.Context, p []byte, offset int64) error {
	op := writeOf(offset, int64(len(p)))
	op.slowable = false
	return v.alter(ctx, op, func(l *log) error { return l.Rewrite(ctx, p, offset) })
}

// Discard is [volume.Volume.Discard].
func (v *Volume) Discard(ctx context.Context, offset, length int64) error {
	op := writeOf(offset, length)
	op.costBytes = discardCost(op.run)
	return v.alter(ctx, op, func(l *log) error { return l.Discard(ctx, offset, length) })
}

// MarkLost is [volume.Volume.MarkLost].
func (v *Volume) MarkLost(ctx context.Context, runs []format.Run) error {
	return v.steady(ctx, func(l *log) error {
		defer v.gate.note(runs)
		return l.MarkLost(ctx, runs)
	})
}

// Flush is [volume.Volume.Flush].
func (v *Volume) Flush(ctx context.Context) error {
	l := v.serving.Load()
	if err := l.Flush(ctx); !l.leaving.Load() {
		return err
	}
	// A successor that finds the switch fences only the new log, so only that can say who is the writer.
	if err := v.awaitSwitch(ctx); err != nil {
		return err
	}
	return v.Flush(ctx)
}

// awaitSwitch returns once a switch that has been proposed is over.
func (v *Volume) awaitSwitch(ctx context.Context) error {
	return v.steady(ctx, func(*log) error { return nil })
}

// ReadAt is [volume.Volume.ReadAt]. It goes on during a switch, when both logs have the same blocks.
func (v *Volume) ReadAt(ctx context.Context, p []byte, offset int64) error {
	l := v.serving.Load()
	if err := l.ReadAt(ctx, p, offset); err == nil || !l.leaving.Load() {
		return err
	}
	// The old log may have been closed, or even freed, before the new one serves.
	if err := v.awaitSwitch(ctx); err != nil {
		return err
	}
	return v.ReadAt(ctx, p, offset)
}

// BeginRead is [volume.Volume.BeginRead].
func (v *Volume) BeginRead(ctx context.Context, p []byte, offset int64, done func(error)) {
	l := v.serving.Load()
	if l.reads.Add(1); v.serving.Load() != l {
		l.reads.Add(-1)
		v.BeginRead(ctx, p, offset, done)
		return
	}
	l.BeginRead(ctx, p, offset, func(err error) {
		if l.reads.Add(-1); err == nil || !l.leaving.Load() {
			done(err)
		} else {
			go func() { done(v.ReadAt(ctx, p, offset)) }()
		}
	})
}

// SendReads sends the requests of the reads that have begun.
func (v *Volume) SendReads() { v.serving.Load().SendReads() }

// retire closes a log that has been switched from. Reads that fail for that go to the new one.
func (v *Volume) retire(l *log) {
	v.goroutines.Go(func() {
		// Their callers' SendReads now reaches the new log.
		for l.reads.Load() > 0 {
			if l.SendReads(); peer.Sleep(v.life, time.Millisecond) != nil {
				l.SendReads()
				return
			}
		}
	})
	v.goroutines.Go(func() { l.abandon(v.life) })
}
