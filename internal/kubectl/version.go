package kubectl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/internal/version"
)

const (
	// versionTimeout bounds each question to a pod, and maxAsked how many pods of one image get it.
	versionTimeout = 10 * time.Second
	maxAsked       = 3
	// versionless is the only release without the command.
	versionless = "0.1.0"
)

func newVersionCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "version",
		Short: "Show the build of the plugin, and of each part in the cluster",
		Long: `Show the build of the plugin, and of each part in the cluster.

Engines move to the manager's build one at a time, and some are left, so those on another are named.
Without the right to exec in the operator's namespace, only the images are shown.`,
		Args: cobra.NoArgs,
	}
	clientOnly := cmd.Flags().Bool("client", false, "Show only the plugin's, and ask no cluster")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		r := versionReport{Client: version.Get()}
		if !*clientOnly {
			var c *cluster
			if c, err = o.connect(); err == nil {
				r.Parts, err = c.parts(cmd.Context())
			}
		}
		return errors.Join((&screen{out: cmd.OutOrStdout(), format: o.format}).show(r), err)
	}
	return cmd
}

type versionReport struct {
	Client version.Info `json:"client"`
	Parts  []*part      `json:"parts,omitempty"`
}

// part is the pods of one component that run one image.
type part struct {
	Component component `json:"component"`
	Image     string    `json:"image"`
	// ImageID tells the builds of one tag apart. It is empty until the pods have started.
	ImageID string `json:"imageID,omitempty"`
	Pods    int    `json:"pods"`
	// Build is nil if no pod could be asked.
	Build *version.Info `json:"build,omitempty"`
	// Differs is set if no manager runs this build.
	Differs bool `json:"differs,omitempty"`
	// Volumes are those that the engines serve.
	Volumes []string `json:"volumes,omitempty"`
}

// runner is a container of the operator's image.
type runner struct {
	pod       *corev1.Pod
	container string
}

// build is an image, as far as a pod tells.
type build struct{ image, id string }

func (c *cluster) parts(ctx context.Context) ([]*part, error) {
	pods, err := c.ownPods(ctx)
	if err != nil {
		return nil, err
	}
	if len(pods) == 0 {
		return nil, c.errNotHere()
	}
	// A volume that may not be read goes by its engine's pod.
	names := map[string]string{}
	if all, err := c.inventory(ctx, selection{}); err == nil {
		for i := range all.volumes {
			names[all.volumes[i].Status.VolumeID] = all.volumes[i].DisplayName()
		}
	}
	parts, runners := groupPods(pods, names)
	var asking errgroup.Group
	asking.SetLimit(maxChecks)
	for b, among := range runners {
		asking.Go(func() error {
			info := c.askVersion(ctx, among)
			for _, p := range parts {
				if p.Image == b.image && p.ImageID == b.id {
					p.Build = info
				}
			}
			return nil
		})
	}
	_ = asking.Wait()
	managers := slices.DeleteFunc(slices.Clone(parts), func(p *part) bool { return p.Component != componentManager })
	for _, p := range parts {
		p.Differs = len(managers) > 0 && !slices.ContainsFunc(managers, p.sameBuild)
	}
	return parts, nil
}

// groupPods takes the names of volumes by their IDs.
func groupPods(pods map[component][]*corev1.Pod, names map[string]string) (parts []*part, runners map[build][]runner) {
	runners = map[build][]runner{}
	for _, of := range []component{componentManager, componentController, componentPlugin, componentAgent, componentEngine} {
		groups := map[build]*part{}
		for _, pod := range pods[of] {
			// An injected sidecar may come first.
			i := slices.IndexFunc(pod.Spec.Containers, func(c corev1.Container) bool { return c.Name == string(of) || c.Name == "driver" })
			if i < 0 || retired(pod) {
				continue
			}
			b, container := build{image: pod.Spec.Containers[i].Image}, pod.Spec.Containers[i].Name
			for _, status := range pod.Status.ContainerStatuses {
				if status.Name == container {
					b.id = status.ImageID
				}
			}
			if groups[b] == nil {
				groups[b] = &part{Component: of, Image: b.image, ImageID: b.id}
				parts = append(parts, groups[b])
			}
			groups[b].Pods++
			if of == componentEngine {
				groups[b].Volumes = append(groups[b].Volumes, cmp.Or(names[pod.Labels[v1alpha1.VolumeIDLabel]], "pod "+pod.Name))
				slices.Sort(groups[b].Volumes)
			}
			if ready(pod) {
				runners[b] = append(runners[b], runner{pod, container})
			}
		}
	}
	return parts, runners
}

func (c *cluster) askVersion(ctx context.Context, among []runner) *version.Info {
	for _, r := range among[:min(len(among), maxAsked)] {
		ctx, cancel := context.WithTimeout(ctx, versionTimeout)
		info, err := askPod[version.Info](ctx, c, r.pod, r.container, []string{"version", "--output=json"})
		cancel()
		switch {
		case err == nil:
			return &info
		case strings.Contains(err.Error(), `unknown command "version"`):
			return &version.Info{Version: versionless}
		}
	}
	return nil
}

// sameBuild goes by the best evidence. One build has an ID for each architecture, and one tag may have had many builds.
func (p *part) sameBuild(other *part) bool {
	switch {
	case p.Build != nil && other.Build != nil && (p.Build.Short() != other.Build.Short() || p.Build.Platform != other.Build.Platform):
		return p.Build.Short() == other.Build.Short()
	case p.ImageID != "" && other.ImageID != "":
		return digestOf(p.ImageID) == digestOf(other.ImageID)
	}
	return p.Image == other.Image
}

// digestOf drops the repository, and the algorithm, from an image's ID.
func digestOf(imageID string) string { return imageID[strings.LastIndex(imageID, ":")+1:] }

func (r versionReport) text() string {
	plugin := fmt.Sprintf("kubectl-coded %s\n", r.Client)
	if len(r.Parts) == 0 {
		return plugin
	}
	var behind strings.Builder
	rows := [][]string{{"PART", "PODS", "VERSION", "IMAGE", "IMAGE ID"}}
	for _, p := range r.Parts {
		name := "unknown"
		if p.Build != nil {
			name = p.Build.Short()
		}
		rows = append(rows, []string{string(p.Component), strconv.Itoa(p.Pods), name, p.Image, fmt.Sprintf("%.12s", cmp.Or(digestOf(p.ImageID), "-"))})
		switch {
		case p.Differs && p.Component == componentEngine:
			plain.Fprintf(&behind, "These volumes' engines run another build (%s) than the manager, and `kubectl coded status` says why: %s\n", name, some(p.Volumes))
		case p.Differs:
			plain.Fprintf(&behind, "Another build than the manager's runs in %s of %s: an upgrade is under way, or is stuck.\n", count(p.Pods, "pod"), p.Component)
		}
	}
	return paragraphs(plugin, table(rows), behind.String())
}
