package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

const (
	// The blocks in use lie on both sides of a boundary in the block map.
	firstBlock   = blockmap.ChunkBlocks - 10
	maxRunBlocks = 8
	users        = 3
)

// device is what users read and write.
type device interface {
	ReadAt(ctx context.Context, p []byte, offset int64) error
	WriteAt(ctx context.Context, p []byte, offset int64) error
	Discard(ctx context.Context, offset, length int64) error
	Flush(ctx context.Context) error
}

// served is a [volume.Volume], or a [recode.Volume] where there is a holder or the code may change.
type served interface {
	device
	Size() int64
	Grow(ctx context.Context, size int64) error
	MarkCopying(ctx context.Context, copying bool) error
	TakeSnapshot(ctx context.Context, id format.SnapshotID) error
	DropSnapshot(ctx context.Context, id format.SnapshotID) error
	SetPassphrase(ctx context.Context, p keys.Passphrase) error
	Status() volume.Status
	Loss() format.Loss
	Done() <-chan struct{}
	Err() error
	Close(ctx context.Context) error
}

// engine is one life of a device, with its users. All their calls are checked against the history.
type engine struct {
	*world
	// process is the whole, and child the part that a holder outlives. Without a holder they are the same.
	*process
	child  *process
	holder *holder
	// resuming is set from a crash under the holder until the replay is complete.
	resuming bool
	// config is for every process. It is completed from orders, unless those are nil.
	config volume.Config
	orders atomic.Pointer[handoff.Orders]
	// recoded is what the present process has attached by those.
	recoded *recode.Volume
	// told has the last orders that were sent on their way.
	told *handoff.Orders
	// volume is nil until Attach has returned, and waiting says why. It is the last process's until the next serves.
	volume  served
	waiting string
	epoch   uint64
	// cause is why it has ended, unless it was killed.
	cause error
	// hadWriteSet is set once it has committed a root on enough shards to write.
	hadWriteSet bool
	// given is what the user knew when it started, and changing is set while it sets a passphrase.
	given    secrets
	changing bool
	// credit holds a token for each operation that the users may still make.
	credit chan struct{}
	// writing goes by block.
	writing []bool
	// unflushed holds the successful writes, less the first flushedCount.
	unflushed    []*write
	flushedCount int
}

// engine returns the last engine that was started, unless that has ended.
func (w *world) engine() *engine {
	if last := len(w.engines) - 1; last >= 0 && !w.engines[last].dead() {
		return w.engines[last]
	}
	return nil
}

func (w *world) engineOf(p *process) *engine {
	if i := slices.IndexFunc(w.engines, func(e *engine) bool { return e.child == p }); i >= 0 {
		return w.engines[i]
	}
	return nil
}

func engineName(number int) string { return fmt.Sprintf("engine%d", number) }

func (w *world) startEngine() *engine {
	e := &engine{
		world: w, process: w.newProcess(engineName(len(w.engines))), given: w.secrets, told: w.manager.lastOrders.Load(),
		credit: make(chan struct{}, 2*roundOperations), writing: make([]bool, len(w.history.blocks)),
	}
	w.engines = append(w.engines, e)
	w.logf("%s starts", e.name)
	if e.child = e.process; w.withHolders {
		e.child, e.holder = e.fork(), e.newHolder()
	}
	addresses := w.manager.addresses()
	e.config = volume.Config{
		Volume: w.volume, Tuning: w.tuning, Passphrases: w.passphrases(),
		CurrentAgents: func() []string {
			w.mu.Lock()
			defer w.mu.Unlock()
			if e == w.engine() {
				addresses = w.manager.addresses()
			}
			return addresses
		},
		OlderDisks: w.olderDisks,
		OnWait: func(reason string) {
			w.mu.Lock()
			defer w.mu.Unlock()
			e.waiting = reason
		},
	}
	if e.config.MinEpoch, e.config.MaxEpoch = w.manager.grantEpochs(); w.withHolders || w.withChanges {
		e.takeOrders()
	}
	w.spawn(e.run)
	return e
}

func (e *engine) takeOrders() {
	orders := e.manager.orders()
	orders.MinEpoch, orders.MaxEpoch = e.config.MinEpoch, e.config.MaxEpoch
	e.orders.Store(orders)
}

// attachment is what an attach has returned.
type attachment struct {
	served
	// recoded is the same, or nil for a plain volume.
	recoded *recode.Volume
	log     format.Volume
	status  volume.Status
	size    int64
}

