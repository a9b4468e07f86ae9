package controllers

import (
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

func repositoryGranting(grants ...v1alpha1.BackupGrant) *v1alpha1.BackupRepository {
	return &v1alpha1.BackupRepository{ObjectMeta: metav1.ObjectMeta{Name: "vault"}, Spec: v1alpha1.BackupRepositorySpec{Grants: grants}}
}

func TestWhatAGrantAllows(t *testing.T) {
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "shop", Labels: map[string]string{"team": "a"}}}
	team := func(name string) *metav1.LabelSelector {
		return &metav1.LabelSelector{MatchLabels: map[string]string{"team": name}}
	}
	invalid := &metav1.LabelSelector{MatchExpressions: []metav1.LabelSelectorRequirement{{Key: "team", Operator: "Near"}}}
	shop := []string{"shop"}
	for name, tt := range map[string]struct {
		grants []v1alpha1.BackupGrant
		// origins are those whose backups it may restore.
		origins []string
	}{
		"no grant":          {},
		"another's":         {grants: []v1alpha1.BackupGrant{{Namespaces: []string{"bank"}, RestoreFrom: []string{"*"}}}},
		"another team's":    {grants: []v1alpha1.BackupGrant{{NamespaceSelector: team("b")}}},
		"an invalid one":    {grants: []v1alpha1.BackupGrant{{NamespaceSelector: invalid}}},
		"by name":           {[]v1alpha1.BackupGrant{{Namespaces: shop}}, shop},
		"by label":          {[]v1alpha1.BackupGrant{{NamespaceSelector: team("a")}}, shop},
		"to all":            {[]v1alpha1.BackupGrant{{NamespaceSelector: &metav1.LabelSelector{}}}, shop},
		"from another":      {[]v1alpha1.BackupGrant{{Namespaces: shop, RestoreFrom: []string{"bank", ""}}}, []string{"shop", "bank"}},
		"from all":          {[]v1alpha1.BackupGrant{{Namespaces: shop, RestoreFrom: []string{"*"}}}, []string{"shop", "bank", ""}},
		"beside a wide one": {[]v1alpha1.BackupGrant{{Namespaces: shop}, {NamespaceSelector: team("b"), RestoreFrom: []string{"*"}}}, shop},
	} {
		repo := repositoryGranting(tt.grants...)
		got := slices.DeleteFunc([]string{"shop", "bank", ""}, func(origin string) bool { return !mayRestore(repo, namespace, origin) })
		if !slices.Equal(got, tt.origins) || mayUse(repo, namespace) != (tt.origins != nil) {
			t.Errorf("%s: it may restore from %q, and use the repository: %t", name, got, mayUse(repo, namespace))
		}
	}
}

func TestAClaimBacksUpOnlyItsOwnVolume(t *testing.T) {
	options := &Options{Namespace: operatorNamespace}
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: "shop", Name: "data", UID: "claim"}}
	pvOf := func(name, namespace string, uid types.UID, driver string) corev1.PersistentVolume {
		return corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: corev1.PersistentVolumeSpec{
			ClaimRef:               &corev1.ObjectReference{Namespace: namespace, UID: uid},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: driver, VolumeHandle: "id"}},
		}}
	}
	own, byHand := pvOf("pvc-1", "shop", "claim", v1alpha1.DriverName), pvOf("by-hand", "shop", "claim", v1alpha1.DriverName)
	theirs, strangers := pvOf("pvc-1", "bank", "other", v1alpha1.DriverName), pvOf("by-hand", "bank", "other", v1alpha1.DriverName)
	for name, tt := range map[string]struct {
		// The first PV is the one that the claim names.
		pvs       []corev1.PersistentVolume
		namespace string
		want      string
	}{
		"made for the claim":            {[]corev1.PersistentVolume{own}, operatorNamespace, ""},
		"named by a stranger's PV too":  {[]corev1.PersistentVolume{own, strangers}, operatorNamespace, ""},
		"whose only PV was made anew":   {[]corev1.PersistentVolume{byHand}, operatorNamespace, ""},
		"applied in its namespace":      {[]corev1.PersistentVolume{byHand}, "shop", ""},
		"applied in another":            {[]corev1.PersistentVolume{byHand}, "bank", reasonBadClaim},
		"made for another's claim":      {[]corev1.PersistentVolume{byHand, theirs}, operatorNamespace, reasonBadClaim},
		"whose PV the claim only names": {[]corev1.PersistentVolume{theirs}, operatorNamespace, "WaitingForClaim"},
		"of another driver":             {[]corev1.PersistentVolume{pvOf("nfs", "shop", "claim", "nfs")}, "shop", reasonBadClaim},
	} {
		volume := &v1alpha1.CodedVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: tt.namespace, Name: "pvc-1", Labels: map[string]string{v1alpha1.DynamicLabel: "true"}},
			Status:     v1alpha1.CodedVolumeStatus{Provisioned: true},
		}
		if got := checkBackupSource(claim, &tt.pvs[0], volume, tt.pvs, options); string(got.reason) != tt.want {
			t.Errorf("a volume %s: %+v", name, got)
		}
	}
}

