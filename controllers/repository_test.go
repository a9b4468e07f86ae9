package controllers

import (
	"os"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
)

func TestARepositorySaysWhyItIsNotReadyAndHoldsUpNoOther(t *testing.T) {
	w := newBackupWorld(t, 0)
	stalled := w.server.Proxy(t)
	stalled.Inject(storetest.Rule{Fault: storetest.Stall()})
	for _, name := range []string{"stalled-1", "stalled-2", "stalled-3", "stalled-4", "stalled-5"} {
		w.addRepository(name, stalled.Endpoint)
	}
	w.awaitRepository(w.addRepository("bucketless", w.server.Endpoint, func(s *v1alpha1.BackupRepositorySpec) { s.S3.Bucket = "missing" }), "NoBucket")
	w.awaitRepository(w.addRepository("empty", w.server.Endpoint, func(s *v1alpha1.BackupRepositorySpec) { s.ReadOnly = true }), "NoRepository")

	repo := w.addRepository("again", w.server.Endpoint, func(s *v1alpha1.BackupRepositorySpec) { s.S3.Prefix, s.SecretName = "vault", "other" })
	w.contains(w.awaitRepository(repo, "BadSecret"), "has no Secret other")
	secret := w.vaultSecret("other")
	secret.Data[v1alpha1.SecretAccessKeyKey], secret.Data[v1alpha1.PassphraseKey] = []byte("walruswalrus"), []byte("heronheron")
	w.must(api.Create(t.Context(), secret))
	w.awaitRepository(repo, "Denied")
	w.awaitEvent("again", "Denied")
	secret.Data[v1alpha1.SecretAccessKeyKey] = []byte(w.server.Credentials.SecretKey)
	w.must(api.Update(t.Context(), secret))
	w.awaitRepository(repo, "WrongPassphrase")
	secret.Data[v1alpha1.PreviousPassphraseKey] = []byte(vaultPassphrase)
	w.must(api.Update(t.Context(), secret))
	w.awaitRepository(repo, "Listed")
	w.relist()
	w.awaitRepository(w.vault, "WrongPassphrase")
	w.expectNoLeak("walruswalrus", "heronheron")
}

