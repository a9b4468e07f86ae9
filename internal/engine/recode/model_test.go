package recode_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const writers = 2

// model is what the volume should hold.
type model struct {
	// turn is shared by the writers, which each have a part of the volume, and is the test's alone while it looks.
	turn sync.RWMutex
	want []byte
	// ledgers goes by writer. Like a holder's, each has what Progress has not called durable.
	ledgers   [writers][]alteration
	snapshots []snapshot
	seeds     atomic.Uint64
	// flushes counts those that have succeeded.
	flushes atomic.Int64
}

// alteration is a write or, with no data, a discard.
type alteration struct {
	offset, length int
	data           []byte
	// count is what Progress had accepted after it, or zero if it has not returned.
	count uint64
}

type snapshot struct {
	volume.SnapshotInfo
	want []byte
}

func (m *model) random() *rand.ChaCha8 {
	seed := m.seeds.Add(1)
	return rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)})
}

// write fills a range with new bytes. No writer may be running.
func (e *engine) write(offset, length int) {
	e.f.Helper()
	p := e.f.model.want[offset:][:length]
	_, _ = e.f.model.random().Read(p)
	e.f.must(e.WriteAt(e.f.ctx, p, int64(offset)))
}

// filled writes three quarters of the volume.
func (e *engine) filled() *engine {
	e.write(0, sizeBytes/2)
	e.write(sizeBytes/4*3, sizeBytes/4)
	e.f.must(e.Flush(e.f.ctx))
	return e
}

