package recode_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var smallChange = recode.Tuning{
	PollInterval: 10 * time.Millisecond, RetryInterval: 50 * time.Millisecond, StoreInterval: time.Hour, SpacePatience: 50 * time.Millisecond,
	BatchBytes: 256 << 10, MirrorBytes: 512 << 10, HoldBytes: 128 << 10,
}

// engine is one life of an engine, with its own orders and network.
type engine struct {
	*recode.Volume
	f      *fixture
	config recode.Config
	orders atomic.Pointer[handoff.Orders]
	relays map[*log][]*relay

	mu    sync.Mutex
	steps []recode.Step
	trap  *trap
}

// trap stops a change at a step until it is opened.
type trap struct {
	step           recode.Step
	sprung, opened chan struct{}
}

// newEngine returns one that is still to attach. to may be nil.
func (f *fixture) newEngine(serving, to *log) *engine {
	e := &engine{f: f, relays: map[*log][]*relay{}}
	e.config = recode.Config{Orders: e.orders.Load, Engine: f.config(serving), Tuning: smallChange, OnStep: e.reached}
	e.order(serving, to)
	return e
}

func (e *engine) tryAttach(ctx context.Context) (err error) {
	if e.Volume, err = recode.Attach(ctx, e.config); err == nil {
		e.f.Cleanup(e.crash)
	}
	return err
}

func (e *engine) attach() *engine {
	e.f.Helper()
	e.f.must(e.tryAttach(e.f.ctx))
	return e
}

// successor returns an engine that is to resume this one's device, with no passphrase.
func (e *engine) successor(serving, to *log) *engine {
	next := e.f.newEngine(serving, to)
	next.config.Engine.Resume, next.config.Engine.Passphrases = new(e.Lineage()), nil
	return next
}

// storeOften has the progress stored after every batch.
func (e *engine) storeOften() *engine {
	e.config.Tuning.StoreInterval = time.Nanosecond
	return e
}

func (e *engine) describe(l *log) handoff.Volume {
	if e.relays[l] == nil {
		for _, i := range l.nodes {
			e.relays[l] = append(e.relays[l], e.f.newRelay(e.f.nodes[i]))
		}
	}
	return describe(l, e.relays[l])
}

func (e *engine) order(serving, to *log) {
	o := &handoff.Orders{Volume: e.describe(serving)}
	if to != nil {
		o.Change = &handoff.Change{To: e.describe(to)}
	}
	e.orders.Store(o)
}

func (e *engine) withdraw(serving, to *log) {
	e.orders.Store(&handoff.Orders{Volume: e.describe(serving), Change: &handoff.Change{To: e.describe(to), Withdraw: true}})
}

func (e *engine) freeze(l *log, frozen bool) {
	for _, r := range e.relays[l] {
		r.frozen.Store(frozen)
	}
}

// crash ends the engine without letting it reach any agent again.
func (e *engine) crash() {
	for _, relays := range e.relays {
		for _, r := range relays {
			r.cut.Store(true)
		}
	}
	e.trapAt("")
	ctx, cancel := context.WithCancel(e.f.ctx)
	cancel()
	_ = e.Close(ctx)
}

func (e *engine) reached(step recode.Step) {
	e.mu.Lock()
	e.steps = append(e.steps, step)
	t := e.trap
	e.mu.Unlock()
	if t != nil && t.step == step {
		close(t.sprung)
		<-t.opened
	}
}

func (e *engine) count(step recode.Step) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(e.steps), func(s recode.Step) bool { return s != step }))
}

// trapAt lets the change go on, up to a step, or to its end if that is "".
func (e *engine) trapAt(step recode.Step) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.trap != nil {
		close(e.trap.opened)
	}
	e.trap = &trap{step: step, sprung: make(chan struct{}), opened: make(chan struct{})}
}

func (e *engine) awaitTrap() {
	e.f.Helper()
	select {
	case <-e.trap.sprung:
	case <-e.f.ctx.Done():
		e.f.Fatalf("the change never reached step %q", e.trap.step)
	}
}

func (e *engine) runTo(step recode.Step) {
	e.f.Helper()
	e.trapAt(step)
	e.awaitTrap()
}

// changeUpTo orders a change, and stops it at a step.
func (e *engine) changeUpTo(serving, to *log, step recode.Step) {
	e.f.Helper()
	e.trapAt(step)
	e.order(serving, to)
	e.awaitTrap()
}

// awaitSwitch lets a change go on, and checks what it leaves in the new log.
func (e *engine) awaitSwitch(to *log) {
	e.f.Helper()
	e.trapAt("")
	e.f.eventually("the volume switches", func() bool { return e.Log().ID == to.ID })
	if !e.f.succeeded(to) {
		e.f.Fatal("the new log does not say that it has taken over")
	}
	e.f.checkNoWorkingSnapshots(to)
}

func (f *fixture) awaitWithdrawal(serving, to *log) {
	f.Helper()
	f.eventually("the withdrawal is certain", func() bool {
		c := agent.LastChange(f.statuses(serving))
		return c.Certain && c.Withdrawn && c.To.ID == to.ID
	})
	f.checkNoWorkingSnapshots(serving)
	if f.succeeded(to) {
		f.Fatal("a log that was withdrawn has taken over")
	}
}

// root returns the newest that a log's shards have stored.
func (f *fixture) root(l *log) (newest format.Root) {
	f.Helper()
	for _, i := range l.nodes {
		raw, err := os.ReadFile(filepath.Join(f.nodes[i].dir, l.ID.String(), "state"))
		f.must(err)
		state, err := format.DecodeState(raw)
		f.must(err)
		if state.Root.Version.Compare(newest.Version) > 0 {
			newest = state.Root
		}
	}
	return newest
}

func (f *fixture) workingSnapshots(l *log) int {
	root := f.root(l)
	return len(root.Snapshots) - len(format.OwnSnapshots(&root))
}

func (f *fixture) checkNoWorkingSnapshots(l *log) {
	f.Helper()
	if left := f.workingSnapshots(l); left > 0 {
		f.Fatalf("%d working snapshots are left", left)
	}
}

// checkStored closes the engine, and reads a log with no help from this package.
func (e *engine) checkStored(l *log) {
	f := e.f
	f.Helper()
	f.must(e.Close(f.ctx))
	v, err := volume.Attach(f.ctx, f.config(l))
	f.must(err)
	defer func() { f.must(v.Close(f.ctx)) }()
	got := make([]byte, v.Size())
	f.must(v.ReadAt(f.ctx, got, 0))
	f.compare("the stored log", got, f.model.want)
	// The model never writes a block of zeros.
	if live := v.Status().LiveBytes; live != int64(len(differing(got, make([]byte, len(got))))*block) {
		f.Fatalf("the log has %d live bytes, so some holes were filled", live)
	}
	f.checkSnapshots(l)
}
