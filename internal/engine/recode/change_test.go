package recode_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/export"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestTwoChangesInARowUnderWritesOnTheSameNodes(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne, SectorBytes: format.SmallSectorBytes})
	e := f.newEngine(f.first, nil).attach().filled()
	lineage, stop := e.Lineage(), e.scribble()
	e.snapshot(f.first, format.NewSnapshotID())

	second := f.later(1, fourTwo, 0)
	e.order(f.first, second)
	e.awaitSwitch(second)
	f.awaitFlushes(3)
	if c := agent.LastChange(f.statuses(f.first)); !c.Switched || !c.Certain || c.To != second.Volume {
		t.Fatalf("the old log records %+v", c)
	}
	f.free(f.first)
	e.snapshot(second, format.NewSnapshotID())
	e.verify()

	third := f.later(2, twoTwo, 1)
	e.order(second, third)
	e.awaitSwitch(third)
	f.free(second)
	f.awaitFlushes(3)
	stop()
	if e.Lineage().FirstEpoch() != lineage.FirstEpoch() || e.Status().Epoch != lineage.FirstEpoch() || format.SectorSize(e.Log()) != format.SmallSectorBytes {
		t.Fatalf("the volume is now %+v at epoch %d", e.Log(), e.Status().Epoch)
	}
	e.checkStored(third)
}

func TestABackupAfterTheSwitchReadsOnlyWhatHasChanged(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	e.snapshot(f.first, format.NewSnapshotID())
	e.write(8*block, 2*block)
	next := f.later(1, fourTwo, 3)
	e.order(f.first, next)
	e.awaitSwitch(next)
	e.write(20*block, block)
	e.snapshot(next, format.NewSnapshotID())
	want := []format.Run{{Start: 8, End: 10}, {Start: 20, End: 21}}
	if got := f.changed(next, f.model.snapshots[1], f.model.snapshots[0]); !slices.Equal(got, want) {
		t.Fatalf("blocks %v have changed, not %v", got, want)
	}
}

func TestSnapshotsGrowthAndAPassphraseMeanwhileReachTheNewLog(t *testing.T) {
	old, err := keys.ParsePassphrase([]byte("the old passphrase"))
	if err != nil {
		t.Fatal(err)
	}
	f := newFixture(t, format.Volume{Code: twoOne}, old)
	e := f.newEngine(f.first, nil).storeOften().attach().filled()
	stop := e.scribble()
	beingCopied := e.snapshot(f.first, format.NewSnapshotID())
	f.awaitFlushes(1)
	retaken := e.snapshot(f.first, format.NewSnapshotID())
	f.awaitFlushes(1)
	e.snapshot(f.first, format.NewSnapshotID())

	next := f.later(1, fourTwo, 0)
	e.changeUpTo(f.first, next, recode.StepStored)
	if copied, left := agent.Filled(f.statuses(next)); copied == 0 || left == 0 || f.workingSnapshots(f.first) == 0 {
		t.Fatalf("%d bytes are copied and %d left", copied, left)
	}
	f.checkSnapshots(f.first)
	e.drop(beingCopied)
	e.grow(sizeBytes / 4)

	e.runTo(recode.StepMirrored)
	e.drop(retaken)
	e.snapshot(f.first, retaken)
	e.grow(sizeBytes / 4)

	e.runTo(recode.StepMirrored)
	stop()
	f.passphrases = []keys.Passphrase{f.passphrase("the new passphrase")}
	f.must(e.SetPassphrase(f.ctx, f.passphrases[0]))
	e.awaitSwitch(next)
	e.checkStored(next)

	config := f.config(next)
	config.Passphrases = []keys.Passphrase{old}
	if _, err := volume.Attach(f.ctx, config); !errors.Is(err, volume.ErrWrongPassphrase) {
		t.Fatalf("the old passphrase gave %v", err)
	}
}

// Each of these comes after the last pass, when no block differs.
func TestTheSwitchWaitsForWhatOnlyARootHas(t *testing.T) {
	for name, alter := range map[string]func(*engine){
		"growth":     func(e *engine) { e.grow(sizeBytes) },
		"a snapshot": func(e *engine) { e.snapshot(e.f.first, format.NewSnapshotID()) },
		"a drop":     func(e *engine) { e.drop(e.f.model.snapshots[0].ID) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne})
			e := f.newEngine(f.first, nil).attach()
			e.write(0, 4*block)
			e.snapshot(f.first, format.NewSnapshotID())
			next := f.later(1, twoTwo, 0)
			e.changeUpTo(f.first, next, recode.StepMirrored)
			alter(e)
			e.awaitSwitch(next)
			e.checkStored(next)
		})
	}
}

func TestLostBlocksStayLost(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	lost := []format.Run{{Start: 3, End: 5}, {Start: 40, End: 41}}
	f.must(e.MarkLost(f.ctx, lost[:1]))
	next := f.later(1, twoTwo, 0)
	e.changeUpTo(f.first, next, recode.StepMirrored)
	f.must(e.MarkLost(f.ctx, lost[1:]))
	e.awaitSwitch(next)
	if got := e.Loss().Runs; !slices.Equal(got, lost) {
		t.Fatalf("blocks %v are lost, not %v", got, lost)
	}
	for _, run := range lost {
		if err := e.ReadAt(f.ctx, make([]byte, block), run.OffsetBytes()); !errors.Is(err, volume.ErrLost) {
			t.Fatalf("a lost block gave %v", err)
		}
		e.write(int(run.OffsetBytes()), int(run.LengthBytes()))
	}
	e.checkStored(next)
}

