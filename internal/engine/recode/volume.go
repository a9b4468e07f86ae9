// Package recode serves a volume through changes of its code. It fills a second log while the first serves, and then
// switches to it under the device. docs/architecture.md explains the protocol.
//
// A [Volume] passes I/O to the log that serves (io.go), through a gate that can note, slow and hold writes (gate.go).
// One goroutine does what the orders ask for (change.go): it copies snapshots (fill.go), then the latest writes, and
// switches (finish.go).
package recode

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// abandonLimit bounds the closing of a log on which nothing depends.
const abandonLimit = time.Second

// Volume is an attached volume. Its methods are those of [volume.Volume]. It is safe for concurrent use.
type Volume struct {
	config    Config
	tuning    Tuning
	logger    *slog.Logger
	directory *directory
	gate      gate
	// serving is replaced only while the gate holds all writes. next is the log that is being filled, or nil.
	serving, next atomic.Pointer[log]

	life context.Context //nolint:containedctx // It ends when the volume is fenced or closed.
	end  context.CancelCauseFunc
	// stopSteering ends a change at once, unless its switch has been proposed. steered is closed when it has ended.
	stopSteering context.CancelFunc
	steered      chan struct{}
	goroutines   sync.WaitGroup
}

// log is one attached log of the volume.
type log struct {
	*volume.Volume
	info format.Volume
	// shift turns its counts of operations into the volume's, modulo 2⁶⁴.
	shift uint64
	// leaving is set once the switch away from it has been proposed.
	leaving atomic.Bool
	// reads counts the small reads that have begun here and not ended.
	reads atomic.Int64
}

// abandon closes a log on which nothing depends.
func (l *log) abandon(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, abandonLimit)
	defer cancel()
	_ = l.Close(ctx)
}

func (v *Volume) start(l *log) {
	v.life, v.end = context.WithCancelCause(context.Background())
	v.gate.life = v.life
	v.serving.Store(l)
	var steering context.Context
	steering, v.stopSteering = context.WithCancel(v.life)
	v.goroutines.Go(v.follow)
	v.goroutines.Go(func() {
		defer close(v.steered)
		v.steer(steering)
	})
}

// follow applies new addresses, and ends the volume's life with that of the log which serves. It never waits for I/O,
// since I/O may be waiting for it.
func (v *Volume) follow() {
	poll := time.NewTicker(v.tuning.PollInterval)
	defer poll.Stop()
	for {
		l := v.serving.Load()
		select {
		case <-v.life.Done():
			return
		case <-l.Done():
			if v.serving.Load() == l {
				v.end(l.Err())
			}
		case <-poll.C:
			v.readdress(l)
			if next := v.next.Load(); next != nil {
				v.readdress(next)
			}
		}
	}
}

func (v *Volume) readdress(l *log) { l.SetAgents(v.directory.find(l.info).Addresses()) }

// Done is closed when the volume is fenced or closed.
func (v *Volume) Done() <-chan struct{} { return v.life.Done() }

// Err returns why Done is closed, or nil.
func (v *Volume) Err() error {
	if l := v.serving.Load(); l.Err() != nil && v.serving.Load() == l {
		v.end(l.Err())
	}
	return context.Cause(v.life)
}

// Close leaves a change where it is, for the next engine, and closes the log that serves. A switch that has been
// proposed is finished first, unless ctx ends.
func (v *Volume) Close(ctx context.Context) error {
	v.stopSteering()
	select {
	case <-v.steered:
	case <-ctx.Done():
		v.end(volume.ErrClosed)
		<-v.steered
	}
	err := v.serving.Load().Close(ctx)
	v.end(volume.ErrClosed)
	v.goroutines.Wait()
	return err
}

// Log describes the log that serves.
func (v *Volume) Log() format.Volume { return v.serving.Load().info }

// Size returns the volume's length in bytes.
func (v *Volume) Size() int64 { return v.serving.Load().Size() }

// Lineage returns what [volume.Config.Resume] takes. A change of code leaves it as it is.
func (v *Volume) Lineage() volume.Lineage { return v.serving.Load().Lineage() }

// Progress is [volume.Volume.Progress]. The counts run on across a switch.
func (v *Volume) Progress() (accepted, durable uint64) {
	l := v.serving.Load()
	accepted, durable = l.Progress()
	return accepted + l.shift, durable + l.shift
}

// Status describes the log that serves, and a switch that holds writes up.
func (v *Volume) Status() volume.Status {
	l := v.serving.Load()
	status := l.Status()
	if next := v.next.Load(); next != nil && l.leaving.Load() && status.Waiting == "" {
		status.Waiting = next.Status().Waiting
	}
	return status
}

// Links goes by the shards of the log that serves.
func (v *Volume) Links() []volume.Link { return v.serving.Load().Links() }

// Loss names the blocks that are known to be lost.
func (v *Volume) Loss() format.Loss { return v.serving.Load().Loss() }

// Lossy reports whether any block is known to be lost.
func (v *Volume) Lossy() bool { return v.serving.Load().Lossy() }

// Mapped is [volume.Volume.Mapped].
func (v *Volume) Mapped(ctx context.Context, from, to uint64) (runs []format.Run, err error) {
	err = v.steady(ctx, func(l *log) (err error) {
		runs, err = l.Mapped(ctx, from, to)
		return err
	})
	return runs, err
}

// Grow makes the volume larger, durably.
func (v *Volume) Grow(ctx context.Context, size int64) error {
	return v.steady(ctx, func(l *log) error { return l.Grow(ctx, size) })
}

// MarkCopying is [volume.Volume.MarkCopying]. No switch happens while the mark is set.
func (v *Volume) MarkCopying(ctx context.Context, copying bool) error {
	return v.steady(ctx, func(l *log) error { return l.MarkCopying(ctx, copying) })
}

var errWorkingID = errors.New("snapshot IDs of that form are for changes of code: choose another")

// TakeSnapshot is [volume.Volume.TakeSnapshot].
func (v *Volume) TakeSnapshot(ctx context.Context, id format.SnapshotID) error {
	if id.Working() {
		return errWorkingID
	}
	return v.steady(ctx, func(l *log) error { return l.TakeSnapshot(ctx, id) })
}

// DropSnapshot is [volume.Volume.DropSnapshot].
func (v *Volume) DropSnapshot(ctx context.Context, id format.SnapshotID) error {
	if id.Working() {
		return errWorkingID
	}
	return v.steady(ctx, func(l *log) error { return l.DropSnapshot(ctx, id) })
}

// SetPassphrase is [volume.Volume.SetPassphrase].
func (v *Volume) SetPassphrase(ctx context.Context, p keys.Passphrase) error {
	return v.steady(ctx, func(l *log) error { return l.SetPassphrase(ctx, p) })
}

// steady calls do with the log that serves, and keeps a switch from happening meanwhile.
func (v *Volume) steady(ctx context.Context, do func(*log) error) error {
	return v.alter(ctx, operation{}, do)
}
