package process

import (
	"io/fs"
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/test/compat/release"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// firstRelease returns the binary of the release that knows only format version 1.
func firstRelease(t *testing.T) string {
	t.Helper()
	releases, err := release.All(t.Context())
	rig.Must(t, err)
	old, err := releases[0].Binary(t.Context(), "codedvolume")
	rig.Must(t, err)
	return old
}

// contentsOf returns every file under a directory, by its path.
func contentsOf(t *testing.T, dir string) map[string]string {
	t.Helper()
	files, root := map[string]string{}, os.DirFS(dir)
	rig.Must(t, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(root, path)
		files[path] = string(content)
		return err
	}))
	return files
}

func TestReleaseVolumeRisesWithItsLastAgentAndIsThenLeftAlone(t *testing.T) {
	t.Parallel()
	old := firstRelease(t)
	c := rig.NewCluster(t, old, fourTwo).Create(mixedVolumeBytes)
	e, m := filledVolume(t, c, mixedVolumeBytes)
	m.detach(e)

	c.Binary = binary
	c.SwapAgents(binary, c.Shards(0)...)
	e = m.attach(c)
	rig.Must(t, m.writeAndFlush(mib, mib))
	if got := c.Status().FormatVersion; got != int(format.V1) {
		t.Fatalf("the volume has version %d while one agent knows only version 1", got)
	}
	c.SwapAgents(binary, 0)
	rig.Await(t, rig.Patience, "the newest format", func() bool { return c.Status().FormatVersion == int(format.Newest) })
	rig.Must(t, m.writeAndFlush(2*mib, mib))
	c.AwaitHealthy()
	m.detach(e)

	c.Agents[0].Stop()
	before := contentsOf(t, c.Dirs[0])
	c.SwapAgents(old, 0)
	c.Agents[0].Stop()
	if log := c.Agents[0].Stderr(); !strings.Contains(log, "unknown format version") || !strings.Contains(log, c.Status().ID) {
		t.Errorf("the release's agent does not name the volume and the cause:\n%s", log)
	}
	if !maps.Equal(before, contentsOf(t, c.Dirs[0])) {
		t.Error("the release's agent has changed the directory of a volume that it cannot read")
	}

	c.SwapAgents(binary, 0)
	c.KillAgents(4, 5)
	m.attach(c)
	m.verify()
}
