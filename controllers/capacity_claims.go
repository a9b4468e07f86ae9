package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/types"
	storagehelpers "k8s.io/component-helpers/storage/volume"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi/parameters"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/fit"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// A claim that the scheduler holds back never reaches the provisioner, whose events would say what is wrong with it.
// So one that lacks room is told here, and one that is wrong in any other way is let through.

const (
	// retellAfter is well within the hour for which an event is kept.
	retellAfter = 10 * time.Minute
	// maxTold bounds the events of one look.
	maxTold = 20
)

// capacityOffer is what the scheduler is to know of a class.
type capacityOffer struct {
	policy.Capacity
	// asked has the sizes of the claims that wait for the scheduler, and held those of them that do not fit.
	asked []int64
	held  []heldClaim
}

// heldClaim is a claim for which there is no room, and the volume that it would get.
type heldClaim struct {
	claim  *corev1.PersistentVolumeClaim
	class  *storagev1.StorageClass
	volume *v1alpha1.CodedVolume
}

// volumeKind is what the claims of a StorageClass and a VolumeAttributesClass get.
type volumeKind struct {
	spec v1alpha1.CodedVolumeSpec
	room policy.Capacity
}

// kindOf returns nil if the provisioner refuses every such claim.
func kindOf(view *fleetView, class, attributes map[string]string) *volumeKind {
	merged, err := parameters.Override(class, attributes)
	if err != nil {
		return nil
	}
	spec, err := parameters.ReadChecked(merged)
	if err != nil {
		return nil
	}
	return &volumeKind{spec, view.Capacity(recordOf(&v1alpha1.CodedVolume{Spec: spec}))}
}

// waitingClaims returns, by class, the claims for which no volume has been asked yet. They must not be modified.
func (p *capacityPublisher) waitingClaims(ctx context.Context) (map[string][]*corev1.PersistentVolumeClaim, error) {
	var claims corev1.PersistentVolumeClaimList
	err := p.List(ctx, &claims, client.UnsafeDisableDeepCopy)
	waiting := map[string][]*corev1.PersistentVolumeClaim{}
	for i := range claims.Items {
		if claim := &claims.Items[i]; claim.Spec.VolumeName == "" && claim.Annotations[selectedNodeAnnotation] == "" && !deleting(claim) {
			class := storagehelpers.GetPersistentVolumeClaimClass(claim)
			waiting[class] = append(waiting[class], claim)
		}
	}
	return waiting, err
}

// offerOf raises the largest size for a claim that the class's own would wrongly hold back. A VolumeAttributesClass may
// give it a code that fits.
func (p *capacityPublisher) offerOf(ctx context.Context, view *fleetView, class *storagev1.StorageClass, waiting []*corev1.PersistentVolumeClaim) capacityOffer {
	offer, kinds := capacityOffer{Capacity: policy.Capacity{LargestBytes: format.MaxVolumeBytes}}, map[string]*volumeKind{"": kindOf(view, class.Parameters, nil)}
	if own := kinds[""]; own != nil {
		offer.Capacity = own.room
	}
	if class.VolumeBindingMode == nil || *class.VolumeBindingMode != storagev1.VolumeBindingWaitForFirstConsumer {
		return offer
	}
	for _, claim := range waiting {
		var attributes string
		if name := claim.Spec.VolumeAttributesClassName; name != nil {
			attributes = *name
		}
		if _, known := kinds[attributes]; !known {
			kinds[attributes] = nil
			if found, _ := find(ctx, p.live, "", attributes, &storagev1.VolumeAttributesClass{}); found != nil {
				kinds[attributes] = kindOf(view, class.Parameters, found.Parameters)
			}
		}
		kind, bytes := kinds[attributes], claim.Spec.Resources.Requests.Storage().Value()
		offer.asked = append(offer.asked, bytes)
		if kind == nil || bytes > format.MaxVolumeBytes || bytes <= kind.room.LargestBytes {
			offer.LargestBytes = max(offer.LargestBytes, bytes)
			continue
		}
		volume := &v1alpha1.CodedVolume{Spec: kind.spec}
		volume.Spec.Size = *resource.NewQuantity(max(bytes, format.MinNewVolumeBytes), resource.BinarySI)
		offer.held = append(offer.held, heldClaim{claim, class, volume})
	}
	return offer
}

// shownBy reports whether an object is near enough, and has the scheduler decide the same of every claim that waits.
func (o capacityOffer) shownBy(object *storagev1.CSIStorageCapacity) bool {
	near := func(shown *resource.Quantity, bytes int64) bool {
		return shown != nil && max(shown.Value()-bytes, bytes-shown.Value()) <= bytes/capacitySteps
	}
	return near(object.Capacity, o.TotalBytes) && near(object.MaximumVolumeSize, o.LargestBytes) &&
		!slices.ContainsFunc(o.asked, func(bytes int64) bool {
			return (bytes <= o.LargestBytes) != (object.MaximumVolumeSize.CmpInt64(bytes) >= 0)
		})
}

// explain gives each claim the event that its volume would have.
func (p *capacityPublisher) explain(view *fleetView, held []heldClaim) {
	told, left := make(map[types.UID]time.Time, len(held)), maxTold
	for _, h := range held {
		if told[h.claim.UID] = p.told[h.claim.UID]; left == 0 || time.Since(told[h.claim.UID]) < retellAfter {
			continue
		}
		if err := view.CheckPlace(recordOf(h.volume), v1alpha1.CapacityBytes(h.volume.Spec.Size)); err != nil {
			advice := adviceFor(&observation{volume: h.volume, class: h.class, fleet: view})
			p.tell(h.claim, corev1.EventTypeWarning, string(fit.TooFewNodes), fmt.Sprintf("volume %s/%s %v%s", h.claim.Namespace, h.claim.Name, err, advice))
			told[h.claim.UID], left = time.Now(), left-1
		}
	}
	p.told = told
}
