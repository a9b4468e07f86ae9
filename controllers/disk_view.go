package controllers

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// diskView is one disk of a storage node. What it points to must not be modified.
type diskView struct {
	place policy.Place
	// spec is its entry. The dataDir needs none, so only the path may be set.
	spec v1alpha1.Disk
	// last is its status. Only the path is set if it has none.
	last v1alpha1.DiskStatus
	// removing is set if the spec does not list it, so that it goes once it is empty. unlisted is set as well if nobody
	// took it out: its entry was lost with an earlier StorageNode. Then it is not emptied.
	removing, unlisted bool
	// overlap, unless empty, is the path of another disk for whose sake this one gets no agent.
	overlap string
	// pod is nil if there is none.
	pod *corev1.Pod
}

func (d *diskView) isDataDir() bool { return d.place.Path() == "" }

// seen reports whether an agent has ever answered for it.
func (d *diskView) seen() bool { return d.last.DiskID != "" }

// disksOf lists the dataDir, the other disks of the spec, and then those that only the status, a volume or a pod
// still knows of. recorded has the paths that volumes name on the node.
func disksOf(storage *v1alpha1.StorageNode, pods []*corev1.Pod, recorded []string, dataDir string) []diskView {
	dataDir = path.Clean(dataDir)
	disks := []diskView{{place: policy.Place(storage.Name), spec: v1alpha1.Disk{Path: dataDir}, last: dataDirStatus(&storage.Status, dataDir)}}
	at := func(dir string) *diskView {
		place := placement.PlaceOf(storage.Name, dir)
		if i := slices.IndexFunc(disks, func(d diskView) bool { return d.place == place }); i >= 0 {
			return &disks[i]
		}
		disks = append(disks, diskView{place: place, spec: v1alpha1.Disk{Path: dir}, last: v1alpha1.DiskStatus{Path: dir}, removing: true})
		return &disks[len(disks)-1]
	}
	for _, entry := range storage.Spec.Disks {
		if entry.Path == dataDir {
			disks[0].spec = entry
		} else {
			disk := at(entry.Path)
			disk.spec, disk.removing = entry, false
		}
	}
	for _, status := range storage.Status.Disks {
		if !status.DataDir {
			disk := at(status.Path)
			disk.last, disk.unlisted = status, disk.removing && status.Unlisted
		}
	}
	known := len(disks)
	for _, dir := range recorded {
		at(dir)
	}
	for i := known; i < len(disks); i++ {
		disks[i].unlisted = true
	}
	for _, pod := range pods {
		if place := agentPlace(pod); !deleting(pod) || slices.ContainsFunc(disks, func(d diskView) bool { return d.place == place }) {
			at(place.Path()).pod = pod
		}
	}
	refuseOverlaps(disks)
	return disks
}

// dataDirStatus goes by the fields of release 0.1.0 where they speak of the dataDir alone, since a manager of that
// release may have been the last to write them.
func dataDirStatus(status *v1alpha1.StorageNodeStatus, dataDir string) (last v1alpha1.DiskStatus) {
	if len(status.Disks) > 0 && status.Disks[0].DataDir {
		last = status.Disks[0]
	}
	if len(status.Disks) <= 1 {
		last.Capacity, last.KeptFree, last.Free, last.Promised = status.Capacity, status.KeptFree, status.Free, status.Promised
		last.Shards, last.Orphans = status.Shards, status.Orphans
	}
	last.Path, last.DataDir = path.Clean(cmp.Or(status.DataDir, dataDir)), true
	last.DiskID, last.PathOnDisk, last.Tombstones = status.DiskID, status.PathOnDisk, status.Tombstones
	return last
}

// refuseOverlaps keeps one disk's directory out of another's, which may be emptied when that disk is retired. A disk
// that is in use is never refused. Of two new ones the first is taken.
func refuseOverlaps(disks []diskView) {
	inUse := func(d *diskView) bool { return d.isDataDir() || d.seen() || d.unlisted }
	for i := range disks {
		disk := &disks[i]
		for j := range disks {
			other := &disks[j]
			a, b := disk.spec.Path, other.spec.Path
			if !inUse(disk) && (inUse(other) || j < i && other.overlap == "") && (strings.HasPrefix(a, b+"/") || strings.HasPrefix(b, a+"/")) {
				disk.overlap = b
			}
		}
	}
}

func (d *diskView) overlapMessage() string {
	relation := "contains"
	if len(d.spec.Path) > len(d.overlap) {
		relation = "lies within"
	}
	return fmt.Sprintf("%s %s the disk %s, so it is not used: mount it somewhere else, or take it out of spec.disks", d.spec.Path, relation, d.overlap)
}

// describeDisks gives the node's disks as the policy knows them.
func (n *nodeView) describeDisks(node *policy.Node, now time.Time) {
	for i := range n.disks {
		d := &n.disks[i]
		disk := policy.Disk{
			ID: d.last.DiskID, InUse: d.last.Shards > 0, Cloned: d.last.Reason == string(policy.DiskCloned), Tags: d.spec.Tags,
			Closed: d.spec.Unschedulable || d.removing || d.overlap != "", Evicting: n.storage.Spec.Evict || d.spec.Evict || n.empties(d, now),
			Tombstones: d.last.Tombstones, Freeing: slices.Concat(d.last.Tombstones, n.storage.Spec.DiscardOrphans),
		}
		for _, orphan := range d.last.Orphans {
			disk.Orphans = append(disk.Orphans, orphan.VolumeID)
		}
		if d.pod != nil {
			disk.Agent = &policy.AgentProcess{Ready: podReady(d.pod), Stopping: deleting(d.pod), Template: d.pod.Annotations[templateAnnotation]}
		}
		switch {
		case d.isDataDir():
			node.Disk = disk
		case node.Further == nil:
			node.Further = map[string]policy.Disk{d.place.Path(): disk}
		default:
			node.Further[d.place.Path()] = disk
		}
	}
}

// disk returns nil if the view has no such disk.
func (v *fleetView) disk(place policy.Place) *diskView {
	if node := v.nodes[place.Node()]; node != nil {
		for i := range node.disks {
			if node.disks[i].place == place {
				return &node.disks[i]
			}
		}
	}
	return nil
}

// anyAgentAnswers reports whether a node is in the manager's reach.
func (v *fleetView) anyAgentAnswers(node string) bool {
	return v.nodes[node] != nil && slices.ContainsFunc(v.nodes[node].disks, func(d diskView) bool { return v.Survey.Answers(d.place) })
}