func TestOneRepositoryCannotTakeEveryPod(t *testing.T) {
	for _, tt := range []struct {
		// running has a letter for each pod's repository, and ! for a pod that has ended.
		running      string
		limit        int
		shared, want bool
	}{
		{"", 1, true, true}, {"b", 1, true, false}, {"aa", 3, false, true}, {"aaa", 3, false, false},
		{"a", 3, true, true}, {"aa", 3, true, false}, {"bb", 3, true, true}, {"bbc", 3, true, false}, {"a!!", 3, true, true},
	} {
		pods := make([]corev1.Pod, len(tt.running))
		for i, repo := range tt.running {
			if pods[i].OwnerReferences = controlledBy("", "", &metav1.ObjectMeta{Name: string(repo)}); repo == '!' {
				pods[i].Status.Phase = corev1.PodFailed
			}
		}
		if got := jobHasRoom(pods, "a", tt.limit, tt.shared); got != tt.want {
			t.Errorf("%+v: got %t", tt, got)
		}
	}
}

func TestVerificationsLeaveRoomForUploads(t *testing.T) {
	verifying := corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: verifyPodPrefix + "a"}}
	uploading := corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: uploadPodName(backupOfClaim("data", "b"), 0)}}
	if !verificationHasRoom(nil, 1) || !verificationHasRoom([]corev1.Pod{verifying, uploading, uploading}, 4) {
		t.Error("a verification gets no place")
	}
	if verificationHasRoom([]corev1.Pod{verifying, verifying}, 4) {
		t.Error("verifications get three places of four")
	}
}

func TestAnAttemptThatGetsFurtherIsNotHeldAgainstABackup(t *testing.T) {
	attemptsUntilFailure := func(regionsEach int64) (attempts int32) {
		c := uploadCase()
		c.fresh, c.job = true, jobState{pod: &corev1.Pod{}, ended: true, exitCode: 1, failure: "killed"}
		for left := int64(1000); unfinished(c.backup); left -= regionsEach {
			c.backup.Status.Progress = &v1alpha1.TransferProgress{TotalBytes: left * repository.RegionBytes, DoneBytes: regionsEach * repository.RegionBytes}
			c.backup = decideBackup(c).backup
		}
		return c.backup.Status.Failures
	}
	if stuck, advancing := attemptsUntilFailure(0), attemptsUntilFailure(1); stuck != maxBackupAttempts || advancing != maxBackupAttempts+maxFailuresWithProgress {
		t.Errorf("a backup that is stuck gets %d attempts, and one that advances %d", stuck, advancing)
	}
}

func TestOnlyALongOutageShowsOnACompletedBackup(t *testing.T) {
	for _, tt := range []struct {
		fault  policy.Reason
		lasted time.Duration
		shows  bool
	}{{"Unreachable", time.Second, false}, {"Unreachable", time.Hour, true}, {"Denied", time.Second, true}} {
		c := uploadCase()
		c.backup.Status.Phase = v1alpha1.BackupCompleted
		c.listing.fault.reason, c.listing.failingSince = tt.fault, c.now.Add(-tt.lasted)
		if got := reasonOf(decideBackup(c).backup.Status.Conditions, v1alpha1.ConditionReady); (got == "RepositoryNotReady") != tt.shows {
			t.Errorf("%+v: the reason is %q", tt, got)
		}
	}
}

// uploadCase is a backup that has its snapshot, and whose repository is empty.
func uploadCase() *backupCase {
	now, empty := time.Now(), newListing(nil, repository.Catalog{})
	taken := &metav1.MicroTime{Time: now}
	backup := backupOfClaim("data", "b")
	backup.Status = v1alpha1.VolumeBackupStatus{
		Phase: v1alpha1.BackupRunning, BackupID: repository.NewID().String(), SnapshotID: "s", SnapshotTime: taken,
		Volume: &v1alpha1.BackedUpVolume{Namespace: userNamespace, VolumeID: "v"},
	}
	return &backupCase{
		now: now, options: &Options{PollInterval: time.Second}, backup: backup, listing: &empty,
		namespace: &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: userNamespace}},
		repo:      repositoryGranting(v1alpha1.BackupGrant{Namespaces: []string{userNamespace}}),
		volume:    &v1alpha1.CodedVolume{Status: v1alpha1.CodedVolumeStatus{VolumeID: "v", Snapshots: []v1alpha1.Snapshot{{ID: "s", CreationTime: taken}}}},
	}
}

