package kubectl

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newBackupListCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list [CLAIM]",
		Short: "List the backups of a namespace or of a claim, oldest first",
		Long: `List the backups of a namespace or of a claim, oldest first.

` + claimHelp + ` It need not exist any more.
DATA is what a backup holds, without holes, and UPLOADED is what it added to its repository.`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: firstOnly(o.completeNames(&corev1.PersistentVolumeClaimList{})),
	}
	allNamespaces := cmd.Flags().BoolP("all-namespaces", "A", false, "List the backups of every namespace")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 && *allNamespaces {
			return errors.New("give a claim or --all-namespaces, not both")
		}
		c, err := o.connectForBackups()
		if err != nil {
			return err
		}
		var of client.ObjectKey
		if len(args) > 0 {
			of = c.keyOf(args[0])
		} else if !*allNamespaces {
			of.Namespace = c.namespace
		}
		var backups v1alpha1.VolumeBackupList
		if err := c.List(cmd.Context(), &backups, client.InNamespace(of.Namespace)); err != nil {
			return err
		}
		out, r := &screen{out: cmd.OutOrStdout(), format: o.format}, backupsOf(backups.Items, of)
		width, _ := out.terminal()
		r.withBars = width > 0
		return out.show(r)
	}
	return cmd
}

type backupsReport struct {
	Backups []backupSummary `json:"backups"`

	// of has no name unless one claim was asked for, and no namespace if all were.
	of       client.ObjectKey
	withBars bool
}

// backupsOf goes by the claim's name alone, so that it also finds what a grant shows of another namespace.
func backupsOf(backups []v1alpha1.VolumeBackup, of client.ObjectKey) backupsReport {
	taken := func(b *v1alpha1.VolumeBackup) time.Time {
		if b.Status.SnapshotTime != nil {
			return b.Status.SnapshotTime.Time
		}
		return b.CreationTimestamp.Time
	}
	slices.SortFunc(backups, func(a, b v1alpha1.VolumeBackup) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), taken(&a).Compare(taken(&b)), cmp.Compare(a.Name, b.Name))
	})
	r := backupsReport{Backups: []backupSummary{}, of: of}
	for i := range backups {
		if s := summaryOf(&backups[i]); of.Name == "" || strings.HasSuffix("/"+s.Claim, "/"+of.Name) {
			r.Backups = append(r.Backups, s)
		}
	}
	return r
}

func (r backupsReport) text() string {
	switch {
	case len(r.Backups) > 0:
	case r.of.Name != "":
		return plain.Sprintf("Namespace %s has no backups of a claim named %s.\n", r.of.Namespace, r.of.Name)
	case r.of.Namespace != "":
		return plain.Sprintf("Namespace %s has no backups.\n", r.of.Namespace)
	default:
		return "There are no backups.\n"
	}
	var notes strings.Builder
	rows := [][]string{{"BACKUP", "CLAIM", "REPOSITORY", "TAKEN", "PHASE", "DATA", "UPLOADED", "VERIFIED"}}
	for _, s := range r.Backups {
		rows = append(rows, r.row(s))
		for _, message := range slices.Compact([]string{s.Message, s.VerificationMessage}) {
			if message != "" {
				plain.Fprintf(&notes, "%s: %s\n", s.label(), message)
			}
		}
		notes.WriteString(s.lossNote())
	}
	return paragraphs(table(rows), notes.String())
}

func (r backupsReport) row(s backupSummary) []string {
	name, taken, phase, data, uploaded, verified := s.Name, "-", string(s.Phase), "-", "-", cmp.Or(string(s.Verification), "-")
	if r.of.Namespace == "" {
		name = s.label()
	}
	if s.SnapshotTime != nil {
		taken = s.SnapshotTime.Local().Format(time.DateTime)
	}
	if s.Phase == v1alpha1.BackupCompleted {
		data, uploaded = size(s.DataBytes), size(s.UploadedBytes)
	}
	if s.Progress != nil && s.Phase == v1alpha1.BackupRunning {
		phase += " " + share(s.Progress, r.withBars)
	} else if s.Progress != nil && s.Verification == verificationRunning {
		verified += " " + share(s.Progress, r.withBars)
	}
	return []string{name, cmp.Or(s.Claim, "-"), s.Repository, taken, phase, data, uploaded, verified}
}
