package process

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// These back up a volume that has too few shards to take a snapshot.

func (r *repo) backupAsItStands(flags ...string) backupResult {
	r.t.Helper()
	p := r.startBackup(flags...)
	b := decoded[backupResult](r.t, p.Succeed())
	if !b.NoSnapshot || !strings.Contains(p.Stderr(), "it is read as it stands") || strings.Contains(p.Stderr(), "may keep snapshots") {
		r.t.Errorf("the backup is %+v, and says %q", b, p.Stderr())
	}
	return b
}

func TestABackupOfAnAttachedVolumeNeedsOnlyKShards(t *testing.T) {
	t.Parallel()
	key := []string{"--key-file", writeKeyFile(t, testPassphrase)}
	c := rig.NewCluster(t, binary, fourTwo).Create(16*mib, key...)
	r := directoryRepo(t, c, t.TempDir(), key...)
	m := newModel(t, c.Attach(key...).Device, 16*mib)
	m.fill()
	r.backup()

	m.discard(8*mib, mib)
	rig.Must(t, m.writeAndFlush(2*mib, mib))
	c.AwaitHealthy()
	// These stay in the journal, since their record finds too few shards.
	for number := range int64(8) {
		rig.Must(t, m.writeAndFlush(number*3*block, block))
	}
	c.KillAgents(0, 3)
	if b := r.backupAsItStands(); b.ReadBytes > 2*mib {
		t.Errorf("it read %d bytes", b.ReadBytes)
	}
	r.expectRestore(m.latest, m.latest)
	if again := r.backupAsItStands(); again.ReadBytes != 0 {
		t.Errorf("with nothing changed it read %d bytes", again.ReadBytes)
	}

	// The engine was not fenced, and the kept snapshot still serves.
	c.StartAgents()
	rig.Must(t, m.writeAndFlush(12*mib, mib))
	c.AwaitHealthy()
	if b := r.backup(); b.NoSnapshot || b.ReadBytes > 3*mib || countSnapshots(t, c) != 1 {
		t.Errorf("the next backup is %+v, and leaves %d snapshots", b, countSnapshots(t, c))
	}
	r.expectRestore(m.latest, m.latest)
}

func TestABackupOfADetachedVolumeNeedsKShardsAndNoFewer(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	r := s3Repo(t, c)
	e, m := filledVolume(t, c, 16*mib)
	c.AwaitHealthy()
	m.detach(e)
	c.KillAgents(1, 2)

	r.proxy.Inject(storetest.Rule{Kind: storetest.Put, Key: "data/", After: 15, Fault: storetest.Stall()})
	killed := r.startBackup()
	rig.Await(t, rig.Patience, "most of the chunks", func() bool { return len(r.objects("data", mib)) == 15 })
	killed.Kill()
	r.proxy.Inject()
	if resumed := r.backupAsItStands(); resumed.UploadedBytes > 2*mib {
		t.Errorf("the second run uploaded %d bytes", resumed.UploadedBytes)
	}
	r.expectRestore(m.latest, m.latest)

	c.KillAgents(5)
	refused := r.startBackup()
	expectRefusal(t, refused, "needs 4 shards, and 3 answer")
	if strings.Contains(refused.Stderr(), "waiting") || len(r.list()) != 1 {
		t.Errorf("there are %d backups after one that says %q", len(r.list()), refused.Stderr())
	}
}

func TestABackupNeedsNoSnapshotOnDisksThatTakeNoWrites(t *testing.T) {
	t.Parallel()
	c, disk, _ := volumeWithOwnDisk(t, 16*mib)
	r := directoryRepo(t, c, t.TempDir())
	e, m := filledVolume(t, c, 16*mib)
	c.AwaitHealthy()
	m.detach(e)
	disk.GoReadOnly()
	awaitShard(t, c, "Offline", "DiskReadOnly")
	c.KillAgents(c.Shards(ownDisk)[0])
	r.backupAsItStands()
	r.expectRestore(m.latest, m.latest)
}

func TestABackupTakesASnapshotIfAgentsReturnAndItsDataIsFreed(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	r := s3Repo(t, c)
	_, m := filledVolume(t, c, 16*mib)
	c.AwaitHealthy()
	c.KillAgents(4, 5)
	segments, err := filepath.Glob(filepath.Join(c.Dirs[0], "*", "*.seg"))
	rig.Must(t, err)

	// The first note is written once the volume is open, and before any block is read.
	var held atomic.Bool
	release := make(chan struct{})
	r.proxy.Inject(storetest.Rule{Kind: storetest.Put, Key: "work/", Fault: func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		held.Store(true)
		select {
		case <-release:
			server.ServeHTTP(w, request)
		case <-t.Context().Done():
		}
	}})
	backup := r.startBackup()
	rig.Await(t, rig.Patience, "the backup's note", held.Load)
	c.StartAgents()
	c.AwaitHealthy()
	m.fill()
	rig.Await(t, rig.Patience, "the cleaner", func() bool {
		return !slices.ContainsFunc(c.Dirs, func(dir string) bool {
			return slices.ContainsFunc(segments, func(path string) bool {
				_, err := os.Stat(dir + strings.TrimPrefix(path, c.Dirs[0]))
				return err == nil
			})
		})
	})
	close(release)

	b := decoded[backupResult](t, backup.Succeed())
	if b.NoSnapshot || b.LostBytes > 0 || !strings.Contains(backup.Stderr(), "is being written again") || len(r.list()) != 1 || countSnapshots(t, c) != 1 {
		t.Errorf("the backup is %+v, and says %q", b, backup.Stderr())
	}
	r.expectRestore(m.latest, m.latest)
}
