package process

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// repo is a repository that a cluster's commands reach.
type repo struct {
	t *testing.T
	c *rig.Cluster
	// dir has its objects. flags go to every command, and environment before it.
	dir                string
	flags, environment []string
	// proxy is nil for a directory.
	proxy *storetest.Proxy
}

func directoryRepo(t *testing.T, c *rig.Cluster, parent string, flags ...string) *repo {
	dir := filepath.Join(parent, "repository")
	return &repo{t: t, c: c, dir: dir, flags: append(flags, "--repository", dir)}
}

func s3Repo(t *testing.T, c *rig.Cluster, flags ...string) *repo {
	server := storetest.Start(t)
	proxy := server.Proxy(t)
	c.Forward(strings.TrimPrefix(proxy.Endpoint, "http://"))
	return &repo{t, c, filepath.Join(server.BucketDir, "site"), append(flags, "--repository", proxy.URL("site")), proxy.Environment(), proxy}
}

func (r *repo) start(args ...string) *rig.Process {
	return r.c.Start(slices.Concat([]string{"env"}, r.environment, []string{binary}, args, r.flags)...)
}

func (r *repo) startBackup(flags ...string) *rig.Process {
	return r.start(append([]string{"backup", "-o", "json", r.c.SecurityFlag("admin"), "--agents", strings.Join(r.c.Addresses, ","), rig.VolumeName}, flags...)...)
}

type backupResult struct {
	ID                                             string
	DataBytes, LostBytes, ReadBytes, UploadedBytes int64
	NoSnapshot                                     bool
}

func decoded[T any](t *testing.T, output string) (result T) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(output), &result))
	return result
}

func (r *repo) backup(flags ...string) backupResult {
	r.t.Helper()
	return decoded[backupResult](r.t, r.startBackup(flags...).Succeed())
}

func (r *repo) list() []backupResult {
	r.t.Helper()
	return decoded[[]backupResult](r.t, r.start("repository", "list", "-o", "json").Succeed())
}

func (r *repo) startRestore(image string, flags ...string) *rig.Process {
	return r.start(append([]string{"restore", "--out", image, rig.VolumeName}, flags...)...)
}

func expectImage(t *testing.T, path string, oldest, latest []uint32) {
	t.Helper()
	if info, err := os.Stat(path); err != nil || info.Size() != int64(len(latest))*block {
		t.Fatalf("the image is %v: %v", info, err)
	}
	image := newModel(t, path, int64(len(latest))*block)
	copy(image.latest, latest)
	image.check(oldest)
}

// expectRestore returns how much room the image took.
func (r *repo) expectRestore(oldest, latest []uint32, flags ...string) int64 {
	r.t.Helper()
	image := filepath.Join(r.t.TempDir(), "image")
	r.startRestore(image, flags...).Succeed()
	expectImage(r.t, image, oldest, latest)
	defer os.Remove(image)
	return rig.AllocatedBytes(r.t, image)
}

// objects returns the files of a folder that have at least a size.
func (r *repo) objects(folder string, leastBytes int64) (paths []string) {
	_ = filepath.WalkDir(filepath.Join(r.dir, folder), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil && info.Size() >= leastBytes {
				paths = append(paths, path)
			}
		}
		return nil
	})
	return paths
}

func countSnapshots(t *testing.T, c *rig.Cluster) int {
	t.Helper()
	return len(decoded[[]struct{}](t, c.Command("snapshot list", "-o", "json", rig.VolumeName).Succeed()))
}

