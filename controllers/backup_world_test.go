package controllers

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/image"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
)

const vaultPassphrase = "pelicanpelican"

// backupWorld has an S3 server too, and on it the repository "vault", which the user's namespace is granted.
type backupWorld struct {
	*world
	server *storetest.Server
	// proxy is the vault's way to the server.
	proxy *storetest.Proxy
	jobs  *backupKubelet
	vault *v1alpha1.BackupRepository
}

func newBackupWorld(t *testing.T, nodes int, tweaks ...func(*world)) *backupWorld {
	t.Helper()
	server := storetest.Start(t)
	w := &backupWorld{server: server, proxy: server.Proxy(t), jobs: &backupKubelet{dir: t.TempDir(), runs: map[types.UID]*backupRun{}}}
	w.world = newWorld(t, nodes, tweaks...)
	var running sync.WaitGroup
	running.Go(func() { w.jobs.run(t.Context()) })
	t.Cleanup(running.Wait)
	t.Cleanup(w.logBackups)
	w.must(api.Create(t.Context(), w.vaultSecret("vault")))
	w.vault = w.addRepository("vault", w.proxy.Endpoint)
	w.awaitRepository(w.vault, "Listed")
	return w
}

func (w *backupWorld) logBackups() {
	var backups v1alpha1.VolumeBackupList
	if w.Failed() && api.List(context.Background(), &backups) == nil {
		for _, b := range backups.Items {
			text, _ := json.Marshal(b.Status)
			w.Logf("status of %s/%s: %s", b.Namespace, b.Name, text)
		}
	}
}

func (w *backupWorld) vaultSecret(name string) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: name}, Data: map[string][]byte{
		v1alpha1.AccessKeyIDKey: []byte(w.server.Credentials.AccessKey), v1alpha1.SecretAccessKeyKey: []byte(w.server.Credentials.SecretKey),
		v1alpha1.PassphraseKey: []byte(vaultPassphrase),
	}}
}

// addRepository gives it the prefix of its name, and the vault's Secret.
func (w *backupWorld) addRepository(name, endpoint string, tweaks ...func(*v1alpha1.BackupRepositorySpec)) *v1alpha1.BackupRepository {
	w.Helper()
	repo := &v1alpha1.BackupRepository{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: v1alpha1.BackupRepositorySpec{
		S3:         v1alpha1.S3Location{Bucket: storetest.Bucket, Prefix: name, Endpoint: endpoint},
		SecretName: "vault", Grants: []v1alpha1.BackupGrant{{Namespaces: []string{userNamespace}}},
	}}
	for _, tweak := range tweaks {
		tweak(&repo.Spec)
	}
	w.must(api.Create(w.Context(), repo))
	return repo
}

func (w *backupWorld) awaitRepository(repo *v1alpha1.BackupRepository, reason string) (message string) {
	w.Helper()
	w.eventually(fmt.Sprintf("repository %s to say %s", repo.Name, reason), func() bool {
		name := repo.Name
		*repo = v1alpha1.BackupRepository{}
		w.get("", name, repo)
		return reasonOf(repo.Status.Conditions, v1alpha1.ConditionReady) == reason && repo.Status.Conditions[0].ObservedGeneration == repo.Generation
	})
	return repo.Status.Conditions[0].Message
}

// relist asks for a listing, as a person would.
func (w *backupWorld) relist() {
	w.Helper()
	w.patch(w.vault, `{"metadata":{"annotations":{"list":%q}}}`, repository.NewID())
}

func (w *backupWorld) setGrants(grants ...v1alpha1.BackupGrant) {
	w.Helper()
	text, err := json.Marshal(grants)
	w.must(err)
	w.patch(w.vault, `{"spec":{"grants":%s}}`, text)
}

// openVault goes past the proxy.
func (w *backupWorld) openVault() *repository.Repository {
	w.Helper()
	way, err := access.New(access.Place{Bucket: storetest.Bucket, Prefix: "vault", Endpoint: w.server.Endpoint}, w.vaultSecret("").Data)
	w.must(err)
	repo, err := way.Open(w.Context())
	w.must(err)
	return repo
}

