package volume_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

func TestEveryShapeSurvivesCrashRepairAndLoss(t *testing.T) {
	for _, code := range []msrcode.Params{
		fourTwo, {K: 2, R: 3}, {K: 6, R: 3}, {K: 8, R: 3, Construction: msrcode.Long},
		{K: 5, R: 2, ParityRepair: msrcode.Decode}, {K: 2, R: 1, Construction: msrcode.ReedSolomon}, {K: 1, R: 1, Construction: msrcode.ReedSolomon},
	} {
		t.Run(fmt.Sprint(code), func(t *testing.T) {
			f := newFixture(t, code, 2<<20, small)
			v := f.attach()
			f.scribble(v, 300)
			f.verify(v)
			f.crash(v)
			// Every disk is replaced while the log is still open.
			for shard := range f.dirs {
				f.wipe(shard)
				want := agent.MethodMSR
				if code.Construction == msrcode.ReedSolomon || code.ParityRepair == msrcode.Decode && shard >= code.K {
					want = agent.MethodDecode
				}
				if got := f.repair(shard); got.Method != want {
					t.Errorf("shard %d was repaired as %+v, want %s", shard, got, want)
				}
			}
			f.awaitHealthy()
			for shard := range code.R {
				f.stop(shard)
			}
			f.verify(f.attach())
		})
	}
}

func TestFullRecordsAndAReopenedLog(t *testing.T) {
	f := newFixture(t, fourTwo, 48<<20, volume.Tuning{})
	v := f.attach()
	f.write(v, 0, len(f.want))
	f.must(v.Close(f.ctx))
	if stored, most := f.storedBytes(), int64(len(f.want))*3/2*102/100; stored > most {
		t.Errorf("the agents hold %d bytes, want at most %d", stored, most)
	}
	f.wipe(1)
	if got := f.repair(1); got.BytesDecoded != 0 || float64(got.BytesTransferred) > 1.05*2.5*float64(len(f.want)/4) {
		t.Errorf("the repair was %+v", got)
	}
	f.stop(0, 5)
	f.verify(f.attach())
}

func TestRepairUnderAWriter(t *testing.T) {
	f := newFixture(t, fourTwo, 4<<20, small)
	v := f.attach()
	f.scribble(v, 300)
	for _, shard := range []int{2, 4} {
		f.wipe(shard)
		f.scribble(v, 50)
		f.must(f.clients[shard].Repair(f.ctx, agent.RepairRequest{Volume: f.info, Shard: shard, Agents: f.addrs}))
		f.scribble(v, 200)
		f.awaitRepair(shard)
		f.awaitHealthy()
	}
	f.stop(0, 1)
	f.verify(v)
}

func TestAnAgentThatReturnsRebuildsOnlyWhatItMissed(t *testing.T) {
	f := newFixture(t, fourTwo, 16<<20, volume.Tuning{})
	v := f.attach()
	f.write(v, 0, 12<<20)
	f.must(v.Flush(f.ctx))
	f.stop(3)
	f.write(v, 12<<20, 4<<20)
	f.must(v.Flush(f.ctx))
	f.start(3)
	if got := f.awaitRepair(3); got.Method != agent.MethodMSR || got.BytesRebuilt < 1<<20 || got.BytesRebuilt > 1<<20+2*block {
		t.Errorf("the catch-up was %+v, want 1 MiB by MSR", got)
	}
	f.stop(0, 1)
	f.verify(v)
}

func TestASecondMissingShardMeansDecoding(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.scribble(v, 100)
	f.wipe(0)
	f.wipe(1)
	if got := f.repair(0); got.Method != agent.MethodDecode {
		t.Errorf("the first repair was %+v", got)
	}
	f.repair(1)
	f.scribble(v, 20)
	f.awaitHealthy()
	f.stop(2, 3)
	f.verify(v)
}

func TestAShardMovesByCopy(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.scribble(v, 100)
	f.must(v.Close(f.ctx))
	source, stopSource, sourceClient := f.addrs[2], f.stops[2], f.clients[2]
	f.dirs[2] = t.TempDir()
	f.start(2)
	f.must(f.clients[2].Repair(f.ctx, agent.RepairRequest{Volume: f.info, Shard: 2, Agents: f.addrs, Source: source}))
	if got := f.awaitRepair(2); got.Method != agent.MethodCopy || got.BytesDecoded != 0 {
		t.Errorf("the move was %+v", got)
	}
	f.clients[2], sourceClient = sourceClient, f.clients[2]
	stopSource()
	f.clients[2] = sourceClient
	f.stop(0, 1)
	f.verify(f.attach())
}

