package csi

import (
	"context"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi/parameters"
)

// ControllerModifyVolume writes a VolumeAttributesClass into the spec. If that names a code, it waits for the manager to take it on.
//
// It does not wait for the copy. The resizer keeps to a class for as long as calls time out, so the claim's owner
// could not take the change back. For the same reason one that cannot begin gets a final error. The resizer repeats
// that call too, and the spec stays, so the change begins once it can.
func (c *Controller) ControllerModifyVolume(ctx context.Context, request *csi.ControllerModifyVolumeRequest) (*csi.ControllerModifyVolumeResponse, error) {
	volume, err := c.find(ctx, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	err = c.awaitVolume(ctx, volume, func() (string, error) {
		before := volume.DeepCopy()
		if err := parameters.Modify(&volume.Spec, request.GetMutableParameters()); err != nil {
			return "", invalid(err)
		}
		if equality.Semantic.DeepEqual(&before.Spec, &volume.Spec) {
			if !parameters.NamesCode(request.GetMutableParameters()) {
				return "", nil
			}
			return awaitChange(volume)
		}
		err := c.Client.Patch(ctx, volume, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
		if apierrors.IsInvalid(err) {
			return "", status.Errorf(codes.InvalidArgument, "a parameter that the class leaves out stays as the volume has it, and %v", err)
		}
		return "the new spec", err
	})
	if err != nil {
		return nil, err
	}
	return &csi.ControllerModifyVolumeResponse{}, nil
}

// checkMutable returns InvalidArgument if a volume could not be given the parameters. It changes nothing.
func (c *Controller) checkMutable(ctx context.Context, volume *v1alpha1.CodedVolume, mutable map[string]string) error {
	if len(mutable) == 0 {
		return nil
	}
	modified := volume.DeepCopy()
	if err := parameters.Modify(&modified.Spec, mutable); err != nil {
		return invalid(err)
	}
	err := c.Client.Patch(ctx, modified, client.MergeFrom(volume), client.DryRunAll)
	if apierrors.IsInvalid(err) {
		return invalid(err)
	}
	return internal(err)
}

// awaitChange takes a volume whose spec has the code that is asked for.
func awaitChange(volume *v1alpha1.CodedVolume) (string, error) {
	current, change := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionCodeCurrent), volume.Status.Change
	switch {
	case current == nil || current.ObservedGeneration != volume.Generation:
		return "the manager to take on the new code", nil
	case current.Status == metav1.ConditionTrue, change != nil && !change.Withdrawn:
		return "", nil
	case change != nil:
		// That takes a moment, and only then is it known whether the next change fits.
		return "the last change: " + current.Message, nil
	}
	return "", status.Error(codes.FailedPrecondition, current.Message)
}
