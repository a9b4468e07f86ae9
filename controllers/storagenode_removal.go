package controllers

import (
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// A disk that is taken out of spec.disks keeps its status and its agent until it is empty. Its directory is never erased.

// deadPolls is for how many polls a disk must have been of no use, before what is left on it is given up.
const deadPolls = 15

// released reports whether a disk that is being removed can be forgotten. Its status is the new one.
func released(disk *diskView, status *v1alpha1.DiskStatus, node *corev1.Node, current *fleetView, options *Options) bool {
	// Until the view knows, it may be placing shards there.
	if polled := current.disk(disk.place); !disk.removing || polled != nil && !polled.removing || status.Shards > 0 {
		return false
	}
	if current.Survey.Answers(disk.place) && !current.Survey.DiskTrouble(disk.place).Fault.Disables() {
		return len(current.Survey[disk.place].Shards)+len(status.Tombstones) == 0
	}
	if node == nil || !disk.seen() {
		return true
	}
	// With its whole node away, nothing says that the disk is dead, and orphans may be a volume's only copy.
	away := current.Survey.DiskTrouble(disk.place).Fault == "" && (draining(node) || nodeUnreachable(node))
	away = away || current.nodes[node.Name].givesWay(disk, current.At)
	return current.At.Sub(status.Since.Time) >= deadPolls*options.PollInterval && (!away || len(status.Orphans) == 0)
}
