package csi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// Controller is the CSI controller service.
type Controller struct {
	csi.UnimplementedControllerServer

	// Client must read from the API server, not from a cache. Unless it is a client.WithWatch, calls poll.
	Client client.Client
	// Namespace is the operator's. Volumes that are made for PVCs live there.
	Namespace string
}

// ControllerGetCapabilities implements csi.ControllerServer.
func (*Controller) ControllerGetCapabilities(context.Context, *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
	response := &csi.ControllerGetCapabilitiesResponse{}
	for _, rpc := range []csi.ControllerServiceCapability_RPC_Type{
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		csi.ControllerServiceCapability_RPC_PUBLISH_UNPUBLISH_VOLUME,
		csi.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		csi.ControllerServiceCapability_RPC_MODIFY_VOLUME,
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_CLONE_VOLUME,
		csi.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &csi.ControllerServiceCapability{
			Type: &csi.ControllerServiceCapability_Rpc{Rpc: &csi.ControllerServiceCapability_RPC{Type: rpc}},
		})
	}
	return response, nil
}

// CreateVolume makes a CodedVolume and waits for its shards, and for the copy of its source.
func (c *Controller) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	switch {
	case request.GetName() == "":
		return nil, missing("name")
	case len(request.GetVolumeCapabilities()) == 0:
		return nil, missing("volume_capabilities")
	}
	volume, err := c.describe(request)
	if err != nil {
		return nil, err
	}
	spec, claim := volume.Spec, requesterOf(request)
	if err := c.checkWanted(ctx, claim); err != nil {
		return nil, err
	}
	if err := c.create(ctx, volume, request); err != nil {
		return nil, err
	}
	var question takeBackQuestion
	err = c.awaitVolume(ctx, volume, func() (string, error) {
		if waitingFor, err := c.awaitShards(ctx, volume, request, &spec, &question); waitingFor != "" || err != nil {
			return waitingFor, err
		}
		return "", c.offer(ctx, volume, claim)
	})
	if err != nil {
		return nil, err
	}
	return &csi.CreateVolumeResponse{Volume: &csi.Volume{
		VolumeId: volume.Status.VolumeID, CapacityBytes: volume.GrantedBytes(), ContentSource: request.GetVolumeContentSource(),
	}}, nil
}

// describe returns the volume that a request asks for.
func (c *Controller) describe(request *csi.CreateVolumeRequest) (*v1alpha1.CodedVolume, error) {
	spec, err := specFor(request)
	volume := &v1alpha1.CodedVolume{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: c.Namespace, Name: objectName(request.GetName()),
			Labels: map[string]string{v1alpha1.DynamicLabel: "true"},
		},
		Spec: spec,
	}
	if claim := requesterOf(request); claim != (requester{}) {
		volume.Annotations = map[string]string{v1alpha1.ProvisioningForAnnotation: claim.String()}
	}
	return volume, err
}

// create makes a volume, unless an earlier call has. That one's source may have been deleted since.
func (c *Controller) create(ctx context.Context, volume *v1alpha1.CodedVolume, request *csi.CreateVolumeRequest) error {
	err := c.Client.Get(ctx, client.ObjectKeyFromObject(volume), &v1alpha1.CodedVolume{})
	if apierrors.IsNotFound(err) {
		origin, refusal := c.findOrigin(ctx, request.GetVolumeContentSource())
		if origin != nil {
			refusal = origin.apply(&volume.Spec, request.GetCapacityRange())
		}
		if refusal != nil {
			return refusal
		}
		err = c.Client.Create(ctx, volume)
	}
	switch {
	case apierrors.IsInvalid(err):
		return invalid(err)
	case client.IgnoreAlreadyExists(err) != nil:
		return status.Error(codes.Unavailable, err.Error())
	}
	return nil
}

// sourceHandle returns the ID by which CSI knows a source, or "" for none.
func sourceHandle(source *v1alpha1.Source) string {
	if source == nil {
		return ""
	}
	return strings.TrimSuffix(source.VolumeID+handleSeparator+source.SnapshotID, handleSeparator)
}

