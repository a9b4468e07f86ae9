package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// The blocks in use lie on both sides of a boundary in the block map.
	firstBlock   = blockmap.ChunkBlocks - 10
	maxRunBlocks = 8
	users        = 3
)

// engine is one life of an engine, with its users. All their calls are checked against the history.
type engine struct {
	*world
	*process
	// volume is nil until Attach has returned, and waiting says why.
	volume  *volume.Volume
	waiting string
	epoch   uint64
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
	if i := slices.IndexFunc(w.engines, func(e *engine) bool { return e.process == p }); i >= 0 {
		return w.engines[i]
	}
	return nil
}

func engineName(number int) string { return fmt.Sprintf("engine%d", number) }

func (w *world) startEngine() *engine {
	e := &engine{
		world: w, process: w.newProcess(engineName(len(w.engines))), given: w.secrets,
		credit: make(chan struct{}, 2*roundOperations), writing: make([]bool, len(w.history.blocks)),
	}
	w.engines = append(w.engines, e)
	w.logf("%s starts", e.name)
	addresses := w.manager.addresses()
	config := volume.Config{
		Volume: w.volume, Dial: w.dialer(e.process), Logger: w.logger(e.process), Tuning: w.tuning, Passphrases: w.passphrases(),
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
	config.MinEpoch, config.MaxEpoch = w.manager.grantEpochs()
	w.spawn(func() { e.run(config) })
	return e
}

func (e *engine) run(config volume.Config) {
	defer e.kill()
	var v *volume.Volume
	var err error
	var epoch uint64
	var size int64
	var writable bool
	life, promised := e.process.life, e.history.sizeBytes
	e.outside(func() {
		if v, err = volume.Attach(life, config); err == nil {
			epoch, size, writable = v.Status().Epoch, v.Size(), len(v.Status().WriteSet) > 0
		}
	})
	if err != nil {
		e.ended(err)
		return
	}
	if slices.ContainsFunc(e.engines, func(other *engine) bool { return other.epoch == epoch }) {
		// Where k ≤ r two sets of k need not meet, and without a manager nothing else tells epochs apart.
		if !e.manager.standalone || e.code().K > e.code().R || writable {
			e.fail("two engines have attached with epoch %d", epoch)
		}
		e.kill()
		e.outside(func() { _ = v.Close(life) }) // It is dead, so this only frees its goroutines.
		return
	}
	if size < promised && epoch > e.history.attached {
		e.fail("the volume had grown to %d bytes, and %s finds %d", promised, e.name, size)
	}
	e.history.unheard[epoch] = e.code().K <= e.code().R && !writable && !e.hadWriteSet
	e.volume, e.epoch, e.history.attached = v, epoch, max(e.history.attached, epoch)
	e.followPlacement()
	for user := range users {
		e.spawn(func() { e.work(e.event(e.name, "user", "", uint64(user))) })
	}
	e.outside(func() {
		select {
		case <-v.Done():
		case <-life.Done():
		}
	})
	e.ended(v.Err())
	e.kill()
	e.outside(func() { _ = v.Close(life) }) // It is dead, so this only frees its goroutines.
}

// ended checks why an engine has stopped.
func (e *engine) ended(err error) {
	if e.dead() || errors.Is(err, volume.ErrClosed) {
		return
	}
	e.logf("%s has ended: %v", e.name, err)
	if e.outdated(err, e.given) && e != e.engine() {
		return
	}
	if !errors.Is(err, volume.ErrFenced) || !e.manager.standalone && e == e.engine() {
		e.fail("%s has ended: %w", e.name, err)
	}
}

func (e *engine) followPlacement() {
	if addresses := e.manager.addresses(); e.volume != nil && e == e.engine() {
		e.outside(func() { e.volume.SetAgents(addresses) })
	}
}

// allow lets the users make so many more operations.
func (e *engine) allow(operations int) {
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
	err := e.call(timeout, call)
	if e.dead() {
		return false
	}
	if err == nil {
		e.event(e.name, what, "succeeds", uint64(block))
	} else if e.volume.Err() == nil && !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, volume.ErrClosed) {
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
	what, call := "write", func(ctx context.Context) error { return e.volume.WriteAt(ctx, data, offsetOf(block)) }
	if discard {
		what, call = "discard", func(ctx context.Context) error { return e.volume.Discard(ctx, offsetOf(block), int64(len(data))) }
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
	superseded := e.history.attached > e.epoch
	covered := e.flushedCount + len(e.unflushed)
	if !e.do("flush", 0, timeout, e.volume.Flush) {
		return false
	}
	if superseded {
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
	if !e.do("read", block, timeout, func(ctx context.Context) error { return e.volume.ReadAt(ctx, data, offsetOf(block)) }) {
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
	size := offsetOf(len(e.writing) + int(time.Since(e.start)/time.Millisecond))
	if e.do("grow", 0, timeout, func(ctx context.Context) error { return e.volume.Grow(ctx, size) }) {
		e.history.sizeBytes = max(e.history.sizeBytes, size)
	}
}

// close shuts the engine down in good order, if that can be done in time.
func (e *engine) close(timeout time.Duration) {
	covered := slices.Clone(e.unflushed)
	if e.call(timeout, e.volume.Close) == nil {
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
	return w.manager.olderDisks
}
