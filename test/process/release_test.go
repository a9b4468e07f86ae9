package process

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/compat/release"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// These tests run each release's binary with this tree's. A release need not open what this tree
// creates, so wherever a release must read a volume, a release has made it or holds its shards.
// `make test-compat` picks the tests whose names start with TestRelease.

const mixedVolumeBytes = 16 * mib

// withEachRelease runs a test with the binary of each release.
func withEachRelease(t *testing.T, test func(t *testing.T, old string)) {
	t.Parallel()
	releases, err := release.All(t.Context())
	rig.Must(t, err)
	for _, r := range releases {
		t.Run(string(r), func(t *testing.T) {
			old, err := r.Binary(t.Context(), "codedvolume")
			rig.Must(t, err)
			test(t, old)
		})
	}
}

// expectExport has this tree's binary export the volume from some directories. Each block of the
// image must have a version from oldest to latest.
func expectExport(t *testing.T, m *model, oldest, latest []uint32, dirs []string, flags ...string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "image")
	rig.Run(t, slices.Concat([]string{binary, "export", "--out", path, rig.VolumeName}, dirs, flags)...)
	image := newModel(t, path, m.size())
	copy(image.latest, latest)
	image.check(oldest)
}

// cutPower kills an engine and all its agents under a writer.
func cutPower(t *testing.T, c *rig.Cluster, e rig.Engine, m *model, random *rand.Rand) {
	t.Helper()
	w := startWriter(m, random)
	w.awaitFlushes(t, 3)
	pause(random)
	for _, p := range c.Agents {
		p.Signal(syscall.SIGKILL)
	}
	e.Kill()
	c.KillAgents(c.Shards()...)
	if await(t, w.result) == nil {
		t.Fatal("the writer saw no error from a dead engine")
	}
}

func TestReleaseVolumesOpenExportAndRepair(t *testing.T) {
	withEachRelease(t, func(t *testing.T, old string) {
		t.Run("after a clean stop", func(t *testing.T) {
			openStored(t, old, fourTwo, func(t *testing.T, c *rig.Cluster, e rig.Engine, m *model, _ *rand.Rand) {
				m.detach(e)
				for _, p := range c.Agents {
					p.Stop()
				}
			})
		})
		for _, code := range scaled([]msrcode.Params{fourTwo, twoOne}, []msrcode.Params{fourTwo, twoOne, sixThree, eightThree}) {
			t.Run("after a crash of "+codeName(code), func(t *testing.T) { openStored(t, old, code, cutPower) })
		}
	})
}

// openStored has a release store a volume with holes, overwrites and a snapshot, and stop in some way.
// From then on only this tree's binary runs.
func openStored(t *testing.T, old string, code msrcode.Params, stop func(*testing.T, *rig.Cluster, rig.Engine, *model, *rand.Rand)) {
	c, random := rig.NewCluster(t, old, code).Create(mixedVolumeBytes), newRandom(t)
	e, m := filledVolume(t, c, mixedVolumeBytes)
	m.discard(mib, mib)
	m.detach(e)
	snapshot, then := strings.Repeat("5a", 16), slices.Clone(m.latest)
	c.TakeSnapshot(snapshot)
	e = m.attach(c)
	rig.Must(t, m.scatter(random, 500))
	m.discard(4*mib, mib)
	stop(t, c, e, m, random)

	expectExport(t, m, m.flushed, m.latest, c.Dirs[code.R:])
	expectExport(t, m, then, then, c.Dirs[code.R:], "--snapshot", snapshot)

	// The repair comes before any attach, so it works from the shards just as the release left them.
	c.Binary = binary
	c.SwapAgents(binary, c.Shards()...)
	c.Wipe(0)
	c.Repair(0)
	e = m.attach(c)
	m.verifyAfterCrash()
	rig.Must(t, m.scatter(random, 500))
	rig.Must(t, m.flush())
	c.AwaitHealthy()
	m.detach(e)

	// The first k shards include the rebuilt one, so these reads need it.
	c.KillAgents(c.Shards()[code.K:]...)
	m.attach(c)
	m.verify()
	c.KillAgents(c.Shards()...)
	expectExport(t, m, then, then, c.Dirs[:code.K], "--snapshot", snapshot)
}

func TestReleaseEnginesAndAgentsWorkWithNewOnes(t *testing.T) {
	withEachRelease(t, func(t *testing.T, old string) {
		for _, builds := range []struct{ name, creator, engine, agents string }{
			{"the release's engine on new agents", old, old, binary},
			{"a new engine on the release's agents and volume", old, binary, old},
			{"a new engine and volume on the release's agents", binary, binary, old},
		} {
			t.Run(builds.name, func(t *testing.T) {
				c, random := rig.NewCluster(t, builds.creator, fourTwo), newRandom(t)
				c.SwapAgents(builds.agents, c.Shards()...)
				c.Create(mixedVolumeBytes).Binary = builds.engine
				e, m := filledVolume(t, c, mixedVolumeBytes)
				m.discard(mib, mib)

				// The engine drops an agent, takes it back, and has it catch up.
				c.KillAgents(1)
				rig.Must(t, m.writeAndFlush(4*mib, 2*mib))
				c.StartAgents()
				c.AwaitHealthy()

				cutPower(t, c, e, m, random)
				c.StartAgents()
				m.attach(c)
				m.verifyAfterCrash()
				c.AwaitHealthy()
				c.KillAgents(0, 2)
				m.verify()
			})
		}
	})
}

func TestReleaseAgentsAndNewOnesRepairEachOther(t *testing.T) {
	withEachRelease(t, func(t *testing.T, old string) {
		for _, builds := range []struct{ name, replacement, helpers string }{
			{"a new agent from the release's", binary, old},
			{"the release's agent from new ones", old, binary},
		} {
			t.Run(builds.name, func(t *testing.T) {
				const data, parity = 1, 4
				c := rig.NewCluster(t, old, fourTwo).Create(mixedVolumeBytes)
				e, m := filledVolume(t, c, mixedVolumeBytes)
				m.detach(e)
				c.SwapAgents(builds.helpers, c.Shards()...)
				c.AgentBinaries[data], c.AgentBinaries[parity] = builds.replacement, builds.replacement

				c.Binary = builds.replacement
				repairWiped(t, c, data, "MSR")
				c.Wipe(parity)
				repairWiped(t, c, data, "Decode")
				// The helpers of this one are of both builds.
				repairWiped(t, c, parity, "MSR")

				c.Binary = old
				c.KillAgents(0, 5)
				m.attach(c)
				m.verify()
			})
		}
	})
}

// An upgrade leaves a running engine alone, and so does going back.
func TestReleaseAgentsRollForwardAndBackUnderLoad(t *testing.T) {
	withEachRelease(t, func(t *testing.T, old string) {
		c, random := rig.NewCluster(t, old, fourTwo).Create(mixedVolumeBytes), newRandom(t)
		e, m := filledVolume(t, c, mixedVolumeBytes)
		for _, build := range []string{binary, old} {
			for _, shard := range c.Shards() {
				w := startWriter(m, random)
				w.awaitFlushes(t, 2)
				c.SwapAgents(build, shard)
				w.awaitFlushes(t, 2)
				c.AwaitHealthy()
				rig.Must(t, w.stop(t))
				m.verify()
			}
		}
		m.detach(e)
		c.KillAgents(0, 3)
		m.attach(c)
		m.verify()
	})
}