func TestAFreshClusterFindsTheBackupsThatEachNamespaceIsGranted(t *testing.T) {
	w := newBackupWorld(t, 3)
	v := w.create(newVolume("data", 2, 1))
	w.write(w.attach(v, "n0"), 0)
	scheduled := backupOfClaim("data", "scheduled")
	scheduled.Labels = map[string]string{v1alpha1.ScheduleLabel: "nightly"}
	w.awaitBackup(w.submit(scheduled), v1alpha1.BackupCompleted, "Completed")
	manual := w.backUp(v, "manual")
	w.awaitSnapshots(v, manual)
	// A manager that knows no backups drops the field, and adoption finds only the ID.
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"snapshots":null}}`)))
	w.awaitSnapshots(v, manual)

	w.must(api.Delete(t.Context(), w.vault))
	w.awaitBackup(manual, v1alpha1.BackupCompleted, "NoRepository")
	w.awaitSnapshots(v)
	w.deleteBackup(scheduled)
	w.deleteBackup(manual)
	w.stopManager()
	w.clear()
	w.startManager()

	usurper := backupOfClaim("absent", "manual")
	w.submit(usurper)
	w.must(api.Create(t.Context(), w.vaultSecret("vault")))
	team := map[string]string{"team": v.Status.VolumeID}
	w.vault = w.addRepository("vault", w.proxy.Endpoint, func(s *v1alpha1.BackupRepositorySpec) {
		s.Grants = append(s.Grants, v1alpha1.BackupGrant{NamespaceSelector: &metav1.LabelSelector{MatchLabels: team}, RestoreFrom: []string{userNamespace}})
	})
	expectFound := func(namespace, name string, original *v1alpha1.VolumeBackup, schedule string) *v1alpha1.VolumeBackup {
		t.Helper()
		found := backupNamed(namespace, name, "")
		w.awaitBackup(found, v1alpha1.BackupCompleted, "Completed")
		if found.Spec.BackupID != original.Status.BackupID || found.Spec.ReclaimPolicy != v1alpha1.ReclaimRetain || found.Labels[v1alpha1.ScheduleLabel] != schedule ||
			!found.Status.SnapshotTime.Equal(original.Status.SnapshotTime) || found.Status.Volume.ClaimName != "data" {
			t.Errorf("%+v was found as %+v", original, found)
		}
		return found
	}
	own := expectFound(userNamespace, "scheduled", scheduled, "nightly")
	expectFound(userNamespace, "manual-"+manual.Status.BackupID, manual, "")
	w.awaitBackup(usurper, v1alpha1.BackupPending, "WaitingForClaim")
	w.eventually("the count", func() bool { return w.awaitRepository(w.vault, "Listed") != "" && w.vault.Status.Backups == 2 })

	later := w.addNamespace(team).Name
	borrowed := expectFound(later, "scheduled", scheduled, "")
	w.patch(borrowed, `{"spec":{"reclaimPolicy":"Delete"}}`)
	w.deleteBackup(borrowed)
	w.deleteBackup(own)
	w.relist()
	borrowed, own = expectFound(later, "scheduled", scheduled, ""), expectFound(userNamespace, "scheduled", scheduled, "nightly")
	w.expectContents(own, 0)
	w.patch(own, `{"spec":{"reclaimPolicy":"Delete"}}`)
	w.deleteBackup(own)
	w.eventually("the other namespace's to go too", func() bool { return !w.exists(borrowed) })
	if w.manifestOf(scheduled) != "" || len(w.backupsIn(userNamespace)) != 2 {
		t.Errorf("the deleted backup is at %q, and the namespace has %v", w.manifestOf(scheduled), w.backupsIn(userNamespace))
	}

	w.must(os.WriteFile(w.manifestOf(manual), []byte("not a manifest"), 0o600))
	w.stopManager()
	w.startManager()
	w.awaitBackup(backupNamed(later, "manual", ""), v1alpha1.BackupFailed, reasonDamaged)
	w.awaitEvent("vault", "Unreadable")
	if w.awaitRepository(w.vault, "Listed"); !slices.Equal(w.vault.Status.Unreadable, []string{manual.Status.BackupID}) {
		t.Errorf("the repository's status is %+v", w.vault.Status)
	}
}

func TestOnlyAGrantedNamespaceUsesABackupAndOnlyItsNameDeletesIt(t *testing.T) {
	w := newBackupWorld(t, 3)
	tenant := w.addNamespace(nil)
	v := newVolume("data", 2, 1)
	v.Namespace = tenant.Name
	w.write(w.attach(w.create(v), "n0"), 0)
	b := w.ask(v, "private")
	w.contains(w.awaitBackup(b, v1alpha1.BackupPending, reasonNotGranted), "spec.grants")
	if len(w.refresh(v).Snapshots) > 0 {
		t.Error("a namespace with no grant has had a snapshot taken")
	}
	both := v1alpha1.BackupGrant{Namespaces: []string{userNamespace, tenant.Name}}
	w.setGrants(both)
	w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed")

	guess := w.submit(backupNamed(userNamespace, "guess", b.Status.BackupID))
	if w.awaitBackup(guess, v1alpha1.BackupFailed, "NotFound"); guess.Status.Volume != nil || len(w.backupsIn(userNamespace)) != 1 {
		t.Errorf("a stranger sees %+v", w.backupsIn(userNamespace))
	}
	w.deleteBackup(guess)

	// An administrator's mistake: a second PV for the tenant's volume, bound to a stranger's claim.
	pv := newPV(v)
	pv.Name, pv.Spec.ClaimRef.Namespace = "by-hand", userNamespace
	claim := newClaim(v, pv)
	claim.Namespace = userNamespace
	w.must(api.Create(t.Context(), pv))
	w.must(api.Create(t.Context(), claim))
	w.contains(w.awaitBackup(w.submit(backupOfClaim("data", "stolen")), v1alpha1.BackupFailed, reasonBadClaim), "another namespace")

	w.holdRequests(storetest.Rule{Kind: storetest.Put, Key: "/work/"})
	running := w.ask(v, "running")
	w.awaitBackup(running, v1alpha1.BackupRunning, "Uploading")
	w.setGrants(v1alpha1.BackupGrant{Namespaces: []string{userNamespace}})
	w.awaitBackup(running, v1alpha1.BackupFailed, reasonNotGranted)
	w.awaitBackup(b, v1alpha1.BackupCompleted, reasonNotGranted)
	w.patch(b, `{"metadata":{"annotations":{%q:"1"}}}`, v1alpha1.VerifyAnnotation)
	w.eventually("a refusal", func() bool { return reasonOf(w.reread(b).Conditions, v1alpha1.ConditionVerified) == "NotVerified" })
	w.awaitNoJobs()
	w.deleteBackup(b)

	w.setGrants(both)
	found := backupNamed(tenant.Name, "private", "")
	w.awaitBackup(found, v1alpha1.BackupCompleted, "Completed")
	w.patch(found, `{"spec":{"reclaimPolicy":"Delete"}}`)
	w.must(api.Delete(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: tenant.Name}}))
	w.deleteBackup(found)
	w.expectContents(b, 0)
}
