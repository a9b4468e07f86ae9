package volume_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

func (f *fixture) open(id format.SnapshotID) *volume.Snapshot {
	f.Helper()
	s, err := volume.OpenSnapshot(f.ctx, f.config(), id)
	f.must(err)
	f.Cleanup(s.Close)
	return s
}

func (f *fixture) changed(id, since format.SnapshotID) []format.Run {
	f.Helper()
	s := f.open(id)
	defer s.Close()
	taken := f.open(since).Taken()
	if _, err := s.Changed(f.ctx, since, taken.Add(1)); !errors.Is(err, volume.ErrNoSnapshot) {
		f.Fatalf("a snapshot of another time was compared: %v", err)
	}
	changed, err := s.Changed(f.ctx, since, taken)
	f.must(err)
	return changed(0, 1<<20)
}

// runsWhere lists the blocks of an image for which something holds.
func runsWhere(image []byte, holds func(number int, content []byte) bool) (runs []format.Run) {
	for number := range len(image) / block {
		if holds(number, image[number*block:][:block]) {
			runs = format.AppendRun(runs, format.Run{Start: uint64(number), End: uint64(number) + 1})
		}
	}
	return runs
}

// differences compares an image with an older one, which may be shorter. The fixture writes no block twice alike.
func differences(image, older []byte) []format.Run {
	older = append(slices.Clone(older), make([]byte, len(image)-len(older))...)
	return runsWhere(image, func(number int, content []byte) bool { return !bytes.Equal(content, older[number*block:][:block]) })
}

func gather(image []byte, runs []format.Run) (blocks []byte) {
	for _, run := range runs {
		blocks = append(blocks, image[run.OffsetBytes():][:run.LengthBytes()]...)
	}
	return blocks
}

func covers(runs, others []format.Run) bool {
	return !slices.ContainsFunc(others, func(other format.Run) bool {
		return !slices.ContainsFunc(runs, func(run format.Run) bool { return run.Start <= other.Start && other.End <= run.End })
	})
}

// quietSnapshot takes one once the cleaner has finished, so that no move is under way, and detaches.
func (f *fixture) quietSnapshot(v *volume.Volume) (format.SnapshotID, []byte) {
	f.Helper()
	v.Clean(f.ctx, time.Minute)
	id, image := f.snapshot(v)
	f.must(v.Close(f.ctx))
	return id, image
}

func TestChangedIsWhatDiffersWhateverTheCleanerDoes(t *testing.T) {
	f := newFixture(t, fourTwo, 2<<20, small).filled()
	random := rand.New(f.random)
	v := f.attach()
	f.scribble(v, 100)
	since, older := f.quietSnapshot(v)
	for round := range 6 {
		v = f.attach()
		pinned := f.root(0)
		if round%3 == 1 {
			f.want = append(f.want, make([]byte, 9<<20)...)
			f.must(v.Grow(f.ctx, int64(len(f.want))))
		}
		f.scribble(v, 20)
		if random.IntN(2) == 0 {
			f.crash(v)
			v = f.attach()
		}
		// This leaves old segments and new ones mostly dead, which is what a cleaner picks.
		for range 3 {
			for offset := round << 18; offset < round<<18+512<<10; offset += 8 * block {
				f.write(v, offset, (5+random.IntN(3))*block)
			}
			f.must(v.Flush(f.ctx))
		}
		id, image := f.quietSnapshot(v)
		if f.root(0).ReplayFrom <= pinned.ReplayFrom {
			t.Fatal("no checkpoint was taken")
		}

		want := differences(image, older)
		f.expectRuns(fmt.Sprint("round ", round), f.changed(id, since), want)
		s := f.open(id)
		mapped, err := s.Mapped(f.ctx, 0, 1<<20)
		f.must(err)
		f.expectRuns("mapped", mapped, differences(image, nil))
		got := bytes.Repeat([]byte{0xee}, countBlocks(want)*block)
		if lost, err := s.Read(f.ctx, want, got); err != nil || lost != nil || !bytes.Equal(got, gather(image, want)) || s.Size() != int64(len(image)) {
			t.Fatalf("round %d read wrong blocks, with %v lost: %v", round, lost, err)
		}

		f.must(f.submit(volume.DropSnapshot, since))
		if _, err := s.Changed(f.ctx, since, s.Taken()); !errors.Is(err, volume.ErrNoSnapshot) {
			t.Fatalf("a comparison with a dropped snapshot gave %v", err)
		}
		s.Close()
		since, older = id, image
	}
}

