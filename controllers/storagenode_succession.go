package controllers

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
)

// A disk that is being removed may be another of its node's under a second path. Its shards then follow, and nothing
// has to be copied. But a container keeps the directory that it started with, so its agent may lock out the other's.

const (
	// arrivalPatience is how long the removal of a disk waits for another's agent, once that can start.
	arrivalPatience = 2 * time.Minute
	// gaveWayAnnotation is on an agent that was started after those of the listed disks. It has their [nodeView.listing].
	gaveWayAnnotation = "codedvolume.io/gave-way"
)

// empties reports whether a disk's shards are to leave it because it is being removed.
func (n *nodeView) empties(d *diskView, now time.Time) bool {
	arriving := func(other diskView) bool {
		// No agent starts on a node that is drained, which is how a disk is moved.
		return other.wanted() && !other.isDataDir() && !other.seen() && (draining(n.node) || nodeUnreachable(n.node) || n.mayYetStart(other.pod, now))
	}
	return d.removing && !d.unlisted && !slices.ContainsFunc(n.disks, arriving) && !n.standsInTheWay(d) && !n.givesWay(d, now)
}

// wanted reports whether the disk is to have an agent for good.
func (d *diskView) wanted() bool { return !d.removing && d.overlap == "" }

// mayYetStart reports whether an agent, whose pod may be nil, has not had its time to answer.
func (n *nodeView) mayYetStart(pod *corev1.Pod, now time.Time) bool {
	if pod == nil {
		return !draining(n.node)
	}
	recent := func(t time.Time) bool { return now.Sub(t) < arrivalPatience }
	return recent(pod.CreationTimestamp.Time) || deleting(pod) && recent(pod.DeletionTimestamp.Time) ||
		n.node != nil && slices.ContainsFunc(n.node.Status.Conditions, func(c corev1.NodeCondition) bool {
			return c.Type == corev1.NodeReady && recent(c.LastTransitionTime.Time)
		})
}

// givesWay reports whether a disk that is being removed is left without an agent, so that another can take its directory.
func (n *nodeView) givesWay(d *diskView, now time.Time) bool {
	return d.removing && (d.pod == nil || deleting(d.pod)) && slices.ContainsFunc(n.disks, func(other diskView) bool {
		answers := other.pod != nil && podReady(other.pod) && n.survey.Answers(other.place)
		return other.wanted() && !answers && n.mayYetStart(other.pod, now)
	})
}

// listing changes whenever the node may have been given another directory.
func (n *nodeView) listing() string {
	dataDir := ""
	if pod := n.disks[0].pod; pod != nil {
		dataDir = dataDirOf(pod)
	}
	return fmt.Sprintf("%d:%s", n.storage.Generation, dataDir)
}

// lockedOutAgents returns those of the listed disks whose directory another agent has.
func (n *nodeView) lockedOutAgents() (pods []*corev1.Pod) {
	for i := range n.disks {
		if d := &n.disks[i]; d.wanted() && lockedOut(d.pod) {
			pods = append(pods, d.pod)
		}
	}
	return pods
}

// standsInTheWay reports whether the agent of a disk that is being removed may be locking out another. One that has
// given way in vain is not asked again.
func (n *nodeView) standsInTheWay(d *diskView) bool {
	return d.removing && d.pod != nil && podReady(d.pod) && len(n.lockedOutAgents()) > 0 && d.pod.Annotations[gaveWayAnnotation] != n.listing()
}

// nextInTheWay returns a disk whose agent stands in the way and can be spared, or nil.
func (v *fleetView) nextInTheWay() *diskView {
	for _, name := range slices.Sorted(maps.Keys(v.nodes)) {
		n := v.nodes[name]
		for i := range n.disks {
			if d := &n.disks[i]; n.standsInTheWay(d) && !draining(n.node) && !nodeUnreachable(n.node) && v.CanPause(d.place) {
				return d
			}
		}
	}
	return nil
}

// clearWay stops one such agent. One edit can put an agent in the way on every node, so they take turns.
func (f *fleet) clearWay(ctx context.Context, view *fleetView) error {
	disk := view.nextInTheWay()
	if disk == nil {
		return nil
	}
	// Those that are locked out go too, or the kubelet might not try them again for minutes.
	node := view.nodes[disk.place.Node()]
	stopped, err := f.stopAgents(ctx, view, append(node.lockedOutAgents(), disk.pod))
	if stopped {
		f.note(node.storage, "StoppingAgent", "stopping the agent of %s, which may have the directory of a disk that is listed", disk.spec.Path)
	}
	return err
}
