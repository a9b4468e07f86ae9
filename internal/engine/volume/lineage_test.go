package volume_test

import (
	"encoding/json"
	"errors"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// resuming returns the configuration of an engine that follows v, with the lineage as a holder would keep it.
func (f *fixture) resuming(v *volume.Volume) volume.Config {
	memo, err := json.Marshal(v.Lineage())
	f.must(err)
	config := f.config()
	config.Passphrases, config.MaxEpoch = nil, v.Lineage().FirstEpoch()
	f.must(json.Unmarshal(memo, &config.Resume))
	return config
}

func TestEnginesOfOneDeviceFollowEachOtherWithNoPassphrase(t *testing.T) {
	t.Parallel()
	passphrase, err := keys.ParsePassphrase([]byte("correct horse"))
	if err != nil {
		t.Fatal(err)
	}
	f := newFixture(t, fourTwo, 1<<20, small, passphrase)
	v := f.attach()
	first := v.Status().Epoch
	for range 3 {
		f.scribble(v, 30)
		f.crash(v)
		v = f.attachWith(f.resuming(v))
		f.verify(v)
	}
	if got := v.Lineage().FirstEpoch(); got != first || v.Status().Epoch != first+3 {
		t.Errorf("the fourth engine has epoch %d and a first epoch of %d, and the first had %d", v.Status().Epoch, got, first)
	}
	f.must(v.Close(f.ctx))
	f.verify(f.attach())
}

func TestADeviceIsNotResumedAfterAnotherHadTheVolume(t *testing.T) {
	t.Parallel()
	f := newFixture(t, fourTwo, 1<<20, small)
	old := f.attach()
	f.scribble(old, 10)
	f.crash(old)
	next := f.attach()
	refused := func(when string) {
		t.Helper()
		if _, err := volume.Attach(f.ctx, f.resuming(old)); !errors.Is(err, volume.ErrFenced) {
			t.Fatalf("resuming %s: %v", when, err)
		}
	}
	refused("beside another device's engine")
	f.scribble(next, 10)
	f.crash(next)
	refused("while another device has no engine")
	next = f.attachWith(f.resuming(next))
	f.verify(next)
	f.must(next.Close(f.ctx))
	refused("after another device has gone")
}

func TestProgressCountsOnlyWhatSurvivesAsDurable(t *testing.T) {
	t.Parallel()
	for _, entryBytes := range []int{0, noJournal} {
		tuning := small
		tuning.EntryBytes = entryBytes
		f := newFixture(t, fourTwo, 1<<20, tuning)
		v := f.attach()
		f.write(v, 0, block)
		f.must(v.Flush(f.ctx))
		flushed, durable := v.Progress()
		if flushed == 0 || durable != flushed {
			t.Fatalf("after a flush, %d of %d are durable", durable, flushed)
		}
		v.SetAgents(make([]string, len(f.addrs)))
		f.write(v, block, block)
		if accepted, durable := v.Progress(); accepted <= flushed || durable != flushed {
			t.Fatalf("after a write that reached no agent, %d of %d are durable, and %d were before", durable, accepted, flushed)
		}
		v.SetAgents(f.addrs)
		f.eventually("the write is durable with no flush", func() bool { accepted, durable := v.Progress(); return accepted == durable })
		f.crash(v)
		f.verify(f.attach())
	}
}
