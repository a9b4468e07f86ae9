package kubectl

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newBackupCreateCommand(o *options) *cobra.Command {
	var w waiting
	cmd := &cobra.Command{
		Use:   "create CLAIM",
		Short: "Back a claim up now",
		Long: `Back a claim up now. It stays in use.

` + claimHelp + `
The command fails if the backup does. Interrupting it does not stop the backup: delete the VolumeBackup for that.`,
		Args:              oneArgument("CLAIM"),
		ValidArgsFunction: firstOnly(o.completeNames(&corev1.PersistentVolumeClaimList{})),
	}
	repository := cmd.Flags().String("repository", "", "The BackupRepository. The default is the only one, or the only one that the namespace uses")
	name := cmd.Flags().String("name", "", "The name of the VolumeBackup. The default has the claim's name and the time")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("repository", o.completeRepositories))
	w.register(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := o.connectForBackups()
		if err != nil {
			return err
		}
		b, err := c.createBackup(cmd.Context(), c.keyOf(args[0]), *repository, *name)
		if err != nil {
			return err
		}
		out := &screen{out: cmd.OutOrStdout(), format: o.format}
		return w.followBackup(cmd.Context(), c, out, b, "backup "+summaryOf(b).label(), func(b *v1alpha1.VolumeBackup) backupWork {
			return creationReport{summaryOf(b)}
		})
	}
	return cmd
}

func (c *cluster) createBackup(ctx context.Context, key client.ObjectKey, repository, name string) (*v1alpha1.VolumeBackup, error) {
	if err := c.Get(ctx, key, &corev1.PersistentVolumeClaim{}); apierrors.IsNotFound(err) {
		return nil, fmt.Errorf("namespace %s has no PVC named %s", key.Namespace, key.Name)
	} else if err != nil && !apierrors.IsForbidden(err) {
		return nil, err
	}
	known, err := c.repositories(ctx, key.Namespace)
	if err != nil {
		return nil, err
	}
	if repository, err = known.choose(repository); err != nil {
		return nil, err
	}
	b := &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: key.Namespace, Name: name},
		Spec:       v1alpha1.VolumeBackupSpec{RepositoryName: repository, ClaimName: key.Name},
	}
	if name == "" {
		// The API server keeps 58 bytes of this, and adds five at random.
		const claimBytes = 43
		b.GenerateName = strings.TrimRight(key.Name[:min(len(key.Name), claimBytes)], ".-") + time.Now().UTC().Format("-20060102-1504-")
	}
	if err := c.Create(ctx, b); err != nil {
		return nil, fmt.Errorf("ask for a backup of %s: %w", key, err)
	}
	return b, nil
}

// knownRepositories is what a user can find out about the repositories that a namespace might back up to.
type knownRepositories struct {
	// listed is false if the user may not list them. writable and readOnly are then empty.
	listed             bool
	writable, readOnly []string
	// used are named by the namespace's schedules and backups.
	used []string
}

func (c *cluster) repositories(ctx context.Context, namespace string) (known knownRepositories, err error) {
	var (
		repositories v1alpha1.BackupRepositoryList
		schedules    v1alpha1.BackupScheduleList
		backups      v1alpha1.VolumeBackupList
	)
	known.listed, err = c.listIfAllowed(ctx, &repositories)
	_, schedulesErr := c.listIfAllowed(ctx, &schedules, client.InNamespace(namespace))
	_, backupsErr := c.listIfAllowed(ctx, &backups, client.InNamespace(namespace))
	for _, repo := range repositories.Items {
		if repo.Spec.ReadOnly {
			known.readOnly = append(known.readOnly, repo.Name)
		} else {
			known.writable = append(known.writable, repo.Name)
		}
	}
	for _, s := range schedules.Items {
		known.used = append(known.used, s.Spec.RepositoryName)
	}
	for _, b := range backups.Items {
		// One that never got anywhere may have a mistyped name.
		if b.Status.Phase == v1alpha1.BackupCompleted {
			known.used = append(known.used, b.Spec.RepositoryName)
		}
	}
	known.used = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(known.used))), func(name string) bool {
		return name == "" || known.listed && !slices.Contains(known.writable, name)
	})
	return known, errors.Join(err, schedulesErr, backupsErr)
}

func (k knownRepositories) candidates() []string {
	if k.listed {
		return k.writable
	}
	return k.used
}

// choose checks the repository that was asked for, or picks one if that is "".
func (k knownRepositories) choose(asked string) (string, error) {
	switch candidates := k.candidates(); {
	case slices.Contains(k.readOnly, asked):
		return "", fmt.Errorf("BackupRepository %s is read-only in this cluster", asked)
	case asked != "" && k.listed && !slices.Contains(k.writable, asked):
		return "", fmt.Errorf("there is no BackupRepository %s: see `kubectl get backuprepositories`", asked)
	case asked != "":
		return asked, nil
	case len(candidates) == 1:
		return candidates[0], nil
	case len(k.used) == 1:
		return k.used[0], nil
	case len(candidates) > 1:
		return "", fmt.Errorf("give --repository, since there are several: %s", some(candidates))
	case k.listed:
		return "", errors.New("the cluster has no BackupRepository that takes backups: an administrator must make one")
	}
	return "", errors.New("give --repository: this namespace has used none yet, and you may not list BackupRepositories, so ask an administrator for its name")
}

func (o *options) completeRepositories(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	o.overrides.Timeout = completionTimeout.String()
	c, err := o.connectForBackups()
	if err != nil {
		return nil, cobra.ShellCompDirectiveError
	}
	known, err := c.repositories(cmd.Context(), c.namespace)
	if err != nil {
		return nil, cobra.ShellCompDirectiveError
	}
	return startingWith(prefix, known.candidates())
}

type creationReport struct{ backupSummary }

func (r creationReport) outcome() (bool, error) {
	if r.Phase == v1alpha1.BackupFailed {
		return true, errors.New(plain.Sprintf("backup %s failed: %s", r.label(), r.Message))
	}
	return r.Phase == v1alpha1.BackupCompleted, nil
}

func (r creationReport) steps() []step { return r.lines(false) }

func (r creationReport) text() string { return textOf(r.lines(true)) }

func (r creationReport) lines(withBar bool) []step {
	switch r.Phase {
	case v1alpha1.BackupFailed:
		return []step{}
	case v1alpha1.BackupCompleted:
		return []step{{text: plain.Sprintf("Backup %s is complete. It holds %s, and added %s to repository %s.\n",
			r.label(), amount(r.DataBytes), amount(r.UploadedBytes), r.Repository) + r.lossNote()}}
	default:
		return r.advance(plain.Sprintf("backing up %s as %s", r.Claim, r.Name), r.Message, withBar)
	}
}