func TestASnapshotKeepsTheCleanerFromMovingItsBlocks(t *testing.T) {
	f := newFixture(t, fourTwo, 2<<20, small).filled()
	since, older := f.quietSnapshot(f.attach())
	v := f.attach()
	for offset := 0; offset < len(f.want); offset += 8 * block {
		f.write(v, offset, 7*block)
	}
	id, image := f.quietSnapshot(v)
	f.expectRuns("with the snapshot", f.changed(id, since), differences(image, older))

	// With no snapshot, the same segments are cleaned.
	first := f.root(0).Sealed[0].ID
	f.must(f.submit(volume.DropSnapshot, since))
	f.must(f.submit(volume.DropSnapshot, id))
	v = f.attach()
	f.eventually("the first segment is cleaned", func() bool { return !f.keeps(first) })
	f.verify(v)
}

func TestChangedMissesNothingWhileTheCleanerRuns(t *testing.T) {
	f := newFixture(t, fourTwo, 2<<20, small)
	v := f.attach()
	since, older := f.snapshot(v)
	for round := range 8 {
		f.scribble(v, 30<<(round%4))
		id, image := f.snapshot(v)
		if got, want := f.changed(id, since), differences(image, older); !covers(got, want) {
			t.Fatalf("round %d: got blocks %v, and %v differ", round, got, want)
		}
		f.must(v.DropSnapshot(f.ctx, since))
		since, older = id, image
	}
}

func TestChangedNeedsNoCheckpoint(t *testing.T) {
	f := withDroppedDiscard(t, 0)
	since, older := f.quietSnapshot(f.attach())
	bad := f.checkpointSpot()
	v := f.attach()
	f.scribble(v, 20)
	id, image := f.quietSnapshot(v)
	f.flip(bad, 0, 1, 2)
	f.expectRuns("without the older checkpoint", f.changed(id, since), differences(image, older))
}

func TestChangedHasTheBlocksThatALostHeaderLeavesInDoubt(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, roomy).filled()
	since, _ := f.quietSnapshot(f.attach())
	id, _ := f.quietSnapshot(f.attach())
	f.expectRuns("before the damage", f.changed(id, since), nil)
	f.flip(spot{f.root(0).Sealed[0].ID, []int64{format.FirstRecordOffset}}, 0, 1, 2, 3, 4, 5)
	got := make([]byte, len(f.want))
	lost, err := f.open(id).Read(f.ctx, []format.Run{{End: 256}}, got)
	if f.must(err); len(lost) == 0 || !bytes.Equal(got, f.without(lost)) {
		t.Fatalf("the read is wrong, with %v lost", lost)
	}
	f.expectRuns("after it", f.changed(id, since), lost)
}

func TestARescueIsAChangeAndReadNamesWhatItLeftBehind(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, roomy).filled()
	bad := f.firstSpot()
	since, _ := f.quietSnapshot(f.attach())
	f.flip(bad, 0, 1, 2)
	v := f.attach()
	lost := f.unreadable(v)
	f.awaitNamed(lost)
	var id format.SnapshotID
	// The first segment has 128 blocks.
	readable := runsWhere(f.want[:128*block], func(number int, _ []byte) bool {
		return !covers(lost, []format.Run{{Start: uint64(number), End: uint64(number) + 1}})
	})
	f.eventually("the readable blocks have moved", func() bool {
		f.must(v.DropSnapshot(f.ctx, id))
		id, _ = f.snapshot(v)
		return slices.Equal(f.changed(id, since), readable)
	})
	got := bytes.Repeat([]byte{0xee}, len(f.want))
	named, err := f.open(id).Read(f.ctx, []format.Run{{End: 1}, {Start: 1, End: 256}}, got)
	f.must(err)
	if f.expectRuns("the read", named, lost); !bytes.Equal(got, f.without(lost)) {
		t.Error("the other blocks are wrong")
	}
}

