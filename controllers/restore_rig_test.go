package controllers

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/backuptest"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// mountRepository gives an engine the Secret that is mounted where it is told to look for a repository's.
func (k *kubelet) mountRepository(ctx context.Context, engine *corev1.Pod, via *pod.RepositoryAccess) error {
	args := engine.Spec.Containers[0].Args
	flag := slices.Index(args, "--repository-secret-dir")
	if flag < 0 {
		return nil
	}
	*via = pod.RepositoryAccess{SecretDir: filepath.Join(k.dir, "pods", string(engine.UID), "repository"), Patience: time.Millisecond}
	var secret corev1.Secret
	key := client.ObjectKey{Namespace: engine.Namespace, Name: secretMountedAt(engine, args[flag+1]).SecretName}
	failures := errors.Join(api.Get(ctx, key, &secret), os.MkdirAll(via.SecretDir, 0o700))
	for name, content := range secret.Data {
		failures = errors.Join(failures, os.WriteFile(filepath.Join(via.SecretDir, name), content, 0o600))
	}
	return failures
}

// reportExit says of an engine what the kubelet would, once it has ended with an error.
func reportExit(ctx context.Context, engine *corev1.Pod, cause error) error {
	engine.Status.Phase, engine.Status.ContainerStatuses = corev1.PodRunning, []corev1.ContainerStatus{{
		Name: engineComponent, State: corev1.ContainerState{
			Terminated: &corev1.ContainerStateTerminated{Reason: "Completed", Message: "codedvolume: " + cause.Error()},
		},
	}}
	return api.Status().Update(ctx, engine)
}

// threeRegions is a volume of 192 MiB, with 4 MiB in each of its regions.
var threeRegions = backuptest.Contents{
	SizeBytes: 3 * repository.RegionBytes,
	Data:      []format.Run{{Start: 0, End: 1024}, {Start: 20_000, End: 21_024}, {Start: 48_000, End: 49_024}},
}

// stallLastRegion holds a restore of threeRegions up when it is two thirds done.
var stallLastRegion = storetest.Rule{Kind: storetest.Get, Key: "/00002/", After: 4, Fault: storetest.Stall()}

// restoreWorld is a world with a repository that userNamespace is granted.
type restoreWorld struct {
	*world
	repo     *backuptest.Repository
	resource *v1alpha1.BackupRepository
}

func withRepository(w *world) *restoreWorld {
	r := &restoreWorld{world: w, repo: backuptest.Start(w.TB)}
	r.resource = &v1alpha1.BackupRepository{
		ObjectMeta: metav1.ObjectMeta{Name: "offsite"},
		Spec: v1alpha1.BackupRepositorySpec{
			S3: v1alpha1.S3Location(r.repo.Place), SecretName: "offsite", Grants: []v1alpha1.BackupGrant{{Namespaces: []string{userNamespace}}},
			// No clean-up then reads the objects whose requests the tests count.
			ReadOnly: true,
		},
	}
	w.must(api.Create(w.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: "offsite"}, Data: r.repo.Secret}))
	w.must(api.Create(w.Context(), r.resource))
	return r
}

// grant lets userNamespace restore its own backups, and those of some other namespaces.
func (w *restoreWorld) grant(restoreFrom ...string) {
	before := client.MergeFrom(w.resource.DeepCopy())
	w.resource.Spec.Grants = []v1alpha1.BackupGrant{{Namespaces: []string{userNamespace}, RestoreFrom: restoreFrom}}
	w.must(api.Patch(w.Context(), w.resource, before))
}

// ext4Claim describes a claim of userNamespace.
func ext4Claim() repository.Description {
	return repository.Description{
		Volume: "data", Namespace: userNamespace, K: 4, R: 2, Construction: msrcode.AccessOptimal, SectorBytes: 4096, Filesystem: "ext4",
	}
}

// store makes a backup, and a VolumeBackup of it in userNamespace that is ready.
func (w *restoreWorld) store(name string, contents backuptest.Contents, d repository.Description) *v1alpha1.VolumeBackup {
	w.Helper()
	stored := w.repo.Add(contents, d)
	backup := &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name},
		Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: w.resource.Name, BackupID: stored.ID.String(), ReclaimPolicy: v1alpha1.ReclaimRetain},
	}
	w.must(api.Create(w.Context(), backup))
	w.eventually("VolumeBackup "+name+" to be ready", func() bool {
		w.get(userNamespace, name, backup)
		return meta.IsStatusConditionTrue(backup.Status.Conditions, v1alpha1.ConditionReady)
	})
	return backup
}

// fromBackup describes a 2+2 volume of the size of threeRegions.
func fromBackup(name, backup string) *v1alpha1.CodedVolume {
	v := newVolume(name, 2, 2)
	v.Spec.Size, v.Spec.FromBackup = resource.MustParse("192Mi"), &v1alpha1.BackupReference{Name: backup}
	return v
}

// awaitSaying waits for an event whose message has some words.
func (w *restoreWorld) awaitSaying(obj client.Object, reason, words string) {
	w.Helper()
	w.eventually("event "+reason+" on "+obj.GetName()+" that says "+words, func() bool {
		var events corev1.EventList
		w.must(api.List(w.Context(), &events, client.MatchingFields{"involvedObject.uid": string(obj.GetUID()), "reason": reason}))
		return slices.ContainsFunc(events.Items, func(e corev1.Event) bool { return strings.Contains(e.Message, words) })
	})
}

func (w *restoreWorld) awaitProgress(v *v1alpha1.CodedVolume, bytes int64) {
	w.Helper()
	w.eventually("the restore to get on", func() bool { return w.refresh(v).Restore != nil && v.Status.Restore.Progress.DoneBytes >= bytes })
}

func (w *restoreWorld) awaitNoLoan(v *v1alpha1.CodedVolume) {
	w.Helper()
	w.eventually("the copy of the repository's Secret to go", func() bool {
		secret, err := find(w.Context(), api, operatorNamespace, restoreSecret(v.Status.VolumeID), &corev1.Secret{})
		return err == nil && secret == nil
	})
}
