package kubectl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
	"github.com/codedvolume/codedvolume/internal/plain"
)

const (
	minTopInterval, maxTopInterval = 100 * time.Millisecond, 30 * time.Second
	// maxWatchedNodes is how many nodes are watched at once.
	maxWatchedNodes = 64
)

// busyOrder is the value of --sort-by.
type busyOrder string

const (
	byBytes busyOrder = "bytes"
	byIOPS  busyOrder = "iops"
)

func (o *busyOrder) String() string { return string(*o) }

func (*busyOrder) Type() string { return "order" }

func (o *busyOrder) Set(value string) error {
	if *o = busyOrder(strings.ToLower(value)); *o != byBytes && *o != byIOPS {
		return errors.New("use bytes or iops")
	}
	return nil
}

func (o *busyOrder) weigh(a nodecheck.Activity) float64 {
	if *o == byIOPS {
		return a.ReadsPerSecond + a.WritesPerSecond
	}
	return a.ReadBytesPerSecond + a.WrittenBytesPerSecond
}

func newTopCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top [NAME]",
		Short: "Show the busiest volumes",
		Long: `Watch the attached volumes for a moment, and show the busiest first.

` + nameHelp + `
The figures are the kernel's, for each volume's device, as iostat gives them. So they are before coding, leave
out what the page cache answers, and count a flush as a write. LATENCY is the mean of reads and writes.

It needs the right to exec into pods in the operator's namespace.`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: o.completeVolume(),
	}
	allNamespaces, order := addAllNamespaces(cmd), byBytes
	all := cmd.Flags().Bool("all", false, fmt.Sprintf("On a terminal, show more than the %d busiest", maxRows))
	interval := cmd.Flags().Duration("interval", 2*time.Second, "How long to watch")
	cmd.Flags().Var(&order, "sort-by", "bytes or iops")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *interval < minTopInterval || *interval > maxTopInterval {
			return fmt.Errorf("--interval is %s: use %s to %s", *interval, minTopInterval, maxTopInterval)
		}
		c, err := o.connect()
		if err != nil {
			return err
		}
		selected, err := c.selectVolumes(cmd.Context(), args, *allNamespaces)
		if err != nil {
			return err
		}
		r, err := c.top(cmd.Context(), selected, *interval)
		if err != nil {
			return err
		}
		slices.SortStableFunc(r.Volumes, func(a, b busyVolume) int { return cmp.Compare(order.weigh(b.Activity), order.weigh(a.Activity)) })
		out := &screen{out: cmd.OutOrStdout(), format: o.format}
		width, _ := out.terminal()
		r.brief = width > 0 && !*all
		return out.show(r)
	}
	return cmd
}

type topReport struct {
	Volumes []busyVolume `json:"volumes"`
	// Unmeasured has the volumes that are attached, and whose devices could not be watched.
	Unmeasured []unmeasuredVolume `json:"unmeasured,omitempty"`
	// Note says what the user has no right to see.
	Note string `json:"note,omitempty"`

	selection selection
	brief     bool
}

type busyVolume struct {
	volumeName
	Node string `json:"node"`
	nodecheck.Activity
	Limits *v1alpha1.Limits `json:"limits,omitempty"`
}

type unmeasuredVolume struct {
	volumeName
	Node   string `json:"node"`
	Reason string `json:"reason"`
}

// watched is what a node's plugin saw, or why it could not be asked.
type watched struct {
	activities nodecheck.Activities
	err        error
}

func (c *cluster) top(ctx context.Context, selected selection, interval time.Duration) (topReport, error) {
	in, err := c.inventory(ctx, selected)
	if err != nil {
		return topReport{}, err
	}
	r := topReport{Volumes: []busyVolume{}, Note: in.limitation(), selection: selected}
	attached := slices.DeleteFunc(in.volumes, func(v v1alpha1.CodedVolume) bool {
		return v.Status.Attachment == nil || v.Status.Attachment.Background
	})
	if len(attached) == 0 {
		return r, nil
	}
	nodes, err := c.watchNodes(ctx, attached, interval)
	if err != nil {
		return r, err
	}
	for i := range attached {
		v := &attached[i]
		engine := v.Status.Attachment
		seen := nodes[engine.Node]
		switch activity, found := seen.activities[string(engine.PodUID)]; {
		case seen.err != nil:
			r.Unmeasured = append(r.Unmeasured, unmeasuredVolume{nameOf(v), engine.Node, seen.err.Error()})
		case !found:
			r.Unmeasured = append(r.Unmeasured, unmeasuredVolume{nameOf(v), engine.Node, "its engine has no device yet"})
		default:
			r.Volumes = append(r.Volumes, busyVolume{volumeName: nameOf(v), Node: engine.Node, Activity: activity, Limits: v.Spec.Limits})
		}
	}
	return r, nil
}

