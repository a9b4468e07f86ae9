package controllers

import (
	"context"
	"errors"
	"slices"
	"time"

	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	capacityComponent = "capacity"
	// capacityPolls is how many polls pass between two looks at the capacity, while the classes stay the same.
	capacityPolls = 5
	// A figure is written again once it is off by more than itself over capacitySteps.
	capacitySteps = 32
)

// capacityPublisher keeps a CSIStorageCapacity for each of the driver's StorageClasses, while the CSIDriver tells the
// scheduler to go by them. The provisioner's sidecar cannot: it publishes by topology, and the driver has none.
// It runs on the leader alone.
type capacityPublisher struct {
	*cluster
	fleet *fleet

	// classes are those of the last look, and looked is when that was.
	classes []types.UID
	looked  time.Time
	// told has when each claim that does not fit was last told why.
	told map[types.UID]time.Time
}

// Start implements manager.Runnable.
func (p *capacityPublisher) Start(ctx context.Context) error {
	for {
		if view := p.fleet.latest.Load(); view != nil {
			if err := p.step(ctx, view); err != nil && ctx.Err() == nil {
				log.FromContext(ctx).Error(err, "publishing the capacity, without which the scheduler holds back pods whose claims wait for them")
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(p.options.PollInterval):
		}
	}
}

func (p *capacityPublisher) step(ctx context.Context, view *fleetView) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	driver, classes, err := p.reportedClasses(ctx)
	if err != nil {
		return err
	}
	uids := make([]types.UID, len(classes))
	for i := range classes {
		uids[i] = classes[i].UID
	}
	if slices.Sort(uids); slices.Equal(uids, p.classes) && time.Since(p.looked) < capacityPolls*p.options.PollInterval {
		return nil
	}
	p.classes, p.looked = uids, time.Now()

	published, err := p.published(ctx)
	if err != nil {
		return err
	}
	waiting, err := p.waitingClaims(ctx)
	if err != nil {
		return err
	}
	var failures error
	var held []heldClaim
	for i := range classes {
		class := &classes[i]
		offer := p.offerOf(ctx, view, class, waiting[class.Name])
		name := capacityName(class.Name)
		failures = errors.Join(failures, ignoreStale(p.publish(ctx, driver, class, published[name], offer)))
		held = append(held, offer.held...)
		delete(published, name)
	}
	for _, surplus := range published {
		failures = errors.Join(failures, p.remove(ctx, surplus))
	}
	p.explain(view, held)
	return failures
}

// reportedClasses returns none unless the scheduler asks for their capacity. They must not be modified.
func (p *capacityPublisher) reportedClasses(ctx context.Context) (*storagev1.CSIDriver, []storagev1.StorageClass, error) {
	driver, err := find(ctx, p, "", v1alpha1.DriverName, &storagev1.CSIDriver{})
	if driver == nil || driver.Spec.StorageCapacity == nil || !*driver.Spec.StorageCapacity {
		return nil, nil, err
	}
	var classes storagev1.StorageClassList
	err = p.List(ctx, &classes, client.UnsafeDisableDeepCopy)
	return driver, slices.DeleteFunc(classes.Items, func(c storagev1.StorageClass) bool { return c.Provisioner != v1alpha1.DriverName }), err
}

// published goes by name.
func (p *capacityPublisher) published(ctx context.Context) (map[string]*storagev1.CSIStorageCapacity, error) {
	var list storagev1.CSIStorageCapacityList
	err := p.List(ctx, &list, client.InNamespace(p.options.Namespace), client.MatchingLabels(componentLabels(capacityComponent)))
	published := map[string]*storagev1.CSIStorageCapacity{}
	for i := range list.Items {
		published[list.Items[i].Name] = &list.Items[i]
	}
	return published, err
}

func (p *capacityPublisher) publish(
	ctx context.Context, driver *storagev1.CSIDriver, class *storagev1.StorageClass, object *storagev1.CSIStorageCapacity, offer capacityOffer,
) error {
	total, largest := resource.NewQuantity(offer.TotalBytes, resource.BinarySI), resource.NewQuantity(offer.LargestBytes, resource.BinarySI)
	if object != nil {
		if offer.shownBy(object) {
			return nil
		}
		object.Capacity, object.MaximumVolumeSize = total, largest
		return p.Update(ctx, object)
	}
	object = &storagev1.CSIStorageCapacity{
		ObjectMeta: p.ownMeta(capacityName(class.Name), capacityComponent), StorageClassName: class.Name, Capacity: total, MaximumVolumeSize: largest,
		// An empty selector means every node, also one that an autoscaler has yet to add. No selector would mean none.
		NodeTopology: &metav1.LabelSelector{},
	}
	object.Labels["csi.storage.k8s.io/drivername"] = v1alpha1.DriverName
	// So it goes when the operator does, even if its class stays.
	object.OwnerReferences = []metav1.OwnerReference{{APIVersion: storagev1.SchemeGroupVersion.String(), Kind: "CSIDriver", Name: driver.Name, UID: driver.UID}}
	return p.Create(ctx, object)
}

func capacityName(class string) string {
	name := "codedvolume-" + class
	if len(name) <= validation.DNS1123SubdomainMaxLength {
		return name
	}
	return withDigest(name, class)
}