func TestARepairGoesOnUntilTheEngineUsesTheNewDisk(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.write(v, 0, 1<<20)
	f.must(v.Flush(f.ctx))
	f.stop(2)
	f.engines, f.dirs[2] = nil, t.TempDir()
	f.start(2)
	f.engines = []*volume.Volume{v}
	f.must(f.clients[2].Repair(f.ctx, agent.RepairRequest{Volume: f.info, Shard: 2, Agents: f.addrs}))
	f.eventually("the new disk has the data", func() bool { s := f.status(2); return s.MissingBytes == 0 && s.Repair.BytesRebuilt > 0 })
	time.Sleep(time.Second)

	f.write(v, 0, block)
	f.must(v.Flush(f.ctx))
	v.SetAgents(slices.Clone(f.addrs))
	f.awaitHealthy()
	if got := f.awaitRepair(2); got.BytesRebuilt < 1<<20/4 {
		t.Errorf("the repair is reported as %+v, without the bulk of it", got)
	}
	f.stop(0, 1)
	f.verify(v)
}

func TestAnEnrolledShardCopiesItsOlderDiskWithFewerThanKOthers(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.scribble(v, 100)
	f.must(v.Close(f.ctx))
	old := f.dirs[2]
	f.stop(2)
	f.dirs[2] = t.TempDir()
	f.start(2)
	f.repair(2)
	f.stop(0, 1, 2)
	segments, err := filepath.Glob(filepath.Join(f.dirs[2], "*", "*.seg"))
	f.must(err)
	for _, name := range segments {
		f.must(os.Remove(name))
	}
	f.start(2)
	f.dirs[0] = old
	f.start(0)
	source := f.addrs[0]
	f.setAddress(0, "")

	f.must(f.clients[2].Repair(f.ctx, agent.RepairRequest{Volume: f.info, Shard: 2, Agents: f.addrs, Source: source}))
	if got := f.awaitRepair(2); got.Method != agent.MethodCopy {
		t.Errorf("the repair was %+v", got)
	}
	f.verify(f.attach())
}

func TestAShardThatMissedOnlyARootIsWholeWithFewerThanKOthers(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	f.tuning.EntryBytes = noJournal
	v := f.attach()
	f.write(v, 0, 8*block)
	f.must(v.Flush(f.ctx))
	f.stop(2)
	f.eventually("the write set shrinks", func() bool { return len(v.Status().WriteSet) == 5 })
	f.stop(0, 1)
	f.start(2)
	f.repair(2)
	if whole := f.whole(); !slices.Equal(whole, []bool{false, false, true, true, true, true}) {
		t.Errorf("these shards are whole: %v", whole)
	}
	f.verify(v)
}

func TestWritesWaitBelowMinWriteShardsAndResume(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.scribble(v, 50)
	f.stop(0, 4)
	f.write(v, 0, block)
	if !f.waits(v.Flush) {
		t.Fatal("a flush did not wait with 4 shards")
	}
	if reason := v.Status().Waiting; !strings.Contains(reason, "needs 5 shards to write, and 4 answer") {
		t.Errorf("the status says %q", reason)
	}
	f.verify(v)
	f.start(4)
	f.must(v.Flush(f.ctx))
	f.crash(v)
	f.verify(f.attach())
}

func TestAttachAndReadsWaitBelowK(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.write(v, 0, len(f.want))
	f.must(v.Flush(f.ctx))
	f.stop(0, 1, 2)
	if !f.waits(func(ctx context.Context) error { return v.ReadAt(ctx, make([]byte, block), 0) }) {
		t.Error("a read did not wait with 3 shards")
	}
	f.crash(v)
	f.wipe(2)
	if !f.waits(func(ctx context.Context) error { _, err := volume.Attach(ctx, f.config()); return err }) {
		t.Error("an attach did not wait with 3 shards and a blank disk")
	}
	f.start(0)
	f.verify(f.attach())
}

func TestANewEngineFencesTheOld(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	old := f.attach()
	f.scribble(old, 50)
	v := f.attach()
	if err := old.Flush(f.ctx); !errors.Is(err, volume.ErrFenced) {
		t.Errorf("the old engine's flush gave %v", err)
	}
	if err := old.WriteAt(f.ctx, make([]byte, block), 0); !errors.Is(err, volume.ErrFenced) {
		t.Errorf("the old engine's write gave %v", err)
	}
	stale := f.config()
	stale.MaxEpoch = v.Status().Epoch
	if _, err := volume.Attach(f.ctx, stale); !errors.Is(err, volume.ErrFenced) {
		t.Errorf("an engine past its last epoch gave %v", err)
	}
	f.scribble(v, 50)
	f.verify(v)
}

func TestDamageIsReadAroundAndMended(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	f.write(v, 0, len(f.want))
	f.must(v.Flush(f.ctx))
	damage := func(shard int) {
		names, err := filepath.Glob(filepath.Join(f.dirs[shard], "*", "*.seg"))
		f.must(err)
		content, err := os.ReadFile(names[0])
		f.must(err)
		// The label, the mark, a header, and blocks throughout.
		for _, at := range []int{20, 3585, 4100, len(content) / 2, len(content) - 1} {
			content[at] ^= 1
		}
		f.must(os.WriteFile(names[0], content, 0o600))
	}
	damage(0)
	f.verify(v)
	f.awaitRepair(0)
	damage(5)
	f.must(f.clients[5].Scrub(f.ctx, f.info.ID))
	f.awaitRepair(5)
	f.awaitHealthy()
	f.stop(1, 2)
	f.verify(v)
}