// scribble writes, discards, reads and flushes until stop is called, or the engine ends.
func (e *engine) scribble() (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	for w := range writers {
		running.Go(func() {
			for source := e.f.model.random(); !stopped.Load(); {
				if err := e.operate(w, source); err != nil {
					if e.Err() == nil && !e.relays[e.f.first][0].cut.Load() {
						e.f.Errorf("I/O failed: %v", err)
					}
					return
				}
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		running.Wait()
	}
	e.f.Cleanup(func() {
		e.crash()
		stop()
	})
	return stop
}

func (e *engine) operate(w int, source *rand.ChaCha8) error {
	m, ctx, random := &e.f.model, e.f.ctx, rand.New(source)
	m.turn.RLock()
	defer m.turn.RUnlock()
	share := len(m.want) / writers
	a := alteration{length: (1 + random.IntN(1<<random.IntN(5))) * block}
	a.offset = w*share + random.IntN((share-a.length)/block+1)*block
	want, done := m.want[a.offset:][:a.length], make(chan error, 1)
	report := func(err error) { done <- err }
	before, _ := e.Progress()
	switch choice := random.IntN(20); {
	case choice == 0:
		err := e.Flush(ctx)
		if _, durable := e.Progress(); err == nil && durable < before {
			e.f.Errorf("after a flush, %d of %d operations are durable", durable, before)
		} else if err == nil {
			m.flushes.Add(1)
		}
		return err
	case choice < 5:
		got := make([]byte, a.length)
		if choice < 3 {
			e.BeginRead(ctx, got, int64(a.offset), report)
			e.SendReads()
		} else {
			report(e.ReadAt(ctx, got, int64(a.offset)))
		}
		err := <-done
		if err == nil && !bytes.Equal(got, want) {
			e.f.Errorf("%d bytes at offset %d read wrong", a.length, a.offset)
		}
		return err
	case choice < 8:
		clear(want)
		report(e.Discard(ctx, int64(a.offset), int64(a.length)))
	default:
		_, _ = source.Read(want)
		if a.data = slices.Clone(want); choice < 14 {
			e.BeginWrite(ctx, a.data, int64(a.offset), report)
		} else {
			report(e.WriteAt(ctx, a.data, int64(a.offset)))
		}
	}
	err := <-done
	accepted, durable := e.Progress()
	if err == nil {
		a.count = accepted
	}
	if durable > accepted || accepted < before || err == nil && a.data != nil && accepted == before {
		e.f.Errorf("the count went from %d to %d, with %d durable", before, accepted, durable)
	}
	m.ledgers[w] = slices.DeleteFunc(append(m.ledgers[w], a), func(a alteration) bool { return a.count != 0 && a.count <= durable })
	return err
}

// replay does what a dead engine may not have made durable.
func (e *engine) replay() *engine {
	f := e.f
	f.Helper()
	for w, ledger := range f.model.ledgers {
		for _, a := range ledger {
			if a.data == nil {
				f.must(e.Discard(f.ctx, int64(a.offset), int64(a.length)))
			} else {
				f.must(e.Rewrite(f.ctx, a.data, int64(a.offset)))
			}
		}
		f.model.ledgers[w] = nil
	}
	f.must(e.Flush(f.ctx))
	return e
}

// awaitFlushes waits for the writers to get some way.
func (f *fixture) awaitFlushes(more int64) {
	f.Helper()
	goal := f.model.flushes.Load() + more
	f.eventually("the writers go on", func() bool { return f.model.flushes.Load() >= goal })
}

func (e *engine) read(ctx context.Context) []byte {
	e.f.Helper()
	got := make([]byte, e.Size())
	e.f.must(e.ReadAt(ctx, got, 0))
	return got
}

func (e *engine) verify() {
	e.f.Helper()
	e.f.model.turn.Lock()
	defer e.f.model.turn.Unlock()
	e.f.compare("the volume", e.read(e.f.ctx), e.f.model.want)
}

func (e *engine) grow(bytes int) {
	m := &e.f.model
	m.turn.Lock()
	defer m.turn.Unlock()
	e.f.must(e.Grow(e.f.ctx, int64(len(m.want)+bytes)))
	m.want = append(m.want, make([]byte, bytes)...)
	e.write(len(m.want)-block, block)
	// The writers' parts have moved.
	e.f.must(e.Flush(e.f.ctx))
	m.ledgers = [writers][]alteration{}
}

// snapshot takes one, while a log serves.
func (e *engine) snapshot(serving *log, id format.SnapshotID) format.SnapshotID {
	f := e.f
	f.Helper()
	f.model.turn.Lock()
	defer f.model.turn.Unlock()
	f.must(e.TakeSnapshot(f.ctx, id))
	root := f.root(serving)
	listed, err := volume.ListSnapshots(f.ctx, f.config(serving))
	f.must(err)
	if len(listed) != len(f.model.snapshots)+1 || listed[len(listed)-1].ID != id {
		f.Fatalf("after snapshot %s, the list is %v, and the root has %d", id, listed, len(root.Snapshots))
	}
	f.model.snapshots = append(f.model.snapshots, snapshot{listed[len(listed)-1], slices.Clone(f.model.want)})
	return id
}

func (e *engine) drop(id format.SnapshotID) {
	e.f.Helper()
	e.f.must(e.DropSnapshot(e.f.ctx, id))
	e.f.model.snapshots = slices.DeleteFunc(e.f.model.snapshots, func(s snapshot) bool { return s.ID == id })
}

// checkSnapshots compares a log's with the model's: IDs, times, sizes, contents, and what has changed from one to the next.
func (f *fixture) checkSnapshots(l *log) {
	f.Helper()
	listed, _ := agent.Snapshots(f.statuses(l))
	if !slices.EqualFunc(listed, f.model.snapshots, func(a agent.Snapshot, b snapshot) bool {
		return a.ID == b.ID.String() && a.Taken.Equal(b.Taken) && a.SizeBytes == b.SizeBytes
	}) {
		f.Fatalf("the log has snapshots %v, and should have %d others", listed, len(f.model.snapshots))
	}
	for i, s := range f.model.snapshots {
		got := make([]byte, s.SizeBytes)
		_, err := volume.ReadSnapshot(f.ctx, f.config(l), s.ID, func(p []byte, offset int64) error {
			copy(got[offset:], p)
			return nil
		})
		f.must(err)
		f.compare("snapshot "+s.ID.String(), got, s.want)
		if i == 0 {
			continue
		}
		changed := f.changed(l, s, f.model.snapshots[i-1])
		for _, b := range differing(f.model.snapshots[i-1].want, s.want) {
			if !slices.ContainsFunc(changed, func(r format.Run) bool { return r.Start <= b && b < r.End }) {
				f.Fatalf("block %d of snapshot %d is not listed as changed", b, i)
			}
		}
	}
}

func (f *fixture) changed(l *log, s, since snapshot) []format.Run {
	f.Helper()
	open, err := volume.OpenSnapshot(f.ctx, f.config(l), s.ID)
	f.must(err)
	defer open.Close()
	runs, err := open.Changed(f.ctx, since.ID, since.Taken)
	f.must(err)
	return runs(0, uint64(s.SizeBytes/block))
}

// differing lists the blocks of a in which b differs.
func differing(a, b []byte) (blocks []uint64) {
	for at := 0; at < len(a); at += block {
		if !bytes.Equal(a[at:][:block], b[at:][:block]) {
			blocks = append(blocks, uint64(at/block))
		}
	}
	return blocks
}
