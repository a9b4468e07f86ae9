package process

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

func awaitNoStream(t *testing.T, c *rig.Cluster) {
	t.Helper()
	rig.Await(t, rig.Patience, "the agents to lose the engine", func() bool { return !c.Status().Attached })
}

func TestDeleteDoesNotTakeAPausedEngineForADetachedOne(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	e, m := filledVolume(t, c, mib)
	e.Freeze()
	awaitNoStream(t, c)
	expectRefusal(t, c.Command("delete", "data"), "may still be attached", "--force")
	expectRefusal(t, listing(c, c.Addresses[0]).Command("delete", "data"), "may still be attached")
	expectOutput(t, c.Command("status", "data"), "unknown")
	expectOutput(t, c.Command("status", "-o", "json", "data"), `"mayBeAttached": true`)

	// Agents that restart cannot tell how it went.
	c.KillAgents(c.Shards()...)
	c.StartAgents()
	expectRefusal(t, c.Command("delete", "data"), "may still be attached")

	e.Thaw()
	m.verify()
	m.fill()
	expectRefusal(t, c.Command("delete", "--force", "data"), "is attached")
	m.detach(e)
	expectOutput(t, c.Command("delete", "data"), "6 shards")
}

func TestAVolumeWhoseEngineNeverReturnsIsDeletedByForce(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	// With so few agents the engine only reads, and opens no segment.
	c.KillAgents(0, 1)
	e := c.Attach()
	e.Freeze()
	c.StartAgents()
	awaitNoStream(t, c)
	e.Kill()
	expectRefusal(t, c.Command("delete", "data"), "may still be attached")
	expectOutput(t, c.Command("delete", "--force", "data"), "6 shards")
}

func TestAVolumeWhoseEngineWasKilledNeedsNoForce(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	e, m := filledVolume(t, c, mib)
	// The copy that an agent keeps after it has dropped out can go by itself.
	c.KillAgents(5)
	m.fill()
	time.Sleep(10 * time.Second) // An engine that is idle is not silent.
	e.Kill()
	c.StartAgents()
	awaitNoStream(t, c)
	expectOutput(t, listing(c, c.Addresses[5]).Command("delete", "data"), "1 shards")
	expectOutput(t, c.Command("delete", "data"), "5 shards")
}

func TestAnAgentFinishesADeletionThatWasInterrupted(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	e, m := filledVolume(t, c, 16*mib)
	m.detach(e)
	// A directory that is not empty stops the deletion short, as a crash could.
	dir := filepath.Join(c.Dirs[0], c.Status().ID)
	obstacle := filepath.Join(dir, "0")
	rig.Must(t, os.MkdirAll(filepath.Join(obstacle, "file"), 0o700))
	expectRefusal(t, c.Command("delete", "data"), "not empty")
	c.KillAgents(0)
	rig.Must(t, os.RemoveAll(obstacle))
	c.StartAgents()
	rig.Await(t, rig.Patience, "the shard's directory to go", func() bool {
		_, err := os.Stat(dir)
		return os.IsNotExist(err)
	})
}
