package blockdev

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

// orphan is a device whose server has ended. A test fills its ledger as a server would before it died.
type orphan struct {
	*testing.T
	anchor *Anchor
	loop   Loop
	file   *os.File
	ledger *ledger.Ledger
	lastID uint64
}

func newOrphan(t *testing.T) *orphan {
	t.Helper()
	o := &orphan{T: t, anchor: NewAnchor(slog.Default()), lastID: 1 << 40}
	d, err := Create(t.Context(), o.anchor, fleeting{AsEager(newMemory(mib))}, Config{Tag: "test-" + rand.Text()})
	must(t, err)
	o.loop, o.file = d.loop, openDirect(t, d.Path())
	t.Cleanup(o.anchor.Release)
	must(t, d.pump.file.Close())
	<-d.pump.ended
	d.file.fail()

	fd, err := unix.Dup(o.anchor.conn.Region)
	must(t, err)
	region, err := mapRegion(fd)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(region)) })
	o.ledger, _, err = ledger.Open(region)
	must(t, err)
	_, err = o.ledger.Replay(hoarding{}.Progress, func(ledger.Request) error { return nil }, func(ledger.Request) {})
	must(t, err)
	return o
}

// put takes a write that the kernel does not wait for.
func (o *orphan) put(p []byte, off int64) ledger.Slot {
	head, rest, _ := o.ledger.Room()
	o.lastID += 2
	ledger.Request{Kind: ledger.Write, ID: o.lastID, Offset: off, Length: int64(len(p)), Rest: p}.Put(head, rest)
	r, _ := o.ledger.Take()
	return r.Slot
}

func (o *orphan) number(s ledger.Slot) { o.ledger.Finish(s, true, func() {}) }

// take has a consumer write, and takes that from the kernel.
func (o *orphan) take(p []byte, off int64) <-chan error {
	written := make(chan error, 1)
	go func() {
		_, err := o.file.WriteAt(p, off)
		written <- err
	}()
	eventually(o.T, "the write to come", func() bool {
		head, rest, _ := o.ledger.Room()
		if _, err := unix.Readv(o.anchor.conn.FUSE, [][]byte{head, rest}); err != nil {
			return false
		}
		r, _ := o.ledger.Take()
		return r.Kind == ledger.Write
	})
	return written
}

func (o *orphan) resume(host Host, b Backend, c Config) *Device {
	conn, err := o.anchor.Reconnect()
	must(o.T, err)
	d, err := Resume(host, conn, o.loop, c)
	must(o.T, err)
	o.Cleanup(func() {
		_ = o.file.Close()
		must(o.T, d.Close(context.WithoutCancel(o.Context())))
	})
	must(o.T, d.Serve(o.Context(), hoarding{fleeting{AsEager(b)}}))
	<-d.CaughtUp()
	return d
}

// freezing changes the setting as Linux 6.12 does: once no request is in flight.
type freezing struct {
	*Anchor
	t       *testing.T
	written <-chan error
}

func (f freezing) SetMerging(ctx context.Context, on bool) error {
	if eventuallyTrue(func() bool { return len(f.written) > 0 }) {
		return f.Anchor.SetMerging(ctx, on)
	}
	f.t.Error("a request waits for the change of a setting, which waits for that request")
	return errClosed
}

func TestAResumeDoesNotWaitToStopTheMerging(t *testing.T) {
	t.Parallel()
	o := newOrphan(t)
	written := o.take(random(t, SectorBytes), 0)
	var lossy atomic.Bool
	lossy.Store(true)
	o.resume(freezing{o.anchor, t, written}, newMemory(mib), Config{Lossy: lossy.Load})
	for _, want := range []string{"2", "0"} {
		eventually(t, "nomerges to be "+want, func() bool {
			text, err := os.ReadFile(filepath.Join("/sys/block", filepath.Base(o.loop.Path), "queue", "nomerges"))
			return err == nil && strings.TrimSpace(string(text)) == want
		})
		lossy.Store(false)
	}
}

