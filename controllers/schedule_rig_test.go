package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
)

// repositoryAt describes the repository offsite, which the users' namespace is granted.
func repositoryAt(endpoint string) *v1alpha1.BackupRepository {
	return &v1alpha1.BackupRepository{
		ObjectMeta: metav1.ObjectMeta{Name: "offsite"},
		Spec: v1alpha1.BackupRepositorySpec{
			S3:         v1alpha1.S3Location{Bucket: storetest.Bucket, Endpoint: endpoint, Region: storetest.Region},
			SecretName: "offsite", Grants: []v1alpha1.BackupGrant{{Namespaces: []string{userNamespace}}},
		},
	}
}

func nightlySchedule(name string) *v1alpha1.BackupSchedule {
	return &v1alpha1.BackupSchedule{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name},
		Spec:       v1alpha1.BackupScheduleSpec{Schedule: "0 3 * * *", RepositoryName: "offsite", Keep: 2},
	}
}

// scheduleRig has one schedule, and no manager. The test calls the reconciler, which has the
// manager's rights, sets its clock, and says how each backup ends.
type scheduleRig struct {
	*world
	reconciler *scheduleReconciler
	recorder   *events.FakeRecorder
	repo       *v1alpha1.BackupRepository
	schedule   *v1alpha1.BackupSchedule
	// now starts at noon tomorrow, in UTC, as if the schedule had last run that morning.
	now time.Time
}

func newScheduleRig(t *testing.T) *scheduleRig {
	r := &scheduleRig{
		world: &world{TB: t}, recorder: events.NewFakeRecorder(1000), repo: repositoryAt("http://127.0.0.1:1"), schedule: nightlySchedule("nightly"),
		now: time.Now().UTC().Truncate(24 * time.Hour).Add(36 * time.Hour),
	}
	t.Cleanup(r.clear)
	manager, err := client.New(configOf("codedvolume-manager"), client.Options{})
	r.must(err)
	r.reconciler = newScheduleReconciler(&cluster{Client: manager, live: manager, events: r.recorder}, func() time.Time { return r.now })
	r.must(api.Create(t.Context(), r.repo))
	r.must(api.Create(t.Context(), r.schedule))
	r.setLastRun(r.morning())
	return r
}

// morning is 03:00 of the clock's day.
func (r *scheduleRig) morning() time.Time { return r.now.Truncate(24 * time.Hour).Add(3 * time.Hour) }

func (r *scheduleRig) setLastRun(run time.Time) {
	r.must(api.Status().Patch(r.Context(), r.schedule, mergePatch(`{"status":{"lastScheduleTime":%q}}`, run.Format(time.RFC3339))))
}

// boundClaim makes a claim that is bound to a new PV, or binds it anew.
func (r *scheduleRig) boundClaim(name, driver, volumeID string) *corev1.PersistentVolumeClaim {
	r.dropClaim(name)
	claim := r.pendingClaim(name, "any")
	r.must(api.Create(r.Context(), &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: volumeID},
		Spec: corev1.PersistentVolumeSpec{
			Capacity: claim.Spec.Resources.Requests, AccessModes: claim.Spec.AccessModes,
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: driver, VolumeHandle: volumeID}},
		},
	}))
	r.patch(claim, `{"metadata":{"finalizers":null},"spec":{"volumeName":%q}}`, volumeID)
	r.must(api.Status().Patch(r.Context(), claim, mergePatch(`{"status":{"phase":"Bound"}}`)))
	return claim
}

func (r *scheduleRig) dropClaim(name string) {
	r.must(client.IgnoreNotFound(api.Delete(r.Context(), &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name}})))
}

// reconcile returns the condition Ready, and how long the reconciler would sleep.
func (r *scheduleRig) reconcile() (ready metav1.Condition, sleep time.Duration) {
	r.Helper()
	result, err := r.reconciler.Reconcile(r.Context(), ctrl.Request{NamespacedName: client.ObjectKeyFromObject(r.schedule)})
	r.must(err)
	fresh, err := find(r.Context(), api, userNamespace, r.schedule.Name, &v1alpha1.BackupSchedule{})
	r.must(err)
	r.schedule = cmp.Or(fresh, r.schedule)
	return *cmp.Or(meta.FindStatusCondition(r.schedule.Status.Conditions, v1alpha1.ConditionReady), &metav1.Condition{}), result.RequeueAfter
}

func (r *scheduleRig) expectReason(reason, message string) {
	r.Helper()
	ready, _ := r.reconcile()
	if ready.Reason != reason || (ready.Status == metav1.ConditionTrue) != (reason == "Scheduled") || !strings.Contains(ready.Message, message) {
		r.Fatalf("Ready is %+v, and should have the reason %s and say %q", ready, reason, message)
	}
}

// nextNight sets the clock to the next day's run, and reconciles.
func (r *scheduleRig) nextNight() {
	r.Helper()
	r.now = r.morning().Add(24 * time.Hour)
	r.reconcile()
}

// backups returns them by name, which for one claim is oldest first.
func (r *scheduleRig) backups() []v1alpha1.VolumeBackup {
	var list v1alpha1.VolumeBackupList
	r.must(api.List(r.Context(), &list, client.InNamespace(userNamespace)))
	slices.SortFunc(list.Items, func(a, b v1alpha1.VolumeBackup) int { return cmp.Compare(a.Name, b.Name) })
	return list.Items
}

// finish ends every unfinished backup, and reconciles.
func (r *scheduleRig) finish(phase v1alpha1.BackupPhase, volumeID string) {
	for _, b := range r.backups() {
		if b.Status.Phase == "" {
			b.Status = v1alpha1.VolumeBackupStatus{
				Phase: phase, SnapshotTime: &metav1.MicroTime{Time: r.now},
				Volume: &v1alpha1.BackedUpVolume{Namespace: b.Namespace, ClaimName: b.Spec.ClaimName, VolumeID: volumeID},
			}
			r.must(api.Status().Update(r.Context(), &b))
		}
	}
	r.reconcile()
}

// expectBackups takes "CLAIM DAYS-AGO PHASE" for each.
func (r *scheduleRig) expectBackups(want ...string) {
	r.Helper()
	var got []string
	for _, b := range r.backups() {
		run, err := time.Parse("20060102-1504", strings.Join(strings.Split(b.Name, "-")[2:4], "-"))
		r.must(err)
		got = append(got, strings.TrimSpace(fmt.Sprintf("%s %v %s", b.Spec.ClaimName, r.morning().Sub(run).Hours()/24, b.Status.Phase)))
	}
	if !slices.Equal(got, want) {
		r.Fatalf("the backups are %q, and should be %q", got, want)
	}
}

// events returns those since the last call.
func (r *scheduleRig) events() (text string) {
	for len(r.recorder.Events) > 0 {
		text += <-r.recorder.Events + "\n"
	}
	return text
}
