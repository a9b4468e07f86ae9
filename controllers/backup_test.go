package controllers

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestBackupsAreIncrementalAndAnyCanBeDeleted(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	for seed := range byte(3) {
		w.write(log, seed)
	}
	first := backupOfClaim("data", "first")
	first.Labels = map[string]string{v1alpha1.ScheduleLabel: "nightly"}
	w.awaitBackup(w.submit(first), v1alpha1.BackupCompleted, "Completed")
	w.awaitEvent("first", "Completed")
	described, status := *first.Status.Volume, first.Status
	described.Size = nil
	if want := (v1alpha1.BackedUpVolume{
		Namespace: userNamespace, ClaimName: "data", VolumeID: v.Status.VolumeID, Code: "2+2 AccessOptimal",
		VolumeMode: corev1.PersistentVolumeFilesystem, FSType: v1alpha1.Ext4, SectorSize: 4096,
	}); described != want || status.Schedule != "nightly" || status.DataBytes != 3*dataBytes || status.Progress != nil || status.CompletionTime == nil {
		t.Errorf("the first backup is of %+v, with status %+v", described, status)
	}

	w.must(log.Discard(t.Context(), 0, dataBytes))
	w.write(log, 3)
	w.detach(v)
	w.awaitIdle(v, 1)
	second := w.backUp(v, "second")
	if uploaded := second.Status.UploadedBytes; uploaded < dataBytes || uploaded > dataBytes*11/10 {
		t.Errorf("after %d bytes were written, a backup of the detached volume uploaded %d", dataBytes, uploaded)
	}
	w.expectContents(first, 0, 1, 2)
	w.awaitSnapshots(v, second)
	id, err := format.ParseVolumeID(v.Status.VolumeID)
	w.must(err)
	if bases, err := w.openVault().Bases(t.Context(), id); err != nil || len(bases) != 1 || bases[0].String() != second.Status.SnapshotID {
		t.Errorf("the repository needs the snapshots %v: %v", bases, err)
	}
	w.awaitNoJobs()
	if w.deleteSnapshot(v.Status.VolumeID + "-" + second.Status.SnapshotID); w.refresh(v).Snapshots[0].Deleted {
		t.Error("CSI has deleted a backup's snapshot")
	}

	_, before := w.objects("data")
	w.deleteBackup(first)
	if _, after := w.objects("data"); before-after < dataBytes || w.manifestOf(first) != "" {
		t.Errorf("deleting the first backup freed %d bytes", before-after)
	}
	w.expectContents(second, 1, 2, 3)

	twin := w.submit(backupNamed(userNamespace, "twin", second.Status.BackupID))
	w.awaitBackup(twin, v1alpha1.BackupCompleted, "Completed")
	w.deleteBackup(second)
	w.awaitEvent("second", "BackupKept")
	w.expectContents(twin, 1, 2, 3)
	w.patch(twin, `{"spec":{"reclaimPolicy":"Delete"}}`)
	w.deleteBackup(twin)
	if left, _ := w.objects("data"); len(left) > 0 || len(w.backupsIn(userNamespace)) > 0 {
		t.Errorf("with no backup, the repository has %v", left)
	}
	w.awaitSnapshots(v)
	w.expectNoLeak()
	w.jobs.with(func() {
		spec := w.jobs.specs[0].Spec
		if container := spec.Containers[0]; spec.NodeName != "" || *spec.AutomountServiceAccountToken || !*spec.SecurityContext.RunAsNonRoot ||
			spec.DNSPolicy != corev1.DNSClusterFirst || container.SecurityContext.Privileged != nil || container.Resources.Limits.Memory().Value() < 256<<20 {
			t.Errorf("a backup's pod is %+v", spec)
		}
	})
}

