// Package volume is the engine: it turns the reads and writes of a block device into a coded log on
// k+r agents. docs/architecture.md explains the protocol.
package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

var (
	// ErrFenced means that a newer engine has the volume.
	ErrFenced = errors.New("fenced: another engine has attached the volume")
	// ErrClosed means that Close has been called.
	ErrClosed = errors.New("the volume is closed")
)

// Volume is an attached volume. It is safe for concurrent use.
type Volume struct {
	reader    *logReader
	info      format.Volume
	tuning    Tuning
	dial      peer.Dialer
	log       *slog.Logger
	grant     format.Grant
	recovered recovered
	decoded   decoded

	// life ends, with the reason as its cause, when the volume is fenced or closed.
	life        context.Context //nolint:containedctx // It bounds the volume's own goroutines.
	end         context.CancelCauseFunc
	goroutines  sync.WaitGroup
	stopCleaner context.CancelFunc
	writerDone  chan struct{}
	wakeWriter  signal
	wakeCleaner signal

	mu sync.Mutex
	// changed, unless nil, is closed at the next change that a caller may be waiting for.
	changed chan struct{}
	size    int64
	// index maps what the whole write set has synced, and overlay what is still in the queue.
	index   *index
	overlay blockmap.Map
	queue   queue
	roots   roots
	links   []*link
	// claims lists the newest disk known for each shard.
	claims   []format.Member
	ticket   uint64
	throttle throttle
	closing  bool

	lastWrite    time.Time
	readsWaiting int
	readReason   string
	writeReason  string
}

// signal wakes one goroutine, however often it is raised meanwhile.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// notify wakes the writer and all that wait. The caller holds mu.
func (v *Volume) notify() {
	if v.changed != nil {
		close(v.changed)
		v.changed = nil
	}
	v.wakeWriter.raise()
}

// wait releases mu until the next notify.
func (v *Volume) wait(ctx context.Context) error {
	if v.changed == nil {
		v.changed = make(chan struct{})
	}
	return v.waitFor(ctx, v.changed)
}

// waitFor releases mu until an event.
func (v *Volume) waitFor(ctx context.Context, event <-chan struct{}) error {
	v.mu.Unlock()
	defer v.mu.Lock()
	select {
	case <-event:
	case <-ctx.Done():
	case <-v.life.Done():
	}
	if err := v.Err(); err != nil {
		return err
	}
	return ctx.Err()
}

// Done is closed when the volume is fenced or closed.
func (v *Volume) Done() <-chan struct{} { return v.life.Done() }

// Err returns why Done is closed, or nil.
func (v *Volume) Err() error {
	if v.life.Err() == nil {
		return nil
	}
	return context.Cause(v.life)
}

// Size returns the volume's length in bytes.
func (v *Volume) Size() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.size
}

// Status describes an attached volume.
type Status struct {
	Epoch uint64
	// WriteSet lists the shards that take writes. It is empty while there are too few.
	WriteSet []int
	// WholeShards counts those that are in reach and lack nothing, as last heard.
	WholeShards int
	// Waiting says why I/O waits, if it does.
	Waiting string
	// Written is set if anything was ever written.
	Written bool
	// Copying is as MarkCopying last left it.
	Copying   bool
	LiveBytes int64
}

// Status describes the volume.
func (v *Volume) Status() Status {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := Status{
		Epoch: v.grant.Epoch, Waiting: v.writeReason, LiveBytes: v.index.liveBlocks * format.BlockBytes,
		Written: v.index.written || len(v.queue.records) > 0, Copying: v.index.copying,
	}
	if !v.broken() {
		for _, member := range v.roots.writeSet {
			s.WriteSet = append(s.WriteSet, member.shard)
		}
	}
	for _, session := range v.sessions() {
		if !session.lacking {
			s.WholeShards++
		}
	}
	if s.Waiting == "" {
		s.Waiting = cmp.Or(v.roots.refusal, v.stallReason())
	}
	if v.readsWaiting > 0 {
		s.Waiting = v.readReason
	}
	return s
}

// SetAgents gives the agents' addresses anew, by shard, with "" where there is none.
func (v *Volume) SetAgents(addresses []string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(addresses) != len(v.links) {
		v.log.Error("ignoring a list of agents of the wrong length", "agents", addresses)
		return
	}
	for _, l := range v.relink(addresses) {
		v.startLink(l, nil)
	}
}

// Grow makes the volume larger, durably.
func (v *Volume) Grow(ctx context.Context, size int64) error {
	if err := format.CheckSize(size); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if size < v.size {
		return fmt.Errorf("volume %s has %d bytes and cannot shrink to %d", v.info.Name, v.size, size)
	}
	if size == v.size {
		return v.Err()
	}
	v.roots.size = max(v.roots.size, size)
	return v.awaitRoot(ctx)
}

// Close flushes, records the end of the log, and lets go of the agents. If ctx ends first, what was
// not flushed may be lost.
func (v *Volume) Close(ctx context.Context) error {
	v.stopCleaner()
	v.mu.Lock()
	err := v.drain(ctx)
	v.closing = true
	v.notify()
	v.mu.Unlock()
	if err == nil {
		select {
		case <-v.writerDone:
		case <-ctx.Done():
		}
	}
	v.release(ErrClosed)
	return err
}

// release ends the volume's life and waits for its goroutines.
func (v *Volume) release(cause error) {
	v.mu.Lock()
	v.end(cause)
	links := slices.Clone(v.links)
	v.mu.Unlock()
	for _, l := range links {
		l.close()
	}
	v.goroutines.Wait()
}