func TestAnOpenSnapshotServesSeveralReadersWhileAgentsComeAndGo(t *testing.T) {
	f := newFixture(t, fourTwo, 4<<20, small).filled()
	v := f.attach()
	f.scribble(v, 200)
	id, image := f.snapshot(v)
	var addresses atomic.Pointer[[]string]
	publish := func() { addresses.Store(new(slices.Clone(f.addrs))) }
	publish()
	waiting, config := make(chan struct{}), f.config()
	waits := sync.OnceFunc(func() { close(waiting) })
	config.CurrentAgents, config.OnWait = func() []string { return *addresses.Load() }, func(string) { waits() }
	s, err := volume.OpenSnapshot(f.ctx, config, id)
	f.must(err)
	defer s.Close()

	f.stop(0, 1, 2)
	var readers errgroup.Group
	for reader := range 4 {
		readers.Go(func() error {
			runs := runsWhere(image, func(number int, _ []byte) bool { return number%4 == reader })
			got := make([]byte, len(image)/4)
			if lost, err := s.Read(f.ctx, runs, got); err != nil || lost != nil || !bytes.Equal(got, gather(image, runs)) {
				return errors.Join(fmt.Errorf("reader %d got wrong blocks, with %v lost", reader, lost), err)
			}
			return nil
		})
	}
	<-waiting
	f.start(2)
	publish()
	f.must(readers.Wait())

	for _, runs := range [][]format.Run{{{End: 2}}, {{Start: 1024, End: 1025}}, {{Start: 1}}} {
		if _, err := s.Read(f.ctx, runs, make([]byte, block)); err == nil {
			t.Errorf("blocks %v were read into one", runs)
		}
	}
	s.Close()
	if _, err := s.Read(f.ctx, []format.Run{{End: 1}}, make([]byte, block)); !errors.Is(err, volume.ErrClosed) {
		t.Errorf("a read after Close gave %v", err)
	}
}

// countingStream adds up the data that a Read stream receives.
type countingStream struct {
	grpc.ClientStream
	bytes *atomic.Int64
}

func (s countingStream) RecvMsg(m any) error {
	err := s.ClientStream.RecvMsg(m)
	if response, ok := m.(*agentpb.ReadResponse); ok {
		s.bytes.Add(int64(len(response.GetData())))
	}
	return err
}

func TestADegradedSnapshotIsFetchedOnceByReadersFarApart(t *testing.T) {
	const size, readers, piece = 16 << 20, 4, 16
	f := newFixture(t, fourTwo, size, volume.Tuning{RecordBytes: 256 << 10}).filled()
	id, image := f.quietSnapshot(f.attach())
	f.stop(1)
	var fetched atomic.Int64
	config := f.config()
	config.DialOptions = slices.Insert(config.DialOptions, 0, grpc.WithChainStreamInterceptor(
		func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
			stream, err := open(ctx, desc, conn, method, options...)
			return countingStream{stream, &fetched}, err
		}))
	s, err := volume.OpenSnapshot(f.ctx, config, id)
	f.must(err)
	defer s.Close()
	got := make([]byte, size)
	for step := uint64(0); step < size/block/readers; step += piece {
		for from := step; from < size/block; from += size / block / readers {
			_, err := s.Read(f.ctx, []format.Run{{Start: from, End: from + piece}}, got[from*block:])
			f.must(err)
		}
	}
	// Piece by piece, it would take 1.75 times the size.
	if !bytes.Equal(got, image) || fetched.Load() < size || fetched.Load() > size*5/4 {
		t.Errorf("%d bytes were fetched for %d", fetched.Load(), size)
	}
}
