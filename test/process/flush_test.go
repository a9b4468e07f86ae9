package process

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

const (
	// silenceLimit is the longest that the engine waits for a member which it can spare.
	silenceLimit = 10 * time.Second
	// largeFlush is too much for the journal.
	largeFlush = mib / 2
)

// slowDisk is a directory on a FUSE passthrough, where fsync can be held.
type slowDisk struct {
	fuse.RawFileSystem
	gate    sync.RWMutex
	waiting atomic.Int32
}

func (d *slowDisk) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	d.waiting.Add(1)
	d.gate.RLock()
	defer d.gate.RUnlock()
	d.waiting.Add(-1)
	return d.RawFileSystem.Fsync(cancel, in)
}

func (d *slowDisk) hold(t *testing.T) (release func()) {
	t.Helper()
	d.gate.Lock()
	release = sync.OnceFunc(d.gate.Unlock)
	t.Cleanup(release)
	return release
}

func (d *slowDisk) awaitFsync(t *testing.T) {
	t.Helper()
	rig.Await(t, rig.Patience, "the agent to call fsync", func() bool { return d.waiting.Load() > 0 })
}

func newSlowDisk(t *testing.T) (d *slowDisk, dir string) {
	t.Helper()
	root, err := fs.NewLoopbackRoot(t.TempDir())
	rig.Must(t, err)
	d, dir = &slowDisk{RawFileSystem: fs.NewNodeFS(root, &fs.Options{})}, t.TempDir()
	server, err := fuse.NewServer(d, dir, &fuse.MountOptions{
		DirectMountStrict: true, DisableSplice: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	})
	rig.Must(t, err)
	go server.Serve()
	t.Cleanup(func() { rig.Must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return d, dir
}

func volumeOnSlowDisks(t *testing.T, flags ...string) (*rig.Cluster, *model, []*slowDisk) {
	t.Helper()
	disks, dirs := make([]*slowDisk, 6), make([]string, 6)
	for shard := range disks {
		disks[shard], dirs[shard] = newSlowDisk(t)
	}
	c := rig.NewCluster(t, binary, fourTwo)
	c.Dirs = dirs
	_, m := filledVolume(t, c.Create(mib, flags...), mib)
	return c, m, disks
}

func expectWaiting(t *testing.T, result <-chan error, d time.Duration) {
	t.Helper()
	select {
	case err := <-result:
		t.Fatalf("it should have waited, but returned %v", err)
	case <-time.After(d):
	}
}

func await(t *testing.T, result <-chan error) error {
	t.Helper()
	select {
	case err := <-result:
		return err
	case <-time.After(rig.Patience):
		t.Fatalf("I/O still waits after %s", rig.Patience)
		return nil
	}
}

func TestASmallFlushWaitsForMoreThanRFsyncs(t *testing.T) {
	t.Parallel()
	_, m, disks := volumeOnSlowDisks(t)
	for _, held := range [][]int{{0, 1, 2, 3}, {2, 3, 4, 5}, {0, 1, 4, 5}} {
		var releases []func()
		for _, shard := range held {
			releases = append(releases, disks[shard].hold(t))
		}
		flushed := background(func() error { return m.writeAndFlush(0, block) })
		expectWaiting(t, flushed, time.Second)
		for _, release := range releases {
			release()
		}
		rig.Must(t, await(t, flushed))
	}
	m.verify()
}

func TestALargeFlushWaitsForEveryMembersFsync(t *testing.T) {
	t.Parallel()
	_, m, disks := volumeOnSlowDisks(t, "--min-write-shards", "6")
	for shard, disk := range disks {
		release := disk.hold(t)
		flushed := background(func() error { return m.writeAndFlush(int64(shard)*block, largeFlush) })
		disk.awaitFsync(t)
		expectWaiting(t, flushed, time.Second)
		release()
		rig.Must(t, await(t, flushed))
	}
	m.verify()
}

func TestFlushWaitsWhileTooFewAgentsSync(t *testing.T) {
	t.Parallel()
	c, m, disks := volumeOnSlowDisks(t)
	releaseData, releaseParity := disks[1].hold(t), disks[5].hold(t)
	flushed := background(func() error { return m.writeAndFlush(0, largeFlush) })
	disks[1].awaitFsync(t)
	disks[5].awaitFsync(t)
	expectWaiting(t, flushed, 2*silenceLimit)

	// Five of six may write, so the engine goes on without the other.
	releaseData()
	rig.Must(t, await(t, flushed))
	releaseParity()
	c.AwaitHealthy()
	c.KillAgents(0, 2)
	m.verify()
}
