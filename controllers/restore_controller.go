package controllers

import (
	"context"
	"fmt"
	"hash/crc32"
	"strings"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/predicate"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	// selectedNodeAnnotation is how the scheduler says that a claim has its first consumer.
	selectedNodeAnnotation = "volume.kubernetes.io/selected-node"
	// provisionerFinalizer keeps a PV until the external provisioner has had its volume deleted.
	provisionerFinalizer = "external-provisioner.volume.kubernetes.io/finalizer"
	// classAnnotation has the UID of the StorageClass that a restored claim's volume was made from.
	classAnnotation = "codedvolume.io/class"
	// claimPolls is how many polls pass before a claim that waits is looked at again.
	claimPolls = 5

	badClaim policy.Reason = "BadClaim"
)

// populator does the external provisioner's work for a PVC that names a VolumeBackup. It makes a CodedVolume with
// spec.fromBackup, and a PV once that is restored. Both are named after the claim's UID, so no step makes a second.
// The volume is marked as the CSI driver's are, so it is deleted likewise if its claim is given up.
type populator struct {
	*cluster
	driver *csi.Controller
}

func registerRestores(_ context.Context, mgr ctrl.Manager, c *cluster, _ *fleet) error {
	direct, err := client.New(mgr.GetConfig(), client.Options{Scheme: mgr.GetScheme(), Mapper: mgr.GetRESTMapper(), HTTPClient: mgr.GetHTTPClient()})
	if err != nil {
		return err
	}
	return ctrl.NewControllerManagedBy(mgr).Named("populator").
		For(&corev1.PersistentVolumeClaim{}, builder.WithPredicates(predicate.NewPredicateFuncs(func(o client.Object) bool {
			return awaitsBackup(o.(*corev1.PersistentVolumeClaim))
		}))).
		Watches(&v1alpha1.CodedVolume{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []ctrl.Request {
			namespace, name, ok := strings.Cut(o.GetAnnotations()[v1alpha1.ProvisioningForAnnotation], "/")
			if !ok || o.(*v1alpha1.CodedVolume).Spec.FromBackup == nil {
				return nil
			}
			return []ctrl.Request{{NamespacedName: client.ObjectKey{Namespace: namespace, Name: name}}}
		})).
		Complete(&populator{c, &csi.Controller{Client: direct, Namespace: c.options.Namespace}})
}

// awaitsBackup reports whether a claim names a VolumeBackup, and has no volume yet.
func awaitsBackup(claim *corev1.PersistentVolumeClaim) bool {
	ref := claim.Spec.DataSourceRef
	return ref != nil && ref.Kind == "VolumeBackup" && ref.APIGroup != nil && *ref.APIGroup == v1alpha1.GroupVersion.Group &&
		claim.Spec.VolumeName == "" && !deleting(claim)
}

// Reconcile implements reconcile.Reconciler.
func (p *populator) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	claim, err := find(ctx, p, request.Namespace, request.Name, &corev1.PersistentVolumeClaim{})
	if claim == nil || !awaitsBackup(claim) {
		return ctrl.Result{}, err
	}
	if pv, err := find(ctx, p, "", provisionedName(claim), &corev1.PersistentVolume{}); pv != nil || err != nil {
		return ctrl.Result{}, err
	}
	waiting, err := p.step(ctx, claim)
	if err = ignoreStale(err); err != nil {
		return ctrl.Result{}, err
	}
	if waiting != (obstacle{}) {
		// The recorder folds events that differ only in their message.
		action := fmt.Sprintf("%s/%08x", waiting.reason, crc32.ChecksumIEEE([]byte(waiting.message)))
		p.events.Eventf(claim, nil, corev1.EventTypeWarning, string(waiting.reason), action, "%s", clipEvent(waiting.message))
	}
	return ctrl.Result{RequeueAfter: claimPolls * p.options.PollInterval}, nil
}

// step makes what the claim lacks next, or returns why that cannot be done.
func (p *populator) step(ctx context.Context, claim *corev1.PersistentVolumeClaim) (obstacle, error) {
	volume, err := find(ctx, p, p.options.Namespace, provisionedName(claim), &v1alpha1.CodedVolume{})
	if err != nil || volume != nil && deleting(volume) {
		return obstacle{}, err
	}
	if volume != nil && volume.Status.VolumeID != "" && !volume.Status.Initialized {
		return heldUp(volume), nil
	}
	class, waiting, err := p.classOf(ctx, claim)
	switch {
	case class == nil:
		return waiting, err
	case volume == nil:
		return p.createVolume(ctx, claim, class)
	case volume.Status.Initialized:
		return p.createPV(ctx, claim, class, volume)
	}
	if waiting = heldUp(volume); volume.Annotations[classAnnotation] != string(class.UID) || waiting.reason == badBackup {
		// The class or the backup has been replaced. The volume has no shards, and the next follows the new one.
		return obstacle{}, p.Delete(ctx, volume, client.Preconditions{UID: &volume.UID, ResourceVersion: &volume.ResourceVersion})
	}
	return waiting, nil
}

// heldUp returns what keeps a volume from being restored. The volume tells its claim only once, and events expire.
// Progress and failures have events of their own.
func heldUp(volume *v1alpha1.CodedVolume) obstacle {
	ready := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionReady)
	if ready == nil || ready.Status == metav1.ConditionTrue {
		return obstacle{}
	}
	if reason := policy.Reason(ready.Reason); reason != restoring && reason != restoreFailed && reason != "Creating" {
		return obstacle{reason, ready.Message}
	}
	return obstacle{}
}

