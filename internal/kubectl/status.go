package kubectl

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
)

func newStatusCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [NAME]",
		Short: "Show where shards are, and how many more losses each volume can take",
		Long: `Show where shards are, and how many more losses each volume can take. Trouble comes first.

` + nameHelp + `
CAN LOSE is how many more shards may go before the volume cannot be read, and before writes wait.
PROMISED is what a node's shards would take if their volumes were full, and what their snapshots keep.
KEEP is what a volume's snapshots keep beyond its live data, before coding, and CAP is its maxSnapshotSpace.
OLD ENGINE OF lists the volumes whose engines have yet to move to the manager's image.

The volume of a PVC lives in the operator's namespace. With rights in your own namespace alone,
you see such a claim and its latest event, but not its shards, and no nodes.`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: o.completeVolume(),
	}
	allNamespaces := addAllNamespaces(cmd)
	all := cmd.Flags().Bool("all", false, fmt.Sprintf("On a terminal, show more than the %d worst rows of a table", maxRows))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := o.connect()
		if err != nil {
			return err
		}
		selected, err := c.selectVolumes(cmd.Context(), args, *allNamespaces)
		if err != nil {
			return err
		}
		r, err := c.status(cmd.Context(), selected)
		if err != nil {
			return err
		}
		out := &screen{out: cmd.OutOrStdout(), format: o.format}
		width, _ := out.terminal()
		r.brief = width > 0 && !*all
		return out.show(r)
	}
	return cmd
}

func (c *cluster) status(ctx context.Context, selected selection) (statusReport, error) {
	in, err := c.inventory(ctx, selected)
	if err != nil {
		return statusReport{}, err
	}
	r := statusReport{Volumes: []volumeStatus{}, Note: in.limitation(), selection: selected, operatorNamespace: c.operatorNamespace}
	for i := range in.volumes {
		r.Volumes = append(r.Volumes, statusOf(&in.volumes[i]))
	}
	if selected.name != "" {
		return r, nil
	}
	if claims := in.claimsWithoutVolume(); len(claims) > 0 {
		events := c.latestEvents(ctx, selected.namespace)
		for _, claim := range claims {
			r.Claims = append(r.Claims, claimStatus{
				Namespace: claim.Namespace, Name: claim.Name, Phase: claim.Status.Phase,
				SizeBytes: claim.Spec.Resources.Requests.Storage().Value(), LatestEvent: events[claim.UID],
			})
		}
	}
	var nodes v1alpha1.StorageNodeList
	if _, err := c.listIfAllowed(ctx, &nodes); err != nil {
		return r, err
	}
	for i := range nodes.Items {
		r.Nodes = append(r.Nodes, spaceOf(&nodes.Items[i]))
	}
	return r, nil
}

type statusReport struct {
	Volumes []volumeStatus `json:"volumes"`
	// Claims are the driver's PVCs that have no volume yet, or one that the user may not read.
	Claims []claimStatus `json:"claims,omitempty"`
	Nodes  []nodeSpace   `json:"nodes,omitempty"`
	// Note says what the user has no right to see.
	Note string `json:"note,omitempty"`

	selection         selection
	operatorNamespace string
	// brief cuts the text's tables to maxRows.
	brief bool
}

type claimStatus struct {
	Namespace   string                            `json:"namespace"`
	Name        string                            `json:"name"`
	Phase       corev1.PersistentVolumeClaimPhase `json:"phase"`
	SizeBytes   int64                             `json:"sizeBytes"`
	LatestEvent string                            `json:"latestEvent,omitempty"`
}

// nodeSpace lacks the sizes that the manager has not reported.
type nodeSpace struct {
	Name          string `json:"name"`
	Ready         bool   `json:"ready"`
	Shards        int32  `json:"shards"`
	FreeBytes     *int64 `json:"freeBytes,omitempty"`
	PromisedBytes *int64 `json:"promisedBytes,omitempty"`
	CapacityBytes *int64 `json:"capacityBytes,omitempty"`
}

func spaceOf(node *v1alpha1.StorageNode) nodeSpace {
	status := &node.Status
	return nodeSpace{
		Name: node.Name, Ready: meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionReady), Shards: status.Shards,
		FreeBytes: bytesOf(status.Free), PromisedBytes: bytesOf(status.Promised), CapacityBytes: bytesOf(status.Capacity),
	}
}

