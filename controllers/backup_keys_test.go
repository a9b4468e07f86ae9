package controllers

import (
	"bytes"
	"os"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestAnEncryptedVolumeIsBackedUpAndNoObjectShowsItsBytes(t *testing.T) {
	w := newBackupWorld(t, 4, func(w *world) { w.options.Backups.Concurrency = 1 })
	w.setPassphrase(userNamespace, firstWord)
	v := w.create(encryptedWith("key", newVolume("data", 2, 2)))
	log := w.attach(v, "n0")
	// Random bytes would pass through compression as they are.
	marker := pattern(0)[4096:][:64]
	w.write(log, 0)
	attached := w.backUp(v, "attached")
	w.write(log, 1)
	w.putAway(v)

	// The one place for a pod is taken, while the snapshot is and the engine's loan ends.
	w.jobs.with(func() { w.jobs.paused = true })
	w.patch(attached, `{"metadata":{"annotations":{%q:"1"}}}`, v1alpha1.VerifyAnnotation)
	w.eventually("the verification's pod", func() bool { return reasonOf(w.reread(attached).Conditions, v1alpha1.ConditionVerified) == "Verifying" })
	w.eventually("only that pod", func() bool {
		pods := w.backupPods()
		return len(pods) == 1 && pods[0].Name == jobName(attached)
	})
	detached := w.ask(v, "detached")
	w.contains(w.awaitBackup(detached, v1alpha1.BackupPending, "WaitingForTurn"), "another backup's pod")
	w.putAway(v)
	w.must(api.Delete(t.Context(), w.setPassphrase(userNamespace, firstWord)))
	w.jobs.with(func() { w.jobs.paused = false })
	w.contains(w.awaitBackup(detached, v1alpha1.BackupRunning, "Retrying"), "Secret default/key does not exist")
	w.setPassphrase(userNamespace, firstWord)
	w.awaitBackup(detached, v1alpha1.BackupCompleted, "Completed")

	w.expectContents(attached, 0)
	w.expectContents(detached, 0, 1)
	if status := detached.Status; !status.Volume.Encrypted || status.UploadedBytes > dataBytes*11/10 {
		t.Errorf("the second backup is of %+v, and uploaded %d bytes", status.Volume, status.UploadedBytes)
	}
	paths, sizeBytes := w.objects("")
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if w.must(err); bytes.Contains(content, marker) || bytes.Contains(content, []byte(firstWord)) {
			t.Errorf("object %s is not encrypted", path)
		}
	}
	if sizeBytes < 2*dataBytes {
		t.Errorf("only %d bytes were searched", sizeBytes)
	}
	w.awaitNoJobs()
	w.expectNoLeak(firstWord)
}

func TestABackupPodsRequestsNeverExceedItsLimits(t *testing.T) {
	memory := func(amount string) corev1.ResourceList {
		return corev1.ResourceList{corev1.ResourceMemory: resource.MustParse(amount)}
	}
	for _, tt := range []struct {
		given          corev1.ResourceRequirements
		sizeBytes      int64
		request, limit string
	}{
		{corev1.ResourceRequirements{}, 0, "256Mi", "384Mi"},
		{corev1.ResourceRequirements{}, 200 << 30, "256Mi", "1408Mi"},
		{corev1.ResourceRequirements{Requests: memory("1Gi")}, 0, "1Gi", "1Gi"},
		{corev1.ResourceRequirements{Limits: memory("200Mi")}, 200 << 30, "200Mi", "200Mi"},
	} {
		got := (&Options{Backups: BackupOptions{Resources: tt.given}}).backupResources(tt.sizeBytes)
		if got.Requests.Memory().String() != tt.request || got.Limits.Memory().String() != tt.limit || got.Requests.Cpu().IsZero() {
			t.Errorf("%+v gave %+v", tt, got)
		}
	}
}

func TestTheChartLetsBackupsReachAgentsAndServices(t *testing.T) {
	sh := (&world{TB: t}).shell()
	const render = "helm template codedvolume charts/codedvolume --kube-version 1.37.0 --namespace " + operatorNamespace
	sh.run(render+" --set networkPolicy.enabled=true --show-only templates/networkpolicy.yaml", `values: \[.*\b`+backupComponent+`\b`)
	sh.run(render+" --set backups.concurrency=9 --show-only templates/manager.yaml", "dnsPolicy: ClusterFirst", `backups: \{"concurrency":9,`)
	sh.fail(render+" --set backups.concurrency=0", "concurrency")
	sh.run("kubectl apply --dry-run=server --warnings-as-errors -f examples/backup.yaml", `^volumebackup.*/notes created`)
}
