package process

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

func createSnapshot(c *rig.Cluster) (id string) {
	return strings.TrimSpace(c.Command("snapshot create", "data").Succeed())
}

func TestASnapshotOfAMountedVolumeHasWhatWasNotSynced(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 64*mib)
	e := c.Attach()
	rig.Run(t, "mkfs.ext4", "-q", e.Device)
	dir, unmount := rig.Mount(t, e.Device, "ext4", "")
	rig.Must(t, os.WriteFile(filepath.Join(dir, "file"), []byte("before"), 0o600))
	id := createSnapshot(c)
	rig.Must(t, os.WriteFile(filepath.Join(dir, "file"), []byte("after"), 0o600))
	expectOutput(t, c.Command("snapshot list", "data"), id)
	unmount()
	e.Stop()

	image := filepath.Join(t.TempDir(), "image")
	rig.Run(t, slices.Concat([]string{binary, "export", "--snapshot", id, "--out", image, "data"}, c.Dirs)...)
	rig.Run(t, "e2fsck", "-y", "-E", "journal_only", image)
	if got := rig.Run(t, "debugfs", "-R", "cat file", image); got != "before" {
		t.Errorf("the snapshot's file has %q", got)
	}
	expectOutput(t, c.Command("snapshot delete", "data", id), "deleted")
	expectRefusal(t, c.Command("snapshot delete", "data", id), "has no snapshot")
}

func TestASnapshotFencesNoPausedEngineAndNeedsNoKilledOne(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	e, m := filledVolume(t, c, mib)
	e.Freeze()
	awaitNoStream(t, c)
	expectRefusal(t, c.Command("snapshot create", "data"), "paused or cut off")
	e.Thaw()
	m.fill()
	createSnapshot(c)
	m.fill()
	e.Kill()
	expectExport(t, m, m.latest, m.latest, c.Dirs, "--snapshot", createSnapshot(c))
	if kept := c.Status().SnapshotBytes; kept < mib {
		t.Errorf("a snapshot of 1 MiB was overwritten, and the status says that it keeps %d bytes", kept)
	}
}

func TestReleaseEnginesAndAgentsRelayNoRequest(t *testing.T) {
	withEachRelease(t, func(t *testing.T, old string) {
		c := rig.NewCluster(t, old, fourTwo)
		c.Create(mixedVolumeBytes)
		e, m := filledVolume(t, c, mib)
		c.Binary = binary
		expectRefusal(t, c.Command("snapshot create", "data"), "its agents are of an older build")
		c.SwapAgents(binary, c.Shards()...)
		m.fill()
		expectRefusal(t, c.Command("snapshot create", "data"), "its engine is of an older build")
		m.verify()
		m.detach(e)
		createSnapshot(c)
	})
}
