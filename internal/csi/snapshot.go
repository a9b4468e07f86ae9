package csi

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi/parameters"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// handleSeparator joins a volume's ID and a snapshot's into the handle that CSI knows.
const handleSeparator = "-"

// CreateSnapshot adds an entry to the volume's status, and waits until an engine has taken it.
func (c *Controller) CreateSnapshot(ctx context.Context, request *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	switch {
	case request.GetName() == "":
		return nil, missing("name")
	case request.GetSourceVolumeId() == "":
		return nil, missing("source_volume_id")
	}
	for key := range request.GetParameters() {
		if !strings.HasPrefix(key, parameters.SidecarPrefix) {
			return nil, status.Errorf(codes.InvalidArgument, "parameter %s: unknown: a VolumeSnapshotClass takes none", key)
		}
	}
	name := objectName(request.GetName())
	volume, err := c.find(ctx, request.GetSourceVolumeId())
	if err == nil && namedSnapshot(volume, name) == nil {
		err = c.checkNameFree(ctx, name)
	}
	if err == nil {
		err = c.awaitVolume(ctx, volume, func() (string, error) { return c.awaitSnapshot(ctx, volume, name) })
	}
	if err != nil {
		return nil, err
	}
	entry := namedSnapshot(volume, name)
	return &csi.CreateSnapshotResponse{Snapshot: &csi.Snapshot{
		SnapshotId: volume.Status.VolumeID + handleSeparator + entry.ID, SourceVolumeId: volume.Status.VolumeID,
		SizeBytes: entry.SizeBytes, CreationTime: timestamppb.New(entry.CreationTime.Time), ReadyToUse: true,
	}}, nil
}

func namedSnapshot(volume *v1alpha1.CodedVolume, name string) *v1alpha1.Snapshot {
	entries := volume.Status.Snapshots
	if i := slices.IndexFunc(entries, func(entry v1alpha1.Snapshot) bool { return entry.Name == name && !entry.Deleted }); i >= 0 {
		return &entries[i]
	}
	return nil
}

func (c *Controller) checkNameFree(ctx context.Context, name string) error {
	var volumes v1alpha1.CodedVolumeList
	if err := c.Client.List(ctx, &volumes); err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	for i := range volumes.Items {
		if other := &volumes.Items[i]; namedSnapshot(other, name) != nil {
			return status.Errorf(codes.AlreadyExists, "volume %s has a snapshot named %s", other.Status.VolumeID, name)
		}
	}
	return nil
}

func (c *Controller) awaitSnapshot(ctx context.Context, volume *v1alpha1.CodedVolume, name string) (string, error) {
	switch entry := namedSnapshot(volume, name); {
	case entry != nil && entry.CreationTime != nil:
		return "", nil
	case entry != nil:
		return "an engine to take the snapshot: " + explain(volume), nil
	case !volume.DeletionTimestamp.IsZero():
		return "", status.Errorf(codes.FailedPrecondition, "volume %s is being deleted", volume.DisplayName())
	case len(volume.Status.Snapshots) >= policy.SnapshotLimit(volume.Status.Change != nil):
		return "", status.Errorf(codes.ResourceExhausted, "the volume has %d snapshots, which is the most: delete one first", len(volume.Status.Snapshots))
	}
	if err := volume.CheckSnapshotSpace(); err != nil {
		// The snapshotter takes ResourceExhausted for a call that may yet succeed, and would not let the VolumeSnapshot be deleted.
		return "", status.Error(codes.FailedPrecondition, err.Error())
	}
	return "the snapshot", c.editStatus(ctx, volume, func() {
		volume.Status.Snapshots = append(volume.Status.Snapshots, v1alpha1.Snapshot{ID: format.NewSnapshotID().String(), Name: name})
	})
}

// DeleteSnapshot marks a snapshot's entry. The manager then has it dropped.
func (c *Controller) DeleteSnapshot(ctx context.Context, request *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	if request.GetSnapshotId() == "" {
		return nil, missing("snapshot_id")
	}
	volume, entry, err := c.findSnapshot(ctx, request.GetSnapshotId())
	if err == nil {
		err = c.awaitVolume(ctx, volume, func() (string, error) {
			return "", c.editStatus(ctx, volume, func() {
				if fresh := volume.Status.Snapshot(entry.ID); fresh != nil {
					fresh.Deleted = true
				}
			})
		})
	}
	if err != nil && status.Code(err) != codes.NotFound {
		return nil, err
	}
	return &csi.DeleteSnapshotResponse{}, nil
}

// findSnapshot returns the snapshot that has a handle, unless it has been deleted or is a backup's.
func (c *Controller) findSnapshot(ctx context.Context, handle string) (*v1alpha1.CodedVolume, v1alpha1.Snapshot, error) {
	if volumeID, id, _ := strings.Cut(handle, handleSeparator); volumeID != "" {
		volume, err := c.find(ctx, volumeID)
		if err != nil {
			return nil, v1alpha1.Snapshot{}, err
		}
		if entry := volume.Status.Snapshot(id); entry != nil && !entry.Deleted && entry.Repository == "" {
			return volume, *entry, nil
		}
	}
	return nil, v1alpha1.Snapshot{}, status.Errorf(codes.NotFound, "no snapshot has the handle %q", handle)
}

// origin is what a new volume is a copy of.
type origin struct {
	v1alpha1.Source
	spec      *v1alpha1.CodedVolumeSpec
	sizeBytes int64
}

// findOrigin returns nil for a volume that starts empty.
func (c *Controller) findOrigin(ctx context.Context, content *csi.VolumeContentSource) (*origin, error) {
	if content == nil {
		return nil, nil
	}
	if snapshot := content.GetSnapshot(); snapshot != nil {
		volume, entry, err := c.findSnapshot(ctx, snapshot.GetSnapshotId())
		if err != nil {
			return nil, err
		}
		return &origin{v1alpha1.Source{VolumeID: volume.Status.VolumeID, SnapshotID: entry.ID}, &volume.Spec, entry.SizeBytes}, nil
	}
	volume, err := c.find(ctx, content.GetVolume().GetVolumeId())
	if err != nil {
		return nil, err
	}
	return &origin{v1alpha1.Source{VolumeID: volume.Status.VolumeID}, &volume.Spec, volume.GrantedBytes()}, nil
}

// apply makes a spec that of a copy. One that names no filesystem, sector size or Secret takes the origin's.
func (o *origin) apply(spec *v1alpha1.CodedVolumeSpec, capacity *csi.CapacityRange) (err error) {
	spec.Source, spec.FSType = &o.Source, cmp.Or(spec.FSType, o.spec.FSType)
	spec.SectorSize, spec.Encryption = cmp.Or(spec.SectorSize, o.spec.SectorSize), cmp.Or(spec.Encryption, o.spec.Encryption)
	if err := spec.CanCopy(o.spec); err != nil {
		return invalid(err)
	}
	if capacity.GetRequiredBytes() == 0 {
		spec.Size, err = sizeFor(&csi.CapacityRange{RequiredBytes: o.sizeBytes, LimitBytes: capacity.GetLimitBytes()}, minBytes)
	} else if v1alpha1.CapacityBytes(spec.Size) < o.sizeBytes {
		err = status.Errorf(codes.OutOfRange, "the source has %d bytes: ask for at least that", o.sizeBytes)
	}
	return err
}