func TestOnlyAManifestCompletesABackup(t *testing.T) {
	succeeded := jobState{pod: &corev1.Pod{}, ended: true}
	crashed := jobState{pod: &corev1.Pod{}, ended: true, exitCode: 1, failure: "killed"}
	store := func(c *backupCase) {
		c.listing.backups[c.backup.Status.BackupID] = &repository.Backup{Origin: repository.Origin{Description: repository.Description{Namespace: userNamespace}}}
	}
	for name, tt := range map[string]struct {
		change   func(*backupCase)
		reason   string
		failures int32
	}{
		"a pod that succeeds, before a listing": {func(c *backupCase) { c.job = succeeded }, "Checking", 0},
		"and with no manifest":                  {func(c *backupCase) { c.job, c.fresh = succeeded, true }, "Retrying", 1},
		"and with no server":                    {func(c *backupCase) { c.job, c.fresh, c.listing.fault.reason = succeeded, true, "Unreachable" }, "RepositoryNotReady", 0},
		"a pod that fails after its manifest":   {func(c *backupCase) { c.job = crashed; store(c) }, "Completed", 0},
		"a manifest that comes after giving up": {func(c *backupCase) { c.backup.Status.Phase = v1alpha1.BackupFailed; store(c) }, "Completed", 0},
		"a pod that is refused":                 {func(c *backupCase) { c.job.failure = "quota" }, "Retrying", 1},
		"a pod that never starts":               {func(c *backupCase) { c.job = describeJob(&corev1.Pod{}, c.now) }, "Retrying", 1},
		"no room for a pod":                     {func(*backupCase) {}, "WaitingForTurn", 0},
		"a snapshot that a person deleted":      {func(c *backupCase) { c.volume.Status.Snapshots[0].Deleted = true }, "SnapshotDeleted", 0},
	} {
		c := uploadCase()
		tt.change(c)
		status := decideBackup(c).backup.Status
		if reasonOf(status.Conditions, v1alpha1.ConditionReady) != tt.reason || status.Failures != tt.failures ||
			(status.Phase == v1alpha1.BackupCompleted) != (tt.reason == "Completed") {
			t.Errorf("%s: %+v", name, status)
		}
	}
}

func TestWhichDeletionsKeepTheBackup(t *testing.T) {
	namesake := func(namespace string, deleted *metav1.Time) func(*removal) {
		return func(m *removal) {
			m.namesakes = []v1alpha1.VolumeBackup{{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "twin", UID: "twin", DeletionTimestamp: deleted}}}
		}
	}
	for name, tt := range map[string]struct {
		change func(*removal)
		want   string
	}{
		"by name":                     {func(*removal) {}, ""},
		"with the operator":           {func(m *removal) { m.incidental = true }, "not deleted by name"},
		"Retain":                      {func(m *removal) { m.backup.Spec.ReclaimPolicy = v1alpha1.ReclaimRetain }, "Retain"},
		"named by its ID":             {func(m *removal) { m.backup.Spec.BackupID = m.backup.Status.BackupID }, "Retain"},
		"no repository":               {func(m *removal) { m.repo = nil }, "no BackupRepository"},
		"with the repository":         {func(m *removal) { m.repo.DeletionTimestamp = new(metav1.Now()) }, "no BackupRepository"},
		"read-only":                   {func(m *removal) { m.repo.Spec.ReadOnly = true }, "read-only"},
		"no grant":                    {func(m *removal) { m.repo.Spec.Grants = nil }, "not granted"},
		"of unknown origin":           {func(m *removal) { m.backup.Status.Volume = nil }, "not made from"},
		"a manifest of another's":     {func(m *removal) { m.listing.backups[m.backup.Status.BackupID] = &repository.Backup{} }, "not made from"},
		"named twice":                 {namesake(userNamespace, nil), "twin names it too"},
		"named twice, and both going": {namesake(userNamespace, new(metav1.Now())), ""},
		"shown elsewhere":             {namesake("bank", nil), ""},
	} {
		m := &removal{backupCase: *uploadCase()}
		tt.change(m)
		if got := m.whyKept(); !strings.Contains(got, tt.want) || (got == "") != (tt.want == "") {
			t.Errorf("%s: %q", name, got)
		}
	}
}

func TestFoundBackupsAreBoundedAndWellNamed(t *testing.T) {
	var catalog repository.Catalog
	for i, described := range []repository.Description{
		{Namespace: "shop", Name: "old", Volume: "data"}, {Namespace: "shop", Name: "new", Volume: "data"},
		{Volume: "standalone"}, {Volume: "Not/A Name"},
	} {
		catalog.Backups = append(catalog.Backups, repository.Backup{ID: repository.ID{byte(i)}, Origin: repository.Origin{Description: described}})
	}
	latest := newListing(nil, catalog)
	repo := repositoryGranting(v1alpha1.BackupGrant{Namespaces: []string{"shop"}, RestoreFrom: []string{everyNamespace}})
	namespaces := []corev1.Namespace{{ObjectMeta: metav1.ObjectMeta{Name: "bank"}}, {ObjectMeta: metav1.ObjectMeta{Name: "shop"}}}
	want := []string{"new", "old", "backup-0300000000000000", "standalone-0200000000000000"}
	for room := range len(want) + 1 {
		found, more := planFound(repo, namespaces, &latest, nil, room)
		var names []string
		for _, f := range found {
			names = append(names, f.names()[0])
		}
		if !slices.Equal(names, want[:room]) || more != (room < len(want)) {
			t.Errorf("with room for %d: %q, and more: %t", room, names, more)
		}
	}
}