// tearTail flushes one write, and leaves a second as if shard 0 had never got it and shard 2 held it damaged.
// It stops shards 0 to 2.
func (f *fixture) tearTail() {
	f.tuning.EntryBytes = noJournal
	v := f.attach()
	f.write(v, 0, block)
	f.must(v.Flush(f.ctx))
	lastSegment := func(shard int) (string, []byte) {
		names, err := filepath.Glob(filepath.Join(f.dirs[shard], "*", "*.seg"))
		f.must(err)
		content, err := os.ReadFile(names[len(names)-1])
		f.must(err)
		return names[len(names)-1], content
	}
	behind, before := lastSegment(0)
	f.must(v.WriteAt(f.ctx, bytes.Repeat([]byte{7}, block), 0))
	f.must(v.Flush(f.ctx))
	f.crash(v)

	f.stop(0, 1, 2)
	f.must(os.WriteFile(behind, before, 0o600))
	name, content := lastSegment(2)
	content[len(content)-1] ^= 1
	f.must(os.WriteFile(name, content, 0o600))
}

func TestATailThatKShardsHoldButCannotDecodeIsNotKept(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	f.tearTail()
	f.start(2)
	if !f.waits(func(ctx context.Context) error { _, err := volume.Attach(ctx, f.config()); return err }) {
		t.Fatal("the attach did not wait for the rest of the write set")
	}
	f.start(0)
	f.verify(f.attach())
}

func TestAnOlderDiskTestifiesToWhereTheLogEnds(t *testing.T) {
	f := newFixture(t, msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}, 1<<20, small)
	f.tuning.EntryBytes = noJournal
	f.stop(0)
	v := f.attach()
	f.write(v, 0, block)
	f.must(v.Flush(f.ctx))
	older := t.TempDir()
	f.must(os.CopyFS(older, os.DirFS(f.dirs[1])))
	f.must(v.WriteAt(f.ctx, bytes.Repeat([]byte{7}, block), 0))
	f.must(v.Flush(f.ctx))
	f.crash(v)

	// As if the second write had reached shard 2 alone.
	source, err := agent.Open(older, agent.Config{Logger: f.log})
	f.must(err)
	defer func() { f.must(source.Close()) }()
	listener, err := new(net.ListenConfig).Listen(f.ctx, "tcp", "127.0.0.1:0")
	f.must(err)
	go func() { _ = source.Serve(f.ctx, listener, f.agents.ServerOptions()...) }()
	f.start(0)
	f.wipe(1)
	f.must(f.clients[1].Repair(f.ctx, agent.RepairRequest{Volume: f.info, Shard: 1, Agents: f.addrs, Source: listener.Addr().String()}))
	f.awaitRepair(1)
	f.verify(f.attach())
}

func TestSpaceComesBack(t *testing.T) {
	f := newFixture(t, fourTwo, 4<<20, small)
	v := f.attach()
	f.write(v, 0, len(f.want))
	f.scribble(v, 1500)
	f.eventually("garbage is cleaned", func() bool { return f.storedBytes() < v.Status().LiveBytes*3/2*16/10 })
	f.crash(v)
	v = f.attach()
	f.verify(v)
	peak := f.storedBytes()
	clear(f.want)
	f.must(v.Discard(f.ctx, 0, int64(len(f.want))))
	f.eventually("discards are freed", func() bool { return f.storedBytes() < peak/20 })
	f.must(v.Close(f.ctx))
	v = f.attach()
	f.verify(v)
	if !v.Status().Written {
		t.Error("an emptied volume claims never to have been written")
	}
}

func TestGrowthAndBadRanges(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	for _, c := range [][2]int64{{-block, block}, {1, block}, {0, 512}, {1 << 20, block}, {1<<63 - block, 2 * block}} {
		p := make([]byte, c[1])
		if v.ReadAt(f.ctx, p, c[0]) == nil || v.WriteAt(f.ctx, p, c[0]) == nil || v.Discard(f.ctx, c[0], c[1]) == nil {
			t.Errorf("%d bytes at %d were accepted", c[1], c[0])
		}
	}
	if v.Grow(f.ctx, block) == nil || v.Grow(f.ctx, agent.MaxVolumeBytes+block) == nil {
		t.Error("an impossible size was accepted")
	}
	f.must(v.Grow(f.ctx, agent.MaxVolumeBytes))
	f.must(v.Discard(f.ctx, 0, agent.MaxVolumeBytes))
	if v.Status().Written {
		t.Error("discarding nothing counts as a write")
	}
	last, got := bytes.Repeat([]byte{7}, block), make([]byte, block)
	f.must(v.WriteAt(f.ctx, last, agent.MaxVolumeBytes-block))
	f.must(v.Flush(f.ctx))
	f.crash(v)
	f.must(f.attach().ReadAt(f.ctx, got, agent.MaxVolumeBytes-block))
	if !bytes.Equal(got, last) {
		t.Error("the last block of the largest volume is wrong")
	}
}
