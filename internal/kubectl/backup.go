package kubectl

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/verdict"
	"github.com/codedvolume/codedvolume/internal/plain"
)

const claimHelp = "CLAIM is a PVC, alone or as NAMESPACE/NAME."

func newBackupCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "backup",
		Aliases: []string{"backups"},
		Short:   "Make, list and verify backups",
		// Cobra shows the help and succeeds for any word after a command that cannot be run.
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newBackupCreateCommand(o), newBackupListCommand(o), newBackupVerifyCommand(o))
	return cmd
}

// connectForBackups is connect, for a cluster that must have the CRDs of backups too.
func (o *options) connectForBackups() (*cluster, error) {
	c, err := o.connect()
	if err != nil {
		return nil, err
	}
	if _, err = c.IsObjectNamespaced(&v1alpha1.VolumeBackup{}); meta.IsNoMatchError(err) {
		return nil, fmt.Errorf("the CodedVolume in the cluster at %s is too old to make backups: upgrade it, with its CRDs", c.config.Host)
	}
	return c, err
}

// backupSummary is a VolumeBackup in a report.
type backupSummary struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// Claim is the namespace/name of the PVC that it was made from, or the name of a volume that had no cluster.
	Claim         string                     `json:"claim,omitempty"`
	Repository    string                     `json:"repository"`
	Schedule      string                     `json:"schedule,omitempty"`
	BackupID      string                     `json:"backupID,omitempty"`
	Phase         v1alpha1.BackupPhase       `json:"phase"`
	SnapshotTime  *metav1.MicroTime          `json:"snapshotTime,omitempty"`
	Progress      *v1alpha1.TransferProgress `json:"progress,omitempty"`
	DataBytes     int64                      `json:"dataBytes"`
	UploadedBytes int64                      `json:"uploadedBytes"`
	LostBytes     int64                      `json:"lostBytes"`
	// Message says why it cannot be restored.
	Message string `json:"message,omitempty"`
	// Verification is the state of the last that was asked for, and VerificationMessage says why that is not Passed.
	Verification        verification `json:"verification,omitempty"`
	VerificationMessage string       `json:"verificationMessage,omitempty"`
}

type verification string

const (
	verificationRunning verification = "Running"
	verificationPassed  verification = "Passed"
	verificationFailed  verification = "Failed"
	// verificationInconclusive could not read the backup to its end, and found no damage.
	verificationInconclusive verification = "Inconclusive"
)

func summaryOf(b *v1alpha1.VolumeBackup) backupSummary {
	status := &b.Status
	s := backupSummary{
		Namespace: b.Namespace, Name: b.Name, Repository: b.Spec.RepositoryName, Schedule: b.Labels[v1alpha1.ScheduleLabel],
		BackupID: cmp.Or(status.BackupID, b.Spec.BackupID), Phase: cmp.Or(status.Phase, v1alpha1.BackupPending),
		SnapshotTime: status.SnapshotTime, Progress: status.Progress,
		DataBytes: status.DataBytes, UploadedBytes: status.UploadedBytes, LostBytes: status.LostBytes,
		Message: complaint(status.Conditions, v1alpha1.ConditionReady),
	}
	switch volume := status.Volume; {
	case b.Spec.ClaimName != "":
		s.Claim = b.Namespace + "/" + b.Spec.ClaimName
	case volume != nil && volume.Namespace != "":
		s.Claim = volume.Namespace + "/" + volume.ClaimName
	case volume != nil:
		s.Claim = volume.ClaimName
	}
	outcome := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionVerified)
	switch request := b.Annotations[v1alpha1.VerifyAnnotation]; {
	case request != "" && request != status.Verified:
		s.Verification = verificationRunning
		if outcome != nil && outcome.Reason == verdict.Verifying {
			s.VerificationMessage = outcome.Message
		}
	case outcome == nil:
	case outcome.Status == metav1.ConditionTrue:
		s.Verification = verificationPassed
	case outcome.Status == metav1.ConditionFalse:
		s.Verification, s.VerificationMessage = verificationFailed, outcome.Message
	default:
		s.Verification, s.VerificationMessage = verificationInconclusive, outcome.Message
	}
	return s
}

