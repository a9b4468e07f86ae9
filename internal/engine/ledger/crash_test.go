package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// The disk of these tests has a few cells, and a write fills each of its cells with its own ID.
const (
	cells     = 6
	cellBytes = pageBytes / 2
	// rerun is above every ID, and leaves its low byte alone.
	rerun = 256
)

var small = Geometry{Slots: 12, GranuleBytes: 2 * pageBytes, Granules: 6, ResidentGranules: 2}

func newRegion(g Geometry) []byte {
	region := make([]byte, g.Bytes())
	copy(region, g.Header())
	return region
}

type disk [cells]byte

func (d *disk) apply(r Request) {
	for at := int64(0); at < r.Length; at += cellBytes {
		if d[(r.Offset+at)/cellBytes] = 0; r.Kind == Write {
			d[(r.Offset+at)/cellBytes] = r.Rest[at+cellBytes-1]
		}
	}
}

// world is all that outlives an engine, and what the kernel has been promised.
type world struct {
	region []byte
	// states has the volume after each of its operations. A crash leaves it at any from durable on.
	states  []disk
	durable int
	// unanswered has the requests that an engine has taken.
	unanswered map[uint64]Request
	lastID     uint64
	// took has the changes in the order in which they were run. The earlier runs of one are under its ID plus rerun,
	// and count as failed.
	took   []Request
	failed map[uint64]bool
	// flushed has the changes that an answered flush covers, and covers those of each flush that was sent.
	flushed map[uint64]bool
	covers  map[uint64][]uint64
}

func (w *world) clone() *world {
	c := *w
	c.region, c.states, c.took = bytes.Clone(w.region), slices.Clone(w.states), slices.Clone(w.took)
	c.unanswered, c.failed, c.flushed, c.covers = maps.Clone(w.unanswered), maps.Clone(w.failed), maps.Clone(w.flushed), maps.Clone(w.covers)
	return &c
}

func (w *world) apply(r Request) {
	next := w.states[len(w.states)-1]
	next.apply(r)
	w.states = append(w.states, next)
}

func (w *world) progress() (accepted, durable uint64) {
	return uint64(len(w.states) - 1), uint64(w.durable)
}

func (w *world) succeeded(id uint64) bool {
	_, unanswered := w.unanswered[id]
	return !unanswered && !w.failed[id]
}

// check demands that each cell is as the last change that counts left it, or as a later one did.
func (w *world) check(d disk, counts func(id uint64) bool) error {
	for cell, value := range d {
		allowed := value == 0
		for _, r := range slices.Backward(w.took) {
			if at := int64(cell) * cellBytes; at < r.Offset || r.Offset+r.Length <= at {
				continue
			}
			if r.Kind == Write && value == byte(r.ID) || r.Kind == Discard && value == 0 {
				allowed = true
				break
			}
			if counts(r.ID) {
				return fmt.Errorf("cell %d holds %d, which is from before change %d", cell, value, r.ID)
			}
		}
		if !allowed {
			return fmt.Errorf("cell %d holds %d, which was never written to it", cell, value)
		}
	}
	return nil
}

// engine runs a ledger by steps in a random order, and has crash called at every point between two of them.
type engine struct {
	*testing.T
	*world
	random *rand.Rand
	ledger *Ledger
	crash  func()
	// ready has the requests that are to be run, and ran those that are to be finished.
	ready, ran []Request
	// answering counts the calls of Finish that are under way.
	answering int
}

func (e *engine) must(err error) {
	if err != nil {
		e.Helper()
		e.Fatal(err)
	}
}

func (e *engine) pick(from *[]Request) Request {
	i := e.random.IntN(len(*from))
	r := (*from)[i]
	*from = slices.Delete(*from, i, i+1)
	return r
}

func (e *engine) send() {
	head, rest, ok := e.ledger.Room()
	if !ok {
		return
	}
	e.lastID++
	first := e.random.Int64N(cells)
	r := Request{
		ID: e.lastID, Kind: []Kind{Other, Read, Write, Write, Write, Discard, Flush}[e.random.IntN(7)],
		Offset: first * cellBytes, Length: (1 + e.random.Int64N(min(cells-first, 4))) * cellBytes,
	}
	switch r.Kind {
	case Write:
		r.Rest = bytes.Repeat([]byte{byte(r.ID)}, int(r.Length))
	case Flush:
		for _, change := range e.took {
			if e.succeeded(change.ID) {
				e.covers[r.ID] = append(e.covers[r.ID], change.ID)
			}
		}
	case Other, Read, Discard:
	}
	r.Put(head, rest)
	e.unanswered[r.ID] = r
	e.crash()
	if r, ready := e.ledger.Take(); ready {
		e.ready = append(e.ready, r)
	}
}

