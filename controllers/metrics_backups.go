package controllers

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// cacheReadTimeout bounds a scrape's wait for a cache that is still being filled.
const cacheReadTimeout = 5 * time.Second

func backupGauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("codedvolume_backup_"+name, help, labels, nil)
}

func claimBackupGauge(name, help string, labels ...string) *prometheus.Desc {
	return backupGauge(name, help, append([]string{"claim_namespace", "claim", "repository"}, labels...)...)
}

var (
	gaugeBackups        = claimBackupGauge("objects", "The claim's VolumeBackups that are in this phase.", "phase")
	gaugeBackupDone     = claimBackupGauge("running_done_bytes", "What the claim's running backups have finished.")
	gaugeBackupSize     = claimBackupGauge("running_size_bytes", "What the claim's running backups have to do in all.")
	gaugeBackupDamaged  = claimBackupGauge("failed_verifications", "The claim's backups whose last verification failed.")
	gaugeBackupTime     = claimBackupGauge("last_success_timestamp_seconds", "The moment that the claim's last good backup shows.")
	gaugeBackupData     = claimBackupGauge("last_data_bytes", "What that backup holds, without holes.")
	gaugeBackupUploaded = claimBackupGauge("last_uploaded_bytes", "What that backup added to the repository.")
	gaugeBackupDuration = claimBackupGauge("last_duration_seconds", "The time from that backup's snapshot to its completion.")

	gaugeBackupOverdue   = backupGauge("overdue", "1 if the schedule's backup or snapshot of the claim is overdue.", "claim_namespace", "claim", "schedule")
	gaugeScheduleBlocked = backupGauge("schedule_blocked", "1 if the schedule is not suspended, and cannot make all that it should.", "namespace", "schedule")

	gaugeRepositoryReady   = backupGauge("repository_ready", "1 if the repository's Ready condition is true.", "repository")
	gaugeRepositoryBackups = backupGauge("repository_backups", "The finished backups that the repository held when it was last listed.", "repository")
)

// backupExporter serves the state of backups as metrics, from the cache. No series is of a single
// backup, so their number does not grow with time. It runs on the leader alone.
type backupExporter struct {
	reader    client.Reader
	schedules *scheduleReconciler
}

// Start implements manager.Runnable.
func (e *backupExporter) Start(ctx context.Context) error {
	if err := metrics.Registry.Register(e); err != nil {
		return err
	}
	defer metrics.Registry.Unregister(e)
	<-ctx.Done()
	return nil
}

// Describe implements prometheus.Collector.
func (e *backupExporter) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		gaugeBackups, gaugeBackupDone, gaugeBackupSize, gaugeBackupDamaged, gaugeBackupTime, gaugeBackupData, gaugeBackupUploaded,
		gaugeBackupDuration, gaugeBackupOverdue, gaugeScheduleBlocked, gaugeRepositoryReady, gaugeRepositoryBackups,
	} {
		out <- desc
	}
}

// Collect implements prometheus.Collector. A failure must not cost the scrape its other metrics, so it is only logged.
func (e *backupExporter) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	ctx, cancel := context.WithTimeout(context.Background(), cacheReadTimeout)
	defer cancel()
	var (
		repositories v1alpha1.BackupRepositoryList
		backups      v1alpha1.VolumeBackupList
	)
	if err := errors.Join(e.reader.List(ctx, &repositories, client.UnsafeDisableDeepCopy), e.reader.List(ctx, &backups, client.UnsafeDisableDeepCopy)); err != nil {
		log.Log.Error(err, "reading backups for the metrics")
	}
	for i := range repositories.Items {
		repo := &repositories.Items[i]
		gauge(gaugeRepositoryReady, oneIf(meta.IsStatusConditionTrue(repo.Status.Conditions, v1alpha1.ConditionReady)), repo.Name)
		gauge(gaugeRepositoryBackups, int64(repo.Status.Backups), repo.Name)
	}
	for labels, tally := range tallyBackups(backups.Items) {
		tally.collect(out, labels)
	}
	e.schedules.mu.Lock()
	verdicts := maps.Clone(e.schedules.verdicts)
	e.schedules.mu.Unlock()
	for key, verdict := range verdicts {
		gauge(gaugeScheduleBlocked, oneIf(verdict.blocked), key.Namespace, key.Name)
		for claim, overdue := range verdict.overdue {
			gauge(gaugeBackupOverdue, oneIf(overdue), key.Namespace, claim, key.Name)
		}
	}
}

type backupLabels struct{ namespace, claim, repository string }

// backupTally sums up one claim's backups in one repository.
type backupTally struct {
	phases              map[v1alpha1.BackupPhase]int
	running             v1alpha1.TransferProgress
	failedVerifications int64
	lastGood            *v1alpha1.VolumeBackup
}

// tallyBackups counts of another namespace's backup only a failed verification. A claim here may have the same name.
func tallyBackups(backups []v1alpha1.VolumeBackup) map[backupLabels]*backupTally {
	tallies := map[backupLabels]*backupTally{}
	for i := range backups {
		b := &backups[i]
		point := backupPoint(b)
		if point.Claim == "" || deleting(b) || !ofItsNamespace(b) && !failedVerification(b) {
			continue
		}
		labels := backupLabels{b.Namespace, point.Claim, b.Spec.RepositoryName}
		if tallies[labels] == nil {
			tallies[labels] = &backupTally{phases: map[v1alpha1.BackupPhase]int{}}
		}
		tally := tallies[labels]
		if tally.failedVerifications += oneIf(failedVerification(b)); !ofItsNamespace(b) {
			continue
		}
		tally.phases[cmp.Or(b.Status.Phase, v1alpha1.BackupPending)]++
		if p := b.Status.Progress; p != nil && b.Status.Phase == v1alpha1.BackupRunning {
			tally.running.DoneBytes += p.DoneBytes
			tally.running.TotalBytes += p.TotalBytes
		}
		if point.State.Restorable() && (tally.lastGood == nil || point.Time.After(backupPoint(tally.lastGood).Time)) {
			tally.lastGood = b
		}
	}
	return tallies
}

func (t *backupTally) collect(out chan<- prometheus.Metric, of backupLabels) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, append([]string{of.namespace, of.claim, of.repository}, labels...)...)
	}
	for _, phase := range []v1alpha1.BackupPhase{v1alpha1.BackupPending, v1alpha1.BackupRunning, v1alpha1.BackupCompleted, v1alpha1.BackupFailed} {
		gauge(gaugeBackups, float64(t.phases[phase]), string(phase))
	}
	gauge(gaugeBackupDone, float64(t.running.DoneBytes))
	gauge(gaugeBackupSize, float64(t.running.TotalBytes))
	gauge(gaugeBackupDamaged, float64(t.failedVerifications))
	if t.lastGood == nil {
		return
	}
	status, taken := &t.lastGood.Status, backupPoint(t.lastGood).Time
	gauge(gaugeBackupTime, float64(taken.Unix()))
	gauge(gaugeBackupData, float64(status.DataBytes))
	gauge(gaugeBackupUploaded, float64(status.UploadedBytes))
	if status.CompletionTime != nil {
		// The completion is rounded down to a second, and may be by another clock.
		gauge(gaugeBackupDuration, max(status.CompletionTime.Sub(taken).Seconds(), 0))
	}
}
