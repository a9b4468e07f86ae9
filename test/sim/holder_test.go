package sim

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

// This file stands in for the kernel, the holder and the device's pump. What is kept, freed and replayed is decided by
// the product's ledger, and who may resume by its attach.

const (
	// holderOneIn shares no factor with the other shares of the seeds.
	holderOneIn  = 3
	granuleBytes = maxRunBlocks * format.BlockBytes
	tendInterval = time.Second + 1
)

// holder is what outlives an engine's process. To users it is the device.
type holder struct {
	engine *engine
	region []byte
	// memo has the lineage, once the first process has attached.
	memo []byte
	// pause is how long the next process takes to start.
	pause time.Duration

	// queue has the requests that no process has taken, and unanswered all that await an answer, by ID.
	queue      []ledger.Request
	unanswered map[uint64]awaited
	lastID     uint64
	// stirred is signalled when a request comes or finishes.
	stirred chan struct{}
}

// awaited is a request as the kernel knows it.
type awaited struct {
	answered chan struct{}
	// into gets a read's bytes.
	into []byte
}

// newHolder gives some a ledger that is often full.
func (e *engine) newHolder() *holder {
	d := e.event(e.name, "holder", "", 0)
	g := ledger.Geometry{Slots: 8 << d.below(4), GranuleBytes: granuleBytes, Granules: 3 << d.below(3), ResidentGranules: 2}
	h := &holder{engine: e, region: make([]byte, g.Bytes()), unanswered: map[uint64]awaited{}, stirred: make(chan struct{}, 1)}
	copy(h.region, g.Header())
	return h
}

func (h *holder) stir() {
	select {
	case h.stirred <- struct{}{}:
	default:
	}
}

// send waits for a request's answer. The kernel takes no request back, so one whose caller gives up is still carried out.
func (h *holder) send(ctx context.Context, r ledger.Request, into []byte) error {
	e, answered := h.engine, make(chan struct{})
	e.mu.Lock()
	h.lastID++
	r.ID = h.lastID
	h.queue, h.unanswered[r.ID] = append(h.queue, r), awaited{answered, into}
	h.stir()
	e.mu.Unlock()
	select {
	case <-answered:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-e.process.life.Done():
		return volume.ErrClosed
	}
}

func (h *holder) ReadAt(ctx context.Context, p []byte, offset int64) error {
	return h.send(ctx, ledger.Request{Kind: ledger.Read, Offset: offset, Length: int64(len(p))}, p)
}

func (h *holder) WriteAt(ctx context.Context, p []byte, offset int64) error {
	for part := range slices.Chunk(p, granuleBytes) {
		if err := h.send(ctx, ledger.Request{Kind: ledger.Write, Offset: offset, Length: int64(len(part)), Rest: part}, nil); err != nil {
			return err
		}
		offset += int64(len(part))
	}
	return nil
}

func (h *holder) Discard(ctx context.Context, offset, length int64) error {
	return h.send(ctx, ledger.Request{Kind: ledger.Discard, Offset: offset, Length: length}, nil)
}

func (h *holder) Flush(ctx context.Context) error {
	return h.send(ctx, ledger.Request{Kind: ledger.Flush}, nil)
}

// crash kills the engine's process. Under a holder that has offered its device, another starts after a pause.
func (e *engine) crash(pause time.Duration) {
	if e.holder == nil || e.volume == nil {
		e.kill()
		return
	}
	if e.child.dead() {
		return
	}
	e.logf("%s loses its process", e.name)
	e.child.kill()
	e.until(pause)
	// The dead process's goroutines run on for a moment, and keep the old bytes.
	e.resuming, e.holder.pause, e.holder.region = true, pause, slices.Clone(e.holder.region)
	if e.history.unheard[e.epoch] {
		for _, b := range e.history.blocks {
			delete(b.found, e.epoch)
		}
	}
}

// offer has the first process serve the device.
func (e *engine) offer(v *recode.Volume) {
	var err error
	if e.holder.memo, err = json.Marshal(v.Lineage()); err != nil {
		e.fail("%s: %w", e.name, err)
	}
	if p := e.newPump(); p != nil {
		p.replay(v)
	}
}

// resume is the life of a later process.
func (e *engine) resume() {
	if e.sleep(e.holder.pause); e.dead() {
		return
	}
	e.child = e.fork()
	child, p := e.child, e.newPump()
	lineage := new(volume.Lineage)
	if err := json.Unmarshal(e.holder.memo, lineage); err != nil || p == nil {
		e.fail("%s cannot resume: %v", e.name, err)
		e.kill()
		return
	}
	e.reach(child, stepOpened)
	rival, promised := e.history.heard(), e.history.sizeBytes
	found, err := e.open(lineage)
	if err != nil {
		e.ended(err)
		return
	}
	defer e.outlive(found.served)
	if child.dead() {
		return
	}
	if rival > e.epoch {
		e.fail("%s, of epoch %d, has resumed although epoch %d had the volume", e.name, e.epoch, rival)
	}
	if found.size < promised && e.history.attached == e.epoch {
		e.fail("the volume had grown to %d bytes, and %s resumes with %d", promised, e.name, found.size)
	}
	e.reach(child, stepResumed)
	if !p.replay(found.recoded) {
		return
	}
	e.volume, e.resuming = found.served, false
	e.spawn(func() {
		e.outside(func() {
			select {
			case <-p.ledger.CaughtUp():
			case <-child.life.Done():
			}
		})
		if e.reach(child, stepCaughtUp); !child.dead() {
			e.readAll()
		}
	})
}

// pump is one process's part in the device. It calls the ledger with mu held, so a crash falls on one of its steps.
type pump struct {
	*engine
	own    *process
	ledger *ledger.Ledger
	// backend is nil until the process has attached.
	backend *recode.Volume
}

