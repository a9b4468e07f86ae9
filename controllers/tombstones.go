package controllers

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"k8s.io/client-go/util/retry"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// tombstoneWriter adds to the StorageNodes' lists of shards to delete. A tombstone destroys nothing by
// itself: the node's reconciler acts on one only once no volume lists that shard.
type tombstoneWriter struct {
	cluster *cluster
	// mu keeps the many volumes of one node from conflicting over its list.
	mu sync.Mutex
}

// leaveAll is leave for the shards of several logs.
func (t *tombstoneWriter) leaveAll(ctx context.Context, all ...policy.Tombstones) error {
	for _, tombstones := range all {
		for id, places := range tombstones {
			if err := t.leave(ctx, id, places); err != nil {
				return err
			}
		}
	}
	return nil
}

// leave has each disk free its shard of a log. One that no StorageNode knows of gets no tombstone: should
// it return, its shard is an orphan.
func (t *tombstoneWriter) leave(ctx context.Context, volumeID string, places []policy.Place) error {
	for _, place := range places {
		if err := t.leaveOn(ctx, volumeID, place); err != nil {
			return fmt.Errorf("leave a tombstone on node %s: %w", place, err)
		}
	}
	return nil
}

func (t *tombstoneWriter) leaveOn(ctx context.Context, volumeID string, place policy.Place) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		node, err := find(ctx, t.cluster.live, "", place.Node(), &v1alpha1.StorageNode{})
		if node == nil {
			return err
		}
		list := tombstonesOf(node, place.Path())
		if list == nil || slices.Contains(*list, volumeID) {
			return nil
		}
		*list = append(*list, volumeID)
		return t.cluster.Status().Update(ctx, node)
	})
}

// tombstonesOf returns the list of one of a node's disks, or nil if the node has no such disk.
func tombstonesOf(node *v1alpha1.StorageNode, path string) *[]string {
	if path == "" {
		return &node.Status.Tombstones
	}
	disks := &node.Status.Disks
	if i := slices.IndexFunc(*disks, func(d v1alpha1.DiskStatus) bool { return d.Path == path && !d.DataDir }); i >= 0 {
		return &(*disks)[i].Tombstones
	}
	if !slices.ContainsFunc(node.Spec.Disks, func(d v1alpha1.Disk) bool { return d.Path == path }) {
		return nil
	}
	*disks = append(*disks, v1alpha1.DiskStatus{Path: path})
	return &(*disks)[len(*disks)-1].Tombstones
}