func (s backupSummary) label() string { return s.Namespace + "/" + s.Name }

// advance shows how far the work is, and what it waits for.
func (s backupSummary) advance(doing, message string, withBar bool) []step {
	steps := []step{{text: doing + "\n"}}
	if p := s.Progress; p != nil && p.TotalBytes > 0 {
		steps[0].text = fmt.Sprintf("%s: %s, %s of %s\n", doing, share(p, withBar), size(p.DoneBytes), size(p.TotalBytes))
		steps[0].milestone = fmt.Sprint(quarter(p.DoneBytes, p.TotalBytes))
	}
	if message != "" {
		steps = append(steps, step{key: "message", text: plain.Sprintf("  %s\n", message)})
	}
	return steps
}

func (s backupSummary) lossNote() string {
	if s.LostBytes == 0 {
		return ""
	}
	return plain.Sprintf("%s: the volume had lost %s, which fail to read in a restored volume too\n", s.label(), size(s.LostBytes))
}

// amount is size for a sentence, where a bare number would not say what it counts.
func amount(bytes int64) string {
	if bytes < 1<<10 {
		return count(int(bytes), "byte")
	}
	return size(bytes)
}

func share(p *v1alpha1.TransferProgress, withBar bool) string {
	done := max(p.DoneBytes, 0)
	if withBar {
		return bar(done, p.TotalBytes)
	}
	return fmt.Sprintf("%d%%", percent(done, p.TotalBytes))
}

// backupWork is a report of a backup that is being made or verified.
type backupWork interface {
	progress
	// outcome reports whether the work has ended, and its failure.
	outcome() (ended bool, failure error)
}

// followBackup shows the work on a backup within the flags' limits. Of JSON or YAML it prints only the last.
func (w *waiting) followBackup(
	ctx context.Context, c *cluster, out *screen, b *v1alpha1.VolumeBackup, work string, describe func(*v1alpha1.VolumeBackup) backupWork,
) error {
	see := func(now *v1alpha1.VolumeBackup) (bool, error) {
		if now == nil || now.UID != b.UID || !now.DeletionTimestamp.IsZero() {
			return true, fmt.Errorf("backup %s/%s was deleted", b.Namespace, b.Name)
		}
		r := describe(now)
		ended, failure := r.outcome()
		if !ended && w.wait && out.format != formatText {
			return false, nil
		}
		return ended || !w.wait, cmp.Or(out.show(r), failure)
	}
	return w.within(ctx, work, func(ctx context.Context) error {
		return rewatch(ctx, func() (bool, error) { return c.watchBackupOnce(ctx, client.ObjectKeyFromObject(b), see) })
	})
}

// watchBackupOnce shows nil for a backup that is gone.
func (c *cluster) watchBackupOnce(ctx context.Context, key client.ObjectKey, see func(*v1alpha1.VolumeBackup) (bool, error)) (bool, error) {
	var list v1alpha1.VolumeBackupList
	from := client.ListOptions{Namespace: key.Namespace}
	client.MatchingFields{"metadata.name": key.Name}.ApplyToList(&from)
	if err := c.List(ctx, &list, &from); err != nil {
		return false, err
	}
	if len(list.Items) == 0 {
		return see(nil)
	}
	if done, err := see(&list.Items[0]); done || err != nil {
		return done, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changes := make(chan watch.Event)
	from.AsListOptions().ResourceVersion = list.ResourceVersion
	if err := c.watch(ctx, &list, from, changes); err != nil {
		return false, err
	}
	for {
		select {
		case <-ctx.Done():
			return false, ctx.Err()
		case change := <-changes:
			b, ok := change.Object.(*v1alpha1.VolumeBackup)
			if !ok {
				return false, nil
			} else if change.Type == watch.Deleted {
				b = nil
			}
			if done, err := see(b); done || err != nil {
				return done, err
			}
		}
	}
}
