package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/plain"
)

// A job is one attempt at an upload, or one verification. It is a pod in the operator's namespace, and for an upload
// the Secrets that read the volume. A pod that is deleted or evicted is made again, and only one that fails counts.

const (
	// backupAnnotation gives, on a job's pod and Secrets, the namespace/name of its VolumeBackup. That cannot own
	// them from another namespace.
	backupAnnotation = "codedvolume.io/backup"
	// jobStartPatience is how long a pod may take to find a node and its image.
	jobStartPatience = 15 * time.Minute
	verifyPodPrefix  = "verify-"
)

// jobState is what has become of a job.
type jobState struct {
	name string
	// pod is nil if there is none. room is then set if one may start.
	pod  *corev1.Pod
	room bool
	// ended is set once its process has, with exitCode.
	ended    bool
	exitCode int32
	// failure is why the job cannot succeed any more, and waiting why its pod has yet to start.
	failure, waiting string
	progress         *v1alpha1.TransferProgress
}

func uploadPodName(b *v1alpha1.VolumeBackup, failures int32) string {
	return fmt.Sprintf("backup-%s-%d", b.UID, failures+1)
}

// jobName returns "" if the backup needs no pod.
func jobName(b *v1alpha1.VolumeBackup) string {
	switch {
	case unfinished(b) && b.Spec.ClaimName != "":
		return uploadPodName(b, b.Status.Failures)
	case !unfinished(b) && verificationAsked(b):
		// With the last request in it, a value that is used again gets another pod.
		return fmt.Sprintf("%s%s-%08x", verifyPodPrefix, b.UID, crc32.ChecksumIEEE([]byte(b.Status.Verified+"\n"+b.Annotations[v1alpha1.VerifyAnnotation])))
	default:
		return ""
	}
}

// backupOfJob takes any pod or Secret.
func (c *cluster) backupOfJob(o client.Object) (key client.ObjectKey, isJob bool) {
	key.Namespace, key.Name, isJob = strings.Cut(o.GetAnnotations()[backupAnnotation], "/")
	return key, isJob && o.GetNamespace() == c.options.Namespace && o.GetLabels()[componentLabel] == backupComponent
}

func (r *backupReconciler) observeJob(ctx context.Context, backup *v1alpha1.VolumeBackup) (jobState, error) {
	name := jobName(backup)
	if name == "" {
		return jobState{}, nil
	}
	pods, err := r.ownPods(ctx, backupComponent, "")
	if err != nil {
		return jobState{}, err
	}
	if i := slices.IndexFunc(pods, func(pod corev1.Pod) bool { return pod.Name == name }); i >= 0 {
		job := describeJob(pods[i].DeepCopy(), time.Now())
		job.progress = r.progress.of(job.pod.UID)
		return job, nil
	}
	job := jobState{name: name, room: r.hasRoom(ctx, backup, pods)}
	if refusal := r.starts.refusalOf(name).cause; refusal != nil {
		job.failure = "its pod was refused: " + refusal.Error()
	}
	return job, nil
}

func describeJob(pod *corev1.Pod, now time.Time) jobState {
	job, own := jobState{name: pod.Name, pod: pod}, ownStatus(pod)
	switch {
	case deleting(pod):
		job.waiting = "its pod has been deleted, and the next one will resume"
	case engineExited(pod):
		job.ended, job.exitCode = true, 1
		if own != nil && own.State.Terminated != nil {
			job.exitCode = own.State.Terminated.ExitCode
		}
		if job.exitCode != 0 {
			job.failure = plain.Text(access.Explain(exitCause(pod)))
		}
	case !engineRuns(pod):
		job.waiting = "it waits for pod " + pod.Name + " to start" + startTrouble(pod)
		if now.Sub(pod.CreationTimestamp.Time) > jobStartPatience {
			job.failure = fmt.Sprintf("its pod did not start in %v%s", jobStartPatience, startTrouble(pod))
		}
	}
	return job
}

// exitCause returns the error that a pod's process ended with. Only of one that gave none does it say how it ended.
func exitCause(pod *corev1.Pod) string {
	if own := ownStatus(pod); own != nil && own.State.Terminated != nil {
		message := strings.TrimSpace(own.State.Terminated.Message)
		if cause, given := strings.CutPrefix(message[strings.LastIndexByte(message, '\n')+1:], "codedvolume: "); given {
			return cause
		}
	}
	return lastWords(pod)
}

// startTrouble returns the end of a sentence, or "".
func startTrouble(pod *corev1.Pod) string {
	if own := ownStatus(pod); own != nil && own.State.Waiting != nil && own.State.Waiting.Message != "" {
		return ": " + own.State.Waiting.Message
	}
	for _, c := range pod.Status.Conditions {
		if c.Type == corev1.PodScheduled && c.Status == corev1.ConditionFalse {
			return ": " + c.Message
		}
	}
	return ""
}

func (r *backupReconciler) hasRoom(ctx context.Context, backup *v1alpha1.VolumeBackup, pods []corev1.Pod) bool {
	if !unfinished(backup) && !verificationHasRoom(pods, r.options.backupConcurrency()) {
		return false
	}
	rivals := r.repositoriesWhere(ctx, func(repo *v1alpha1.BackupRepository) bool { return repo.Name != backup.Spec.RepositoryName })
	return jobHasRoom(pods, backup.Spec.RepositoryName, r.options.backupConcurrency(), len(rivals) > 0)
}