func TestABackupOutlastsItsPodTheManagerAndTheAgents(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	seeds := []byte{0, 1, 2, 3, 4, 5}
	for _, seed := range seeds {
		w.write(log, seed)
	}
	w.kubelet.setDown("n1", true)
	w.awaitPhase(v, v1alpha1.PhaseDegraded)
	const stored = 8
	release := w.holdRequests(storetest.Rule{Kind: storetest.Put, Key: "/data/", After: stored})
	b, next := w.ask(v, "a"), w.ask(v, "b")
	w.awaitPartWay(b)
	w.eventually("the first chunks", func() bool {
		chunks, _ := w.objects("data")
		return len(chunks) == stored
	})
	w.contains(w.awaitBackup(next, v1alpha1.BackupPending, "WaitingForTurn"), "VolumeBackup a")
	// The volume's I/O does not wait for the repository, and is no part of the backup.
	w.write(log, 6)
	id := b.Status.BackupID

	w.jobs.with(func() { w.jobs.paused = true })
	evicted := &w.backupPods()[0]
	w.must(api.Delete(t.Context(), evicted))
	w.eventually("another pod", func() bool { return !w.exists(evicted) && len(w.backupPods()) == 1 })
	w.stopManager()
	w.jobs.with(func() { w.jobs.paused = false })
	w.eventually("it to run", func() bool { return w.backupPods()[0].Status.Phase == corev1.PodRunning })
	w.jobs.killAll()
	w.startManager()
	w.awaitEvent("a", "Retrying")
	w.awaitPartWay(b)

	// Each gets another address.
	for _, shard := range v.Status.Shards {
		w.kubelet.setDown(shard.Node, true)
		w.kubelet.setDown(shard.Node, false)
	}
	release()
	w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed")
	if status := b.Status; status.BackupID != id || status.Failures != 1 || status.UploadedBytes > status.DataBytes-(stored-1)<<20 {
		t.Errorf("backup %s did not resume: %+v", id, status)
	}
	w.expectContents(b, seeds...)
	w.awaitBackup(next, v1alpha1.BackupCompleted, "Completed")
	w.expectContents(next, append(seeds, 6)...)
	w.awaitSnapshots(v, next)
}

func TestABackupToAServerInTroubleEndsRightOrSaysWhy(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	w.proxy.Inject(
		storetest.Rule{Kind: storetest.Put, Key: "/data/", Times: 2, Fault: storetest.Throttle()},
		storetest.Rule{Kind: storetest.Put, Key: "/backups/", Times: 1, Fault: storetest.LoseAnswer()},
		storetest.Rule{Kind: storetest.Put, Key: "/work/", Times: 1, Fault: storetest.Fail()},
	)
	good := w.backUp(v, "good")
	if faults := w.proxy.TakeCounts().Faults; faults < 3 {
		t.Errorf("the backup met %d faults", faults)
	}
	_, needed := w.objects("data")

	w.write(log, 1)
	w.proxy.Inject(storetest.Rule{Kind: storetest.Put, Key: "/data/", After: 2, Fault: storetest.Full()})
	full := w.ask(v, "full")
	if message := w.awaitBackup(full, v1alpha1.BackupRunning, "Retrying"); !strings.Contains(message, "the repository is full") || strings.Contains(message, "exit code") {
		t.Errorf("a full repository gave %q", message)
	}
	w.spendAttempts(full)
	w.contains(w.awaitBackup(full, v1alpha1.BackupFailed, "UploadFailed"), "the repository is full")
	w.awaitSnapshots(v, good)
	w.awaitNoJobs()

	w.proxy.Inject()
	w.stopManager()
	w.must(api.Status().Patch(t.Context(), w.vault, mergePatch(`{"status":{"lastCleanUpTime":"2020-01-01T00:00:00Z"}}`)))
	w.startManager()
	w.awaitEvent("vault", "CleanedUp")
	if _, left := w.objects("data"); left != needed || w.manifestOf(full) != "" || w.reread(full).Phase != v1alpha1.BackupFailed {
		t.Errorf("a clean-up left %d bytes, and %d are needed", left, needed)
	}

	w.holdRequests(storetest.Rule{Kind: storetest.Put, Key: "/data/"})
	cut := w.ask(v, "cut")
	w.awaitBackup(cut, v1alpha1.BackupRunning, "Uploading")
	w.proxy.Inject(storetest.Rule{Fault: storetest.Fail()})
	w.jobs.killAll()
	w.awaitRepository(w.vault, "Unreachable")
	w.awaitBackup(good, v1alpha1.BackupCompleted, "RepositoryNotReady")
	w.spendAttempts(cut)
	w.contains(w.awaitBackup(cut, v1alpha1.BackupFailed, "UploadFailed"), "InternalError")
	w.must(api.Delete(t.Context(), cut))
	w.eventually("advice", func() bool {
		return strings.Contains(w.awaitBackup(cut, v1alpha1.BackupFailed, "Deleting"), "set spec.reclaimPolicy to Retain")
	})
	w.proxy.Inject()
	w.relist()
	w.eventually("the failed backup to go", func() bool { return !w.exists(cut) })
	w.awaitBackup(good, v1alpha1.BackupCompleted, "Completed")
	w.expectContents(good, 0)
	w.expectNoLeak()
}

