package kubectl

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newBackupVerifyCommand(o *options) *cobra.Command {
	var w waiting
	cmd := &cobra.Command{
		Use:   "verify NAME",
		Short: "Read all of a backup from its repository, and check it",
		Long: `Read all of a backup from its repository, and check it. That downloads as much as a restore does.

NAME is a VolumeBackup, alone or as NAMESPACE/NAME.
The command fails unless the backup is found whole.`,
		Args:              oneArgument("NAME"),
		ValidArgsFunction: firstOnly(o.completeNames(&v1alpha1.VolumeBackupList{})),
	}
	w.register(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := o.connectForBackups()
		if err != nil {
			return err
		}
		b, key := &v1alpha1.VolumeBackup{}, c.keyOf(args[0])
		if err := c.Get(cmd.Context(), key, b); apierrors.IsNotFound(err) {
			return fmt.Errorf("namespace %s has no VolumeBackup named %s: see `kubectl coded backup list`", key.Namespace, key.Name)
		} else if err != nil {
			return err
		}
		if phase := summaryOf(b).Phase; phase == v1alpha1.BackupPending || phase == v1alpha1.BackupRunning {
			return fmt.Errorf("backup %s is %s: verify it once it is Completed", key, phase)
		}
		before := client.MergeFrom(b.DeepCopy())
		metav1.SetMetaDataAnnotation(&b.ObjectMeta, v1alpha1.VerifyAnnotation, time.Now().UTC().Format(time.RFC3339Nano))
		if err := c.Patch(cmd.Context(), b, before); err != nil {
			return fmt.Errorf("ask for a verification of backup %s: %w", key, err)
		}
		out := &screen{out: cmd.OutOrStdout(), format: o.format}
		return w.followBackup(cmd.Context(), c, out, b, "the verification", verificationOf)
	}
	return cmd
}

// verificationReport describes the verification that was last asked for, which may be a later one than ours.
type verificationReport struct {
	backupSummary
	// withdrawn is set once the request is gone. What the status says is then of an earlier one.
	withdrawn bool
}

func verificationOf(b *v1alpha1.VolumeBackup) backupWork {
	return verificationReport{summaryOf(b), b.Annotations[v1alpha1.VerifyAnnotation] == ""}
}

func (r verificationReport) outcome() (bool, error) {
	switch {
	case r.withdrawn:
		return true, fmt.Errorf("the verification of backup %s was called off, by the removal of its annotation", r.label())
	case r.Verification == verificationRunning, r.Verification == verificationPassed:
		return r.Verification == verificationPassed, nil
	case r.Verification == verificationFailed:
		return true, errors.New(plain.Sprintf("backup %s is damaged: %s", r.label(), r.VerificationMessage))
	}
	return true, errors.New(plain.Sprintf("%s: %s", r.label(), r.VerificationMessage))
}

func (r verificationReport) steps() []step { return r.lines(false) }

func (r verificationReport) text() string { return textOf(r.lines(true)) }

func (r verificationReport) lines(withBar bool) []step {
	switch ended, failure := r.outcome(); {
	case failure != nil:
		return []step{}
	case ended:
		return []step{{text: plain.Sprintf("Backup %s is whole: all its %s were read and checked.\n", r.label(), amount(r.DataBytes)) + r.lossNote()}}
	}
	return r.advance(plain.Sprintf("verifying %s", r.label()), r.VerificationMessage, withBar)
}
