package kubectl

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func backupAt(name string, phase v1alpha1.BackupPhase, doneBytes int64) *v1alpha1.VolumeBackup {
	b := &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: "db", Name: name},
		Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: "s3", ClaimName: "data"},
		Status:     v1alpha1.VolumeBackupStatus{Phase: phase, DataBytes: 8 << 30, UploadedBytes: 1 << 30},
	}
	if doneBytes > 0 {
		b.Status.Progress = &v1alpha1.TransferProgress{DoneBytes: doneBytes, TotalBytes: 8 << 30}
	}
	return b
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestABackupHasABarOnlyOnATerminal(t *testing.T) {
	if got := squeeze(creationReport{summaryOf(backupAt("b", v1alpha1.BackupRunning, 2<<30))}.text()); got != "backing up db/data as b: [==== ] 25%, 2Gi of 8Gi" {
		t.Errorf("a terminal gets %q", got)
	}
	var piped strings.Builder
	out := &screen{out: &piped}
	for _, b := range []*v1alpha1.VolumeBackup{
		backupAt("b", "", 0), backupAt("b", v1alpha1.BackupRunning, 2<<30), backupAt("b", v1alpha1.BackupRunning, 3<<30),
		backupAt("b", v1alpha1.BackupRunning, 4<<30), backupAt("b", v1alpha1.BackupCompleted, 0),
	} {
		if err := out.show(creationReport{summaryOf(b)}); err != nil {
			t.Fatal(err)
		}
	}
	const want = `backing up db/data as b
backing up db/data as b: 25%, 2Gi of 8Gi
backing up db/data as b: 50%, 4Gi of 8Gi
Backup db/b is complete. It holds 8Gi, and added 1Gi to repository s3.
`
	if piped.String() != want {
		t.Errorf("a pipe gets %q", &piped)
	}
}

func TestAVerificationIsJudgedByItsOwnAnswer(t *testing.T) {
	for _, c := range []struct {
		asked, answered string
		status          metav1.ConditionStatus
		phase           v1alpha1.BackupPhase
		want            string
	}{
		{"2", "1", metav1.ConditionTrue, v1alpha1.BackupCompleted, "false <nil>"},
		{"2", "1", metav1.ConditionFalse, v1alpha1.BackupCompleted, "false <nil>"},
		{"2", "2", metav1.ConditionTrue, v1alpha1.BackupCompleted, "true <nil>"},
		{"2", "2", metav1.ConditionFalse, v1alpha1.BackupFailed, "true backup db/b is damaged: why"},
		{"2", "2", metav1.ConditionUnknown, v1alpha1.BackupCompleted, "true db/b: why"},
		{"", "1", metav1.ConditionTrue, v1alpha1.BackupCompleted, "true the verification of backup db/b was called off, by the removal of its annotation"},
	} {
		b := backupAt("b", c.phase, 0)
		b.Annotations, b.Status.Verified = map[string]string{v1alpha1.VerifyAnnotation: c.asked}, c.answered
		b.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionVerified, Status: c.status, Message: "why"}}
		if got := fmt.Sprintln(verificationOf(b).outcome()); got != c.want+"\n" {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestTheListOfBackups(t *testing.T) {
	const odd = "a\x1b[2J\tb\nforged"
	found, failed := backupAt("found", v1alpha1.BackupCompleted, 0), backupAt("failed", v1alpha1.BackupFailed, 0)
	found.Spec.ClaimName, found.Status.Volume = "", &v1alpha1.BackedUpVolume{Namespace: "prod", ClaimName: "data"}
	found.Status.SnapshotTime, found.Status.LostBytes = &metav1.MicroTime{Time: time.Date(2030, 1, 2, 3, 4, 5, 0, time.Local)}, 4096
	failed.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Message: odd}}
	other := backupAt("other", v1alpha1.BackupPending, 0)
	other.Spec.ClaimName = "metadata"

	r := backupsOf([]v1alpha1.VolumeBackup{*found, *other, *backupAt("running", v1alpha1.BackupRunning, 2<<30), *failed}, client.ObjectKey{Namespace: "db", Name: "data"})
	const want = "failed db/data s3 - Failed - - - running db/data s3 - Running 25% - - - found prod/data s3 2030-01-02 03:04:05 Completed 8Gi 1Gi - db/failed: a"
	if text := r.text(); !strings.Contains(squeeze(text), want) || !strings.Contains(text, "db/found: the volume had lost 4Ki") || strings.Contains(text, "other") {
		t.Errorf("it is:\n%s", text)
	}
	if r.withBars = true; !strings.Contains(squeeze(r.text()), "Running [==== ] 25%") {
		t.Errorf("on a terminal it is:\n%s", r.text())
	}
	_, failure := creationReport{summaryOf(failed)}.outcome()
	failed.Status.Phase = v1alpha1.BackupPending
	for _, text := range []string{r.text(), failure.Error(), creationReport{summaryOf(failed)}.text()} {
		if strings.ContainsAny(text, "\x1b\t") || strings.Contains(text, "\nforged") || !strings.Contains(text, "forged") {
			t.Errorf("%q is not plain", text)
		}
	}
}

