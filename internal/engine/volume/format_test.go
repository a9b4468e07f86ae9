package volume_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

func (f *fixture) expectFormat(want format.Version) {
	f.Helper()
	for shard := range f.dirs {
		if got := f.status(shard).FormatVersion; got != int(want) {
			f.Fatalf("shard %d has format version %d, want %d", shard, got, want)
		}
	}
}

// restart starts an agent again, which then lets volumes rise to a version at most.
func (f *fixture) restart(shard int, most format.Version) {
	f.stop(shard)
	f.maxFormats[shard] = int(most)
	f.start(shard)
}

func TestTheFormatRisesUnderAWriterOnceTheLastAgentKnowsIt(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	f.restart(3, format.V1)
	v := f.attach()
	f.scribble(v, 100)
	f.expectFormat(format.V1)
	f.stop(3)
	f.scribble(v, 50)
	if got := v.Status().Format; got != format.V1 {
		t.Fatalf("the version rose to %d while an agent was away", got)
	}

	f.restart(3, format.Newest)
	f.eventually("the version rises", func() bool { return v.Status().Format == format.Newest })
	f.scribble(v, 50)
	f.expectFormat(format.Newest)

	// A replacement takes the volume's version, whatever its own limit.
	f.awaitHealthy()
	f.maxFormats[1] = int(format.V1)
	f.wipe(1)
	f.repair(1)
	f.eventually("it joins", func() bool { return slices.Contains(v.Status().WriteSet, 1) })
	f.expectFormat(format.Newest)
	f.crash(v)
	f.verify(f.attach())
}

func TestAnOlderCallerSeesANewerVolumeButCannotTouchIt(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	v := f.attach()
	conn, err := peer.GRPC(f.admin.DialOptions()...)(f.addrs[0])
	f.must(err)
	defer func() { f.must(conn.Close()) }()
	old, id := agentpb.NewAgentClient(conn), f.info.ID[:]

	status, err := old.Status(f.ctx, &agentpb.StatusRequest{})
	f.must(err)
	if state, err := format.DecodeState(status.GetShards()[0].GetState()); err != nil || state.Root.Format != format.V1 {
		t.Errorf("its status has version %d: %v", state.Root.Format, err)
	}
	_, inspected := old.Inspect(f.ctx, &agentpb.InspectRequest{VolumeId: id})
	_, fenced := old.Fence(f.ctx, &agentpb.FenceRequest{VolumeId: id, Grant: &agentpb.Grant{Epoch: 99, Token: 1}})
	_, claimed := old.Claim(f.ctx, &agentpb.ClaimRequest{VolumeId: id, ClaimedShard: 1, DiskId: id, Generation: 9})
	for _, err := range []error{inspected, fenced, claimed} {
		if err == nil || !strings.Contains(err.Error(), "volume data has format version 2") {
			t.Errorf("got %v", err)
		}
	}
	f.scribble(v, 20)
	if got := v.Status().WriteSet; len(got) != 6 {
		t.Errorf("the write set is now %v", got)
	}
}

func TestARiseThatReachedOneAgentDoesNotBindTheNextEngine(t *testing.T) {
	f := newFixture(t, fourTwo, 1<<20, small)
	for shard := range f.dirs {
		f.restart(shard, format.V1)
	}
	v := f.attach()
	f.scribble(v, 50)
	f.must(v.Close(f.ctx))

	// As if an engine had died when its raising root was on shard 0 alone.
	f.stop(0)
	name := filepath.Join(f.dirs[0], f.info.ID.String(), "state")
	stored, err := os.ReadFile(name)
	f.must(err)
	state, err := format.DecodeState(stored)
	f.must(err)
	state.Root.Format = format.Newest
	state.Root.Version.Sequence++
	f.must(os.WriteFile(name, format.EncodeState(&state), 0o600))
	f.start(0)

	v = f.attach()
	f.scribble(v, 50)
	f.expectFormat(format.V1)
	f.verify(v)
}