func TestAVolumeIsBackedUpInUseDegradedCrashedAndDetached(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 96*mib)
	r, random := directoryRepo(t, c, t.TempDir()), newRandom(t)
	e := c.Attach()
	m := newModel(t, e.Device, 96*mib)
	rig.Must(t, m.writeAndFlush(60*mib, 12*mib))
	first, firstVersions := r.backup(), slices.Clone(m.latest)
	if room := r.expectRestore(m.latest, m.latest); first.DataBytes != 12*mib || room > 13*mib {
		t.Errorf("the backup has %d bytes, and its image takes %d", first.DataBytes, room)
	}

	w := startWriter(m, random)
	w.awaitFlushes(t, 3)
	r.backup()
	w.awaitFlushes(t, 3)
	rig.Must(t, w.stop(t))
	r.expectRestore(firstVersions, m.latest)

	c.KillAgents(1)
	m.discard(62*mib, 4*mib)
	rig.Must(t, m.writeAndFlush(0, 6*mib))
	r.backup()
	r.expectRestore(m.latest, m.latest)
	c.StartAgents()

	// This write is only in the journal.
	rig.Must(t, m.writeAndFlush(90*mib, block))
	e.Kill()
	r.backup()
	r.expectRestore(m.latest, m.latest)
	if again := r.backup(); again.ReadBytes != 0 || len(r.list()) != 5 || countSnapshots(t, c) != 1 {
		t.Errorf("with nothing changed it read %d bytes; there are %d backups and %d snapshots", again.ReadBytes, len(r.list()), countSnapshots(t, c))
	}
	c.KillAgents(c.Shards()...)
	r.expectRestore(firstVersions, firstVersions, "--backup", first.ID)
}

func TestALaterBackupReadsAndUploadsWhatChanged(t *testing.T) {
	t.Parallel()
	size := scaled[int64](200*mib, 4*gib)
	c := newVolume(t, fourTwo, size+size/2)
	r, random := s3Repo(t, c), newRandom(t)
	e, m := filledVolume(t, c, size)
	scratch := newModel(t, e.Device, size+size/2)
	first := r.backup()
	expectUnder := func(what string, readPercent, uploadedPercent int64) {
		t.Helper()
		r.proxy.TakeCounts()
		before := c.PayloadBytes()
		r.backup()
		counts := r.proxy.TakeCounts()
		read := c.PayloadBytes() - before - counts.UploadedBytes - counts.DownloadedBytes
		t.Logf("%s: read %.2f%%, uploaded %.2f%%", what, 100*float64(read)/float64(size), 100*float64(counts.UploadedBytes)/float64(size))
		if read*100 >= size*readPercent || counts.UploadedBytes*100 >= size*uploadedPercent {
			t.Errorf("%s: it read %d bytes and uploaded %d, of %d", what, read, counts.UploadedBytes, size)
		}
	}

	// The changes share segments with what is then discarded, so the cleaner moves them.
	for at := size; at < size+size/2; at += 50 * mib {
		rig.Must(t, m.write(random.Int64N((size-mib)/block)*block, mib))
		rig.Must(t, scratch.writeAndFlush(at, min(50*mib, size+size/2-at)))
	}
	scratch.discard(size, size/2)
	scratch.close()
	rig.Await(t, rig.Patience, "the cleaner", func() bool { return rig.AllocatedBytes(t, c.Dirs[0])*4 < size+size/16 })
	m.detach(e)
	expectUnder("runs of 1 MiB", 3, 3)

	e = m.attach(c)
	rig.Must(t, m.scatter(random, int(size/block/100)))
	rig.Must(t, m.flush())
	m.detach(e)
	expectUnder("scattered blocks", 10, 10)

	expectOutput(t, r.start("repository", "delete", first.ID), "deleted 1")
	whole := append(slices.Clone(m.latest), make([]uint32, size/2/block)...)
	r.expectRestore(whole, whole)
}

