// Package volume is the engine: it turns the reads and writes of a block device into a coded log on
// k+r agents. docs/architecture.md explains the protocol.
//
// A [Volume] holds the queue of records that are not yet synced, and joins the parts beside this package:
// writeset decides, agentlink carries, index remembers, logread reads and cleaner frees.
package volume

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/cleaner"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
)

var (
	// ErrFenced means that a newer engine has the volume.
	ErrFenced = errors.New("fenced: another engine has attached the volume")
	// ErrClosed means that Close has been called.
	ErrClosed = errors.New("the volume is closed")
)

// Volume is an attached volume. It is safe for concurrent use.
type Volume struct {
	info    format.Volume
	tuning  Tuning
	log     *slog.Logger
	grant   format.Grant
	lineage Lineage
	// reach says how its agents are called. It has no passphrase.
	reach   Config
	life    *lifetime
	reader  *logread.Reader
	cleaner *cleaner.Cleaner
	stalled stalledReads
	keyring keyring
	// requests has a lock of its own, and stays off the path of I/O.
	requests *requests

	stopCleaner context.CancelFunc
	writerDone  chan struct{}
	wakeWriter  signal

	// mu guards the rest. Whoever locks it unlocks it: a function that is called with it held never waits.
	mu sync.Mutex
	// changed, unless nil, is closed at the next change that a caller may be waiting for.
	changed chan struct{}
	// size is that of the last committed root, and proposedSize that of the last root sent.
	size, proposedSize int64
	// cleanable is the mark of the last root sent. A predecessor that did not detach counts as having set it.
	cleanable  bool
	succession succession
	// index maps what the whole write set has synced, and queue holds the rest.
	index    *index.Index
	queue    *queue
	writeSet *writeset.Machine
	agents   agents
	throttle throttle
	trickle  trickle
	damage   damage
	// alarm, unless zero, is when the writer next wakes unasked.
	alarm time.Time

	snapshotSpace snapshotSpace
}

// notify wakes the writer and all that wait. The caller holds mu.
func (v *Volume) notify() {
	v.wakeCallers()
	v.wakeWriter.raise()
}

func (v *Volume) wakeCallers() {
	if v.changed != nil {
		close(v.changed)
		v.changed = nil
	}
}

// locked calls do with mu held.
func (v *Volume) locked(do func() error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return do()
}

// await calls attempt with mu held, and again after each notify, until it is done or fails.
func (v *Volume) await(ctx context.Context, attempt func() (done bool, err error)) error {
	for {
		v.mu.Lock()
		done, err := attempt()
		if done || err != nil {
			v.mu.Unlock()
			return err
		}
		if v.changed == nil {
			v.changed = make(chan struct{})
		}
		changed := v.changed
		v.mu.Unlock()
		if err := v.life.waitFor(ctx, changed); err != nil {
			return err
		}
	}
}

// Done is closed when the volume is fenced or closed.
func (v *Volume) Done() <-chan struct{} { return v.life.Done() }

// Err returns why Done is closed, or nil.
func (v *Volume) Err() error { return v.life.cause() }

// Size returns the volume's length in bytes.
func (v *Volume) Size() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.size
}

// blockRange checks a range of bytes and returns its blocks. The caller holds mu.
func (v *Volume) blockRange(offset, length int64) (from, to uint64, err error) {
	if err := v.Err(); err != nil {
		return 0, 0, err
	}
	if v.writeSet.Closing() {
		return 0, 0, ErrClosed
	}
	if offset < 0 || length < 0 || offset > v.size || length > v.size-offset {
		return 0, 0, fmt.Errorf("%d bytes at offset %d are outside volume %s, which has %d", length, offset, v.info.Name, v.size)
	}
	if offset%format.BlockBytes != 0 || length%format.BlockBytes != 0 {
		return 0, 0, fmt.Errorf("%d bytes at offset %d are not whole blocks of %d", length, offset, format.BlockBytes)
	}
	return uint64(offset / format.BlockBytes), uint64((offset + length) / format.BlockBytes), nil
}

// Status describes an attached volume.
type Status struct {
	Epoch  uint64
	Format format.Version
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
	// Map describes the pages of the block map.
	Map index.Stats
}

// Status describes the volume.
func (v *Volume) Status() Status {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := Status{
		Epoch: v.grant.Epoch, Format: v.writeSet.Format(), WriteSet: v.writeSet.Members().List(), WholeShards: v.writeSet.WholeShards(),
		Waiting: v.stalled.reason(), Written: v.index.Written() || !v.queue.empty(), Copying: v.index.Copying(), LiveBytes: v.index.LiveBytes(),
		Map: v.index.Stats(),
	}
	if s.Waiting == "" {
		s.Waiting = v.writeSet.Waiting(time.Now())
	}
	return s
}

// release ends the volume's life and waits for its goroutines.
func (v *Volume) release(cause error) {
	v.mu.Lock()
	v.life.end(cause)
	links := v.agents.links.All()
	v.mu.Unlock()
	v.life.wait(links)
}
