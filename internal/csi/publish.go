package csi

import (
	"context"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// ControllerPublishVolume asks the manager for an engine on the node, and waits for it.
// It returns no device: engines come and go, and a publish context is never renewed.
func (c *Controller) ControllerPublishVolume(ctx context.Context, request *csi.ControllerPublishVolumeRequest) (*csi.ControllerPublishVolumeResponse, error) {
	node := request.GetNodeId()
	if node == "" {
		return nil, missing("node_id")
	}
	if err := checkAccess(request.GetVolumeCapability()); err != nil {
		return nil, invalid(err)
	}
	volume, err := c.find(ctx, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	if err := checkCapability(&volume.Spec, request.GetVolumeCapability()); err != nil {
		return nil, invalid(err)
	}
	if err := c.Client.Get(ctx, client.ObjectKey{Name: node}, &corev1.Node{}); apierrors.IsNotFound(err) {
		return nil, status.Error(codes.NotFound, err.Error())
	} else if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}

	err = c.awaitVolume(ctx, volume, func() (string, error) {
		switch requested, engine := volume.Status.RequestedNode, volume.Status.Attachment; {
		case requested == "":
			return "an engine", c.request(ctx, volume, node)
		case requested != node:
			return "", status.Errorf(codes.FailedPrecondition, "the volume is attached to node %s", requested)
		case engine != nil && engine.Node == node && engine.Ready && !engine.Background:
			return "", nil
		case volume.Status.Phase == v1alpha1.PhaseUnavailable:
			// This may last, and the pod learns why only when the call ends. The request stands.
			return "", status.Error(codes.Unavailable, explain(volume))
		}
		return fmt.Sprintf("an engine on node %s: %s", node, explain(volume)), nil
	})
	if err != nil {
		return nil, err
	}
	return &csi.ControllerPublishVolumeResponse{}, nil
}

// ControllerUnpublishVolume withdraws the request. The manager stops the engine, and
// starts no other before it has stopped or its node is lost.
func (c *Controller) ControllerUnpublishVolume(ctx context.Context, request *csi.ControllerUnpublishVolumeRequest) (*csi.ControllerUnpublishVolumeResponse, error) {
	meant := func(node string) bool {
		return node != "" && (request.GetNodeId() == "" || request.GetNodeId() == node)
	}
	volume, err := c.find(ctx, request.GetVolumeId())
	if err == nil {
		err = c.awaitVolume(ctx, volume, func() (string, error) {
			if meant(volume.Status.RequestedNode) {
				return "the engine to stop", c.request(ctx, volume, "")
			}
			if engine := volume.Status.Attachment; engine != nil && !engine.Background && meant(engine.Node) {
				return "the manager to stop the engine", nil
			}
			return "", nil
		})
	}
	if err != nil && status.Code(err) != codes.NotFound {
		return nil, err
	}
	return &csi.ControllerUnpublishVolumeResponse{}, nil
}

func (c *Controller) request(ctx context.Context, volume *v1alpha1.CodedVolume, node string) error {
	return c.editStatus(ctx, volume, func() { volume.Status.RequestedNode = node })
}
