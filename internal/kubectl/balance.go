package kubectl

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/balance"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newBalanceCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "balance",
		Short: "Show how evenly the disks are loaded, and the shards that move",
		Long: `Show how evenly the disks are loaded, and the shards that move.

Disks that take new shards are compared with those that have the same tags, by what they have promised for their
capacity. IMBALANCE is how much less the emptiest has than the fullest. It stays above zero where shards are few
or large, or selectors keep them apart.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := o.connect()
			if err != nil {
				return err
			}
			r, err := c.balance(cmd.Context())
			if err != nil {
				return err
			}
			return (&screen{out: cmd.OutOrStdout(), format: o.format}).show(r)
		},
	}
}

type balanceReport struct {
	// Imbalance is that of the worst pool, from 0 to 1.
	Imbalance float64           `json:"imbalance"`
	Pools     []pool            `json:"pools"`
	Moves     []move            `json:"moves"`
	Misplaced []misplacedVolume `json:"misplaced,omitempty"`
}

// pool is the disks that take new shards, and have the same tags.
type pool struct {
	Tags      []string `json:"tags,omitempty"`
	Disks     int      `json:"disks"`
	Imbalance float64  `json:"imbalance"`
	Emptiest  disk     `json:"emptiest"`
	Fullest   disk     `json:"fullest"`
}

type move struct {
	volumeName
	Shard int32 `json:"shard"`
	// From is nil once a shard that has switched has no former copy.
	From *v1alpha1.DiskReference `json:"from,omitempty"`
	To   v1alpha1.DiskReference  `json:"to"`
	// Reason and Stage are those of the shard's status.
	Reason      string             `json:"reason"`
	Stage       v1alpha1.MoveStage `json:"stage"`
	BytesCopied int64              `json:"bytesCopied"`
	BytesTotal  int64              `json:"bytesTotal"`
	Message     string             `json:"message,omitempty"`
}

type misplacedVolume struct {
	volumeName
	Reason  string `json:"reason"`
	Message string `json:"message"`
}

func (c *cluster) balance(ctx context.Context) (balanceReport, error) {
	all, err := c.disks(ctx, nil)
	if err != nil {
		return balanceReport{}, err
	}
	in, err := c.inventory(ctx, selection{})
	if err != nil {
		return balanceReport{}, err
	}
	return balanceOf(all.Disks, in.volumes), nil
}

func balanceOf(disks []disk, volumes []v1alpha1.CodedVolume) balanceReport {
	r, byTags := balanceReport{Pools: []pool{}, Moves: []move{}}, map[string][]disk{}
	for _, d := range disks {
		if tags := strings.Join(slices.Sorted(slices.Values(d.Tags)), ","); d.AcceptsShards {
			byTags[tags] = append(byTags[tags], d)
		}
	}
	for _, tags := range slices.Sorted(maps.Keys(byTags)) {
		p := poolOf(byTags[tags])
		r.Pools, r.Imbalance = append(r.Pools, p), max(r.Imbalance, p.Imbalance)
	}
	for i := range volumes {
		v := &volumes[i]
		for _, shard := range v.Status.AllShards() {
			if shard.Move != nil {
				r.Moves = append(r.Moves, moveOf(v, shard))
			}
		}
		if c := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMisplaced); c != nil {
			r.Misplaced = append(r.Misplaced, misplacedVolume{nameOf(v), c.Reason, c.Message})
		}
	}
	return r
}

func poolOf(disks []disk) pool {
	loads := make([]balance.Load, len(disks))
	for i, d := range disks {
		loads[i] = balance.Load{Tags: d.Tags, PromisedBytes: orZero(d.PromisedBytes), CapacityBytes: orZero(d.CapacityBytes)}
	}
	byLoad := func(a, b disk) int { return cmp.Compare(a.load(), b.load()) }
	return pool{
		Tags: disks[0].Tags, Disks: len(disks), Imbalance: balance.Imbalance(loads),
		Emptiest: slices.MinFunc(disks, byLoad), Fullest: slices.MaxFunc(disks, byLoad),
	}
}

func moveOf(v *v1alpha1.CodedVolume, shard v1alpha1.Shard) move {
	status := shard.Move
	m := move{
		volumeName: nameOf(v), Shard: shard.Index, To: v1alpha1.DiskReference{Node: status.Node, Path: status.Path},
		Reason: status.Reason, Stage: status.Stage, Message: status.Message,
	}
	switch {
	case status.Stage != v1alpha1.MoveSwitching:
		m.From = &v1alpha1.DiskReference{Node: shard.Node, Path: shard.Path}
	case len(shard.FormerDisks) > 0:
		m.From = &shard.FormerDisks[len(shard.FormerDisks)-1]
	case len(shard.FormerNodes) > 0:
		m.From = &v1alpha1.DiskReference{Node: shard.FormerNodes[len(shard.FormerNodes)-1]}
	}
	if p := status.Progress; p != nil {
		m.BytesCopied, m.BytesTotal = p.BytesCopied, p.BytesTotal
	}
	return m
}

func (r balanceReport) text() string {
	var notes strings.Builder
	for _, m := range r.Moves {
		if m.Message != "" {
			plain.Fprintf(&notes, "%s#%d: %s\n", m.label(), m.Shard, m.Message)
		}
	}
	for _, v := range r.Misplaced[:min(len(r.Misplaced), maxRows)] {
		plain.Fprintf(&notes, "%s: %s\n", v.label(), v.Message)
	}
	if more := len(r.Misplaced) - maxRows; more > 0 {
		fmt.Fprintf(&notes, "and %s with a misplaced shard: add -o yaml\n", count(more, "more volume"))
	}
	return paragraphs(r.poolTable(), r.moveTable(), notes.String())
}

func (r balanceReport) poolTable() string {
	if len(r.Pools) == 0 {
		return "No disk takes new shards: see `kubectl coded disks`.\n"
	}
	describe := func(d disk) string {
		return fmt.Sprintf("%s (%.1f%%, %s)", d.label(), 100*d.load(), count(int(d.Shards), "shard"))
	}
	rows := [][]string{{"TAGS", "DISKS", "IMBALANCE", "EMPTIEST", "FULLEST"}}
	for _, p := range r.Pools {
		rows = append(rows, []string{
			cmp.Or(strings.Join(p.Tags, ","), "-"), strconv.Itoa(p.Disks), fmt.Sprintf("%.0f%%", 100*p.Imbalance), describe(p.Emptiest), describe(p.Fullest),
		})
	}
	return table(rows)
}

func (r balanceReport) moveTable() string {
	if len(r.Moves) == 0 {
		return "No shard is moving.\n"
	}
	rows := [][]string{{"VOLUME", "SHARD", "FROM", "TO", "REASON", "STAGE", "PROGRESS"}}
	for _, m := range r.Moves {
		from, progress := "-", "-"
		if m.From != nil {
			from = placeName(m.From.Node, m.From.Path)
		}
		if m.BytesTotal > 0 {
			progress = bar(m.BytesCopied, m.BytesTotal) + " of " + size(m.BytesTotal)
		}
		rows = append(rows, []string{m.label(), strconv.Itoa(int(m.Shard)), from, placeName(m.To.Node, m.To.Path), m.Reason, string(m.Stage), progress})
	}
	return table(rows)
}