// classOf returns nil unless the claim has a class of this driver, and may be provisioned now.
func (p *populator) classOf(ctx context.Context, claim *corev1.PersistentVolumeClaim) (*storagev1.StorageClass, obstacle, error) {
	name := claim.Spec.StorageClassName
	if name == nil || *name == "" {
		return nil, obstacle{badClaim, "a claim that restores a backup needs a StorageClass of " + v1alpha1.DriverName}, nil
	}
	class, err := find(ctx, p.live, "", *name, &storagev1.StorageClass{})
	switch {
	case class == nil:
		return nil, obstacle{badClaim, "there is no StorageClass " + *name}, err
	case class.Provisioner != v1alpha1.DriverName:
		return nil, obstacle{badClaim, fmt.Sprintf("StorageClass %s is of %s, and only %s restores a VolumeBackup", *name, class.Provisioner, v1alpha1.DriverName)}, nil
	case class.VolumeBindingMode != nil && *class.VolumeBindingMode == storagev1.VolumeBindingWaitForFirstConsumer && claim.Annotations[selectedNodeAnnotation] == "":
		// Kubernetes tells the claim so.
		return nil, obstacle{}, nil
	}
	return class, obstacle{}, nil
}

// attributesOf returns the parameters of a claim's VolumeAttributesClass, if it has one, or why they cannot be used.
func (p *populator) attributesOf(ctx context.Context, claim *corev1.PersistentVolumeClaim) (map[string]string, obstacle, error) {
	name := claim.Spec.VolumeAttributesClassName
	if name == nil || *name == "" {
		return nil, obstacle{}, nil
	}
	class, err := find(ctx, p.live, "", *name, &storagev1.VolumeAttributesClass{})
	switch {
	case class == nil:
		return nil, obstacle{badClaim, "there is no VolumeAttributesClass " + *name}, err
	case class.DriverName != v1alpha1.DriverName:
		return nil, obstacle{badClaim, fmt.Sprintf("VolumeAttributesClass %s is of %s, and not of %s", *name, class.DriverName, v1alpha1.DriverName)}, nil
	}
	return class.Parameters, obstacle{}, nil
}

// createVolume makes no volume that would be refused, so a claim that cannot be restored leaves none to look at.
func (p *populator) createVolume(ctx context.Context, claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass) (obstacle, error) {
	ref := claim.Spec.DataSourceRef
	if ref.Namespace != nil && *ref.Namespace != "" && *ref.Namespace != claim.Namespace {
		return obstacle{badClaim, "dataSourceRef names another namespace: a backup that this one is granted has a VolumeBackup here too"}, nil
	}
	backup, waiting, err := findBackup(ctx, p.cluster, claim.Namespace, ref.Name)
	if backup == nil {
		return waiting, err
	}
	if loan, waiting, err := borrowBackup(ctx, p.cluster, claim.Namespace, restoreOf(backup)); loan == nil {
		return waiting, err
	}
	mutable, waiting, err := p.attributesOf(ctx, claim)
	if waiting != (obstacle{}) {
		return waiting, err
	}
	volume, refusal := p.driver.VolumeFor(claim, class, mutable, backup.Status.Volume)
	if refusal == nil {
		if waiting = misfit(&volume.Spec, backup); waiting != (obstacle{}) {
			return waiting, nil
		}
		volume.Spec.FromBackup = &v1alpha1.BackupReference{Name: backup.Name}
		metav1.SetMetaDataAnnotation(&volume.ObjectMeta, classAnnotation, string(class.UID))
		if refusal = p.Create(ctx, volume); !apierrors.IsInvalid(refusal) && !apierrors.IsForbidden(refusal) {
			return obstacle{}, refusal
		}
	}
	return obstacle{badClaim, fmt.Sprintf("no volume can be made for the claim with StorageClass %s: %v", class.Name, refusal)}, nil
}

func (p *populator) createPV(ctx context.Context, claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass, volume *v1alpha1.CodedVolume) (obstacle, error) {
	if err := p.driver.Offer(ctx, volume, claim); err != nil {
		return obstacle{}, err
	}
	err := p.Create(ctx, provisionedPV(claim, class, volume))
	if apierrors.IsInvalid(err) || apierrors.IsForbidden(err) {
		return obstacle{badClaim, "the volume is restored, and its PersistentVolume is refused: " + err.Error()}, nil
	}
	return obstacle{}, err
}

// provisionedPV is the PV that the external provisioner would make, and so takes for its own.
func provisionedPV(claim *corev1.PersistentVolumeClaim, class *storagev1.StorageClass, volume *v1alpha1.CodedVolume) *corev1.PersistentVolume {
	pv := &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: volume.Name, Annotations: map[string]string{provisionedByAnnotation: v1alpha1.DriverName}},
		Spec:       newPV(volume).Spec,
	}
	spec := &pv.Spec
	spec.Capacity[corev1.ResourceStorage] = *resource.NewQuantity(volume.GrantedBytes(), resource.BinarySI)
	spec.AccessModes, spec.StorageClassName, spec.MountOptions = claim.Spec.AccessModes, class.Name, class.MountOptions
	spec.ClaimRef.Namespace, spec.ClaimRef.Name, spec.ClaimRef.UID = claim.Namespace, claim.Name, claim.UID
	if name := claim.Spec.VolumeAttributesClassName; name != nil && *name != "" {
		// Only then does Kubernetes bind the two.
		spec.VolumeAttributesClassName = name
	}
	// The API server gives every class a policy.
	if spec.PersistentVolumeReclaimPolicy = *class.ReclaimPolicy; spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimDelete {
		pv.Finalizers = []string{provisionerFinalizer}
	}
	return pv
}
