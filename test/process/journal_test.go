package process

import (
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// crashWithLiveEntries kills an engine and its agents just after some small flushes, and starts the agents again.
func crashWithLiveEntries(t *testing.T, c *rig.Cluster, e rig.Engine, m *model) {
	t.Helper()
	for number := range int64(20) {
		rig.Must(t, m.writeAndFlush(number*3*block, block))
	}
	e.Kill()
	c.KillAgents(c.Shards()...)
	c.StartAgents()
	journals, err := filepath.Glob(filepath.Join(filepath.Dir(c.Dirs[0]), "*", "*", "journal"))
	rig.Must(t, err)
	if bytes := rig.AllocatedBytes(t, journals...); bytes < 3*20*block {
		t.Fatalf("the journals have only %d bytes, so the flushes went elsewhere", bytes)
	}
}

func TestSmallFlushesSurviveACrashAndTheReplacementOfEveryDisk(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, mib)
	e, m := filledVolume(t, c, mib)
	crashWithLiveEntries(t, c, e, m)
	for first := range 3 {
		expectExport(t, m, m.flushed, m.latest, slices.Delete(slices.Clone(c.Dirs), 2*first, 2*first+2))
	}
	for _, shard := range c.Shards() {
		c.Wipe(shard)
		c.Repair(shard)
	}
	c.AwaitHealthy()
	c.KillAgents(0, 1)
	m.attach(c)
	m.verifyAfterCrash()
}

func TestReleaseVolumeGainsTheJournalInPlace(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, firstRelease(t), fourTwo).Create(mib)
	e, m := filledVolume(t, c, mib)
	m.detach(e)
	c.Binary = binary
	c.SwapAgents(binary, c.Shards()...)
	crashWithLiveEntries(t, c, m.attach(c), m)
	c.KillAgents(2, 5)
	m.attach(c)
	m.verifyAfterCrash()
}

func TestIOGoesOnRoundAFrozenAgentWhichThenRejoins(t *testing.T) {
	t.Parallel()
	c, random := newVolume(t, fourTwo, 16*mib), newRandom(t)
	_, m := filledVolume(t, c, 16*mib)
	c.Agents[1].Signal(syscall.SIGSTOP)
	w := startWriter(m, random)
	w.awaitFlushes(t, 20)
	rig.Must(t, w.stop(t))
	m.verify()
	c.Agents[1].Signal(syscall.SIGCONT)
	c.AwaitHealthy()
	c.KillAgents(0, 2)
	m.verify()
}
