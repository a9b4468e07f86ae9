package kubectl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	typedcorev1 "k8s.io/client-go/kubernetes/typed/core/v1"

	"github.com/codedvolume/codedvolume/internal/kubectl/bundle"
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/internal/version"
)

const minBundleBytes = 1 << 20

type bundleFlags struct {
	file, maxSize string
	timeout       time.Duration
}

func newSupportBundleCommand(o *options) *cobra.Command {
	var flags bundleFlags
	cmd := &cobra.Command{
		Use:   "support-bundle",
		Short: "Gather what a bug report needs into one archive, with no secret",
		Long: `Gather what a bug report needs into one archive, with no secret.

It has the output of version, status, disks, balance and doctor, the operator's objects, their events and its logs.
It reads no Secret and no volume's data. It does hold the names of nodes, namespaces, claims, pods and
buckets, and addresses. What cannot be read, or does not fit the limits, is listed in missing.txt.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return flags.run(cmd, o) },
	}
	cmd.Flags().StringVarP(&flags.file, "file", "f", "", "Where to write it, or - for standard output. The default is codedvolume-support-TIME.tar.gz")
	cmd.Flags().StringVar(&flags.maxSize, "max-size", "64Mi", "The most that it may hold, before compression")
	cmd.Flags().DurationVar(&flags.timeout, "timeout", 2*time.Minute, "How long to gather, before writing what there is")
	return cmd
}

func (f *bundleFlags) run(cmd *cobra.Command, o *options) error {
	maxSize, err := resource.ParseQuantity(f.maxSize)
	switch {
	case err != nil || maxSize.Value() < minBundleBytes:
		return fmt.Errorf("--max-size is %q: use a size of at least 1Mi", f.maxSize)
	case f.timeout <= 0:
		return fmt.Errorf("--timeout is %s: use a duration such as 2m", f.timeout)
	}
	c, err := o.dial()
	if err != nil {
		return err
	}
	core, err := typedcorev1.NewForConfig(c.config)
	if err != nil {
		return err
	}
	name := "codedvolume-support-" + time.Now().UTC().Format("20060102-150405")
	gather := func(out io.Writer) (bundle.Summary, error) {
		return bundle.Write(cmd.Context(), out, name, bundle.Source{
			Client: c, Pods: core, OperatorNamespace: c.operatorNamespace, UserNamespace: c.namespace, Reports: c.reports(),
		}, bundle.Limits{Bytes: maxSize.Value(), Time: f.timeout})
	}
	if f.file == "-" {
		summary, err := gather(cmd.OutOrStdout())
		return errors.Join(err, summary.Unreached)
	}
	r := bundleReport{File: f.file}
	if r.File == "" {
		r.File = name + ".tar.gz"
	}
	file, err := os.OpenFile(r.File, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("%w: give another --file", err)
	}
	summary, err := gather(file)
	if err := errors.Join(err, file.Close()); err != nil {
		return errors.Join(fmt.Errorf("write %s: %w", r.File, err), os.Remove(r.File))
	}
	r.Files, r.Missing = summary.Files, summary.Missing
	return errors.Join((&screen{out: cmd.OutOrStdout(), format: o.format}).show(r), summary.Unreached)
}

// reports are the other commands' texts.
func (c *cluster) reports() map[string]bundle.Report {
	return map[string]bundle.Report{
		"plugin.txt": func(context.Context) (string, error) { return versionReport{Client: version.Get()}.text(), nil },
		"version.txt": func(ctx context.Context) (string, error) {
			parts, err := c.parts(ctx)
			return versionReport{Client: version.Get(), Parts: parts}.text(), err
		},
		"status.txt": func(ctx context.Context) (string, error) {
			r, err := c.status(ctx, selection{})
			if apierrors.IsForbidden(err) {
				r, err = c.status(ctx, selection{namespace: c.namespace})
			}
			return r.text(), err
		},
		"disks.txt": func(ctx context.Context) (string, error) {
			r, err := c.disks(ctx, nil)
			return r.text(), err
		},
		"balance.txt": func(ctx context.Context) (string, error) {
			r, err := c.balance(ctx)
			return r.text(), err
		},
		"doctor.txt": func(ctx context.Context) (string, error) {
			r, err := c.examine(ctx, nil)
			return r.text(), err
		},
	}
}

type bundleReport struct {
	File  string `json:"file"`
	Files int    `json:"files"`
	// Missing counts the lines of missing.txt.
	Missing int `json:"missing"`
}

func (r bundleReport) text() string {
	text := plain.Sprintf("Wrote %s, with %s.\n", r.File, count(r.Files, "file"))
	if r.Missing > 0 {
		text += fmt.Sprintf("Its missing.txt names %s that could not be read or did not fit.\n", count(r.Missing, "part"))
	}
	return text + "It holds no Secret. It does name nodes, namespaces, claims and pods, so look through it before you share it.\n"
}