func TestABackupNeitherWaitsForAgentsForEverNorKeepsADeletedVolume(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	kept := w.backUp(v, "kept")
	w.write(log, 1)
	w.detach(v)

	w.holdRequests(storetest.Rule{Kind: storetest.Put})
	w.jobs.with(func() { w.jobs.paused, w.jobs.agentPatience = true, pollInterval })
	cut := w.ask(v, "cut")
	w.awaitBackup(cut, v1alpha1.BackupRunning, "Uploading")
	w.awaitIdle(v, 2)
	for _, node := range currentNodes(v)[1:] {
		w.kubelet.setDown(node, true)
	}
	w.jobs.with(func() { w.jobs.paused = false })
	w.contains(w.awaitBackup(cut, v1alpha1.BackupRunning, "Retrying"), "deadline exceeded")
	for _, node := range currentNodes(v)[1:] {
		w.kubelet.setDown(node, false)
	}

	w.must(api.Delete(t.Context(), v))
	w.eventually("the volume and its shards to go", func() bool { return !w.exists(v) && !w.holds("n0", v) })
	w.awaitBackup(cut, v1alpha1.BackupFailed, "VolumeDeleted")
	w.awaitNoJobs()
	w.expectContents(kept, 0)
}

func TestAVerificationFindsADamagedChunk(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	b := w.backUp(v, "checked")
	verify := func(request string, meanwhile func()) *metav1.Condition {
		w.patch(b, `{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.VerifyAnnotation, request)
		meanwhile()
		w.eventually("the verdict", func() bool { return w.reread(b).Verified == request })
		return meta.FindStatusCondition(b.Status.Conditions, v1alpha1.ConditionVerified)
	}
	chunks, _ := w.objects("data")
	chunks = slices.DeleteFunc(chunks, func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || info.Size() < 1<<20
	})
	release := w.holdRequests(storetest.Rule{Kind: storetest.Get, Key: filepath.Base(chunks[0])})
	if verdict := verify("1", func() {
		w.eventually("progress", func() bool { return w.reread(b).Progress != nil && b.Status.Progress.TotalBytes == dataBytes })
		release()
	}); verdict.Status != metav1.ConditionTrue || b.Status.Progress != nil {
		t.Errorf("an intact backup gave %+v", verdict)
	}

	intact, err := os.ReadFile(chunks[0])
	w.must(err)
	damaged := bytes.Clone(intact)
	damaged[1000] ^= 1
	w.must(os.WriteFile(chunks[0], damaged, 0o600))
	w.patch(w.vault, `{"spec":{"readOnly":true}}`)
	w.awaitRepository(w.vault, "Listed")
	w.proxy.TakeCounts()
	if verdict := verify("2", func() {}); verdict.Status != metav1.ConditionFalse {
		t.Errorf("a damaged backup gave %+v", verdict)
	}
	w.contains(w.awaitBackup(b, v1alpha1.BackupFailed, reasonDamaged), "cannot be restored")
	w.awaitBackup(w.ask(v, "refused"), v1alpha1.BackupPending, "ReadOnly")
	if requests := w.proxy.TakeCounts().Requests; requests[storetest.Put]+requests[storetest.Delete] > 0 {
		t.Errorf("a read-only repository got %v", requests)
	}

	w.must(os.WriteFile(chunks[0], intact, 0o600))
	w.proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "/data/", Fault: storetest.Deny()})
	verify("3", func() {})
	w.awaitEvent("checked", "NotVerified")
	w.awaitBackup(b, v1alpha1.BackupFailed, reasonDamaged)
	w.proxy.Inject()
	verify("4", func() {})
	w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed")

	w.must(os.Remove(w.manifestOf(b)))
	w.relist()
	w.awaitBackup(b, v1alpha1.BackupFailed, "Missing")
	w.awaitNoJobs()
}

func TestABackupReportsTheBlocksThatItsVolumeHadLost(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := newVolume("data", 2, 2)
	v.Spec.VolumeMode, v.Spec.SectorSize, v.Spec.Size = corev1.PersistentVolumeBlock, 512, resource.MustParse("16Mi")
	w.must(api.Status().Patch(t.Context(), w.create(v), mergePatch(`{"status":{"requestedNode":"n0"}}`)))
	w.eventually("an engine", func() bool { return w.refresh(v).Attachment != nil && v.Status.Attachment.Ready })
	w.write(w.engine(v).volume, 0)
	w.detach(v)
	w.eventually("the engine to stop", func() bool { return w.refresh(v).Attachment == nil && !w.hasEngine(v) })
	w.loseBlocks(v)
	w.eventually("the loss to be known", func() bool {
		return w.refresh(v).LostBytes > 0 && v.Status.ReadyShards == "4/4" && v.Status.Attachment == nil
	})
	b := w.ask(v, "lossy")
	w.awaitBackup(b, v1alpha1.BackupCompleted, "BlocksLost")
	w.awaitEvent("lossy", "BlocksLost")
	if of := b.Status.Volume; b.Status.LostBytes != v.Status.LostBytes || of.VolumeMode != corev1.PersistentVolumeBlock || of.FSType != "" || of.SectorSize != 512 {
		t.Errorf("the volume has lost %d bytes, and the backup of %+v %d", v.Status.LostBytes, of, b.Status.LostBytes)
	}
}

func TestAVolumeOfFormat1ThatWasMadeForAClaimIsBackedUp(t *testing.T) {
	w := newBackupWorld(t, 3, func(w *world) { w.kubelet.maxFormat = 1 })
	b := w.submit(backupOfClaim("data", "early"))
	w.awaitBackup(b, v1alpha1.BackupPending, "WaitingForClaim")
	v := newVolume("pvc-1", 2, 1)
	v.Namespace, v.Labels = operatorNamespace, map[string]string{v1alpha1.DynamicLabel: "true"}
	w.write(w.attach(w.create(v), "n0"), 0)

	// The external provisioner makes these.
	pv := newPV(v)
	pv.Name, pv.Spec.ClaimRef.Namespace, pv.Spec.ClaimRef.Name = v.Name, userNamespace, "data"
	claim := newClaim(v, pv)
	claim.Namespace, claim.Name = userNamespace, "data"
	w.must(api.Create(t.Context(), pv))
	w.must(api.Create(t.Context(), claim))
	w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed")
	if w.expectContents(b, 0); b.Status.Volume.Namespace != userNamespace || b.Status.Volume.ClaimName != "data" {
		t.Errorf("the backup is of %+v", b.Status.Volume)
	}
}

func TestAVolumeWithOnlyKShardsIsBackedUpAsItStands(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	before := w.backUp(v, "before")
	w.write(log, 1)
	away := []string{"n1", "n2"}
	for _, node := range away {
		w.kubelet.setDown(node, true)
	}
	short := w.backUp(v, "short")
	if status := short.Status; !status.WithoutSnapshot || status.UploadedBytes > dataBytes*11/10 {
		t.Errorf("with k shards, the backup is %+v", status)
	}
	w.awaitEvent("short", "WithoutSnapshot")
	w.expectContents(short, 0, 1)

	for _, node := range away {
		w.kubelet.setDown(node, false)
	}
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	w.awaitSnapshots(v, before)
	w.write(log, 2)
	after := w.backUp(v, "after")
	if after.Status.WithoutSnapshot {
		t.Error("a healthy volume was backed up without a snapshot")
	}
	w.expectContents(after, 0, 1, 2)
	w.awaitSnapshots(v, after)
}
