package controllers

import (
	"fmt"
	"maps"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestTheMetricsOfBackups(t *testing.T) {
	r := newScheduleRig(t)
	r.boundClaim("db", v1alpha1.DriverName, "v1")
	damaged := []metav1.Condition{{Type: v1alpha1.ConditionVerified, Status: metav1.ConditionFalse, Reason: "Test", LastTransitionTime: metav1.Now()}}
	progress := &v1alpha1.TransferProgress{DoneBytes: 3, TotalBytes: 7}
	// Each is 100 s newer than the one before it.
	for i, status := range []v1alpha1.VolumeBackupStatus{
		{Phase: v1alpha1.BackupCompleted, DataBytes: 1, Progress: progress},
		{Phase: v1alpha1.BackupCompleted, DataBytes: 50, UploadedBytes: 5, CompletionTime: &metav1.Time{Time: time.Unix(230, 0)}},
		{Phase: v1alpha1.BackupCompleted, Conditions: damaged},
		{Phase: v1alpha1.BackupCompleted, Volume: &v1alpha1.BackedUpVolume{Namespace: "other", ClaimName: "db", VolumeID: "v2"}},
		{Phase: v1alpha1.BackupFailed},
		{Phase: v1alpha1.BackupRunning, Progress: progress},
	} {
		b := &v1alpha1.VolumeBackup{
			ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: fmt.Sprint("single", i)}, Spec: v1alpha1.VolumeBackupSpec{RepositoryName: "offsite", ClaimName: "db"},
		}
		r.must(api.Create(t.Context(), b))
		b.Status = status
		b.Status.SnapshotTime = &metav1.MicroTime{Time: time.Unix(int64(100*(i+1)), 0)}
		r.must(api.Status().Update(t.Context(), b))
	}
	r.must(api.Status().Patch(t.Context(), r.repo, mergePatch(`{"status":{"backups":4}}`)))
	r.nextNight()
	r.now = r.now.Add(7 * time.Hour)
	r.reconcile()

	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(&backupExporter{reader: r.reconciler, schedules: r.reconciler})
	server := httptest.NewServer(promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	defer server.Close()
	page := r.scrape(server.URL)
	const of = `{claim="db",claim_namespace="default",repository="offsite"}`
	in := func(phase string) string { return "objects" + strings.Replace(of, "repo", `phase="`+phase+`",repo`, 1) }
	want := map[string]float64{
		"last_success_timestamp_seconds" + of: 200, "last_data_bytes" + of: 50, "last_uploaded_bytes" + of: 5, "last_duration_seconds" + of: 30,
		"running_done_bytes" + of: 3, "running_size_bytes" + of: 7, "failed_verifications" + of: 1,
		in("Pending"): 1, in("Running"): 1, in("Completed"): 3, in("Failed"): 1,
		`overdue{claim="db",claim_namespace="default",schedule="nightly"}`: 1, `schedule_blocked{namespace="default",schedule="nightly"}`: 0,
		`repository_ready{repository="offsite"}`: 0, `repository_backups{repository="offsite"}`: 4,
	}
	if got := r.samples(strings.ReplaceAll(page, "codedvolume_backup_", "")); !maps.Equal(got, want) {
		t.Errorf("it serves:\n%s", page)
	}
}