func TestAKilledBackupAndAKilledRestoreResume(t *testing.T) {
	t.Parallel()
	const size = 256 * mib
	c := newVolume(t, fourTwo, size)
	r := s3Repo(t, c)
	_, m := filledVolume(t, c, size)

	r.proxy.Inject(storetest.Rule{Kind: storetest.Put, Key: "/00003/", Fault: storetest.Stall(), Times: 1})
	backup := r.startBackup()
	rig.Await(t, rig.Patience, "most of the chunks", func() bool { return len(r.objects("data", mib)) >= 250 })
	// The pod's I/O does not wait for the repository.
	rig.Must(t, m.writeAndFlush(0, 2*mib))
	backup.Kill()
	r.proxy.Inject()
	list := r.start("repository", "list", "-o", "json")
	if out := list.Succeed(); strings.TrimSpace(out) != "[]" || !strings.Contains(list.Stderr(), "is not finished") {
		t.Errorf("the list says %s%s", out, list.Stderr())
	}
	image := filepath.Join(t.TempDir(), "image")
	expectRefusal(t, r.startRestore(image), "no finished backup")
	if resumed := r.backup(); resumed.UploadedBytes > 10*mib || countSnapshots(t, c) != 1 {
		t.Errorf("the second run uploaded %d bytes, and left %d snapshots", resumed.UploadedBytes, countSnapshots(t, c))
	}

	r.proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "/00003/", After: 20, Fault: storetest.Stall()})
	restore := r.startRestore(image)
	rig.Await(t, rig.Patience, "most of the image", func() bool { return rig.AllocatedBytes(t, filepath.Dir(image)) > 200*mib })
	expectRefusal(t, r.startRestore(image), "another restore is writing it")
	restore.Kill()
	if _, err := os.Stat(image); err == nil {
		t.Fatal("the image is there before it is whole")
	}
	r.proxy.Inject()
	r.proxy.TakeCounts()
	r.startRestore(image).Succeed()
	if fetched := r.proxy.TakeCounts().DownloadedBytes; fetched > size/2+mib {
		t.Errorf("the second run fetched %d bytes", fetched)
	}
	expectImage(t, image, m.latest, m.latest)
	if left, _ := os.ReadDir(filepath.Dir(image)); len(left) != 1 {
		t.Errorf("the restore left %v", left)
	}
}

func TestAServerThatFailsThrottlesOrFills(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 32*mib)
	r := s3Repo(t, c)
	_, m := filledVolume(t, c, 32*mib)
	rules := []storetest.Rule{
		{After: 3, Times: 3, Fault: storetest.Fail()},
		{Kind: storetest.Put, Key: "data/", After: 9, Times: 2, Fault: storetest.DamageUpload()},
		{Kind: storetest.Get, Key: "data/", After: 4, Times: 5, Fault: storetest.CutBody(1000)},
	}
	// Each kind of object has its share. The pause doubles with every failure of one request, so a dozen take a minute.
	for _, folder := range []string{"keys/", "work/", "data/", "backups/"} {
		rules = append(rules,
			storetest.Rule{Kind: storetest.Put, Key: folder, Times: 3, Fault: storetest.Throttle()},
			storetest.Rule{Kind: storetest.Put, Key: folder, Times: 1, Fault: storetest.LoseAnswer()})
	}
	r.proxy.Inject(rules...)
	r.backup()
	r.expectRestore(m.latest, m.latest)
	if faults := r.proxy.TakeCounts().Faults; faults != 26 {
		t.Errorf("%d faults struck", faults)
	}
	old := slices.Clone(m.latest)
	m.fill()
	for word, fault := range map[string]storetest.Fault{"full": storetest.Full(), "denied": storetest.Deny()} {
		r.proxy.Inject(storetest.Rule{Kind: storetest.Put, After: 8, Fault: fault})
		expectRefusal(t, r.startBackup(), word)
		r.expectRestore(old, old)
	}
	r.proxy.Inject()
	r.backup()
	r.expectRestore(m.latest, m.latest)
	if list := r.start("repository", "list"); strings.Count(list.Succeed(), "\n") != 3 || list.Stderr() != "" || countSnapshots(t, c) != 1 {
		t.Errorf("there are %d snapshots, and the list says %s%s", countSnapshots(t, c), list.Stdout(), list.Stderr())
	}
}

func TestDeletingABackupMakesRoomInAFullDirectory(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	dir, _ := rig.Mount(t, "tmpfs", "tmpfs", "size=24m")
	r := directoryRepo(t, c, dir)
	_, m := filledVolume(t, c, 16*mib)
	first := r.backup()
	m.fill()
	expectRefusal(t, r.startBackup(), "full")
	_ = os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 8*mib), 0o600)
	r.start("repository", "delete", first.ID).Succeed()
	rig.Must(t, os.Remove(filepath.Join(dir, "filler")))
	r.backup()
	r.expectRestore(m.latest, m.latest)
	expectRefusal(t, r.startRestore(filepath.Join(dir, "image")), "write the image", syscall.ENOSPC.Error())
}