// open attaches for the present process. One that resumes has no passphrase.
func (e *engine) open(resume *volume.Lineage) (a attachment, err error) {
	p, config := e.child, e.config
	config.Dial, config.Logger = e.dialer(p), e.logger(p)
	if config.Resume = resume; resume != nil {
		config.Passphrases = nil
	}
	recoding := recode.Config{Orders: e.orders.Load, Engine: config, Tuning: e.changeTuning, OnStep: e.onStep(p)}
	e.outside(func() {
		if e.orders.Load() == nil {
			a.log = config.Volume
			a.served, err = volume.Attach(p.life, config)
		} else if a.recoded, err = recode.Attach(p.life, recoding); err == nil {
			a.served, a.log = a.recoded, a.recoded.Log()
		}
		if err == nil {
			a.status, a.size = a.Status(), a.Size()
		}
	})
	if err == nil && !p.dead() {
		e.recoded = a.recoded
		e.noteServed(a.log)
	}
	return a, err
}

func (e *engine) run() {
	defer e.kill()
	promised := e.history.sizeBytes
	found, err := e.open(nil)
	if err != nil {
		e.ended(err)
		return
	}
	if e.enter(found, promised) {
		for user := range users {
			e.spawn(func() { e.work(e.event(e.name, "user", "", uint64(user))) })
		}
		if e.holder != nil {
			e.offer(found.recoded)
		}
	} else {
		e.kill()
	}
	for e.outlive(found.served); !e.dead(); {
		e.resume()
	}
}

// enter gives an engine that has attached its place in the history, and reports false if there is none.
func (e *engine) enter(found attachment, promised int64) bool {
	epoch, writable, code := found.status.Epoch, len(found.status.WriteSet) > 0, found.log.Code
	if slices.ContainsFunc(e.engines, func(other *engine) bool { return other.epoch == epoch }) {
		// Where k ≤ r two sets of k need not meet, and without a manager nothing else tells epochs apart.
		if e.manager.ordersEngines() || code.K > code.R || writable {
			e.fail("two engines have attached with epoch %d", epoch)
		}
		return false
	}
	if found.size < promised && epoch > e.history.attached {
		e.fail("the volume had grown to %d bytes, and %s finds %d", promised, e.name, found.size)
	}
	e.history.unheard[epoch], e.history.logs[epoch] = code.K <= code.R && !writable && !e.hadWriteSet, found.log.ID
	e.volume, e.epoch, e.history.attached = found.served, epoch, max(e.history.attached, epoch)
	if found.recoded == nil {
		e.followPlacement()
	}
	return true
}

// outlive returns when the present process or its volume has ended.
func (e *engine) outlive(v served) {
	life := e.child.life
	var err error
	var pages pageCounts
	e.outside(func() {
		select {
		case <-v.Done():
		case <-life.Done():
		}
		err, pages = v.Err(), pagesOf(v)
	})
	e.result.pages.add(pages)
	e.ended(err)
	e.outside(func() { _ = v.Close(life) }) // It is dead, so this only frees its goroutines.
}

// ended checks why a process has stopped. Unless it was killed, that is the end of its holder too.
func (e *engine) ended(err error) {
	if e.child.dead() {
		return
	}
	defer e.kill()
	if e.cause = err; errors.Is(err, volume.ErrClosed) {
		return
	}
	e.logf("%s has ended: %v", e.name, err)
	if e.outdated(err, e.given) && e != e.engine() {
		return
	}
	if !errors.Is(err, volume.ErrFenced) || e.manager.ordersEngines() && e == e.engine() {
		e.fail("%s has ended: %w", e.name, err)
	}
}

// followPlacement has the engine hear of the records as they are now.
func (e *engine) followPlacement() {
	plain, isPlain := e.volume.(*volume.Volume)
	switch addresses := e.manager.addresses(); {
	case e != e.engine():
	case e.orders.Load() != nil:
		e.takeOrders()
	case isPlain:
		e.outside(func() { plain.SetAgents(addresses) })
	}
}

func (e *engine) device() device {
	if e.holder != nil {
		return e.holder
	}
	return e.volume
}

// allow lets the users make so many more operations.
func (e *engine) allow(operations int) {
	if e.idleUsers {
		return
	}
	for range min(operations, cap(e.credit)-len(e.credit)) {
		e.credit <- struct{}{}
	}
}

