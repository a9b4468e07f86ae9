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
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newRepairsCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repairs [NAME]",
		Short: "Show the repairs that run or wait, and each volume's last",
		Long: `Show the repairs that run or wait, and each volume's last.

` + nameHelp + `
SAVED compares the traffic with that of Reed-Solomon, which moves k bytes for each that it rebuilds.`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: o.completeVolume(),
	}
	allNamespaces := addAllNamespaces(cmd)
	watch := cmd.Flags().BoolP("watch", "w", false, "Go on showing them until interrupted")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := o.connect()
		if err != nil {
			return err
		}
		selected, err := c.selectVolumes(cmd.Context(), args, *allNamespaces)
		if err != nil {
			return err
		}
		out := &screen{out: cmd.OutOrStdout(), format: o.format}
		err = c.follow(cmd.Context(), selected, func(in *inventory) (bool, error) {
			r := repairsReport{Repairs: []repair{}, Note: in.limitation()}
			for i := range in.volumes {
				r.Repairs = append(r.Repairs, repairsOf(&in.volumes[i])...)
			}
			return !*watch, out.show(r)
		})
		if *watch && errors.Is(err, context.Canceled) {
			return nil
		}
		return err
	}
	return cmd
}

type repairsReport struct {
	Repairs []repair `json:"repairs"`
	// Note says what the user has no right to see.
	Note string `json:"note,omitempty"`
}

type repairState string

const (
	repairWaiting repairState = "Waiting"
	repairRunning repairState = "Running"
	repairDone    repairState = "Done"
)

type repair struct {
	volumeName
	Shard            int32                 `json:"shard"`
	Node             string                `json:"node"`
	Path             string                `json:"path,omitempty"`
	State            repairState           `json:"state"`
	Method           v1alpha1.RepairMethod `json:"method,omitempty"`
	BytesRebuilt     int64                 `json:"bytesRebuilt"`
	BytesTotal       int64                 `json:"bytesTotal"`
	BytesTransferred int64                 `json:"bytesTransferred"`
	// BytesSaved is how much more Reed-Solomon would have moved.
	BytesSaved int64 `json:"bytesSaved"`
	// SecondsLeft is nil while the pace is unknown.
	SecondsLeft    *int64            `json:"secondsLeft,omitempty"`
	CompletionTime *metav1.MicroTime `json:"completionTime,omitempty"`
	// Message says what a repair waits for.
	Message string `json:"message,omitempty"`
}

// repairsOf lists a volume's shards that are not whole, and then its last repair.
func repairsOf(v *v1alpha1.CodedVolume) (repairs []repair) {
	for _, shard := range v.Status.Shards {
		r := repair{volumeName: nameOf(v), Shard: shard.Index, Node: shard.Node, Path: shard.Path}
		switch p := shard.Progress; {
		case !v.Status.Provisioned || shard.State == v1alpha1.ShardReady:
			continue
		case p == nil:
			r.State, r.Message = repairWaiting, complaint(v.Status.Conditions, v1alpha1.ConditionRedundant)
		default:
			r.State, r.Method = repairRunning, p.Method
			r.BytesRebuilt, r.BytesTotal, r.BytesTransferred = p.BytesRebuilt, p.BytesTotal, p.BytesTransferred
			if p.BytesPerSecond > 0 {
				r.SecondsLeft = new((max(p.BytesTotal-p.BytesRebuilt, 0) + p.BytesPerSecond - 1) / p.BytesPerSecond)
			}
		}
		repairs = append(repairs, r)
	}
	if last := v.Status.LastRepair; last != nil {
		repairs = append(repairs, repair{
			volumeName: nameOf(v), Shard: last.Shard, Node: last.Node, Path: last.Path, State: repairDone, Method: last.Method,
			BytesRebuilt: last.BytesRebuilt, BytesTotal: last.BytesRebuilt, BytesTransferred: last.BytesTransferred,
			CompletionTime: &last.CompletionTime,
		})
	}
	for i := range repairs {
		repairs[i].BytesSaved = max(int64(v.LogInUse().K)*repairs[i].BytesRebuilt-repairs[i].BytesTransferred, 0)
	}
	return repairs
}

// inOrder puts the repairs that run first, and those that are done last.
func (r repairsReport) inOrder() []repair {
	order := []repairState{repairRunning, repairWaiting, repairDone}
	return slices.SortedStableFunc(slices.Values(r.Repairs), func(a, b repair) int {
		return cmp.Or(cmp.Compare(slices.Index(order, a.State), slices.Index(order, b.State)), cmp.Compare(a.label(), b.label()))
	})
}

// steps has a step for each line of the text.
func (r repairsReport) steps() []step {
	repairs := r.inOrder()
	rows := [][]string{{"VOLUME", "SHARD", "NODE", "METHOD", "PROGRESS", "REBUILT", "LEFT", "TRAFFIC", "SAVED"}}
	for _, repair := range repairs {
		rows = append(rows, repair.row())
	}
	lines := slices.Collect(strings.Lines(table(rows)))
	steps, waits := []step{{key: "heading", milestone: "table", text: lines[0]}}, []step(nil)
	if len(repairs) == 0 {
		steps = []step{{text: "There are no repairs.\n"}}
	}
	for i, repair := range repairs {
		volume := repair.Namespace + "/" + repair.Name
		steps = append(steps, step{
			key: fmt.Sprint(volume, "#", repair.Shard, repair.State), text: lines[i+1],
			milestone: fmt.Sprint(repair.Node, repair.Path, repair.Method, quarter(repair.BytesRebuilt, repair.BytesTotal), repair.CompletionTime),
		})
		if repair.Message != "" && (len(waits) == 0 || waits[len(waits)-1].key != volume) {
			waits = append(waits, step{key: volume, text: plain.Sprintf("%s: %s\n", repair.label(), repair.Message)})
		}
	}
	if r.Note != "" {
		waits = append(waits, step{key: "note", text: r.Note + "\n"})
	}
	if len(waits) > 0 {
		steps = append(steps, step{key: "gap", text: "\n"})
	}
	return append(steps, waits...)
}

func (r repairsReport) text() string { return textOf(r.steps()) }

func (r repair) row() []string {
	row := []string{r.label(), strconv.Itoa(int(r.Shard)), cmp.Or(placeName(r.Node, r.Path), "<none>"), cmp.Or(string(r.Method), "-")}
	progress, left, saved := bar(r.BytesRebuilt, r.BytesTotal), "-", "-"
	switch r.State {
	case repairWaiting:
		return append(row, "waiting", "-", "-", "-", "-")
	case repairDone:
		progress = "done " + r.CompletionTime.Local().Format(time.DateTime)
	case repairRunning:
		if r.SecondsLeft != nil {
			left = (time.Duration(*r.SecondsLeft) * time.Second).String()
		}
	}
	if r.BytesSaved > 0 {
		saved = fmt.Sprintf("%s (%d%%)", size(r.BytesSaved), 100*r.BytesSaved/(r.BytesSaved+r.BytesTransferred))
	}
	return append(row, progress, size(r.BytesRebuilt), left, size(r.BytesTransferred), saved)
}

func bar(done, total int64) string {
	const width = 17
	total = max(total, done, 1)
	return fmt.Sprintf("[%-*s] %3d%%", width, strings.Repeat("=", int(width*done/total)), percent(done, total))
}

func percent(done, total int64) int64 { return 100 * done / max(total, done, 1) }

// quarter counts the quarters that are done. Output that is not redrawn gets a line for each.
func quarter(done, total int64) int64 { return 4 * done / max(total, done, 1) }
