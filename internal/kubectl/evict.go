package kubectl

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newEvictCommand(o *options) *cobra.Command {
	var (
		w      waiting
		cancel bool
	)
	cmd := &cobra.Command{
		Use:   "evict NODE",
		Short: "Move every shard off a node, and keep new ones away",
		Long: `Move every shard off a node, and keep new ones away.

Each shard is copied to a spare node, and freed once the copy is whole. Pods stay where they are.`,
		Args:              oneArgument("NODE"),
		ValidArgsFunction: firstOnly(o.completeNames(&v1alpha1.StorageNodeList{})),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := o.connect()
			if err != nil {
				return err
			}
			node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: args[0]}}
			err = c.Patch(cmd.Context(), node, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"spec":{"evict":%t}}`, !cancel)))
			if apierrors.IsNotFound(err) {
				return fmt.Errorf("%s is not a storage node: see `kubectl get storagenodes`", node.Name)
			} else if err != nil {
				return err
			}
			w.wait = w.wait && !cancel
			out := &screen{out: cmd.OutOrStdout(), format: o.format}
			return w.follow(cmd.Context(), c, selection{}, "the eviction", func(in *inventory) (bool, error) {
				r := evictionOf(node, in.volumes)
				done := len(r.Remaining) == 0
				if !done && w.wait && o.format != formatText {
					return false, nil
				}
				return done, out.show(r)
			})
		},
	}
	w.register(cmd)
	cmd.Flags().BoolVar(&cancel, "cancel", false, "Let the node keep shards again. Those that have begun to move do not come back")
	return cmd
}

type evictionReport struct {
	Node      string           `json:"node"`
	Evict     bool             `json:"evict"`
	Remaining []remainingShard `json:"remaining"`
}

type remainingShard struct {
	volumeName
	Shard int32 `json:"shard"`
	// Message says where the shard goes, or why it has not begun to.
	Message string `json:"message"`
	// milestone is as much of Message as is worth a new line when it changes.
	milestone string
}

// evictionOf goes by the volumes, since the StorageNode's count of shards lags behind them.
func evictionOf(node *v1alpha1.StorageNode, volumes []v1alpha1.CodedVolume) evictionReport {
	r := evictionReport{Node: node.Name, Evict: node.Spec.Evict, Remaining: []remainingShard{}}
	for i := range volumes {
		v := &volumes[i]
		for _, shard := range v.Status.AllShards() {
			var message, milestone string
			switch {
			case shard.Node == node.Name && shard.Move != nil:
				message, milestone = describeCopy(shard.Move)
			case shard.Node != node.Name && shard.Move != nil && shard.Move.Node == node.Name:
				message, milestone = "a copy of it is on its way here", "arriving"
			case shard.Node == node.Name:
				message, milestone = "waiting", "waiting"
				// The reason is the phase unless the repair queue has more to say.
				if c := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionRedundant); c != nil && c.Reason != string(v1alpha1.PhaseHealthy) {
					message, milestone = message+": "+c.Message, c.Reason
				}
			case !slices.Contains(shard.FormerNodes, node.Name):
				continue
			case shard.Move != nil && shard.Move.Stage == v1alpha1.MoveSwitching:
				message, milestone = "switching to "+shard.Node, shard.Node+" switching"
			case shard.Progress != nil:
				message = fmt.Sprintf("moving to %s %s", shard.Node, bar(shard.Progress.BytesRebuilt, shard.Progress.BytesTotal))
				milestone = fmt.Sprint(shard.Node, quarter(shard.Progress.BytesRebuilt, shard.Progress.BytesTotal))
			default:
				message, milestone = "moving to "+shard.Node, fmt.Sprint(shard.Node, 0)
			}
			r.Remaining = append(r.Remaining, remainingShard{nameOf(v), shard.Index, message, milestone})
		}
	}
	return r
}

// describeCopy says how far a shard has been copied, while it still serves where it is.
func describeCopy(move *v1alpha1.ShardMove) (message, milestone string) {
	message, milestone = "moving to "+move.Node, fmt.Sprint(move.Node, 0)
	p := move.Progress
	if p == nil {
		return message, milestone
	}
	message, milestone = message+" "+bar(p.BytesCopied, p.BytesTotal), fmt.Sprint(move.Node, quarter(p.BytesCopied, p.BytesTotal))
	if move.Message != "" {
		message, milestone = message+": "+move.Message, milestone+" hindered"
	}
	return message, milestone
}

func (r evictionReport) heading() string {
	switch {
	case !r.Evict:
		return plain.Sprintf("node %s may keep shards again\n", r.Node)
	case len(r.Remaining) == 0:
		return plain.Sprintf("no volume needs node %s any more, and it gets no new shards\n", r.Node)
	}
	return plain.Sprintf("evicting node %s; shards left: %d\n", r.Node, len(r.Remaining))
}

func (r evictionReport) steps() []step {
	if !r.Evict || len(r.Remaining) == 0 {
		return []step{{text: r.heading()}}
	}
	steps := []step{{key: "heading", milestone: "evicting", text: r.heading()}}
	for _, shard := range r.Remaining {
		steps = append(steps, step{
			key: fmt.Sprint(shard.Namespace, "/", shard.Name, "#", shard.Shard), milestone: shard.milestone,
			text:     plain.Sprintf("  %s#%d: %s\n", shard.label(), shard.Shard, shard.Message),
			farewell: plain.Sprintf("  %s#%d: off the node\n", shard.label(), shard.Shard),
		})
	}
	return steps
}

func (r evictionReport) text() string {
	var text strings.Builder
	steps := r.steps()
	for _, s := range steps[:min(len(steps), 1+maxRows)] {
		text.WriteString(s.text)
	}
	if more := len(steps) - 1 - maxRows; more > 0 {
		fmt.Fprintf(&text, "  and %d more\n", more)
	}
	return text.String()
}