// verificationHasRoom leaves half the places to uploads. A free place goes to the oldest VolumeBackup, which a new
// backup never is.
func verificationHasRoom(pods []corev1.Pod, limit int) bool {
	running := 0
	for i := range pods {
		if pod := &pods[i]; !engineExited(pod) && strings.HasPrefix(pod.Name, verifyPodPrefix) {
			running++
		}
	}
	return running < max(1, limit/2)
}

// jobHasRoom keeps the last place for a repository that has no pod, if there are others. So a slow server cannot
// take them all.
func jobHasRoom(pods []corev1.Pod, repo string, limit int, shared bool) bool {
	running, own := 0, 0
	for i := range pods {
		if pod := &pods[i]; !engineExited(pod) {
			running++
			if owner := metav1.GetControllerOf(pod); owner != nil && owner.Name == repo {
				own++
			}
		}
	}
	if shared && own > 0 {
		limit--
	}
	return running < limit
}

// runJob starts the job's pod if there is none, and otherwise keeps its orders current.
func (r *backupReconciler) runJob(ctx context.Context, seen *backupCase, d *backupDecision) error {
	orders := backuppod.Orders{Place: placeOf(seen.repo), ReadOnly: seen.repo.Spec.ReadOnly, BackupID: backupIDOf(d.backup)}
	if unfinished(d.backup) {
		view := r.fleet.latest.Load()
		if view == nil {
			return nil
		}
		source, exists := locateFor(d.job.pod, seen.volume, view.Cluster)
		if !exists {
			return r.remove(ctx, d.job.pod)
		}
		orders.Upload = &backuppod.Upload{
			Source:      handoff.Source{Volume: source, SnapshotID: d.backup.Status.SnapshotID},
			Description: describeBackup(d.backup, seen.volume),
		}
		if err := r.lendVolume(ctx, seen, d.job.name); err != nil {
			return err
		}
	}
	encoded, err := json.Marshal(orders)
	if err != nil {
		return err
	}
	switch pod := d.job.pod; {
	case pod == nil:
		return r.startJob(ctx, d.backup, r.backupPod(seen, d.job.name, string(encoded)))
	case pod.Annotations[ordersAnnotation] != string(encoded):
		before := client.MergeFrom(pod.DeepCopy())
		metav1.SetMetaDataAnnotation(&pod.ObjectMeta, ordersAnnotation, string(encoded))
		return client.IgnoreNotFound(r.Patch(ctx, pod, before))
	default:
		return nil
	}
}

// startJob counts the pods again at the API server, since the cache may lack the last that was started.
func (r *backupReconciler) startJob(ctx context.Context, backup *v1alpha1.VolumeBackup, pod *corev1.Pod) error {
	var pods corev1.PodList
	err := r.live.List(ctx, &pods, client.InNamespace(r.options.Namespace), client.MatchingLabels(componentLabels(backupComponent)))
	if err != nil || !r.hasRoom(ctx, backup, pods.Items) {
		return err
	}
	if err := r.avoidDeadNodes(ctx, pod); err != nil {
		return err
	}
	if err = r.Create(ctx, pod); apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || apierrors.IsBadRequest(err) {
		r.starts.record(pod.Name, err, time.Now())
		return nil
	}
	return client.IgnoreAlreadyExists(err)
}

// retireJobs removes a VolumeBackup's pods and Secrets, but for those with a name in keep. It reports whether any such
// pod is left. A pod that is stranded goes too, and so is made again.
// It does not wait long for a node that cannot confirm, since two pods of one backup do no harm.
func (r *backupReconciler) retireJobs(ctx context.Context, backup client.ObjectKey, keep []string) (left bool, failures error) {
	ofBackup := func(o client.Object) bool {
		key, isJob := r.backupOfJob(o)
		return isJob && key == backup
	}
	pods, failures := r.ownPods(ctx, backupComponent, "")
	for i := range pods {
		pod := &pods[i]
		unwanted := ofBackup(pod) && !slices.Contains(keep, pod.Name)
		if ofBackup(pod) && deleting(pod) && time.Now().After(pod.DeletionTimestamp.Time) {
			failures = errors.Join(failures, r.remove(ctx, pod.DeepCopy(), client.GracePeriodSeconds(0)))
		} else if ofBackup(pod) && !deleting(pod) && (unwanted || r.stranded(ctx, pod)) {
			failures = errors.Join(failures, r.remove(ctx, pod.DeepCopy()))
		}
		left = left || unwanted
	}
	var secrets corev1.SecretList
	err := r.List(ctx, &secrets, client.InNamespace(r.options.Namespace), client.MatchingLabels(componentLabels(backupComponent)))
	for i := range secrets.Items {
		if secret := &secrets.Items[i]; ofBackup(secret) && !slices.Contains(keep, strings.TrimSuffix(secret.Name, jobKeysSuffix)) {
			failures = errors.Join(failures, r.remove(ctx, secret))
		}
	}
	return left, errors.Join(err, failures)
}
