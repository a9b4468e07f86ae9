package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// An entry of status.snapshots is first taken, then dropped, and only then forgotten, even if it is deleted
// at once. So no engine can take a snapshot, on old orders, after its entry has gone.

// findCopies notes the volumes that are still being copied from this one.
func (p *pass) findCopies(ctx context.Context) error {
	var volumes v1alpha1.CodedVolumeList
	err := p.List(ctx, &volumes, client.MatchingFields{volumesBySource: p.status.VolumeID}, client.UnsafeDisableDeepCopy)
	p.copies = slices.DeleteFunc(volumes.Items, func(v v1alpha1.CodedVolume) bool { return !p.mayCopy(&v, p.volume) })
	return err
}

// observeSnapshots keeps status.snapshots in line with the shards, and with the clones that need one.
func (p *pass) observeSnapshots() {
	stored, certain := agent.Snapshots(p.health.held)
	for _, s := range stored {
		p.addSnapshot(v1alpha1.Snapshot{ID: s.ID})
		if entry := p.status.Snapshot(s.ID); certain && entry != nil && entry.CreationTime == nil {
			entry.CreationTime, entry.SizeBytes = &metav1.MicroTime{Time: s.Taken}, s.SizeBytes
			p.announce(p.note, "SnapshotTaken", "took snapshot %s", s.ID)
		}
	}
	p.status.Snapshots = slices.DeleteFunc(p.status.Snapshots, func(entry v1alpha1.Snapshot) bool {
		return certain && entry.Deleted && entry.CreationTime != nil &&
			!slices.ContainsFunc(stored, func(s agent.Snapshot) bool { return s.ID == entry.ID })
	})
	for i := range p.copies {
		if clone := &p.copies[i]; clone.Spec.Source.SnapshotID == "" && clone.Status.Provisioned {
			p.addSnapshot(v1alpha1.Snapshot{ID: sourceSnapshot(clone), Deleted: true})
		}
	}
}

func (p *pass) addSnapshot(entry v1alpha1.Snapshot) {
	if p.status.Snapshot(entry.ID) == nil && len(p.status.Snapshots) < format.MaxSnapshots {
		p.status.Snapshots = append(p.status.Snapshots, entry)
	}
}

func (p *pass) droppable(entry v1alpha1.Snapshot) bool {
	return entry.Deleted && entry.CreationTime != nil &&
		!slices.ContainsFunc(p.copies, func(v v1alpha1.CodedVolume) bool { return sourceSnapshot(&v) == entry.ID })
}

// snapshotOrders returns the IDs that the engine is to take, and to drop.
func (p *pass) snapshotOrders() (take, drop []string) {
	for _, entry := range p.status.Snapshots {
		if entry.CreationTime == nil {
			take = append(take, entry.ID)
		} else if p.droppable(entry) {
			drop = append(drop, entry.ID)
		}
	}
	return take, drop
}

// snapshotUsers names what a deleted volume must stay for, or returns "".
func (p *pass) snapshotUsers() string {
	var kept []string
	for _, entry := range p.status.Snapshots {
		if !entry.Deleted {
			kept = append(kept, entry.ID)
		}
	}
	switch {
	case len(kept) > 0 && !p.keepsShards():
		return fmt.Sprintf("its snapshots to be deleted (%s)", strings.Join(kept, ", "))
	case len(p.copies) > 0:
		return "volume " + fullName(&p.copies[0]) + " to be copied from it"
	}
	return ""
}

// snapshotsSettled reports whether the status lists just the snapshots that the shards keep for good.
func (v volumeView) snapshotsSettled() bool {
	stored, _ := agent.Snapshots(v.held)
	return len(stored) <= len(v.Status.Snapshots) &&
		!slices.ContainsFunc(v.Status.Snapshots, func(entry v1alpha1.Snapshot) bool { return entry.Deleted || entry.CreationTime == nil })
}
