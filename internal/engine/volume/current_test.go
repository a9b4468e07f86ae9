package volume_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

func (f *fixture) openCurrent() *volume.Snapshot {
	f.Helper()
	s, err := volume.OpenCurrent(f.ctx, f.config())
	f.must(err)
	f.Cleanup(s.Close)
	return s
}

// readWhole returns a read's error. If there is none, the blocks must be those that the volume should hold.
func (f *fixture) readWhole(s *volume.Snapshot) error {
	f.Helper()
	got := bytes.Repeat([]byte{0xee}, len(f.want))
	lost, err := s.Read(f.ctx, []format.Run{{End: uint64(len(got) / block)}}, got)
	if err == nil {
		f.expectRuns("lost", lost, nil)
		f.expectRuns("wrong", differences(got, f.want), nil)
	}
	return err
}

func TestTheCurrentStateIsReadFromKShardsAndChangesNothing(t *testing.T) {
	for name, newVolume := range map[string]func(t *testing.T) *fixture{
		"plain":     func(t *testing.T) *fixture { return newFixture(t, fourTwo, 1<<20, small) },
		"encrypted": func(t *testing.T) *fixture { return newEncrypted(t, fourTwo, 1<<20, small) },
		"format 1": func(t *testing.T) *fixture {
			f := newFixture(t, fourTwo, 1<<20, small)
			f.restart(3, format.V1)
			return f
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newVolume(t)
			f.must(f.readWhole(f.openCurrent()))
			v := f.filled().attach()
			f.awaitFullWriteSet(v)
			f.awaitHealthy()
			since, older := f.snapshot(v)
			f.write(v, 0, 40*block)
			f.must(v.Flush(f.ctx))
			f.write(v, 50*block, 3*block)
			f.must(v.Flush(f.ctx))
			for _, number := range []int{51, 100} {
				clear(f.want[number*block:][:block])
				f.must(v.Discard(f.ctx, int64(number)*block, block))
			}
			f.write(v, 52*block, 2*block)
			f.must(v.Flush(f.ctx))
			f.crash(v)
			f.stop(0, 2)

			before, s := f.files(), f.openCurrent()
			f.must(f.readWhole(s))
			mapped, err := s.Mapped(f.ctx, 0, 1<<20)
			f.must(err)
			f.expectRuns("mapped", mapped, differences(f.want, nil))
			taken := f.open(since).Taken()
			changed, err := s.Changed(f.ctx, since, taken)
			f.must(err)
			f.expectRuns("changed", changed(0, 1<<20), differences(f.want, older))
			if !maps.Equal(before, f.files()) || !s.Taken().After(taken) || f.openCurrent().ID() != s.ID() {
				t.Fatal("a file has changed, the time is before the snapshot's, or the same contents have another ID")
			}
		})
	}
}

func TestEachCurrentStateHasAnIDOfItsOwn(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, roomy)
	v, seen := f.attach(), map[format.SnapshotID]bool{}
	f.awaitFullWriteSet(v)
	for _, blocks := range []int{1, 1, 100, 100, 1} {
		f.write(v, 0, blocks*block)
		f.must(v.Flush(f.ctx))
		id := f.openCurrent().ID()
		if seen[id] {
			t.Fatalf("a flush of %d blocks left the ID as it was", blocks)
		}
		seen[id] = true
	}
}

func TestTheCurrentStateMustHoldStillAndMayBeFreed(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small).filled()
	first, s := f.firstSpot(), f.openCurrent()
	v := f.attach()
	f.write(v, 0, len(f.want))
	f.must(v.Flush(f.ctx))
	for shard := range f.dirs {
		f.eventually("the old blocks are freed", func() bool {
			_, err := os.Stat(f.segmentPath(shard, first.segment))
			return errors.Is(err, fs.ErrNotExist)
		})
	}
	if err := f.readWhole(s); !errors.Is(err, volume.ErrMovedOn) || errors.Is(err, volume.ErrNoSnapshot) {
		t.Fatalf("a read of freed blocks gave %v", err)
	}

	// Each poll that checks an earlier one meets a new root.
	_, err := volume.OpenCurrent(f.ctx, f.intercepted(func(request any) error {
		if m, ok := request.(*agentpb.InspectRequest); ok && !m.GetWithRoot() {
			return v.MarkCopying(f.ctx, false)
		}
		return nil
	}))
	if !errors.Is(err, volume.ErrMovedOn) {
		t.Fatalf("a log that never held still gave %v", err)
	}
}

// Shard 0 reports before a record, and the other three after the entry that follows it. Those reports alone would
// give the entry without the record.
func TestTheCurrentStateIsNotPiecedTogetherFromTwoInstants(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, volume.Tuning{})
	v := f.attach()
	f.awaitFullWriteSet(v)
	_, _ = f.random.Read(f.want[:101*block])
	config, written := f.config(), make(chan struct{})
	write := sync.OnceValue(func() error {
		defer close(written)
		return errors.Join(v.WriteAt(f.ctx, f.want[:100*block], 0), v.Flush(f.ctx), v.WriteAt(f.ctx, f.want[100*block:101*block], 100*block), v.Flush(f.ctx))
	})
	clear(config.Agents[4:])
	config.DialOptions = append(config.DialOptions, grpc.WithChainUnaryInterceptor(
		func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, call grpc.UnaryInvoker, options ...grpc.CallOption) error {
			if m, ok := request.(*agentpb.InspectRequest); ok && m.GetShard() == 0 {
				return errors.Join(call(ctx, method, request, reply, conn, options...), write())
			}
			<-written
			return call(ctx, method, request, reply, conn, options...)
		}))
	s, err := volume.OpenCurrent(f.ctx, config)
	f.must(err)
	defer s.Close()
	f.must(f.readWhole(s))
}

func TestTheCurrentStateIsRefusedWhereItIsNotSure(t *testing.T) {
	tuning := small
	tuning.AgentPatience = 100 * time.Millisecond
	f := newFixture(t, fourTwo, 1<<20, tuning)
	v := f.attach()
	f.awaitFullWriteSet(v)
	f.write(v, 0, len(f.want))
	f.must(v.Close(f.ctx))
	f.flip(f.firstSpot(), 0)
	f.stop(4, 5)
	f.must(volume.CheckReadable(f.ctx, f.config()))
	if err := f.readWhole(f.openCurrent()); !errors.Is(err, volume.ErrNeedsShards) || errors.Is(err, volume.ErrLost) {
		t.Fatalf("a damaged block on one of k shards gave %v", err)
	}
	f.stop(3)
	f.expectFailure(volume.CheckReadable(f.ctx, f.config()), "needs 4 shards, and 3 answer")
	_, err := volume.OpenCurrent(f.ctx, f.config())
	f.expectFailure(err, "needs 4 shards, and 3 answer")

	for shard := 3; shard < 6; shard++ {
		f.start(shard)
	}
	v = f.attach()
	f.must(v.MarkCopying(f.ctx, true))
	f.must(v.Close(f.ctx))
	_, err = volume.OpenCurrent(f.ctx, f.config())
	f.expectFailure(err, "has not finished")
}