func (e *engine) work(d *dice) {
	for {
		e.outside(func() {
			select {
			case <-e.credit:
				time.Sleep(d.between(20*time.Microsecond, 5*time.Millisecond))
			case <-e.process.life.Done():
			}
		})
		if e.dead() {
			return
		}
		count := 1 + d.below(maxRunBlocks)
		block, timeout := d.below(len(e.writing)-count+1), d.between(time.Second, time.Minute)
		switch choice := d.below(100); {
		case choice < 6 && e.withSnapshots:
			e.useSnapshots(d, timeout)
		case choice < 8 && e.withSnapshots:
			_, _ = e.readCurrent(timeout) // It fails the run on any error that the faults do not explain.
		case choice < 50:
			e.write(block, count, false, timeout)
		case choice < 56:
			e.write(block, count, true, timeout)
		case choice < 78:
			e.flush(timeout)
		case choice < 97:
			e.read(block, count, timeout)
		case choice < 99:
			e.read(0, len(e.writing), timeout)
		default:
			e.grow(timeout)
		}
	}
}

// do makes a call, and reports whether it succeeded. It may wait, or find the engine ended, but not fail.
func (e *engine) do(what string, block int, timeout time.Duration, call func(context.Context) error) bool {
	e.event(e.name, what, "begins", uint64(block))
	child, v := e.child, e.volume
	err := e.call(timeout, call)
	if e.dead() || err != nil && child.dead() {
		return false
	}
	if err == nil {
		e.event(e.name, what, "succeeds", uint64(block))
	} else if v.Err() == nil && !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, volume.ErrClosed) {
		e.fail("%s: %s of block %d: %w", e.name, what, block, err)
	}
	return err == nil
}

func offsetOf(block int) int64 { return int64(firstBlock+block) * format.BlockBytes }

func (e *engine) write(block, count int, discard bool, timeout time.Duration) bool {
	writing := e.writing[block:][:count]
	if slices.Contains(writing, true) {
		return false
	}
	defer clear(writing)
	data, writes := make([]byte, count*format.BlockBytes), make([]*write, count)
	for i := range writes {
		writing[i], writes[i] = true, e.history.begin(block+i, e.epoch, discard)
		writes[i].content.fill(data[i*format.BlockBytes:][:format.BlockBytes])
	}
	what, call := "write", func(ctx context.Context) error { return e.device().WriteAt(ctx, data, offsetOf(block)) }
	if discard {
		what, call = "discard", func(ctx context.Context) error { return e.device().Discard(ctx, offsetOf(block), int64(len(data))) }
	}
	if !e.do(what, block, timeout, call) {
		return false
	}
	clear(data) // The engine must have made its own copy.
	for _, w := range writes {
		w.done = true
	}
	e.unflushed = append(e.unflushed, writes...)
	return true
}

func (e *engine) flush(timeout time.Duration) bool {
	outranked := e.history.attached > e.epoch
	covered := e.flushedCount + len(e.unflushed)
	if !e.do("flush", 0, timeout, e.device().Flush) {
		return false
	}
	if outranked {
		e.fail("%s, of epoch %d, flushed after epoch %d had attached", e.name, e.epoch, e.history.attached)
	}
	for ; e.flushedCount < covered; e.flushedCount++ {
		e.unflushed[0].flushed, e.unflushed = true, e.unflushed[1:]
	}
	return true
}

func (e *engine) read(block, count int, timeout time.Duration) bool {
	data, latest := slices.Repeat([]byte{0xee}, count*format.BlockBytes), make([]*write, count)
	for i := range latest {
		latest[i] = e.history.blocks[block+i].latest(e.epoch)
	}
	if !e.do("read", block, timeout, func(ctx context.Context) error { return e.device().ReadAt(ctx, data, offsetOf(block)) }) {
		return false
	}
	for i := range latest {
		got, err := contentOf(data[i*format.BlockBytes:][:format.BlockBytes])
		if err == nil {
			err = e.history.blocks[block+i].read(e.epoch, latest[i], got)
		}
		if err != nil {
			e.fail("%s misread block %d: %w", e.name, block+i, err)
		}
	}
	return true
}

func (e *engine) readAll() bool { return e.read(0, len(e.writing), time.Minute) }

func (e *engine) grow(timeout time.Duration) {
	v, size := e.volume, offsetOf(len(e.writing)+int(time.Since(e.start)/time.Millisecond))
	if e.do("grow", 0, timeout, func(ctx context.Context) error { return v.Grow(ctx, size) }) {
		e.history.sizeBytes = max(e.history.sizeBytes, size)
	}
}

// close shuts the engine down in good order, if that can be done in time.
func (e *engine) close(timeout time.Duration) {
	covered := slices.Clone(e.unflushed)
	if !e.resuming && e.call(timeout, e.volume.Close) == nil {
		for _, w := range covered {
			w.flushed = true
		}
	}
	e.kill()
}

// olderDisks is what the manager has last told engines, and the readers of snapshots.
func (w *world) olderDisks() format.ShardSet {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logWith(w.manager.record.ID).olderDisks
}