func (e *engine) run() {
	r := e.pick(&e.ready)
	sent, unanswered := e.unanswered[r.ID]
	if unanswered && (r.Kind != sent.Kind || !bytes.Equal(r.Rest, sent.Rest)) {
		e.Fatalf("request %d is not as it was sent", r.ID)
	}
	switch {
	case r.Kind == Read:
		e.must(e.check(e.states[len(e.states)-1], e.succeeded))
	case r.Kind == Flush:
		e.durable = len(e.states) - 1
	case r.Kind.changes():
		// One that has been answered keeps its place, so it shows if it is run over a later one.
		if e.apply(r); unanswered {
			e.took = append(e.took, sent)
			for i, earlier := range e.took[:len(e.took)-1] {
				if earlier.ID == r.ID {
					e.took[i].ID = r.ID + rerun
					e.failed[r.ID+rerun] = true
				}
			}
		}
	}
	e.ran = append(e.ran, r)
}

func (e *engine) answer(r Request, succeeded bool) {
	if _, waits := e.unanswered[r.ID]; !waits {
		return
	}
	delete(e.unanswered, r.ID)
	if e.failed[r.ID] = !succeeded; succeeded {
		for _, id := range e.covers[r.ID] {
			e.flushed[id] = true
		}
	}
}

// finish lets other goroutines take steps on either side of the answer.
func (e *engine) finish(sends bool) {
	r, succeeded := e.pick(&e.ran), e.random.IntN(8) > 0
	meanwhile := func() {
		for e.crash(); e.answering < 3 && e.random.IntN(3) > 0; {
			e.step(sends)
		}
	}
	e.answering++
	ready := e.ledger.Finish(r.Slot, succeeded, func() {
		meanwhile()
		e.answer(r, succeeded)
		meanwhile()
	})
	e.answering--
	e.ready = append(e.ready, ready...)
}

func (e *engine) step(sends bool) {
	switch n := e.random.IntN(12); {
	case n < 3 && sends && e.lastID < 250:
		e.send()
	case n < 6 && len(e.ready) > 0:
		e.run()
	case n < 9 && len(e.ran) > 0:
		e.finish(sends)
	case n == 9:
		e.durable += e.random.IntN(len(e.states) - e.durable)
		e.ledger.Settle()
	case n == 10:
		e.ledger.Trim(func(offset, length int) { clear(e.region[offset:][:length]) })
	case n == 11 && e.random.IntN(8) == 0:
		e.must(e.ledger.Drain(func() error {
			e.durable = len(e.states) - 1
			return nil
		}))
	default:
		return
	}
	e.crash()
}

// live runs an engine for some steps, and then until all is answered. At each point where it could die, it checks what
// a power cut would leave, and may run a successor in a copy of the world.
func live(t *testing.T, w *world, random *rand.Rand, steps, generation int, lives *int) {
	*lives++
	e := &engine{T: t, world: w, random: random}
	e.crash = func() {
		for _, d := range w.states[w.durable:] {
			e.must(w.check(d, func(id uint64) bool { return w.flushed[id] }))
		}
		// The first engine dies at every point, and its successors at some.
		if generation == 0 || generation < 3 && random.IntN(150) == 0 {
			left := w.clone()
			left.states, left.durable = []disk{w.states[w.durable+random.IntN(len(w.states)-w.durable)]}, 0
			live(t, left, random, 10, generation+1, lives)
		}
	}
	var err error
	e.ledger, e.ready, err = Open(w.region)
	e.must(err)
	e.ledger.region.afterStore = e.crash
	// The kernel goes on sending during the replay.
	ready, err := e.ledger.Replay(w.progress, func(r Request) error {
		w.apply(r)
		e.step(true)
		e.crash()
		return nil
	}, func(r Request) {
		e.answer(r, true)
		e.crash()
	})
	e.must(err)
	e.ready = append(e.ready, ready...)
	for range steps {
		e.step(true)
	}
	for len(e.ready)+len(e.ran) > 0 {
		e.step(false)
	}

	if len(w.unanswered) > 0 {
		t.Fatalf("the requests %v are never answered", slices.Collect(maps.Keys(w.unanswered)))
	}
	e.must(w.check(w.states[len(w.states)-1], w.succeeded))
	select {
	case <-e.ledger.CaughtUp():
	default:
		t.Fatal("the ledger has not caught up")
	}
	w.durable = len(w.states) - 1
	e.ledger.Settle()
	e.must(checkEmpty(e.ledger))
}

func checkEmpty(l *Ledger) error {
	free := len(l.free)
	if l.reserved {
		free++
	}
	if free != l.region.Slots || slices.ContainsFunc(l.area.granules, func(g granule) bool { return g.users != 0 }) {
		return errors.New("a ledger with nothing to keep has slots or granules in use")
	}
	return nil
}

func TestAnEngineMayDieAtEveryStep(t *testing.T) {
	lives := 0
	for seed := range uint64(10) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := &world{
				region: newRegion(small), states: []disk{{}},
				unanswered: map[uint64]Request{}, failed: map[uint64]bool{}, flushed: map[uint64]bool{}, covers: map[uint64][]uint64{},
			}
			live(t, w, rand.New(rand.NewPCG(seed, 0)), 100, 0, &lives)
		})
	}
	t.Logf("%d engines ran", lives)
}
