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

// leave has each node free its shard of a log. A node with no StorageNode gets no tombstone: should
// it return, its shard is an orphan.
func (t *tombstoneWriter) leave(ctx context.Context, volumeID string, places []policy.Place) error {
	for _, place := range places {
		if err := t.leaveOn(ctx, volumeID, place.Node()); err != nil {
			return fmt.Errorf("leave a tombstone on node %s: %w", place, err)
		}
	}
	return nil
}

func (t *tombstoneWriter) leaveOn(ctx context.Context, volumeID, name string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		node, err := find(ctx, t.cluster.live, "", name, &v1alpha1.StorageNode{})
		if node == nil || slices.Contains(node.Status.Tombstones, volumeID) {
			return err
		}
		node.Status.Tombstones = append(node.Status.Tombstones, volumeID)
		return t.cluster.Status().Update(ctx, node)
	})
}
