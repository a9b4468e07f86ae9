package controllers

import (
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

func TestAScheduleRunsOnceAtEachTime(t *testing.T) {
	r := newScheduleRig(t)
	r.patch(r.schedule, `{"spec":{"keep":9,"selector":{"matchExpressions":[{"key":"skip","operator":"DoesNotExist"}]}}}`)
	r.boundClaim("db", v1alpha1.DriverName, "v1")
	r.boundClaim("foreign", "other.example.com", "v2")
	r.patch(r.boundClaim("unpicked", v1alpha1.DriverName, "v3"), `{"metadata":{"labels":{"skip":""}}}`)
	r.pendingClaim("unbound", "any")

	before := r.morning()
	r.now = before.Add(24*time.Hour - 7*time.Second)
	if _, sleep := r.reconcile(); sleep != 7*time.Second || r.schedule.Status.Claims != 1 || !r.schedule.Status.NextScheduleTime.Time.Equal(r.morning()) {
		t.Errorf("it sleeps for %s, with the status %+v", sleep, r.schedule.Status)
	}
	r.expectBackups()
	r.now = r.morning()
	r.reconcile()
	r.expectBackups("db 0")
	r.contains(r.events(), "Normal Started made VolumeBackup db-nightly-")

	// The manager died before it recorded the run.
	r.setLastRun(before)
	r.reconcile()
	r.expectBackups("db 0")
	if events := r.events(); strings.Contains(events, "Started") || strings.Contains(events, "Skipped") || !r.schedule.Status.LastScheduleTime.Time.Equal(r.now) {
		t.Errorf("the repeated run gives the status %+v, and the events %s", r.schedule.Status, events)
	}

	r.nextNight()
	r.expectBackups("db 1")
	r.contains(r.events(), "Warning Skipped")
	r.finish(v1alpha1.BackupCompleted, "v1")
	r.expectBackups("db 1 Completed")

	r.now = r.now.Add(10*24*time.Hour + time.Hour)
	r.reconcile()
	r.expectBackups("db 11 Completed", "db 0")
	r.finish(v1alpha1.BackupCompleted, "v1")
	version := r.schedule.ResourceVersion
	r.now = r.now.Add(time.Hour)
	if r.expectReason("Scheduled", ""); r.schedule.ResourceVersion != version {
		t.Errorf("with nothing new, the status was written: %+v", r.schedule.Status)
	}

	r.patch(r.schedule, `{"spec":{"suspend":true,"keep":1}}`)
	r.nextNight()
	r.nextNight()
	r.expectReason("Suspended", "")
	r.expectBackups("db 13 Completed", "db 2 Completed")
	r.patch(r.schedule, `{"spec":{"suspend":false}}`)
	r.reconcile()
	r.expectBackups("db 2 Completed", "db 0")
}

func TestANewScheduleWaitsForItsFirstTime(t *testing.T) {
	r := newScheduleRig(t)
	r.boundClaim("db", v1alpha1.DriverName, "v1")
	r.must(api.Status().Patch(t.Context(), r.schedule, mergePatch(`{"status":null}`)))
	r.now = r.schedule.CreationTimestamp.Time
	r.expectReason("Scheduled", "")
	r.expectBackups()
	r.now = r.schedule.Status.NextScheduleTime.Time
	r.reconcile()
	r.expectBackups("db 0")
	r.shell().run("kubectl apply --dry-run=server -f examples/schedule.yaml", "backupschedule.*/nightly configured")
}

func TestAScheduleKeepsTheNewestOfEachVolume(t *testing.T) {
	r := newScheduleRig(t)
	r.boundClaim("db", v1alpha1.DriverName, "old")
	nights := func(n int, phase v1alpha1.BackupPhase, volumeID string) {
		for range n {
			r.nextNight()
			r.finish(phase, volumeID)
		}
	}
	nights(3, v1alpha1.BackupCompleted, "old")
	r.expectBackups("db 1 Completed", "db 0 Completed")
	r.contains(r.events(), "Normal Pruned deleted VolumeBackup db-nightly-")
	nights(5, v1alpha1.BackupFailed, "old")
	r.expectBackups("db 6 Completed", "db 5 Completed", "db 2 Failed", "db 1 Failed", "db 0 Failed")
	nights(2, v1alpha1.BackupCompleted, "old")
	r.expectBackups("db 1 Completed", "db 0 Completed")

	r.dropClaim("db")
	r.patch(r.schedule, `{"spec":{"keep":1}}`)
	r.nextNight()
	r.expectBackups("db 2 Completed", "db 1 Completed")
	r.boundClaim("db", v1alpha1.DriverName, "empty")
	nights(3, v1alpha1.BackupCompleted, "empty")
	old := []string{"db 5 Completed", "db 4 Completed"}
	r.expectBackups(append(old, "db 0 Completed")...)

	r.must(api.Delete(t.Context(), r.schedule))
	r.reconcile()
	r.expectBackups(append(old, "db 0 Completed")...)
	if len(r.backups()[0].OwnerReferences)+len(r.reconciler.verdicts) > 0 {
		t.Error("a deleted schedule owns its backups, or keeps its metrics")
	}
}

func TestAScheduleSparesWhatItMustNotDelete(t *testing.T) {
	const notWhole = `{"status":{"conditions":[{"type":%q,"status":"False","reason":"Test","message":"","lastTransitionTime":"2020-01-01T00:00:00Z"}]}}`
	for name, change := range map[string]func(r *scheduleRig, older, newer *v1alpha1.VolumeBackup){
		"it has no label": func(r *scheduleRig, older, _ *v1alpha1.VolumeBackup) { r.patch(older, `{"metadata":{"labels":null}}`) },
		"it says Retain": func(r *scheduleRig, older, _ *v1alpha1.VolumeBackup) {
			r.patch(older, `{"spec":{"reclaimPolicy":"Retain"}}`)
		},
		"the newer is being deleted": func(r *scheduleRig, _, newer *v1alpha1.VolumeBackup) {
			r.patch(newer, `{"metadata":{"finalizers":["example.com/hold"]}}`)
			r.must(api.Delete(r.Context(), newer))
		},
		"the newer failed its verification": func(r *scheduleRig, _, newer *v1alpha1.VolumeBackup) {
			r.must(api.Status().Patch(r.Context(), newer, mergePatch(notWhole, v1alpha1.ConditionVerified)))
		},
		"the newer has lost blocks": func(r *scheduleRig, _, newer *v1alpha1.VolumeBackup) {
			r.must(api.Status().Patch(r.Context(), newer, mergePatch(`{"status":{"lostBytes":4096}}`)))
		},
		"the newer is of another namespace": func(r *scheduleRig, _, newer *v1alpha1.VolumeBackup) {
			r.must(api.Status().Patch(r.Context(), newer, mergePatch(`{"status":{"volume":{"namespace":"other"}}}`)))
		},
		"the repository is not ready": func(r *scheduleRig, _, _ *v1alpha1.VolumeBackup) {
			r.must(api.Status().Patch(r.Context(), r.repo, mergePatch(notWhole, v1alpha1.ConditionReady)))
			r.expectReason("RepositoryNotReady", "offsite")
		},
		"the schedule names another repository": func(r *scheduleRig, _, _ *v1alpha1.VolumeBackup) {
			other := repositoryAt(r.repo.Spec.S3.Endpoint)
			other.Name = "other"
			r.must(api.Create(r.Context(), other))
			r.patch(r.schedule, `{"spec":{"repositoryName":"other"}}`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newScheduleRig(t)
			r.boundClaim("db", v1alpha1.DriverName, "v1")
			for range 2 {
				r.nextNight()
				r.finish(v1alpha1.BackupCompleted, "v1")
			}
			change(r, &r.backups()[0], &r.backups()[1])
			r.patch(r.schedule, `{"spec":{"keep":1}}`)
			r.reconcile()
			r.expectBackups("db 1 Completed", "db 0 Completed")
		})
	}
}

func TestAScheduleSaysWhyItCannotRun(t *testing.T) {
	r := newScheduleRig(t)
	r.expectReason("NoClaims", "check the selector")
	r.boundClaim("db", v1alpha1.DriverName, "v1")
	r.now = r.morning().Add(25 * time.Hour)
	for _, c := range []struct {
		object                        client.Object
		breaks, mends, reason, saying string
	}{
		{r.schedule, `"schedule":"TZ=UTC"`, `"schedule":"0 3 * * *"`, "InvalidSchedule", "give the zone as timeZone"},
		{r.schedule, `"timeZone":"Berlin"`, `"timeZone":null`, "InvalidTimeZone", "Europe/Berlin"},
		{r.schedule, `"selector":{"matchExpressions":[{"key":"a","operator":"Is"}]}`, `"selector":null`, "InvalidSelector", `"Is" is not a valid`},
		{r.schedule, `"repositoryName":"nope"`, `"repositoryName":"offsite"`, "RepositoryMissing", "nope"},
		{r.repo, `"grants":null`, `"grants":[{"namespaceSelector":{}}]`, "NotGranted", "namespace default"},
		{r.repo, `"readOnly":true`, `"readOnly":false`, "RepositoryReadOnly", "offsite"},
	} {
		r.patch(c.object, `{"spec":{%s}}`, c.breaks)
		r.events()
		r.expectReason(c.reason, c.saying)
		r.reconcile()
		if events := r.events(); strings.Count(events, "Warning "+c.reason) != 1 || !r.reconciler.verdicts[client.ObjectKeyFromObject(r.schedule)].blocked {
			t.Errorf("with %s it does not count as blocked, or has the events %s", c.reason, events)
		}
		r.expectBackups()
		r.patch(c.object, `{"spec":{%s}}`, c.mends)
	}
	r.reconcile()
	r.expectBackups("db 0")
}

func TestAScheduleRepeatsARunThatWasRefused(t *testing.T) {
	r := newScheduleRig(t)
	r.boundClaim("a", v1alpha1.DriverName, "v1")
	r.boundClaim("b", v1alpha1.DriverName, "v2")
	const counted = "count/volumebackups.codedvolume.io"
	quota := &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: "backups"}, Spec: corev1.ResourceQuotaSpec{Hard: corev1.ResourceList{counted: resource.MustParse("1")}},
	}
	r.temporary(quota)
	setUsed := func(used int) {
		r.must(api.Status().Patch(t.Context(), quota, mergePatch(`{"status":{"hard":{%q:"1"},"used":{%[1]q:"%d"}}}`, counted, used)))
	}
	// Admission learns of a quota by a watch.
	refuses := func() bool {
		probe := &v1alpha1.VolumeBackup{ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: "probe"}, Spec: v1alpha1.VolumeBackupSpec{RepositoryName: "r", ClaimName: "c"}}
		return api.Create(t.Context(), probe, client.DryRunAll) != nil
	}
	setUsed(1)
	r.eventually("the quota to hold", refuses)
	setUsed(0)
	r.eventually("the quota to have room", func() bool { return !refuses() })

	r.nextNight()
	r.expectBackups("a 0")
	if ready, sleep := r.reconcile(); ready.Reason != "RequestFailed" || !strings.Contains(ready.Message, "exceeded quota") || sleep != scheduleRetry {
		t.Errorf("it sleeps for %s, and Ready is %+v", sleep, ready)
	}
	r.must(api.Delete(t.Context(), quota))
	r.eventually("the quota to go", func() bool { return !refuses() })
	r.reconcile()
	r.expectBackups("a 0", "b 0")
}