func TestTheChoiceOfARepository(t *testing.T) {
	a, both := []string{"a"}, []string{"a", "b"}
	for _, c := range []struct {
		known       knownRepositories
		asked, want string
	}{
		{knownRepositories{listed: true, writable: a, readOnly: []string{"r"}}, "", "a <nil>"},
		{knownRepositories{listed: true, writable: both, used: []string{"b"}}, "", "b <nil>"},
		{knownRepositories{listed: true, writable: both}, "", "several: a, b"},
		{knownRepositories{listed: true, writable: both}, "c", "no BackupRepository c"},
		{knownRepositories{listed: true, readOnly: a}, "a", "read-only"},
		{knownRepositories{listed: true, readOnly: a}, "", "must make one"},
		{knownRepositories{used: a}, "", "a <nil>"},
		{knownRepositories{used: a}, "c", "c <nil>"},
		{knownRepositories{used: both}, "", "several: a, b"},
		{knownRepositories{}, "", "ask an administrator"},
	} {
		if got := fmt.Sprintln(c.known.choose(c.asked)); !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

// serveFirstRelease answers discovery as a cluster with the CRDs of release 0.1.0 does, and returns its kubeconfig.
func serveFirstRelease(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch r.URL.Path {
		case "/apis":
			_, _ = io.WriteString(w, `{"groups": [{"name": "codedvolume.io", "versions": [{"groupVersion": "codedvolume.io/v1alpha1", "version": "v1alpha1"}]}]}`)
		case "/apis/codedvolume.io/v1alpha1":
			_, _ = io.WriteString(w, `{"groupVersion": "codedvolume.io/v1alpha1", "resources": [{"name": "codedvolumes", "kind": "CodedVolume", "namespaced": true}]}`)
		default:
			http.NotFound(w, r)
		}
	}))
	t.Cleanup(server.Close)
	path := filepath.Join(t.TempDir(), "kubeconfig")
	config := "{current-context: c, contexts: [{name: c, context: {cluster: c}}], clusters: [{name: c, cluster: {server: '" + server.URL + "'}}]}"
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAClusterWithoutTheCRDsOfBackups(t *testing.T) {
	o := &options{rules: &clientcmd.ClientConfigLoadingRules{ExplicitPath: serveFirstRelease(t)}}
	if _, err := o.connectForBackups(); err == nil || !strings.Contains(err.Error(), "too old to make backups") {
		t.Errorf("the backup commands say %v", err)
	}
	c, err := o.connect()
	if err != nil {
		t.Fatal(err)
	}
	var in installation
	if err := c.readBackupKind(t.Context(), &in, "BackupSchedules", &in.schedules); err != nil || len(in.unread)+len(in.backupChecks()) > 0 {
		t.Errorf("doctor misses %v, and fails with %v", in.unread, err)
	}
}