func TestAVolumeThatHasChangedCanStillGetItsFirstContents(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	next := f.later(1, twoTwo, 0)
	e := f.newEngine(f.first, next).attach()
	e.awaitSwitch(next)
	f.must(e.MarkCopying(f.ctx, true))
	e.crash()
	if e = f.newEngine(next, nil).attach(); !e.Status().Copying || !f.succeeded(next) {
		t.Fatal("the mark of unfinished contents was taken for that of a log that is being filled")
	}
}

// export returns the image that some nodes' directories give.
func (f *fixture) export(name string, nodes ...int) ([]byte, error) {
	var dirs []string
	for _, i := range nodes {
		dirs = append(dirs, f.nodes[i].dir)
	}
	out, err := os.Create(filepath.Join(f.TempDir(), "image"))
	f.must(err)
	defer out.Close()
	if err := export.Image(f.ctx, name, nil, dirs, out, nil); err != nil {
		return nil, err
	}
	return os.ReadFile(out.Name())
}

func (f *fixture) checkExport(name string, nodes ...int) {
	f.Helper()
	image, err := f.export(name, nodes...)
	f.must(err)
	f.compare("the image", image, f.model.want)
}

func TestExportObeysTheSwitch(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	// Node 2 has a shard of each log.
	next := f.later(1, twoTwo, 2)
	e.changeUpTo(f.first, next, recode.StepCopied)
	e.write(0, block)
	f.must(e.Flush(f.ctx))
	e.crash()
	f.checkExport("data", 0, 1, 2, 3, 4, 5)
	if _, err := f.export("data", 3, 4, 5); err == nil || !strings.Contains(err.Error(), "has not taken over") {
		t.Fatalf("a log that is being filled gave %v", err)
	}

	e = f.newEngine(f.first, next)
	e.trapAt(recode.StepMarked)
	e.attach().awaitTrap()
	e.crash()
	f.checkExport("data", 0, 1, 2, 3)

	e = f.newEngine(f.first, next).attach()
	e.write(block, block)
	f.must(e.Close(f.ctx))
	for _, name := range []string{"data", f.first.ID.String(), next.ID.String()} {
		f.checkExport(name, 0, 1, 2, 3, 4, 5)
	}
	var switched quorum.SwitchedError
	if _, err := f.export("data", 0, 1); !errors.As(err, &switched) || !strings.Contains(err.Error(), next.ID.String()) {
		t.Fatalf("the old shards alone gave %v", err)
	}
	if _, err := volume.OpenCurrent(f.ctx, f.config(f.first)); !errors.As(err, &switched) {
		t.Fatalf("reading the old log as it stands gave %v", err)
	}
	f.checkExport("data", 0, 4, 5)
	f.free(f.first)
	f.checkExport(f.first.ID.String(), 2, 3)
}

func TestAReaderFollowsASnapshotToTheNewLog(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	id, next := e.snapshot(f.first, format.NewSnapshotID()), f.later(1, twoOne, 3)
	reader := f.newEngine(f.first, nil)
	got := make([]byte, sizeBytes)
	source := func() *handoff.Volume { return &reader.orders.Load().Volume }
	f.must(recode.Read(f.ctx, f.config(f.first), source, func(ctx context.Context, config volume.Config) error {
		s, err := volume.OpenSnapshot(ctx, config, id)
		f.must(err)
		defer s.Close()
		if e.Log().ID != next.ID {
			e.order(f.first, next)
			e.awaitSwitch(next)
			f.stop(f.first.nodes...)
			reader.order(next, nil)
		}
		_, err = s.Read(ctx, []format.Run{{End: sizeBytes / block}}, got)
		return err
	}))
	f.compare("the snapshot", got, f.model.want)
}

func TestAnotherProcessChangesThePassphraseOfALaterLog(t *testing.T) {
	old, err := keys.ParsePassphrase([]byte("the old passphrase"))
	if err != nil {
		t.Fatal(err)
	}
	f := newFixture(t, format.Volume{Code: twoOne}, old)
	e := f.newEngine(f.first, nil).attach().filled()
	next := f.later(1, twoTwo, 0)
	e.order(f.first, next)
	e.awaitSwitch(next)
	f.must(e.Close(f.ctx))
	fresh := f.passphrase("the new passphrase")
	f.must(volume.ChangePassphrase(f.ctx, f.config(next), fresh))
	f.passphrases = []keys.Passphrase{fresh}
	f.newEngine(next, nil).attach().checkStored(next)
}

func TestNoCommandChangesALogThatHasNotTakenOver(t *testing.T) {
	f := newFixture(t, format.Volume{Code: twoOne})
	e := f.newEngine(f.first, nil).attach().filled()
	id, next := e.snapshot(f.first, format.NewSnapshotID()), f.later(1, twoTwo, 0)
	e.changeUpTo(f.first, next, recode.StepMarked)
	e.crash()
	if err := volume.Submit(f.ctx, f.config(next), volume.Request{Kind: volume.DropSnapshot, Snapshot: id}); !errors.Is(err, quorum.ErrUnfinishedSwitch) {
		t.Fatalf("dropping a snapshot gave %v", err)
	}
	if agent.CheckTakenOver(f.statuses(next)) == nil || agent.CheckTakenOver(f.statuses(f.first)) != nil {
		t.Fatal("the wrong log is taken for unfinished")
	}
	e = f.newEngine(f.first, next).attach()
	f.must(agent.CheckTakenOver(f.statuses(next)))
	e.checkStored(next)
}