func (c *Controller) awaitShards(
	ctx context.Context, volume *v1alpha1.CodedVolume, request *csi.CreateVolumeRequest, asked *v1alpha1.CodedVolumeSpec, question *takeBackQuestion,
) (string, error) {
	size, limit := v1alpha1.CapacityBytes(volume.Spec.Size), request.GetCapacityRange().GetLimitBytes()
	ready := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionReady)
	content := request.GetVolumeContentSource()
	switch {
	case !volume.DeletionTimestamp.IsZero():
		return "", status.Errorf(codes.Aborted, "an earlier volume %s is still being deleted", volume.Name)
	case !volume.IsDynamic(c.Namespace), volume.Spec.VolumeMode != asked.VolumeMode,
		sourceHandle(volume.Spec.Source) != cmp.Or(content.GetSnapshot().GetSnapshotId(), content.GetVolume().GetVolumeId()),
		size < request.GetCapacityRange().GetRequiredBytes(), limit > 0 && size > limit:
		return "", status.Errorf(codes.AlreadyExists, "another volume is named %s", volume.Name)
	case volume.Status.Provisioned && (content == nil || volume.Status.Initialized):
		return "", nil
	case ready != nil && volume.Status.VolumeID == "":
		// It has no place, and so no shards that deleting it could free.
		return c.takeBack(ctx, volume, ready.Message)
	case ready != nil && ready.Reason == v1alpha1.ReasonBadSource:
		return c.takeBackCopy(ctx, volume, question, ready.Message)
	}
	return "the volume: " + explain(volume), nil
}

// objectName is name itself wherever Kubernetes allows that.
func objectName(name string) string {
	if len(validation.IsDNS1123Subdomain(name)) == 0 {
		return name
	}
	digest := sha256.Sum256([]byte(name))
	return fmt.Sprintf("csi-%x", digest[:16])
}

// DeleteVolume deletes the CodedVolume. The manager then frees its shards.
func (c *Controller) DeleteVolume(ctx context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	volume, err := c.find(ctx, request.GetVolumeId())
	switch {
	case status.Code(err) == codes.NotFound:
		return &csi.DeleteVolumeResponse{}, nil
	case err != nil:
		return nil, err
	case !volume.IsDynamic(c.Namespace):
		return nil, status.Errorf(codes.FailedPrecondition, "the volume was not made for a PVC: delete CodedVolume %s instead", client.ObjectKeyFromObject(volume))
	case volume.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain:
		return nil, status.Errorf(codes.FailedPrecondition, "CodedVolume %s has the reclaimPolicy Retain: change that to free it", client.ObjectKeyFromObject(volume))
	}
	// Deleting the claim asks for the data to go, which the mark of an adoption would prevent.
	if before := volume.DeepCopy(); volume.Annotations[v1alpha1.AdoptAnnotation] != "" {
		delete(volume.Annotations, v1alpha1.AdoptAnnotation)
		if err := c.Client.Patch(ctx, volume, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})); client.IgnoreNotFound(err) != nil {
			return nil, internal(err)
		}
	}
	if err := c.Client.Delete(ctx, volume, client.Preconditions{UID: &volume.UID}); client.IgnoreNotFound(err) != nil {
		return nil, internal(err)
	}
	return &csi.DeleteVolumeResponse{}, nil
}

// ValidateVolumeCapabilities implements csi.ControllerServer.
func (c *Controller) ValidateVolumeCapabilities(ctx context.Context, request *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	if len(request.GetVolumeCapabilities()) == 0 {
		return nil, missing("volume_capabilities")
	}
	volume, err := c.find(ctx, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	for _, capability := range request.GetVolumeCapabilities() {
		if refusal := checkCapability(&volume.Spec, capability); refusal != nil {
			return &csi.ValidateVolumeCapabilitiesResponse{Message: refusal.Error()}, nil //nolint:nilerr // CSI's way to say no.
		}
	}
	if refusal := c.checkMutable(ctx, volume, request.GetMutableParameters()); status.Code(refusal) == codes.InvalidArgument {
		return &csi.ValidateVolumeCapabilitiesResponse{Message: status.Convert(refusal).Message()}, nil
	} else if refusal != nil {
		return nil, refusal
	}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: &csi.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeCapabilities: request.GetVolumeCapabilities(), MutableParameters: request.GetMutableParameters(),
	}}, nil
}