// watchNodes asks the plugin on each node that one of the volumes is attached to.
func (c *cluster) watchNodes(ctx context.Context, attached []v1alpha1.CodedVolume, interval time.Duration) (map[string]watched, error) {
	pods, err := c.ownPods(ctx)
	if err != nil {
		return nil, err
	}
	nodes := map[string]watched{}
	for i := range attached {
		nodes[attached[i].Status.Attachment.Node] = watched{err: errors.New("its node has no csi-node pod that is ready: run `kubectl coded doctor`")}
	}
	var (
		mu      sync.Mutex
		running errgroup.Group
		in      = installation{pods: pods}
	)
	running.SetLimit(maxWatchedNodes)
	for _, node := range slices.Collect(maps.Keys(nodes)) {
		pod := in.podOn(componentPlugin, node)
		if pod == nil || !ready(pod) {
			continue
		}
		running.Go(func() error {
			activities, err := askPod[nodecheck.Activities](ctx, c, pod, "driver", []string{nodecheck.ActivityCommand, interval.String()})
			if isRefusal(err) {
				return fmt.Errorf("top reads the devices' counts in the csi-node pods, and you may not exec into pods in namespace %s", c.operatorNamespace)
			} else if err != nil && strings.Contains(err.Error(), "unknown command") {
				err = errors.New("its node's csi-node pod is of an earlier release")
			}
			mu.Lock()
			defer mu.Unlock()
			nodes[node] = watched{activities, err}
			return nil
		})
	}
	return nodes, running.Wait()
}

func (r topReport) text() string {
	note := ""
	if r.Note != "" {
		note = r.Note + "\n"
	}
	switch {
	case len(r.Volumes)+len(r.Unmeasured) > 0:
		return paragraphs(r.table(), r.unmeasured(), note)
	case r.selection.name != "":
		return "The volume is not in use.\n"
	case r.selection.namespace != "":
		return paragraphs(fmt.Sprintf("No volume of namespace %s is in use. To see every namespace, add -A.\n", r.selection.namespace), note)
	}
	return "No volume is in use.\n"
}

func (r topReport) table() string {
	if len(r.Volumes) == 0 {
		return ""
	}
	whole := func(n float64) string { return strconv.FormatFloat(n, 'f', 0, 64) }
	rows := [][]string{{"VOLUME", "NODE", "READS/S", "WRITES/S", "READ/S", "WRITTEN/S", "LATENCY", "LIMITS"}}
	for _, v := range r.Volumes {
		latency := "-"
		if v.ReadsPerSecond+v.WritesPerSecond > 0 {
			latency = fmt.Sprintf("%.1fms", v.LatencySeconds*1000)
		}
		rows = append(rows, []string{
			v.label(), v.Node, whole(v.ReadsPerSecond), whole(v.WritesPerSecond), size(int64(v.ReadBytesPerSecond)), size(int64(v.WrittenBytesPerSecond)), latency,
			describeLimits(v.Limits),
		})
	}
	if r.brief && len(r.Volumes) > maxRows {
		return table(rows[:1+maxRows]) + fmt.Sprintf("and %s, no busier than these: add --all\n", count(len(r.Volumes)-maxRows, "more volume"))
	}
	return table(rows)
}

func describeLimits(limits *v1alpha1.Limits) string {
	var parts []string
	if limits != nil && limits.IOPS > 0 {
		parts = append(parts, fmt.Sprint(limits.IOPS, " IOPS"))
	}
	if limits != nil && limits.BytesPerSecond != nil {
		parts = append(parts, size(limits.BytesPerSecond.Value())+"/s")
	}
	return cmp.Or(strings.Join(parts, ", "), "-")
}

// unmeasured gives one line to all the volumes that have the same reason.
func (r topReport) unmeasured() string {
	volumes := map[string][]string{}
	for _, v := range r.Unmeasured {
		volumes[v.Reason] = append(volumes[v.Reason], v.label())
	}
	var text strings.Builder
	for _, reason := range slices.Sorted(maps.Keys(volumes)) {
		plain.Fprintf(&text, "%s: not measured: %s\n", some(volumes[reason]), reason)
	}
	return text.String()
}
