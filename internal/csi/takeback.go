package csi

import (
	"context"
	"crypto/rand"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// takeBackQuestion is the value with which one call has asked the manager, or "" before it has.
type takeBackQuestion string

// takeBackCopy deletes a copy whose source is gone, if the manager finds its shards unused. It returns as
// a check of [await] does.
//
// A restored etcd can describe a copy that has long been in use as yet to be made, so nothing that the
// status already says counts. Each call asks with a new random value, and goes only by the answer to that.
// A manager that is down, or too old to know the question, gives none, and the copy is kept.
func (c *Controller) takeBackCopy(ctx context.Context, volume *v1alpha1.CodedVolume, question *takeBackQuestion, why string) (string, error) {
	if *question == "" {
		*question = takeBackQuestion(rand.Text())
		asking := volume.DeepCopy()
		metav1.SetMetaDataAnnotation(&asking.ObjectMeta, v1alpha1.TakeBackAnnotation, string(*question))
		if err := c.Client.Patch(ctx, asking, client.MergeFrom(volume)); err != nil {
			return "", status.Error(codes.Unavailable, err.Error())
		}
	}
	kept := fmt.Sprintf("%s; CodedVolume %s is kept, since it may hold data", why, client.ObjectKeyFromObject(volume))
	switch answer := volume.Status.TakeBack; {
	case answer == nil || takeBackQuestion(answer.Request) != *question:
		return "the manager to look at the shards: " + kept, nil
	case !answer.Allowed:
		// The provisioner must go on asking, since a silent shard may yet turn out to be empty.
		return "", status.Errorf(codes.Unavailable, "%s: %s", kept, answer.Message)
	}
	return c.takeBack(ctx, volume, why)
}

// takeBack deletes a volume that cannot be made, so that nothing is left if the PVC is given up. If the
// volume has changed since it was read, the caller looks at it again.
func (c *Controller) takeBack(ctx context.Context, volume *v1alpha1.CodedVolume, why string) (string, error) {
	if c.Client.Delete(ctx, volume, client.Preconditions{ResourceVersion: &volume.ResourceVersion}) == nil {
		return "", status.Error(codes.ResourceExhausted, why)
	}
	return "the volume: " + why, nil
}
