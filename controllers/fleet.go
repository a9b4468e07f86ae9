package controllers

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

// minRoundGap bounds how fast hurry can make rounds follow one another.
const minRoundGap = 200 * time.Millisecond

// fleet polls the agents, publishes a round, and wakes the reconcilers that it concerns.
// It runs on the leader alone.
type fleet struct {
	*cluster

	latest      atomic.Pointer[round]
	hurried     chan struct{}
	wakeVolumes chan event.GenericEvent
	wakeNodes   chan event.GenericEvent

	// rolling is the agent pod that was last deleted for an upgrade.
	rolling types.UID
	// warned has when each cordoned node was last told why it cannot be drained.
	warned map[string]time.Time
}

func newFleet(c *cluster) *fleet {
	return &fleet{
		cluster: c, hurried: make(chan struct{}, 1), warned: map[string]time.Time{},
		wakeVolumes: make(chan event.GenericEvent), wakeNodes: make(chan event.GenericEvent),
	}
}

// hurry asks for the next round soon.
func (f *fleet) hurry() {
	select {
	case f.hurried <- struct{}{}:
	default:
	}
}

// Start implements manager.Runnable.
func (f *fleet) Start(ctx context.Context) error {
	agents := newPoller(f.options.Agent.Port, pki.NewCredentials(f.issuer.ownBundle).DialOptions())
	defer agents.close()
	for ctx.Err() == nil {
		if err := f.runRound(ctx, agents); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "polling the agents")
		}
		gap := min(minRoundGap, f.options.PollInterval)
		time.Sleep(gap)
		select {
		case <-ctx.Done():
		case <-f.hurried:
		case <-time.After(f.options.PollInterval - gap):
		}
	}
	return nil
}

func (f *fleet) runRound(ctx context.Context, agents *poller) error {
	pods, err := f.ownPods(ctx, agentComponent, "")
	if err != nil {
		return err
	}
	s, err := agents.poll(ctx, pods)
	if err != nil {
		return err
	}
	// Volumes are listed after the poll, so a shard that was just made is never taken for an orphan.
	var (
		storageNodes v1alpha1.StorageNodeList
		nodes        corev1.NodeList
		volumes      v1alpha1.CodedVolumeList
	)
	for _, list := range []client.ObjectList{&storageNodes, &nodes, &volumes} {
		if err := f.List(ctx, list, client.UnsafeDisableDeepCopy); err != nil {
			return err
		}
	}
	r := newRound(time.Now(), inventory{storageNodes.Items, nodes.Items, pods, volumes.Items}, s, &f.options)
	last := f.latest.Swap(r)
	moved := func(shard v1alpha1.Shard) bool { return last.survey.address(shard.Node) != s.address(shard.Node) }
	for _, v := range r.volumes {
		if last == nil || !v.settled() || r.plans[v.Status.VolumeID] != nil || slices.ContainsFunc(v.Status.Shards, moved) {
			wake(ctx, f.wakeVolumes, v.CodedVolume)
		}
	}
	for _, node := range r.nodes {
		wake(ctx, f.wakeNodes, node.storage)
	}

	// An API server that is down must not stop the polling.
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return errors.Join(
		f.ensureCertificate(ctx, &corev1.Secret{ObjectMeta: f.ownMeta(agentSecret, agentComponent)}, pki.Identity{Role: pki.RoleAgent}),
		f.budgetDrains(ctx, r),
		f.rollAgents(ctx, r),
	)
}

func wake(ctx context.Context, to chan<- event.GenericEvent, obj client.Object) {
	select {
	case to <- event.GenericEvent{Object: obj}:
	case <-ctx.Done():
	}
}

// settled reports whether the survey holds no news for the volume.
func (v volumeView) settled() bool {
	status := &v.Status
	return status.Phase == v1alpha1.PhaseHealthy && v.complete() && !deleting(v) && !awaitsCopy(v.CodedVolume) && v.snapshotsSettled() &&
		v.epoch() <= status.ObservedEpoch && newerRepair(v.CodedVolume, &v.health) == nil &&
		!meta.IsStatusConditionFalse(status.Conditions, v1alpha1.ConditionResized)
}
