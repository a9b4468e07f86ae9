package controllers

import (
	"context"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

var volumeSnapshotKind = schema.GroupVersionKind{Group: "snapshot.storage.k8s.io", Version: "v1", Kind: "VolumeSnapshot"}

// snapshotListTimeout keeps a list that hangs from holding up the backups.
const snapshotListTimeout = 20 * time.Second

// observeSnapshotSeries asks the API server. The cluster may lack the kind, and a watch of it would then stop the manager.
func observeSnapshotSeries(ctx context.Context, c *cluster, s *v1alpha1.BackupSchedule) *pointSeries {
	series := &pointSeries{
		kind: volumeSnapshotKind.Kind, polled: true,
		keep:      schedule.Retention{Restorable: int(s.Spec.KeepSnapshots), Failed: minFailedKept},
		newObject: func(name string, claim pickedClaim) client.Object { return newScheduledSnapshot(s, name, claim) },
	}
	ctx, cancel := context.WithTimeout(ctx, snapshotListTimeout)
	defer cancel()
	var snapshots unstructured.UnstructuredList
	snapshots.SetGroupVersionKind(volumeSnapshotKind)
	err := c.live.List(ctx, &snapshots, client.InNamespace(s.Namespace), client.MatchingLabels{v1alpha1.ScheduleLabel: s.Name})
	if meta.IsNoMatchError(err) || apierrors.IsNotFound(err) {
		series.blocked = obstacle{"SnapshotsUnavailable",
			"the cluster has no VolumeSnapshots: install their CRDs and the snapshot controller, or remove keepSnapshots"}
	} else if err != nil {
		series.unread = fmt.Errorf("list VolumeSnapshots: %w", err)
	}
	for i := range snapshots.Items {
		series.add(&snapshots.Items[i], snapshotPoint(&snapshots.Items[i]))
	}
	return series
}

// snapshotRefusal names the claims whose volumes take no new snapshot.
func snapshotRefusal(ctx context.Context, c *cluster, claims []pickedClaim) (obstacle, error) {
	var full []string
	for _, claim := range claims {
		volume, err := c.volumeByID(ctx, claim.volumeID)
		if err != nil {
			return obstacle{}, err
		}
		if volume != nil && volume.CheckSnapshotSpace() != nil {
			full = append(full, claim.name)
		}
	}
	if len(full) == 0 {
		return obstacle{}, nil
	}
	return obstacle{v1alpha1.ReasonSnapshotSpaceFull, fmt.Sprintf(
		"the snapshots of claim %s have reached maxSnapshotSpace, so new ones are refused: lower keepSnapshots, delete the oldest, or raise that", firstFew(full))}, nil
}

func newScheduledSnapshot(s *v1alpha1.BackupSchedule, name string, claim pickedClaim) *unstructured.Unstructured {
	spec := map[string]any{"source": map[string]any{"persistentVolumeClaimName": claim.name}}
	if class := s.Spec.VolumeSnapshotClassName; class != "" {
		spec["volumeSnapshotClassName"] = class
	}
	snapshot := &unstructured.Unstructured{Object: map[string]any{"spec": spec}}
	snapshot.SetGroupVersionKind(volumeSnapshotKind)
	snapshot.SetNamespace(s.Namespace)
	snapshot.SetName(name)
	snapshot.SetLabels(map[string]string{v1alpha1.ScheduleLabel: s.Name, v1alpha1.VolumeIDLabel: claim.volumeID})
	return snapshot
}

// snapshotPoint describes a VolumeSnapshot as the rules of schedules know it.
func snapshotPoint(snapshot *unstructured.Unstructured) schedule.Point {
	point := schedule.Point{
		Name: snapshot.GetName(), Time: snapshot.GetCreationTimestamp().Time, VolumeID: snapshot.GetLabels()[v1alpha1.VolumeIDLabel], Managed: true,
	}
	point.Claim, _, _ = unstructured.NestedString(snapshot.Object, "spec", "source", "persistentVolumeClaimName")
	taken, _, _ := unstructured.NestedString(snapshot.Object, "status", "creationTime")
	if moment, err := time.Parse(time.RFC3339, taken); err == nil {
		point.Time = moment
	}
	if ready, _, _ := unstructured.NestedBool(snapshot.Object, "status", "readyToUse"); ready {
		point.State = schedule.Good
	} else if _, failed, _ := unstructured.NestedMap(snapshot.Object, "status", "error"); failed {
		point.State = schedule.Failed
	}
	return point
}
