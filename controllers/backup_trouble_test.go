package controllers

import (
	"os"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
)

func TestRetainTakesBackADeletionThatWaits(t *testing.T) {
	w := newBackupWorld(t, 3)
	v := w.create(newVolume("data", 2, 1))
	w.write(w.attach(v, "n0"), 0)
	kept, dropped := w.backUp(v, "kept"), w.backUp(v, "dropped")

	w.holdRequests(storetest.Rule{Kind: storetest.Delete})
	w.proxy.TakeCounts()
	w.must(api.Delete(t.Context(), kept))
	w.eventually("the deletion to begin", func() bool { return w.proxy.TakeCounts().Requests[storetest.Delete] > 0 })
	w.patch(kept, `{"spec":{"reclaimPolicy":"Retain"}}`)
	w.eventually("the VolumeBackup to go", func() bool {
		now, err := find(t.Context(), api, kept.Namespace, kept.Name, &v1alpha1.VolumeBackup{})
		return err == nil && (now == nil || now.UID != kept.UID)
	})

	// This deletion would take the first with it, if that were still asked for.
	w.proxy.Inject()
	w.deleteBackup(dropped)
	if w.manifestOf(dropped) != "" {
		t.Error("the other backup was not deleted")
	}
	w.expectContents(kept, 0)
}

func TestADeletionWaitsForARestoreThatIsBetweenAttempts(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	w.patch(w.resource, `{"spec":{"readOnly":false}}`)
	backup := w.store("monday", threeRegions, ext4Claim())
	w.patch(backup, `{"spec":{"reclaimPolicy":"Delete"}}`)
	w.repo.Proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "data/", Fault: storetest.Deny()})
	v := fromBackup("restored", "monday")
	w.must(api.Create(t.Context(), v))
	w.awaitCondition(v, v1alpha1.ConditionReady, "RestoreFailed")

	w.must(api.Delete(t.Context(), backup))
	w.eventually("the deletion to wait", func() bool {
		w.get(userNamespace, "monday", backup)
		return strings.Contains(meta.FindStatusCondition(backup.Status.Conditions, v1alpha1.ConditionReady).Message, "no volume is being restored")
	})
	failures := w.refresh(v).Restore.Failures
	w.eventually("another attempt", func() bool { return w.refresh(v).Restore.Failures > failures })
	w.repo.Proxy.Inject()
	threeRegions.Check(t, w.attach(v, "n0"))
	w.eventually("the VolumeBackup to go", func() bool { return !w.exists(backup) })
	if catalog, err := w.repo.List(t.Context(), repository.Catalog{}); err != nil || len(catalog.Backups) > 0 {
		t.Errorf("the repository has %+v: %v", catalog.Backups, err)
	}
}

func TestTheBackupAfterADamagedOneIsWhole(t *testing.T) {
	w := newBackupWorld(t, 3)
	v := w.create(newVolume("data", 2, 1))
	w.write(w.attach(v, "n0"), 0)
	damaged := w.backUp(v, "damaged")
	objects, _ := w.objects("data")
	for _, path := range objects {
		if info, err := os.Stat(path); err == nil && info.Size() >= 1<<20 {
			w.must(os.WriteFile(path, make([]byte, info.Size()), 0o600))
			break
		}
	}
	w.patch(damaged, `{"metadata":{"annotations":{%q:"1"}}}`, v1alpha1.VerifyAnnotation)
	w.awaitBackup(damaged, v1alpha1.BackupFailed, reasonDamaged)
	w.expectContents(w.backUp(v, "next"), 0)
}

func TestABackupLeavesANodeThatIsUnreachable(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.createOn("data", 2, "n0", "n1", "n2")
	w.write(w.attach(v, "n0"), 0)
	w.jobs.with(func() { w.jobs.paused = true })
	b := w.ask(v, "moved")
	w.eventually("a pod", func() bool { return len(w.backupPods()) == 1 })
	first := &w.backupPods()[0]
	w.must(api.SubResource("binding").Create(t.Context(), first, &corev1.Binding{
		ObjectMeta: metav1.ObjectMeta{Name: first.Name}, Target: corev1.ObjectReference{Kind: "Node", Name: "n3"},
	}))
	w.must(api.Status().Patch(t.Context(), node("n3"),
		mergePatch(`{"status":{"conditions":[{"type":"Ready","status":"Unknown","lastTransitionTime":"2020-01-01T00:00:00Z"}]}}`)))

	var next corev1.Pod
	w.eventually("another pod", func() bool {
		return api.Get(t.Context(), client.ObjectKeyFromObject(first), &next) == nil && next.UID != first.UID
	})
	w.contains(next.Spec.Affinity.String(), "NotIn,Values:[n3]")
	w.jobs.with(func() { w.jobs.paused = false })
	if w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed"); b.Status.Failures > 0 {
		t.Errorf("the move counted as %d failures", b.Status.Failures)
	}
}