func TestAWriteThatTheKernelHasEndedIsNotRun(t *testing.T) {
	t.Parallel()
	o, m, p := newOrphan(t), newMemory(mib), random(t, SectorBytes)
	// A copy that fails leaves a head, and the bytes of earlier writes.
	o.put(random(t, 2*SectorBytes), 4*SectorBytes)
	written := o.take(p, 0)
	o.resume(o.anchor, m, Config{})
	must(t, <-written)
	expect(t, o.file, append(slices.Clone(p), make([]byte, 7*SectorBytes)...), 0)
}

var errLost = errors.New("lost")

// lostUntilWritten fails to read a block that it has not been given.
type lostUntilWritten struct{ *tearWatch }

func (l lostUntilWritten) ReadAt(ctx context.Context, p []byte, off int64) error {
	l.mu.Lock()
	_, stored := l.sectors[off]
	l.mu.Unlock()
	if !stored {
		return errLost
	}
	return l.tearWatch.ReadAt(ctx, p, off)
}

func TestAReplayStoresACutSectorWhole(t *testing.T) {
	t.Parallel()
	const first, second = SectorBytes + 1536, 3*SectorBytes + 512
	o, want := newOrphan(t), random(t, 5*SectorBytes)
	front, middle, back := o.put(want[:first], 0), o.put(want[first:second], first), o.put(want[second:], second)
	o.number(middle)
	o.number(front)
	o.number(back)
	watch := &tearWatch{memory: newMemory(mib), want: want}
	o.resume(o.anchor, lostUntilWritten{watch}, Config{ErrLost: errLost})
	if stored, torn := watch.storedBytes(), watch.torn.Load(); stored != len(want) || torn != 0 {
		t.Errorf("%d of %d bytes are stored, and %d writes were torn", stored, len(want), torn)
	}
}

func TestWhichPartsAReplayJoins(t *testing.T) {
	const cut = 1536
	part := func(id uint64, from, to int64) ledger.Request {
		return ledger.Request{
			Slot: ledger.Slot(id), ID: id, Kind: ledger.Write, Offset: from, Length: to - from, Rest: bytes.Repeat([]byte{byte(id)}, int(to-from)),
		}
	}
	front := func(id uint64) ledger.Request { return part(id, 0, cut) }
	back := func(id uint64) ledger.Request { return part(id, cut, SectorBytes) }
	type changes = []ledger.Request
	for name, tt := range map[string]struct {
		numbered, waiting changes
		// joined has the IDs that end up in the sector of each numbered change, and of each waiting one.
		joined map[uint64][2]byte
	}{
		"the back is still to be run":  {changes{front(2)}, changes{back(4)}, map[uint64][2]byte{2: {2, 4}, 4: {2, 4}}},
		"the front is still to be run": {changes{back(4)}, changes{front(2)}, map[uint64][2]byte{2: {2, 4}, 4: {2, 4}}},
		"an earlier front is durable":  {changes{back(4), front(6), back(8)}, nil, map[uint64][2]byte{6: {6, 8}, 8: {6, 8}}},
		"an earlier back is durable":   {changes{front(2), back(8), front(6)}, nil, map[uint64][2]byte{6: {6, 8}, 8: {6, 8}}},
		"a write came between them":    {changes{front(2), part(4, 0, SectorBytes), back(6)}, nil, map[uint64][2]byte{4: {4, 4}}},
	} {
		f := concurrentFile(t, newMemory(mib))
		ends := f.rejoin(tt.numbered, tt.waiting)
		for i, r := range slices.Concat(tt.numbered, tt.waiting) {
			sector := ends.complete(r).Rest
			if i >= len(tt.numbered) {
				sector = f.cuts.offer(r.Rest, r.Offset, SectorBytes).sector
			}
			var got [2]byte
			if len(sector) == SectorBytes {
				got = [2]byte{sector[cut-1], sector[cut]}
			}
			if got != tt.joined[r.ID] {
				t.Errorf("%s: write %d stores %v, want %v", name, r.ID, got, tt.joined[r.ID])
			}
		}
	}
}
