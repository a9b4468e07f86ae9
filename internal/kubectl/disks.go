package kubectl

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newDisksCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "disks [NODE...]",
		Short: "Show each disk's state and space",
		Long: `Show each disk's state and space.

STATE is Ready, Closed if the disk works and takes no new shards, Evicting, Removing, or what is wrong with it.
PROMISED is what the disk's shards would take if their volumes were full, and what their snapshots keep.
LOAD is that as a share of its capacity.`,
		ValidArgsFunction: o.completeNames(&v1alpha1.StorageNodeList{}),
		RunE: func(cmd *cobra.Command, nodes []string) error {
			c, err := o.connect()
			if err != nil {
				return err
			}
			r, err := c.disks(cmd.Context(), nodes)
			if err != nil {
				return err
			}
			return (&screen{out: cmd.OutOrStdout(), format: o.format}).show(r)
		},
	}
}

type disksReport struct {
	Disks []disk `json:"disks"`
}

// diskState is one of these, or the reason of a disk that is not ready.
type diskState string

const (
	diskReady    diskState = "Ready"
	diskClosed   diskState = "Closed"
	diskEvicting diskState = "Evicting"
	diskRemoving diskState = "Removing"
)

// disk lacks the sizes that the manager has not reported.
type disk struct {
	Node          string    `json:"node"`
	Path          string    `json:"path"`
	DataDir       bool      `json:"dataDir,omitempty"`
	Tags          []string  `json:"tags,omitempty"`
	State         diskState `json:"state"`
	Ready         bool      `json:"ready"`
	AcceptsShards bool      `json:"acceptsShards"`
	// Message is set for one that is not ready, or is being removed.
	Message              string `json:"message,omitempty"`
	Shards               int32  `json:"shards"`
	FreeBytes            *int64 `json:"freeBytes,omitempty"`
	PromisedBytes        *int64 `json:"promisedBytes,omitempty"`
	CapacityBytes        *int64 `json:"capacityBytes,omitempty"`
	SharesFilesystemWith string `json:"sharesFilesystemWith,omitempty"`
}

// disks returns those of some nodes, or of all, in the order of the nodes' names.
func (c *cluster) disks(ctx context.Context, names []string) (disksReport, error) {
	var nodes v1alpha1.StorageNodeList
	if err := c.List(ctx, &nodes); err != nil {
		return disksReport{}, err
	}
	for _, name := range names {
		if !slices.ContainsFunc(nodes.Items, func(n v1alpha1.StorageNode) bool { return n.Name == name }) {
			return disksReport{}, fmt.Errorf("%s is not a storage node: see `kubectl get storagenodes`", name)
		}
	}
	r := disksReport{Disks: []disk{}}
	for i := range nodes.Items {
		if node := &nodes.Items[i]; len(names) == 0 || slices.Contains(names, node.Name) {
			for _, status := range diskStatuses(node) {
				r.Disks = append(r.Disks, diskOf(node, status))
			}
		}
	}
	return r, nil
}

const unreached = "the manager has not reached it yet"

// diskStatuses has the dataDir first. If that is the only disk, it goes by the node's own status, which a manager of any
// release writes.
func diskStatuses(node *v1alpha1.StorageNode) []v1alpha1.DiskStatus {
	s := &node.Status
	if len(s.Disks) > 1 {
		return s.Disks
	}
	c := cmp.Or(meta.FindStatusCondition(s.Conditions, v1alpha1.ConditionReady), &metav1.Condition{Reason: "Unknown", Message: unreached})
	ready := c.Status == metav1.ConditionTrue
	only := v1alpha1.DiskStatus{
		Path: s.DataDir, DataDir: true, Ready: ready, Reason: c.Reason, Message: c.Message, AcceptsShards: *cmp.Or(s.AcceptsShards, &ready),
		Capacity: s.Capacity, KeptFree: s.KeptFree, Free: s.Free, Promised: s.Promised, Shards: s.Shards, Orphans: s.Orphans,
	}
	if len(s.Disks) == 1 {
		only.Path, only.Tags = s.Disks[0].Path, s.Disks[0].Tags
	}
	return []v1alpha1.DiskStatus{only}
}

func diskOf(node *v1alpha1.StorageNode, s v1alpha1.DiskStatus) disk {
	d := disk{
		Node: node.Name, Path: s.Path, DataDir: s.DataDir, Tags: s.Tags, State: diskReady, Ready: s.Ready, AcceptsShards: s.AcceptsShards, Shards: s.Shards,
		FreeBytes: bytesOf(s.Free), PromisedBytes: bytesOf(s.Promised), CapacityBytes: bytesOf(s.Capacity), SharesFilesystemWith: s.SharesFilesystemWith,
	}
	switch {
	case !s.Ready:
		d.State, d.Message = diskState(s.Reason), s.Message
	case s.Removing:
		d.State, d.Message = diskRemoving, s.Message
	case node.Spec.Evict || slices.ContainsFunc(node.Spec.Disks, func(spec v1alpha1.Disk) bool { return spec.Path == s.Path && spec.Evict }):
		d.State = diskEvicting
	case !s.AcceptsShards:
		d.State = diskClosed
	}
	return d
}

func (d disk) label() string { return placeName(d.Node, d.Path) }

// placeName is a node's name, with the path of a further disk.
func placeName(node, path string) string { return string(placement.PlaceOf(node, path)) }

// formerPlaces names the disks that keep older copies of a shard.
func formerPlaces(shard v1alpha1.Shard) []string {
	if len(shard.FormerDisks) == 0 {
		return shard.FormerNodes
	}
	places := make([]string, len(shard.FormerDisks))
	for i, former := range shard.FormerDisks {
		places[i] = placeName(former.Node, former.Path)
	}
	return places
}

func (d disk) load() float64 {
	return float64(orZero(d.PromisedBytes)) / float64(max(orZero(d.CapacityBytes), 1))
}

func (r disksReport) text() string {
	if len(r.Disks) == 0 {
		return "No node keeps shards: run `kubectl coded doctor`.\n"
	}
	rows := [][]string{{"NODE", "PATH", "TAGS", "STATE", "SHARDS", "FREE", "PROMISED", "CAPACITY", "LOAD"}}
	var notes strings.Builder
	for _, d := range r.Disks {
		load := "-"
		if orZero(d.CapacityBytes) > 0 {
			load = fmt.Sprintf("%.0f%%", 100*d.load())
		}
		rows = append(rows, []string{
			d.Node, cmp.Or(d.Path, "-"), cmp.Or(strings.Join(d.Tags, ","), "-"), string(d.State), strconv.Itoa(int(d.Shards)),
			optionalSize(d.FreeBytes), optionalSize(d.PromisedBytes), optionalSize(d.CapacityBytes), load,
		})
		if d.Message != "" {
			plain.Fprintf(&notes, "%s: %s\n", d.label(), d.Message)
		}
		if d.SharesFilesystemWith != "" {
			plain.Fprintf(&notes, "%s: it is on the filesystem of %s, so the two show the same space\n", d.label(), d.SharesFilesystemWith)
		}
	}
	return paragraphs(table(rows), notes.String())
}