// ControllerExpandVolume raises spec.size and waits for the manager to grant it. A size
// that does not fit is taken back, so that the PVC's request can be lowered again.
func (c *Controller) ControllerExpandVolume(ctx context.Context, request *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	if request.GetCapacityRange() == nil {
		return nil, missing("capacity_range")
	}
	size, err := sizeFor(request.GetCapacityRange(), minBytes)
	if err != nil {
		return nil, err
	}
	volume, err := c.find(ctx, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	err = c.awaitVolume(ctx, volume, func() (string, error) {
		before := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
		resized := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionResized)
		switch {
		case volume.GrantedBytes() >= size.Value():
			return "", nil
		case volume.Spec.Size.Cmp(size) < 0:
			volume.Spec.Size = size
			return "the new size", c.Client.Patch(ctx, volume, before)
		case resized != nil && resized.Status == metav1.ConditionFalse && resized.ObservedGeneration == volume.Generation:
			refusal := status.Error(codes.OutOfRange, resized.Message)
			volume.Spec.Size = *volume.Status.Size
			if err := c.Client.Patch(ctx, volume, before); err != nil {
				return "", err
			}
			return "", refusal
		}
		return "the manager to grant the new size", nil
	})
	if err != nil {
		return nil, err
	}
	return &csi.ControllerExpandVolumeResponse{CapacityBytes: volume.GrantedBytes(), NodeExpansionRequired: true}, nil
}

// find returns the volume that has an ID. Only the manager can set one.
func (c *Controller) find(ctx context.Context, id string) (*v1alpha1.CodedVolume, error) {
	if id == "" {
		return nil, missing("volume_id")
	}
	if _, err := agent.ParseVolumeID(id); err != nil {
		return nil, noSuchVolume(id)
	}
	var volumes v1alpha1.CodedVolumeList
	if err := c.Client.List(ctx, &volumes, client.MatchingFields{v1alpha1.VolumeIDField: id}); err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	if len(volumes.Items) == 0 {
		return nil, c.explainAbsence(ctx, id)
	}
	return &volumes.Items[0], nil
}

// awaitVolume is await, with volume read afresh before each check. A check whose write
// meets a conflict is made again.
func (c *Controller) awaitVolume(ctx context.Context, volume *v1alpha1.CodedVolume, check func() (string, error)) error {
	key, uid := client.ObjectKeyFromObject(volume), volume.UID
	changes := &volumeWatch{client: c.Client, key: key}
	defer changes.stop()
	return awaitWith(ctx, changes.pause, func() (string, error) {
		var fresh v1alpha1.CodedVolume
		switch err := c.Client.Get(ctx, key, &fresh); {
		case apierrors.IsNotFound(err), err == nil && uid != "" && fresh.UID != uid:
			if id := volume.Status.VolumeID; id != "" && !volume.IsDynamic(c.Namespace) {
				return "", c.explainAbsence(ctx, id)
			}
			return "", status.Errorf(codes.NotFound, "CodedVolume %s was deleted", key)
		case err != nil:
			return "", status.Error(codes.Unavailable, err.Error())
		}
		*volume = fresh
		waitingFor, err := check()
		if apierrors.IsConflict(err) {
			return "a quiet moment to update " + key.String(), nil
		}
		return waitingFor, internal(err)
	})
}

// editStatus stores a change, unless the volume has changed since it was read.
func (c *Controller) editStatus(ctx context.Context, volume *v1alpha1.CodedVolume, edit func()) error {
	before := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
	edit()
	return c.Client.Status().Patch(ctx, volume, before)
}

func explain(volume *v1alpha1.CodedVolume) string {
	ready := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionReady)
	if ready != nil && ready.Status != metav1.ConditionTrue {
		return ready.Message
	}
	return fmt.Sprintf("see kubectl -n %s describe cv %s", volume.Namespace, volume.Name)
}
