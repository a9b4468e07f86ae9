package controllers

import (
	"os"
	"path/filepath"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/backuptest"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestARestoredVolumeHasItsBackupAndThenNeedsNoneOfIt(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	contents := threeRegions
	contents.Lost = []format.Run{{Start: 1024, End: 1026}}
	v := fromBackup("restored", "monday")
	v.Spec.Size = resource.MustParse("256Mi")
	w.must(api.Create(t.Context(), v))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "AwaitingBackup"), "has no VolumeBackup monday")

	backup := w.store("monday", contents, ext4Claim())
	w.awaitCondition(v, v1alpha1.ConditionRestored, "Restored")
	w.awaitEvent(v.Name, "Restored")
	if got := v.Status.Restore; got.BackupID != backup.Status.BackupID || got.Progress.DoneBytes != contents.DataBytes() || got.CompletionTime == nil {
		t.Errorf("status.restore is %+v", got)
	}
	w.awaitIdle(v, 0)
	w.awaitNoLoan(v)
	w.must(api.Delete(t.Context(), w.resource))
	w.must(client.IgnoreNotFound(api.Delete(t.Context(), backup)))

	log := w.attach(v, "n1")
	contents.Check(t, log)
	if orders := w.engine(v).orders; orders.Backup != nil || orders.Format || log.Size() != 256<<20 || w.enginePod(v).Spec.DNSPolicy != corev1.DNSDefault {
		t.Errorf("the volume has %d bytes, and its next engine got %+v", log.Size(), orders)
	}
	w.eventually("the status to name the lost blocks", func() bool { return w.refresh(v).LostBytes == 2*format.BlockBytes })
	w.write(log, 0)
	w.detach(v)
	w.awaitIdle(v, 0)

	// A restored etcd can say of a volume that has long been in use that it has yet to be restored.
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"initialized":false,"restore":{"completionTime":null}}}`)))
	w.verify(w.attach(v, "n2"), 0)
	w.detach(v)
	w.forget(v)
	heir := heirOf(v)
	heir.Spec = v.Spec
	w.must(api.Create(t.Context(), heir))
	w.awaitCondition(heir, v1alpha1.ConditionRestored, "Restored")
	w.verify(w.attach(heir, "n3"), 0)
}

func TestAKilledRestoreResumesWithTheSameBackup(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	backup := w.store("monday", threeRegions, ext4Claim())
	w.repo.Proxy.Inject(stallLastRegion)
	v := fromBackup("restored", "monday")
	w.must(api.Create(t.Context(), v))
	w.awaitProgress(v, 8<<20)
	w.awaitCondition(v, v1alpha1.ConditionReady, "Restoring")
	first := w.enginePod(v)
	if v.Status.Initialized || ordersOf(first).Format || first.Spec.DNSPolicy != corev1.DNSClusterFirst {
		t.Fatalf("the volume is %+v, and its engine %+v", v.Status, first)
	}

	w.must(api.Delete(t.Context(), backup))
	w.eventually("the VolumeBackup to go", func() bool { return !w.exists(backup) })
	w.store("monday", backuptest.Contents{SizeBytes: 64 << 20, Data: []format.Run{{Start: 7, End: 9}}}, ext4Claim())
	w.stopManager()
	w.must(api.Delete(t.Context(), first))
	w.eventually("the engine to go", func() bool { return !w.exists(first) })
	w.repo.Proxy.Inject()
	w.repo.Proxy.TakeCounts()
	w.startManager()
	// A consumer's engine finishes the restore before it serves.
	threeRegions.Check(t, w.attach(v, "n3"))
	if fetched := w.repo.Proxy.TakeCounts().DownloadedBytes; fetched > 9<<20 {
		t.Errorf("%d bytes were fetched, and the last two regions have 8 MiB", fetched)
	}
	w.awaitNoLoan(v)
}

func TestARestoreThatFailsSaysWhyAndIsTriedAgain(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	w.store("monday", threeRegions, ext4Claim())
	awaitFailure := func(v *v1alpha1.CodedVolume, words string) {
		w.awaitSaying(v, "RestoreFailed", words)
		w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "RestoreFailed"), "the next goes on from there")
		if v.Status.Initialized || v.Status.Restore.RetryTime == nil {
			t.Fatalf("after %q the status is %+v", words, v.Status)
		}
	}
	chunk := w.repo.Chunk("00001")
	w.repo.Damage(chunk)
	v := fromBackup("restored", "monday")
	w.must(api.Create(t.Context(), v))
	awaitFailure(v, filepath.Base(chunk))
	aside := filepath.Join(filepath.Dir(chunk), "aside")
	w.must(os.Rename(chunk, aside))
	awaitFailure(v, "a part of it is missing")
	w.repo.Proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "data/", Fault: storetest.Drop()})
	awaitFailure(v, "gave up after")
	w.eventually("failures to be counted", func() bool { return w.refresh(v).Restore.Failures > 1 })
	w.repo.Damage(aside)
	w.must(os.Rename(aside, chunk))
	w.repo.Proxy.Inject()
	w.awaitCondition(v, v1alpha1.ConditionRestored, "Restored")
	threeRegions.Check(t, w.attach(v, "n0"))

	w.repo.Proxy.Inject(stallLastRegion)
	late := fromBackup("late", "monday")
	w.must(api.Create(t.Context(), late))
	w.awaitProgress(late, 4<<20)
	id, err := repository.ParseID(late.Status.Restore.BackupID)
	w.must(err)
	_, err = w.repo.Delete(t.Context(), id)
	w.must(err)
	w.must(api.Delete(t.Context(), w.enginePod(late)))
	awaitFailure(late, "no such backup")
}

func TestABackupThatDoesNotFitIsRefused(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	secret, raw := ext4Claim(), ext4Claim()
	secret.Encrypted, raw.Filesystem = true, ""
	w.store("plain", threeRegions, ext4Claim())
	w.store("secret", threeRegions, secret)
	w.store("raw", threeRegions, raw)
	small, xfs := fromBackup("small", "plain"), fromBackup("xfs", "plain")
	small.Spec.Size = resource.MustParse("128Mi")
	xfs.Spec.FSType, xfs.Spec.Size = v1alpha1.XFS, resource.MustParse("300Mi")
	for v, want := range map[*v1alpha1.CodedVolume]string{
		small: "a volume of 192Mi", xfs: "fsType is ext4", fromBackup("exposed", "secret"): "encrypted", fromBackup("mounted", "raw"): "volumeMode is Block",
	} {
		w.must(api.Create(t.Context(), v))
		if w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "BadBackup"), want); v.Status.VolumeID != "" {
			t.Errorf("volume %s has room", v.Name)
		}
	}
	w.patch(small, `{"spec":{"size":"192Mi"}}`)
	w.awaitCondition(small, v1alpha1.ConditionRestored, "Restored")

	encrypted := fromBackup("encrypted", "secret")
	encrypted.Spec.Encryption = &v1alpha1.Encryption{SecretName: "key"}
	w.must(api.Create(t.Context(), encrypted))
	w.awaitCondition(encrypted, v1alpha1.ConditionReady, "SecretMissing")
	w.must(api.Create(t.Context(), &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: "key"}, StringData: map[string]string{v1alpha1.PassphraseKey: "the volume's passphrase"},
	}))
	w.awaitCondition(encrypted, v1alpha1.ConditionRestored, "Restored")
	if threeRegions.Check(t, w.attach(encrypted, "n1")); !*encrypted.Status.Encrypted {
		t.Error("the shards are not encrypted")
	}
}

func TestARestoreNeedsItsGrantThroughout(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	w.grant(everyNamespace)
	standalone := ext4Claim()
	standalone.Namespace, standalone.Filesystem = "", ""
	w.store("standalone", threeRegions, standalone)
	w.repo.Proxy.Inject(stallLastRegion)
	v := fromBackup("restored", "standalone")
	w.must(api.Create(t.Context(), v))
	w.awaitProgress(v, 4<<20)

	w.grant("another")
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "BadBackup"), "does not grant namespace default the backups that were made with no cluster")
	w.awaitIdle(v, 0)
	w.awaitNoLoan(v)
	w.repo.Proxy.Inject()
	refused := fromBackup("refused", "standalone")
	w.must(api.Create(t.Context(), refused))
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"requestedNode":"n1"}}`)))
	w.consistently("neither volume gets an engine", func() bool { return w.refresh(v).Attachment == nil && w.refresh(refused).VolumeID == "" })

	w.grant(everyNamespace)
	threeRegions.Check(t, w.attach(v, "n1"))
	if w.engine(v).orders.Format {
		t.Error("an unknown filesystem is to be formatted")
	}
}
