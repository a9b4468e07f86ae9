package controllers

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

const (
	// minPollGap bounds how fast polls follow one another.
	minPollGap = 200 * time.Millisecond
	// maxLooks bounds the polls that go into one view.
	maxLooks = 3
)

// fleet polls the agents, publishes a view of the cluster, and wakes the reconcilers that it concerns.
// It runs on the leader alone.
type fleet struct {
	*cluster

	latest      atomic.Pointer[fleetView]
	hurried     chan struct{}
	wakeVolumes chan event.GenericEvent
	wakeNodes   chan event.GenericEvent

	// stopped has the agent pods that were last deleted, and rolled is when any last were for an upgrade.
	stopped []types.UID
	rolled  time.Time
	// written has the resourceVersion of each agent pod that was patched, until a view shows it.
	written map[types.UID]string
	// warned has when each obstacle to a drain was last told of.
	warned map[drainWarning]time.Time
	// failovers is the gate as of the last poll.
	failovers policy.FailoverGate
	engines   roller
	staged    unstager

	rebalancer policy.Rebalancer
	moves      moveTally
	// polls times each, from the first call to the last write.
	polls prometheus.Summary
}

func newFleet(c *cluster) *fleet {
	return &fleet{
		cluster: c, hurried: make(chan struct{}, 1), written: map[types.UID]string{}, warned: map[drainWarning]time.Time{},
		wakeVolumes: make(chan event.GenericEvent), wakeNodes: make(chan event.GenericEvent),
		engines: roller{cluster: c, refusals: map[string]podRefusal{}},
		moves:   newMoveTally(),
		polls: prometheus.NewSummary(prometheus.SummaryOpts{
			Name: "codedvolume_poll_duration_seconds", Help: "How long the manager takes to ask every agent, and to decide what follows.",
		}),
	}
}

// hurry asks for the next poll soon.
func (f *fleet) hurry() {
	select {
	case f.hurried <- struct{}{}:
	default:
	}
}

// Start implements manager.Runnable.
func (f *fleet) Start(ctx context.Context) error {
	agents := newPoller(f.options.Agent.Port, pki.NewCredentials(f.issuer.ownBundle).PollingDialOptions())
	defer agents.close()
	plugins := newPluginPoller(f.options.reportPort)
	defer plugins.close()
	for ctx.Err() == nil {
		if err := f.refresh(ctx, agents, plugins); err != nil && ctx.Err() == nil {
			log.FromContext(ctx).Error(err, "polling the agents")
		}
		gap := min(minPollGap, f.options.PollInterval)
		time.Sleep(gap)
		select {
		case <-ctx.Done():
		case <-f.hurried:
		case <-time.After(f.options.PollInterval - gap):
		}
	}
	return nil
}

// look polls the agents, and joins their answers to what the API server holds.
func (f *fleet) look(ctx context.Context, agents *poller) (*fleetView, error) {
	pods, err := f.ownPods(ctx, agentComponent, "")
	if err != nil {
		return nil, err
	}
	survey, clients, err := agents.poll(ctx, pods)
	if err != nil {
		return nil, err
	}
	// Volumes are listed after the poll, so a shard that was just made is never taken for an orphan.
	var (
		storageNodes v1alpha1.StorageNodeList
		nodes        corev1.NodeList
		volumes      v1alpha1.CodedVolumeList
	)
	for _, list := range []client.ObjectList{&storageNodes, &nodes, &volumes} {
		if err := f.List(ctx, list, client.UnsafeDisableDeepCopy); err != nil {
			return nil, err
		}
	}
	return newFleetView(time.Now(), inventory{storageNodes.Items, nodes.Items, pods, volumes.Items}, survey, clients, &f.options), nil
}

// confirmed looks again while a shard in reach seems to have just fallen behind. Agents do not answer at one instant,
// so while an engine attaches, those that have its first root make the others seem so.
func confirmed(look func() (*fleetView, error)) (*fleetView, error) {
	for looks := 1; ; looks++ {
		view, err := look()
		if err != nil || looks == maxLooks || !slices.ContainsFunc(view.volumes, volumeView.fellBehind) {
			return view, err
		}
		time.Sleep(minPollGap)
	}
}

func (f *fleet) refresh(ctx context.Context, agents *poller, plugins *pluginPoller) error {
	defer prometheus.NewTimer(f.polls).ObserveDuration()
	view, err := confirmed(func() (*fleetView, error) { return f.look(ctx, agents) })
	if err != nil {
		return err
	}
	pluginPods, err := f.ownPods(ctx, pluginComponent, "")
	if err != nil {
		return err
	}
	view.reports = plugins.poll(ctx, pluginPods, view.objects)
	f.failovers = f.failovers.With(view.describeMachines(), view.At)
	view.failovers = f.failovers
	var rollErr error
	view.roll, rollErr = f.engines.step(ctx, view)
	rebalanceErr := f.rebalance(view)
	last := f.latest.Swap(view)
	moved := func(shard v1alpha1.Shard) bool {
		return last.Survey.Address(shardPlace(shard)) != view.Survey.Address(shardPlace(shard))
	}
	for _, v := range view.volumes {
		if last == nil || !v.settled() || !codeSettled(view, v) || view.Planned(v.record.ID) || slices.ContainsFunc(v.Status.Shards, moved) ||
			spreadNews(view, v) || misplacementNews(view, v) || v.engineNews(last.reports, view.reports) || v.upgradeNews(last.roll, view.roll) ||
			last.failovers.Hold(v.Status.RequestedNode) != view.failovers.Hold(v.Status.RequestedNode) {
			wake(ctx, f.wakeVolumes, v.CodedVolume)
		}
	}
	for _, node := range view.nodes {
		wake(ctx, f.wakeNodes, node.storage)
	}

	f.staged.free(ctx, view)

	// An API server that is down must not stop the polling.
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	f.explainDrains(ctx, view)
	return errors.Join(
		f.ensureCertificate(ctx, &corev1.Secret{ObjectMeta: f.ownMeta(agentSecret, agentComponent)}, pki.Identity{Role: pki.RoleAgent}),
		f.soonIfStale(f.budgetDrains(ctx, view)),
		f.protectNodes(ctx, view),
		f.soonIfStale(f.clearWay(ctx, view)),
		f.soonIfStale(f.rollAgents(ctx, view)),
		f.soonIfStale(rollErr),
		rebalanceErr,
	)
}

// soonIfStale turns an error that comes of a lagging cache into an early poll.
func (f *fleet) soonIfStale(err error) error {
	if err != nil && ignoreStale(err) == nil {
		f.hurry()
		return nil
	}
	return err
}

func wake(ctx context.Context, to chan<- event.GenericEvent, obj client.Object) {
	select {
	case to <- event.GenericEvent{Object: obj}:
	case <-ctx.Done():
	}
}