// objects returns the files of those in a folder of the vault, and their total size.
func (w *backupWorld) objects(folder string) (paths []string, sizeBytes int64) {
	_ = filepath.WalkDir(filepath.Join(w.server.BucketDir, "vault", folder), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				paths, sizeBytes = append(paths, path), sizeBytes+info.Size()
			}
		}
		return nil
	})
	return paths, sizeBytes
}

func (w *backupWorld) manifestOf(b *v1alpha1.VolumeBackup) string {
	paths, _ := w.objects("backups")
	if i := slices.IndexFunc(paths, func(path string) bool { return filepath.Base(path) == backupIDOf(b) }); i >= 0 {
		return paths[i]
	}
	return ""
}

func backupOfClaim(claim, name string) *v1alpha1.VolumeBackup {
	return &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name},
		Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: "vault", ClaimName: claim},
	}
}

func backupNamed(namespace, name, id string) *v1alpha1.VolumeBackup {
	return &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: "vault", BackupID: id},
	}
}

func (w *backupWorld) submit(b *v1alpha1.VolumeBackup) *v1alpha1.VolumeBackup {
	w.Helper()
	w.must(api.Create(w.Context(), b))
	return b
}

func (w *backupWorld) ask(v *v1alpha1.CodedVolume, name string) *v1alpha1.VolumeBackup {
	w.Helper()
	b := backupOfClaim(v.Name, name)
	b.Namespace = v.Namespace
	return w.submit(b)
}

func (w *backupWorld) backUp(v *v1alpha1.CodedVolume, name string) *v1alpha1.VolumeBackup {
	w.Helper()
	b := w.ask(v, name)
	w.awaitBackup(b, v1alpha1.BackupCompleted, "Completed")
	return b
}

// reread leaves the status empty while there is no such VolumeBackup.
func (w *backupWorld) reread(b *v1alpha1.VolumeBackup) *v1alpha1.VolumeBackupStatus {
	w.Helper()
	fresh, err := find(w.Context(), api, b.Namespace, b.Name, &v1alpha1.VolumeBackup{})
	if w.must(err); fresh == nil {
		return &v1alpha1.VolumeBackupStatus{}
	}
	*b = *fresh
	return &b.Status
}

// awaitBackup also checks that no backup is Ready but a completed one.
func (w *backupWorld) awaitBackup(b *v1alpha1.VolumeBackup, phase v1alpha1.BackupPhase, reason string) (message string) {
	w.Helper()
	w.eventually(fmt.Sprintf("backup %s/%s to be %s with reason %s", b.Namespace, b.Name, phase, reason), func() bool {
		status := w.reread(b)
		return status.Phase == phase && reasonOf(status.Conditions, v1alpha1.ConditionReady) == reason
	})
	ready := meta.FindStatusCondition(b.Status.Conditions, v1alpha1.ConditionReady)
	if good := reason == "Completed" || reason == "BlocksLost"; good != (ready.Status == metav1.ConditionTrue) {
		w.Errorf("with reason %s, Ready is %s", reason, ready.Status)
	}
	return ready.Message
}

func (w *backupWorld) deleteBackup(b *v1alpha1.VolumeBackup) {
	w.Helper()
	w.must(api.Delete(w.Context(), b))
	w.eventually("VolumeBackup "+b.Name+" to go", func() bool { return !w.exists(b) })
}

// spendAttempts leaves a backup its last one, at once.
func (w *backupWorld) spendAttempts(b *v1alpha1.VolumeBackup) {
	w.Helper()
	w.must(api.Status().Patch(w.Context(), b, mergePatch(`{"status":{"failures":%d,"retryTime":null}}`, maxBackupAttempts-1)))
}

// restored returns a backup's contents.
func (w *backupWorld) restored(b *v1alpha1.VolumeBackup) []byte {
	w.Helper()
	id, err := repository.ParseID(b.Status.BackupID)
	w.must(err)
	stored, err := w.openVault().Find(w.Context(), id)
	w.must(err)
	path := filepath.Join(w.TempDir(), "image")
	_, err = image.Restore(w.Context(), stored, path, func(repository.Progress) {})
	w.must(err)
	content, err := os.ReadFile(path)
	w.must(err)
	return content
}

