package kubectl

import (
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func newScrubCommand(o *options) *cobra.Command {
	var w waiting
	cmd := &cobra.Command{
		Use:   "scrub NAME",
		Short: "Check every stored byte of a volume now",
		Long: `Check every stored byte of a volume now. It stays in use, and damage is repaired.

` + nameHelp + `
The command fails if a shard could not be checked.`,
		Args:              oneArgument("NAME"),
		ValidArgsFunction: o.completeVolume(),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := o.connect()
			if err != nil {
				return err
			}
			volume, err := c.volume(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			name := nameOf(volume)
			if !volume.Status.Provisioned {
				return fmt.Errorf("volume %s has no shards to scrub yet: see `kubectl coded status`", name.label())
			}
			before := client.MergeFrom(volume.DeepCopy())
			metav1.SetMetaDataAnnotation(&volume.ObjectMeta, v1alpha1.ScrubAnnotation, time.Now().UTC().Format(time.RFC3339Nano))
			if err := c.Patch(cmd.Context(), volume, before); err != nil {
				return fmt.Errorf("ask for a scrub of volume %s: %w", name.label(), err)
			}
			out := &screen{out: cmd.OutOrStdout(), format: o.format}
			return w.follow(cmd.Context(), c, selectionOf(volume), "the scrub", func(in *inventory) (bool, error) {
				volumes := in.volumes
				if len(volumes) == 0 || volumes[0].UID != volume.UID {
					return false, fmt.Errorf("volume %s was deleted", name.label())
				}
				r := scrubOf(&volumes[0])
				if !r.Done && w.wait && o.format != formatText {
					return false, nil
				}
				if err := out.show(r); err != nil || !r.Done {
					return false, err
				}
				return true, r.failure()
			})
		},
	}
	w.register(cmd)
	return cmd
}

type scrubReport struct {
	volumeName
	Done   bool         `json:"done"`
	Shards []shardScrub `json:"shards"`
}

type shardScrub struct {
	Index  int32                `json:"index"`
	Node   string               `json:"node"`
	Path   string               `json:"path,omitempty"`
	Result v1alpha1.ScrubResult `json:"result"`
}

// scrubOf describes the scrub that was last asked for, which may be a later one than ours.
func scrubOf(v *v1alpha1.CodedVolume) scrubReport {
	scrub, request := v.Status.Scrub, v.Annotations[v1alpha1.ScrubAnnotation]
	begun := scrub != nil && (scrub.Request == request || request == "")
	r := scrubReport{volumeName: nameOf(v), Done: begun && scrub.CompletionTime != nil}
	for i, shard := range v.Status.Shards {
		result := v1alpha1.ScrubPending
		if begun && i < len(scrub.Results) {
			result = scrub.Results[i]
		}
		r.Shards = append(r.Shards, shardScrub{shard.Index, shard.Node, shard.Path, result})
	}
	return r
}

func (r scrubReport) with(result v1alpha1.ScrubResult) (shards []int32) {
	for _, shard := range r.Shards {
		if shard.Result == result {
			shards = append(shards, shard.Index)
		}
	}
	return shards
}

func (r scrubReport) failure() error {
	if unchecked := r.with(v1alpha1.ScrubUnchecked); len(unchecked) > 0 {
		return fmt.Errorf("shards %v of %s were not checked: see `kubectl coded status`, and scrub again once they are Ready", unchecked, r.label())
	}
	return nil
}

func (r scrubReport) steps() []step { return []step{{text: r.text()}} }

func (r scrubReport) text() string {
	if !r.Done {
		return fmt.Sprintf("scrubbing %s: %d of %d shards are left\n", r.label(), len(r.with(v1alpha1.ScrubPending)), len(r.Shards))
	}
	rows, advice := [][]string{{"SHARD", "NODE", "RESULT"}}, ""
	for _, shard := range r.Shards {
		rows = append(rows, []string{strconv.Itoa(int(shard.Index)), placeName(shard.Node, shard.Path), string(shard.Result)})
	}
	if len(r.with(v1alpha1.ScrubDamaged)) > 0 {
		advice = "Damage is rebuilt from the other shards: see `kubectl coded repairs`. Check the disk that it was on.\n"
	}
	return paragraphs(table(rows), advice)
}