type volumeStatus struct {
	volumeName
	Code         string         `json:"code"`
	SizeBytes    int64          `json:"sizeBytes"`
	Phase        v1alpha1.Phase `json:"phase"`
	AttachedNode string         `json:"attachedNode,omitempty"`
	// CanLose is nil until the shards exist.
	CanLose    *margin              `json:"canLose,omitempty"`
	Shards     []v1alpha1.Shard     `json:"shards,omitempty"`
	Problems   []string             `json:"problems,omitempty"`
	LostBytes  int64                `json:"lostBytes,omitempty"`
	LostRanges []v1alpha1.ByteRange `json:"lostRanges,omitempty"`
	// SnapshotSpace is nil if the volume has neither snapshots nor a cap on them.
	SnapshotSpace *snapshotSpace `json:"snapshotSpace,omitempty"`
	// Change is set while the volume changes its code.
	Change *v1alpha1.CodeChange `json:"change,omitempty"`
	// FormerClaim is set if the volume has outlived its claim.
	FormerClaim string     `json:"formerClaim,omitempty"`
	OldEngine   *oldEngine `json:"oldEngine,omitempty"`

	// kinds has a kind for each problem, which those of other volumes may share.
	kinds []string
	// unserved is set if the volume has its shards, and is not ready.
	unserved bool
}

// margin is how many more shards may be lost. It is negative once too many are.
type margin struct {
	AndRead  int `json:"andRead"`
	AndWrite int `json:"andWrite"`
}

func statusOf(v *v1alpha1.CodedVolume) volumeStatus {
	s := volumeStatus{
		volumeName: nameOf(v), Code: cmp.Or(v.Status.Code, fmt.Sprintf("%d+%d %s", v.Spec.K, v.Spec.R, v.Spec.CodeConstruction())),
		SizeBytes: v.GrantedBytes(), Phase: cmp.Or(v.Status.Phase, v1alpha1.PhasePending), Shards: v.Status.Shards,
		LostBytes: v.Status.LostBytes, LostRanges: v.Status.LostRanges, FormerClaim: v.Status.FormerClaim, Change: v.Status.Change,
	}
	s.SnapshotSpace = snapshotSpaceOf(v)
	if v.Status.Attachment != nil {
		s.AttachedNode, s.OldEngine = v.Status.Attachment.Node, oldEngineOf(v)
	}
	if v.Status.Provisioned {
		s.CanLose, s.unserved = marginOf(v), meta.IsStatusConditionFalse(v.Status.Conditions, v1alpha1.ConditionReady)
	}
	if v.Status.Phase == "" {
		s.Problems, s.kinds = []string{"the manager has not seen it yet: if that lasts, run `kubectl coded doctor`"}, []string{"unseen"}
	}
	for _, conditionType := range []string{
		v1alpha1.ConditionReady, v1alpha1.ConditionConnected, v1alpha1.ConditionIntact,
		v1alpha1.ConditionRedundant, v1alpha1.ConditionSpread, v1alpha1.ConditionResized, v1alpha1.ConditionCodeCurrent,
		v1alpha1.ConditionSnapshotsAllowed, v1alpha1.ConditionLimitsApplied,
	} {
		if problem := complaint(v.Status.Conditions, conditionType); problem != "" {
			s.Problems = append(s.Problems, problem)
			s.kinds = append(s.kinds, conditionType+meta.FindStatusCondition(v.Status.Conditions, conditionType).Reason)
		}
	}
	return s
}

func marginOf(v *v1alpha1.CodedVolume) *margin {
	log := v.LogInUse()
	k := int(log.K)
	shards := health.Shards{K: k, MinWriteShards: cmp.Or(int(v.Status.MinWriteShards), int(v.Spec.MinWriteShards), format.DefaultMinWriteShards(k, int(log.R)))}
	for _, shard := range v.Status.Shards {
		shards.States = append(shards.States, health.ShardState(shard.State))
	}
	return &margin{AndRead: shards.ReadMargin(), AndWrite: shards.WriteMargin()}
}

// urgency is lowest for the volume that most needs a person.
func (s *volumeStatus) urgency() int {
	return slices.Index([]bool{
		s.Phase == v1alpha1.PhaseUnavailable, s.LostBytes > 0, s.unserved, s.CanLose != nil && s.CanLose.AndRead == 0,
		s.Phase == v1alpha1.PhasePending, s.Phase == v1alpha1.PhaseDegraded, s.Phase == v1alpha1.PhaseRepairing, len(s.Problems) > 0, true,
	}, true)
}
