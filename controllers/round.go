package controllers

import (
	"slices"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// round is the whole cluster at one poll, and what the fleet decided from it. Once it is
// published, only room changes.
type round struct {
	at      time.Time
	survey  survey
	nodes   map[string]*nodeView
	volumes []volumeView
	// plans holds the repair queue's decisions, by volume ID.
	plans map[string]*plan

	mu   sync.Mutex
	room []placement.Node
}

// nodeView is a storage node. Its objects belong to the cache, and must not be modified.
type nodeView struct {
	storage *v1alpha1.StorageNode
	// node and pod are nil if there is none.
	node *corev1.Node
	pod  *corev1.Pod
	// placed holds the IDs of the volumes that count on the node.
	placed map[string]bool
	// slot is the node's place in room.
	slot int
}

func (n *nodeView) cordoned() bool { return n != nil && n.node != nil && n.node.Spec.Unschedulable }

func (n *nodeView) evicting() bool { return n != nil && n.storage.Spec.Evict }

// volumeView is a volume that belongs to the cache. Its health is set if it is provisioned.
type volumeView struct {
	*v1alpha1.CodedVolume
	health
}

// inventory is what the API server holds.
type inventory struct {
	storageNodes []v1alpha1.StorageNode
	nodes        []corev1.Node
	agents       []corev1.Pod
	volumes      []v1alpha1.CodedVolume
}

func newRound(now time.Time, in inventory, s survey, options *Options) *round {
	r := &round{at: now, survey: s, nodes: map[string]*nodeView{}, room: make([]placement.Node, len(in.storageNodes))}
	for i := range in.storageNodes {
		r.nodes[in.storageNodes[i].Name] = &nodeView{storage: &in.storageNodes[i], placed: map[string]bool{}, slot: i}
	}
	for i := range in.nodes {
		if view := r.nodes[in.nodes[i].Name]; view != nil {
			view.node = &in.nodes[i]
		}
	}
	for i := range in.agents {
		if view := r.nodes[in.agents[i].Spec.NodeName]; view != nil {
			view.pod = &in.agents[i]
		}
	}
	for name, view := range r.nodes {
		room := placement.Node{Name: name}
		if view.node != nil {
			room.Labels = view.node.Labels
		}
		if s.answers(name) {
			room.CapacityBytes, room.FreeBytes = s[name].status.CapacityBytes, s[name].status.FreeBytes
			room.Open = keepsShards(view.node, &options.Agent) && !view.cordoned() && !view.evicting() &&
				!view.storage.Spec.Unschedulable && !deleting(view.storage)
		}
		r.room[view.slot] = room
	}
	for i := range in.volumes {
		r.addVolume(&in.volumes[i])
	}
	r.plans = planRepairs(r, options)
	return r
}

func (r *round) addVolume(volume *v1alpha1.CodedVolume) {
	view := volumeView{CodedVolume: volume}
	if volume.Status.Provisioned {
		view.health = assess(volume, r.survey)
	}
	r.volumes = append(r.volumes, view)
	for _, name := range nodesOf(volume) {
		if node := r.nodes[name]; node != nil {
			node.placed[volume.Status.VolumeID] = true
			committed := shardBytes(volume, volume.GrantedBytes())
			if held := r.survey.shard(name, volume.Status.VolumeID); held != nil && len(volume.Status.Snapshots) > 0 {
				committed = max(committed, held.StoredBytes)
			}
			r.room[node.slot].CommittedBytes += committed
		}
	}
}

// place chooses nodes, and promises their space for the rest of the round.
func (r *round) place(request placement.Request, count int) ([]string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	chosen, err := placement.Choose(r.room, request, count)
	names := make([]string, len(chosen))
	for i, slot := range chosen {
		names[i] = r.room[slot].Name
		r.room[slot].CommittedBytes += request.ShardBytes
	}
	return names, err
}

// replacementRequest asks for another node for one shard, where kept has the present node
// of each. An agent keeps one shard of a volume, so a node is avoided until it has freed any other.
func (r *round) replacementRequest(volume *v1alpha1.CodedVolume, kept []string, shard int, overcommitPercent int64) placement.Request {
	id := volume.Status.VolumeID
	request := placementRequest(volume, volume.GrantedBytes(), overcommitPercent)
	request.Kept = slices.Delete(slices.Clone(kept), shard, shard+1)
	request.Avoid = nodesOf(volume)
	for name, node := range r.nodes {
		if r.survey.shard(name, id) != nil || slices.Contains(node.storage.Status.Tombstones, id) ||
			slices.Contains(node.storage.Spec.DiscardOrphans, id) {
			request.Avoid = append(request.Avoid, name)
		}
	}
	return request
}

// promise reserves more bytes on each node that answers. If one has no room, it reserves
// nothing and names that node.
func (r *round) promise(nodes []string, bytes, overcommitPercent int64) (full string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(name string) bool { return r.nodes[name] == nil || !r.survey.answers(name) })
	for _, name := range nodes {
		if !r.room[r.nodes[name].slot].Fits(bytes, overcommitPercent) {
			return name
		}
	}
	for _, name := range nodes {
		r.room[r.nodes[name].slot].CommittedBytes += bytes
	}
	return ""
}

// currentNodes lists the node of each shard.
func currentNodes(volume *v1alpha1.CodedVolume) []string {
	nodes := make([]string, len(volume.Status.Shards))
	for i, shard := range volume.Status.Shards {
		nodes[i] = shard.Node
	}
	return nodes
}