func TestTwoBackupsBesideACleanUp(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 32*mib)
	r, random := s3Repo(t, c), newRandom(t)
	_, m := filledVolume(t, c, 32*mib)
	old := []string{r.backup().ID}
	for range scaled(3, 30) {
		rig.Must(t, m.writeAndFlush(random.Int64N(24)*mib, 8*mib))
		backups := []*rig.Process{r.startBackup(), r.startBackup()}
		pause(random)
		r.start(append([]string{"repository", "delete"}, old...)...).Succeed()
		r.start("repository", "prune").Succeed()
		old = nil
		for _, p := range backups {
			old = append(old, decoded[backupResult](t, p.Succeed()).ID)
		}
		for _, id := range old {
			r.expectRestore(m.latest, m.latest, "--backup", id)
		}
	}
	r.start(append([]string{"repository", "delete"}, old...)...).Succeed()
	if left := r.objects("data", 0); len(left) > 0 {
		t.Errorf("%d objects are left", len(left))
	}
}

func TestADamagedOrMissingChunkFailsARestore(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	r := directoryRepo(t, c, t.TempDir())
	_, m := filledVolume(t, c, 16*mib)
	image := filepath.Join(t.TempDir(), "image")
	first := r.backup()
	chunks := r.objects("data", mib)
	for i, harm := range []func(string) error{os.Remove, func(path string) error { return os.WriteFile(path, make([]byte, mib+34), 0o600) }} {
		rig.Must(t, harm(chunks[i]))
		id := r.list()[i].ID
		expectRefusal(t, r.startRestore(image), filepath.Base(chunks[i]), "damaged")
		expectEmpty(t, filepath.Dir(image))
		expectRefusal(t, r.start("repository", "verify", id), "1048576 of its 16777216 bytes cannot be restored")
		if next := r.backup(); next.ReadBytes != mib {
			t.Errorf("the next backup read %d bytes", next.ReadBytes)
		}
		r.expectRestore(m.latest, m.latest)
	}
	expectOutput(t, r.start("repository", "verify", r.list()[2].ID), "is intact")
	r.start("repository", "delete", first.ID).Succeed()
	expectRefusal(t, r.start("repository", "delete", first.ID), "has no backup")
}

func TestABackupNamesTheBlocksThatItsVolumeHasLost(t *testing.T) {
	t.Parallel()
	c, m, lost := volumeWithLoss(t)
	r, image := directoryRepo(t, c, t.TempDir()), filepath.Join(t.TempDir(), "image")
	expectRefusal(t, r.startBackup(), "has all that can be read")
	expectRefusal(t, r.startRestore(image), "--salvage")
	salvage := r.startRestore(image, "--salvage")
	expectRefusal(t, salvage, "zeros for what the volume had lost")
	expectRanges(t, "restore", printedRanges(salvage), lost)
	for _, hole := range lost {
		clear(m.latest[hole.OffsetBytes/block:][:hole.LengthBytes/block])
	}
	expectImage(t, image, m.latest, m.latest)
}

func TestBackupCommandsRefuseBadInput(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 16*mib)
	r, image := directoryRepo(t, c, t.TempDir()), filepath.Join(t.TempDir(), "image")
	expectRefusal(t, r.startRestore(image), r.dir)
	expectRefusal(t, c.Command("backup", rig.VolumeName), "give --repository")
	expectRefusal(t, c.Command("backup", "--repository", r.dir, "other"), `there is no volume "other"`)
	expectEmpty(t, filepath.Dir(r.dir))
	first := r.backup()
	expectRefusal(t, r.start("restore", "--out", image, "other"), `no finished backup of "other"`, `"data"`)
	expectRefusal(t, r.start("restore", "--out", image, "--backup", first.ID, "other"), `is of volume "data"`)
	expectRefusal(t, r.startRestore(image, "--backup", ""), "--backup")
	expectRefusal(t, r.startRestore(image, "--backup", strings.Repeat("0", 16)), "no such backup")
	expectRefusal(t, r.start("repository", "prune", "extra"), "unexpected argument")
	r.startRestore(image).Succeed()
	expectRefusal(t, r.startRestore(image), "--force")

	// A volume that takes a lost one's name must not pass for it.
	c.Command("delete", rig.VolumeName).Succeed()
	c.Create(32 * mib)
	r.backup()
	expectRefusal(t, r.startRestore(image, "--force"), "2 volumes")
	r.startRestore(image, "--force", "--backup", first.ID).Succeed()
}
