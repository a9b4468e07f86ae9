package controllers

import (
	"slices"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

// addSchedule makes one for the vault that last ran a day ago, and has no time for nearly a year.
func (w *backupWorld) addSchedule(name string) *v1alpha1.BackupSchedule {
	w.Helper()
	s, last := nightlySchedule(name), time.Now().UTC().Add(-24*time.Hour)
	s.Spec.Schedule, s.Spec.RepositoryName = yearlyAt(last), w.vault.Name
	w.must(api.Create(w.Context(), s))
	w.must(api.Status().Patch(w.Context(), s, mergePatch(`{"status":{"lastScheduleTime":%q}}`, last.Format(time.RFC3339))))
	return s
}

func yearlyAt(moment time.Time) string { return moment.UTC().Format("4 15 2 1 *") }

// runSchedule gives a schedule a time that it has missed, and returns the claim's backup once that is complete.
func (w *backupWorld) runSchedule(s *v1alpha1.BackupSchedule, claim string, ago time.Duration) *v1alpha1.VolumeBackup {
	w.Helper()
	run := time.Now().Add(-ago)
	w.patch(s, `{"spec":{"schedule":%q}}`, yearlyAt(run))
	b := backupOfClaim(claim, schedule.Name(s.Name, claim, run))
	w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed")
	// The next run must not find this backup unfinished in the manager's cache.
	w.eventually("the schedule to count the backup", func() bool {
		w.get(s.Namespace, s.Name, s)
		return s.Status.LastSuccessTime != nil && s.Status.LastSuccessTime.Unix() == b.Status.SnapshotTime.Unix()
	})
	return b
}

func TestAScheduleRotatesRealBackups(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	s := w.addSchedule("nightly")
	var made []*v1alpha1.VolumeBackup
	for seed := range byte(3) {
		w.write(log, seed)
		made = append(made, w.runSchedule(s, v.Name, time.Duration(3-seed)*time.Hour))
		if seed == 0 {
			w.stopManager()
			w.startManager()
		}
	}
	w.eventually("the oldest to go", func() bool { return !w.exists(made[0]) && w.manifestOf(made[0]) == "" })
	w.awaitEvent(s.Name, "Pruned")
	if !meta.IsStatusConditionTrue(s.Status.Conditions, v1alpha1.ConditionReady) || made[2].Status.Schedule != s.Name {
		t.Errorf("the schedule has %+v, and its backup %+v", s.Status, made[2].Status)
	}

	w.must(api.Delete(t.Context(), s))
	w.relist()
	w.consistently("just the newest two are left", func() bool {
		return slices.EqualFunc(w.backupsIn(userNamespace), made[1:], func(left v1alpha1.VolumeBackup, want *v1alpha1.VolumeBackup) bool {
			return left.UID == want.UID && !deleting(&left)
		})
	})
	w.expectContents(made[1], 0, 1)
	w.expectContents(made[2], 0, 1, 2)
}