// newPump returns nil if the run has failed.
func (e *engine) newPump() *pump {
	l, ready, err := ledger.Open(e.holder.region)
	if err != nil || len(ready) > 0 {
		e.fail("%s opens its ledger, and has %d requests that need no volume: %v", e.name, len(ready), err)
		return nil
	}
	p, region := &pump{engine: e, own: e.child, ledger: l}, e.holder.region
	e.spawn(func() { p.take(region) })
	return p
}

func (p *pump) take(region []byte) {
	h, tend := p.holder, time.NewTicker(tendInterval)
	defer tend.Stop()
	for !p.own.dead() {
		if len(h.queue) > 0 && p.takeOne() {
			continue
		}
		due := false
		p.outside(func() {
			select {
			case <-h.stirred:
			case <-p.own.life.Done():
			case <-tend.C:
				due = true
			}
		})
		if due {
			p.ledger.Settle()
			p.ledger.Trim(func(offset, length int) { clear(region[offset:][:length]) })
		}
	}
}

// takeOne reports false if the ledger stays full.
func (p *pump) takeOne() bool {
	head, rest, ok := p.ledger.Room()
	for _, makeRoom := range []func(){p.ledger.Settle, p.drain} {
		if !ok {
			makeRoom()
			head, rest, ok = p.ledger.Room()
		}
	}
	if h := p.holder; ok && !p.own.dead() {
		h.queue[0].Put(head, rest)
		h.queue = h.queue[1:]
		r, ready := p.ledger.Take()
		if p.reach(p.own, stepTaken); ready {
			p.start(r)
		}
	}
	return ok
}

func (p *pump) drain() {
	_ = p.ledger.Drain(func() error { return p.callBackend(p.backend.Flush) }) // The changes are still kept.
}

// callBackend fails the run on an error that the end of the process or the volume does not explain.
func (p *pump) callBackend(call func(context.Context) error) (err error) {
	var ended error
	p.outside(func() { err, ended = call(p.own.life), p.backend.Err() })
	if p.own.dead() {
		return volume.ErrClosed
	}
	if err != nil && ended == nil && !errors.Is(err, volume.ErrClosed) {
		p.fail("the device of %s gives an I/O error: %w", p.name, err)
	}
	return err
}

// replay reports whether the process has come to serve.
func (p *pump) replay(v *recode.Volume) bool {
	p.backend = v
	progress := func() (accepted, durable uint64) {
		p.outside(func() { accepted, durable = v.Progress() })
		return accepted, durable
	}
	ready, err := p.ledger.Replay(progress, func(r ledger.Request) error {
		defer p.reach(p.own, stepRewritten)
		return p.callBackend(func(ctx context.Context) error {
			if r.Kind == ledger.Discard {
				return v.Discard(ctx, r.Offset, r.Length)
			}
			return v.Rewrite(ctx, r.Rest, r.Offset)
		})
	}, func(r ledger.Request) { p.answer(r, nil) })
	if err != nil {
		return false
	}
	if p.resuming {
		p.reach(p.own, stepReplayed)
	}
	p.start(ready...)
	return !p.own.dead()
}

func (p *pump) start(ready ...ledger.Request) {
	for _, r := range ready {
		p.spawn(func() { p.run(r) })
	}
}

// run leaves a request that fails unanswered, since the device is then about to end.
func (p *pump) run(r ledger.Request) {
	if p.own.dead() {
		return
	}
	d := p.event(p.name, "request", "", r.ID)
	// Requests that are ready together reach the volume in any order.
	p.sleep(d.between(time.Microsecond, 200*time.Microsecond))
	if r.Kind == ledger.Discard && p.ledger.Crowded() {
		p.drain()
	}
	var data []byte
	if r.Kind == ledger.Read {
		data = slices.Repeat([]byte{0xee}, int(r.Length))
	}
	eager := r.Length <= granuleBytes && d.oneIn(2)
	if p.callBackend(func(ctx context.Context) error { return carryOut(ctx, p.backend, r, data, eager) }) != nil {
		return
	}
	reach := func(change, flush step) {
		if r.Kind == ledger.Flush {
			p.reach(p.own, flush)
		} else if r.Kind != ledger.Read {
			p.reach(p.own, change)
		}
	}
	reach(stepApplied, stepFlushed)
	p.start(p.ledger.Finish(r.Slot, true, func() {
		reach(stepNumbered, stepFreed)
		p.answer(r, data)
		p.reach(p.own, stepAnswered)
	})...)
	p.holder.stir()
}

func carryOut(ctx context.Context, v *recode.Volume, r ledger.Request, data []byte, eager bool) error {
	ended := make(chan error, 1)
	done := func(err error) { ended <- err }
	switch {
	case r.Kind == ledger.Flush:
		return v.Flush(ctx)
	case r.Kind == ledger.Discard:
		return v.Discard(ctx, r.Offset, r.Length)
	case r.Kind == ledger.Write && eager:
		v.BeginWrite(ctx, r.Rest, r.Offset, done)
	case r.Kind == ledger.Write:
		return v.WriteAt(ctx, r.Rest, r.Offset)
	case eager:
		v.BeginRead(ctx, data, r.Offset, done)
		v.SendReads()
	default:
		return v.ReadAt(ctx, data, r.Offset)
	}
	return <-ended
}

// answer does nothing if the kernel has had one.
func (p *pump) answer(r ledger.Request, data []byte) {
	if a, ok := p.holder.unanswered[r.ID]; ok && !p.own.dead() {
		delete(p.holder.unanswered, r.ID)
		copy(a.into, data)
		close(a.answered)
	}
}
