package controllers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	// drainWarningGap is the time between events about one obstacle.
	drainWarningGap = time.Minute
	// maxDrainWarnings bounds the volumes that a node's events name at one time, for its agent and for its engines.
	maxDrainWarnings = 5

	engineInUse     policy.Reason = "EngineInUse"
	sidecarNotReady policy.Reason = "SidecarNotReady"
)

// drainWarning is what one event is about.
type drainWarning struct {
	node, volumeID string
	reason         policy.Reason
}

// explainDrains tells each node that is being drained which volumes keep its agent, or an engine, there.
func (f *fleet) explainDrains(ctx context.Context, view *fleetView) {
	maps.DeleteFunc(f.warned, func(_ drainWarning, at time.Time) bool { return view.At.Sub(at) > drainWarningGap })
	for i := range view.machines {
		node := &view.machines[i]
		if !draining(node) {
			continue
		}
		f.warnOfObstacles(view, node, agentComponent, view.drainObstacles(node))
		var engines []policy.DrainObstacle
		for _, v := range view.volumes {
			if engine := v.Status.Attachment; engine != nil && engine.Node == node.Name && !engine.Background {
				engines = append(engines, policy.DrainObstacle{VolumeID: v.Status.VolumeID, Reason: engineInUse, Message: f.describeUse(ctx, v.CodedVolume)})
			}
		}
		f.warnOfObstacles(view, node, engineComponent, engines)
	}
}

// drainObstacles says what keeps the agents of a node that is being drained.
func (v *fleetView) drainObstacles(node *corev1.Node) (obstacles []policy.DrainObstacle) {
	own := v.nodes[node.Name]
	if !draining(node) || own == nil {
		return nil
	}
	listed := map[policy.DrainObstacle]bool{}
	for i := range own.disks {
		if disk := &own.disks[i]; disk.pod != nil && !deleting(disk.pod) {
			for _, obstacle := range v.drainVerdict(disk).Obstacles {
				if !listed[obstacle] {
					listed[obstacle], obstacles = true, append(obstacles, obstacle)
				}
			}
		}
	}
	return obstacles
}

func (f *fleet) warnOfObstacles(view *fleetView, node *corev1.Node, component string, obstacles []policy.DrainObstacle) {
	slices.SortFunc(obstacles, func(a, b policy.DrainObstacle) int { return strings.Compare(a.VolumeID, b.VolumeID) })
	for i, o := range obstacles[:min(len(obstacles), maxDrainWarnings)] {
		key := drainWarning{node.Name, o.VolumeID, o.Reason}
		if _, told := f.warned[key]; told {
			continue
		}
		f.warned[key] = view.At
		if o.VolumeID != "" {
			o.Message = fmt.Sprintf("volume %s %s", view.nameOn(node.Name, o.VolumeID), o.Message)
		}
		message := fmt.Sprintf("the node's CodedVolume %s cannot be evicted: %s", component, o.Message)
		if more := len(obstacles) - maxDrainWarnings; more > 0 && i == maxDrainWarnings-1 {
			message += fmt.Sprintf("; %d more volumes are in the way", more)
		}
		// The recorder folds events that differ only in their message into the first. The action keeps these apart.
		f.events.Eventf(node, nil, corev1.EventTypeWarning, "DrainBlocked", string(o.Reason)+"/"+o.VolumeID, "%.1000s", message)
	}
}

// describeUse says what keeps a volume's engine on its node.
func (f *fleet) describeUse(ctx context.Context, volume *v1alpha1.CodedVolume) string {
	claim := volume.DisplayKey()
	var pods corev1.PodList
	if err := f.List(ctx, &pods, client.InNamespace(claim.Namespace), client.MatchingFields{podsByClaim: claim.Name}, client.UnsafeDisableDeepCopy); err == nil {
		for _, pod := range podsOn(volume.Status.Attachment.Node, pods.Items) {
			if !podEnded(pod) {
				return fmt.Sprintf("is in use by pod %s/%s, which has to leave first", pod.Namespace, pod.Name)
			}
		}
	}
	return "has yet to be unmounted and detached"
}

// nameOn names a volume that has a shard or an engine on a node. It may be an orphan.
func (v *fleetView) nameOn(node, volumeID string) string {
	if i := slices.IndexFunc(v.volumes, func(v volumeView) bool {
		return v.Status.VolumeID == volumeID || slices.Contains(logIDs(v.CodedVolume), volumeID)
	}); i >= 0 {
		return v.volumes[i].DisplayName()
	}
	for _, orphan := range v.nodes[node].storage.Status.Orphans {
		if orphan.VolumeID == volumeID {
			return orphan.Name
		}
	}
	return volumeID
}