// expectContents demands what world.write writes for some seeds, and zeros elsewhere.
func (w *backupWorld) expectContents(b *v1alpha1.VolumeBackup, seeds ...byte) {
	w.Helper()
	want := make([]byte, b.Status.Volume.Size.Value())
	for _, seed := range seeds {
		copy(want[int(seed)*dataBytes:], pattern(seed))
	}
	if !bytes.Equal(w.restored(b), want) {
		w.Errorf("backup %s does not hold just parts %v", b.Name, seeds)
	}
}

// awaitSnapshots waits until a volume has just those of some backups.
func (w *backupWorld) awaitSnapshots(v *v1alpha1.CodedVolume, backups ...*v1alpha1.VolumeBackup) {
	w.Helper()
	w.eventually(fmt.Sprint("the snapshots of ", len(backups), " backups"), func() bool {
		return slices.EqualFunc(w.refresh(v).Snapshots, backups, func(entry v1alpha1.Snapshot, b *v1alpha1.VolumeBackup) bool {
			return entry.ID == b.Status.SnapshotID && entry.Repository == b.Spec.RepositoryName && !entry.Deleted
		})
	})
}

func (w *backupWorld) backupPods() []corev1.Pod {
	w.Helper()
	pods, err := listBackupPods(w.Context())
	w.must(err)
	return pods
}

func (w *backupWorld) awaitNoJobs() {
	w.Helper()
	w.eventually("the pods and their Secrets to go", func() bool {
		var secrets corev1.SecretList
		w.must(api.List(w.Context(), &secrets, client.MatchingLabels(componentLabels(backupComponent))))
		return len(secrets.Items)+len(w.backupPods()) == 0
	})
}

// holdRequests makes those that match wait, until release is called.
func (w *backupWorld) holdRequests(rule storetest.Rule) (release func()) {
	open := make(chan struct{})
	release = sync.OnceFunc(func() { close(open) })
	w.Cleanup(release)
	rule.Fault = func(out http.ResponseWriter, r *http.Request, server http.Handler) {
		select {
		case <-open:
			server.ServeHTTP(out, r)
		case <-r.Context().Done():
		}
	}
	w.proxy.Inject(rule)
	return release
}

func (w *backupWorld) awaitPartWay(b *v1alpha1.VolumeBackup) {
	w.Helper()
	w.eventually("progress", func() bool {
		p := w.reread(b).Progress
		return p != nil && p.DoneBytes > 0 && p.DoneBytes < p.TotalBytes
	})
}

// expectNoLeak looks at all that the manager has shown to others, and at the pods that have run.
func (w *backupWorld) expectNoLeak(secrets ...string) {
	w.Helper()
	shown := bytes.NewBufferString(w.jobs.log.String())
	encoder := json.NewEncoder(shown)
	for _, list := range []client.ObjectList{
		&corev1.EventList{}, &corev1.PodList{}, &v1alpha1.VolumeBackupList{}, &v1alpha1.BackupRepositoryList{}, &v1alpha1.CodedVolumeList{},
	} {
		w.must(api.List(w.Context(), list))
		w.must(encoder.Encode(list))
	}
	w.jobs.with(func() { w.must(encoder.Encode(w.jobs.specs)) })
	for _, secret := range append(secrets, vaultPassphrase, w.server.Credentials.SecretKey, "PRIVATE KEY") {
		if strings.Contains(shown.String(), secret) {
			w.Errorf("the API server or a log shows %q", secret)
		}
	}
}

func (w *backupWorld) addNamespace(labels map[string]string) *corev1.Namespace {
	w.Helper()
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "backups-", Labels: labels}}
	w.must(api.Create(w.Context(), namespace))
	return namespace
}

func (w *backupWorld) backupsIn(namespace string) []v1alpha1.VolumeBackup {
	w.Helper()
	var backups v1alpha1.VolumeBackupList
	w.must(api.List(w.Context(), &backups, client.InNamespace(namespace)))
	return backups.Items
}