func TestAClaimIsOverdue(t *testing.T) {
	r := newScheduleRig(t)
	r.boundClaim("db", v1alpha1.DriverName, "v1")
	expect := func(sinceMorning time.Duration, overdue bool) {
		t.Helper()
		r.now = r.morning().Add(sinceMorning)
		r.expectReason(map[bool]string{true: "Overdue", false: "Scheduled"}[overdue], map[bool]string{true: "VolumeBackup of claim db"}[overdue])
		if verdict := r.reconciler.verdicts[client.ObjectKeyFromObject(r.schedule)]; verdict.overdue["db"] != overdue || verdict.blocked {
			t.Errorf("the metrics go by %+v", verdict)
		}
	}
	r.nextNight()
	expect(6*time.Hour, true)
	if r.schedule.Status.LastSuccessTime != nil {
		t.Errorf("with no backup, the last success is %s", r.schedule.Status.LastSuccessTime)
	}
	r.finish(v1alpha1.BackupCompleted, "v1")
	success := r.now
	expect(7*time.Hour, false)

	r.nextNight()
	r.finish(v1alpha1.BackupFailed, "v1")
	expect(6*time.Hour-time.Second, false)
	expect(6*time.Hour, true)
	if !r.schedule.Status.LastSuccessTime.Time.Equal(success) {
		t.Errorf("the last success is %s, and should be %s", r.schedule.Status.LastSuccessTime, success)
	}
	r.must(api.Create(t.Context(), &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: "by-hand"}, Spec: v1alpha1.VolumeBackupSpec{RepositoryName: "offsite", ClaimName: "db"},
	}))
	r.finish(v1alpha1.BackupCompleted, "v1")
	expect(7*time.Hour, false)
}

func TestABackupThatWasOnceCompleteIsNoMereFailure(t *testing.T) {
	for reason, want := range map[string]schedule.State{"UploadFailed": schedule.Failed, reasonDamaged: schedule.Damaged, reasonMissing: schedule.Damaged} {
		b := &v1alpha1.VolumeBackup{Status: v1alpha1.VolumeBackupStatus{
			Phase: v1alpha1.BackupFailed, Conditions: []metav1.Condition{{Type: v1alpha1.ConditionReady, Reason: reason}},
		}}
		if got := backupPoint(b).State; got != want {
			t.Errorf("with reason %s, the state is %d", reason, got)
		}
	}
}
