package kubectl

import (
	"cmp"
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
		if err := summaryOf(b).unverifiable(); err != nil {
			return err
		}
		before := client.MergeFrom(b.DeepCopy())
		metav1.SetMetaDataAnnotation(&b.ObjectMeta, v1alpha1.VerifyAnnotation, time.Now().UTC().Format(time.RFC3339Nano))
		if err := c.Patch(cmd.Context(), b, before); err != nil {
			return fmt.Errorf("ask for a verification of backup %s: %w", key, err)
		}
		out := &screen{out: cmd.OutOrStdout(), format: o.format}
		return w.followBackup(cmd.Context(), c, out, b, "the verification", func(s backupSummary) backupWork { return verificationReport{s} })
	}
	return cmd
}

// unverifiable says why no verification of the backup would end.
func (s backupSummary) unverifiable() error {
	if s.Phase == v1alpha1.BackupCompleted {
		return nil
	}
	return errors.New(plain.Sprintf("backup %s is %s, so it cannot be verified: %s", s.label(), s.Phase, cmp.Or(s.Message, "wait until it is Completed")))
}

// verificationReport describes the verification that was last asked for, which may be a later one than ours.
type verificationReport struct{ backupSummary }

func (r verificationReport) outcome() (bool, error) {
	switch r.Verification {
	case verificationPassed:
		return true, nil
	case verificationFailed:
		return true, errors.New(plain.Sprintf("the verification of backup %s failed: %s", r.label(), r.VerificationMessage))
	case verificationRunning:
		err := r.unverifiable()
		return err != nil, err
	}
	return true, fmt.Errorf("the verification of backup %s was called off, by removing its annotation", r.label())
}

func (r verificationReport) steps() []step { return r.lines(false) }

func (r verificationReport) text() string { return textOf(r.lines(true)) }

func (r verificationReport) lines(withBar bool) []step {
	switch ended, failure := r.outcome(); {
	case failure != nil:
		return []step{}
	case ended:
		return []step{{text: plain.Sprintf("Backup %s is whole: all its %s were read and checked.\n", r.label(), size(r.DataBytes)) + r.lossNote()}}
	}
	return r.advance(plain.Sprintf("verifying %s", r.label()), withBar)
}
