package controllers

import (
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// fleetView is the whole cluster at one poll: the policy's picture of it, and the objects and
// connections behind that. The objects belong to the cache, and must not be modified.
type fleetView struct {
	*policy.Cluster

	// agents holds a client for each disk of the survey.
	agents  map[policy.Place]*agent.Client
	nodes   map[string]*nodeView
	volumes []volumeView
	reports engineReports
	// recorded has, by node, the further disks that volumes count on.
	recorded map[string][]string
	// objects holds what volumes point to.
	objects []v1alpha1.CodedVolume
	// machines has every Node, and pods every agent, whether or not they have a StorageNode.
	machines  []corev1.Node
	pods      []corev1.Pod
	failovers policy.FailoverGate
	roll      rollView

	rebalancing policy.Rebalancing
}

// nodeView is a storage node.
type nodeView struct {
	storage *v1alpha1.StorageNode
	// node is nil if there is none.
	node *corev1.Node
	// disks begins with the dataDir.
	disks []diskView
	// survey is that of the whole cluster.
	survey policy.Survey
}

// volumeView is a volume. Its health is set if it is provisioned.
type volumeView struct {
	*v1alpha1.CodedVolume
	record *policy.Volume
	health policy.Assessment
}

// inventory is what the API server holds.
type inventory struct {
	storageNodes []v1alpha1.StorageNode
	nodes        []corev1.Node
	agents       []corev1.Pod
	volumes      []v1alpha1.CodedVolume
}

func newFleetView(now time.Time, in inventory, survey policy.Survey, agents map[policy.Place]*agent.Client, options *Options) *fleetView {
	view := &fleetView{
		agents: agents, volumes: make([]volumeView, len(in.volumes)), objects: in.volumes, machines: in.nodes, pods: in.agents,
	}
	records := make([]*policy.Volume, len(in.volumes))
	for i := range in.volumes {
		records[i] = recordOf(&in.volumes[i])
	}
	for i := range in.volumes {
		// The other logs come last, so that a volume has the same place in both lists.
		if v := &in.volumes[i]; len(v.Status.OtherLogs()) > 0 {
			records = append(records, logsOf(v).All()[1:]...)
		}
	}
	view.recorded = recordedPaths(records)
	view.nodes = nodeViews(in, view.recorded, survey, options.Agent.DataDir)
	nodes := make(map[string]policy.Node, len(view.nodes))
	for name, node := range view.nodes {
		nodes[name] = node.describe(&options.Agent, now)
	}
	addForgotten(nodes, in.nodes, records)
	view.Cluster = policy.NewCluster(now, options.settings(), nodes, survey, records)
	for i, assessed := range view.Volumes[:len(in.volumes)] {
		view.volumes[i] = volumeView{CodedVolume: &in.volumes[i], record: assessed.Volume, health: assessed.Health}
	}
	return view
}

// addForgotten adds the nodes that volumes count on, and that have neither a Node nor a StorageNode any more.
func addForgotten(nodes map[string]policy.Node, machines []corev1.Node, records []*policy.Volume) {
	exists := make(map[string]bool, len(machines))
	for i := range machines {
		exists[machines[i].Name] = true
	}
	for _, record := range records {
		for _, place := range record.AllPlaces() {
			name := place.Node()
			if _, known := nodes[name]; !known && !exists[name] {
				nodes[name] = policy.Node{Unreachable: true, Gone: true}
			}
		}
	}
}

// recordedPaths lists, by node and in order, the further disks that records name.
func recordedPaths(records []*policy.Volume) map[string][]string {
	paths := map[string][]string{}
	for _, record := range records {
		for _, place := range record.AllPlaces() {
			if node, dir := place.Node(), place.Path(); dir != "" {
				if i, known := slices.BinarySearch(paths[node], dir); !known {
					paths[node] = slices.Insert(paths[node], i, dir)
				}
			}
		}
	}
	return paths
}

func nodeViews(in inventory, recorded map[string][]string, survey policy.Survey, dataDir string) map[string]*nodeView {
	views := make(map[string]*nodeView, len(in.storageNodes))
	for i := range in.storageNodes {
		views[in.storageNodes[i].Name] = &nodeView{storage: &in.storageNodes[i], survey: survey}
	}
	for i := range in.nodes {
		if view := views[in.nodes[i].Name]; view != nil {
			view.node = &in.nodes[i]
		}
	}
	pods := make(map[string][]*corev1.Pod, len(views))
	for i := range in.agents {
		pod := &in.agents[i]
		pods[pod.Spec.NodeName] = append(pods[pod.Spec.NodeName], pod)
	}
	for name, view := range views {
		view.disks = disksOf(view.storage, pods[name], recorded[name], dataDir)
	}
	return views
}

func (n *nodeView) cordoned() bool { return n.node != nil && n.node.Spec.Unschedulable }

// describe gives the node as the policy knows it.
func (n *nodeView) describe(options *AgentOptions, now time.Time) policy.Node {
	node := policy.Node{
		Eligible: keepsShards(n.node, options) && !n.storage.Spec.Unschedulable && !deleting(n.storage),
		Cordoned: n.cordoned(), Unreachable: nodeUnreachable(n.node), Gone: n.node == nil,
		Departing: departing(n.node),
	}
	if n.node != nil {
		node.Labels = n.node.Labels
	}
	n.describeDisks(&node, now)
	return node
}

func (v volumeView) fellBehind() bool {
	return policy.AssessedVolume{Volume: v.record, Health: v.health}.FellBehind()
}

// settled reports whether the survey holds no news for the volume.
func (v volumeView) settled() bool {
	status := &v.Status
	return status.Phase == v1alpha1.PhaseHealthy && v.health.Complete() && !v.health.HasHoles() && !deleting(v) && !awaitsContents(v.CodedVolume) &&
		snapshotsSettled(status, v.health.Held) && v.health.Epoch() <= v.record.ObservedEpoch && v.health.UnreportedRepair(v.record) == nil &&
		!meta.IsStatusConditionFalse(status.Conditions, v1alpha1.ConditionResized) && !v.snapshotSpaceNews()
}
