package controllers

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// offersClaim reports whether the PV and the PVC are the manager's to make.
func (p *pass) offersClaim() bool { return !p.volume.IsDynamic(p.options.Namespace) }

func (p *pass) pvName() string { return "codedvolume-" + p.status.VolumeID }

// pvNamed returns nil unless the volume has a PV of that name.
func (p *pass) pvNamed(name string) *corev1.PersistentVolume {
	for i := range p.pvs {
		if p.pvs[i].Name == name {
			return &p.pvs[i]
		}
	}
	return nil
}

// claim returns the PVC of the volume's name, and whether it is the volume's own.
func (p *pass) claim(ctx context.Context) (claim *corev1.PersistentVolumeClaim, own bool, err error) {
	claim, err = find(ctx, p, p.volume.Namespace, p.volume.Name, &corev1.PersistentVolumeClaim{})
	return claim, claim != nil && claim.Spec.VolumeName == p.pvName(), err
}

// checkClaim notes what keeps pods from using the volume by its name.
func (p *pass) checkClaim(ctx context.Context) error {
	if !p.offersClaim() || deleting(p.volume) {
		return nil
	}
	claim, own, err := p.claim(ctx)
	switch {
	case claim != nil && !own:
		p.obstacle = obstacle{"ClaimTaken", fmt.Sprintf(
			"a PersistentVolumeClaim named %s exists, and is not this volume's: delete it, or give the volume another name", claim.Name)}
	case claim == nil || claim.Status.Phase != corev1.ClaimBound:
		p.obstacle = obstacle{"Binding", "the PersistentVolumeClaim is not bound yet"}
	}
	return err
}

// offerClaim keeps a PV and a PVC that are bound to each other in advance. Neither has an
// owner, since the garbage collector would take them with the CRD. Another's PVC is left alone.
func (p *pass) offerClaim(ctx context.Context) error {
	if !p.offersClaim() || deleting(p.volume) {
		return nil
	}
	claim, own, err := p.claim(ctx)
	switch {
	case err != nil || claim != nil && !own:
		return err
	case p.pv == nil:
		return p.createReported(ctx, p.newPV())
	case claim == nil && deleting(p.pv):
		// The next PV may differ, and a claim cannot be changed to match.
		return nil
	case claim == nil:
		return p.createReported(ctx, p.newClaim())
	}

	if ref := p.pv.Spec.ClaimRef; ref == nil || ref.UID != "" && ref.UID != claim.UID {
		// The PVC was deleted, and has been made again.
		before := client.MergeFromWithOptions(p.pv.DeepCopy(), client.MergeFromWithOptimisticLock{})
		p.pv.Spec.ClaimRef = p.claimRef()
		p.pv.Spec.ClaimRef.UID = claim.UID
		return ignoreStale(p.Patch(ctx, p.pv, before))
	}
	// Kubernetes grows the filesystem when the PVC asks for more.
	if request := claim.Spec.Resources.Requests.Storage(); claim.Status.Phase == corev1.ClaimBound && request.Cmp(*p.status.Size) < 0 {
		before := client.MergeFromWithOptions(claim.DeepCopy(), client.MergeFromWithOptimisticLock{})
		claim.Spec.Resources.Requests[corev1.ResourceStorage] = *p.status.Size
		return ignoreStale(p.Patch(ctx, claim, before))
	}
	return nil
}

func (p *pass) createReported(ctx context.Context, obj client.Object) error {
	err := client.IgnoreAlreadyExists(p.Create(ctx, obj))
	if err != nil {
		p.warn(p.volume, "ClaimRefused", "%v", err)
	}
	return err
}

func (p *pass) claimRef() *corev1.ObjectReference {
	return &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: p.volume.Namespace, Name: p.volume.Name}
}

func (p *pass) newPV() *corev1.PersistentVolume {
	source := &corev1.CSIPersistentVolumeSource{Driver: v1alpha1.DriverName, VolumeHandle: p.status.VolumeID}
	if p.volume.Spec.VolumeMode != corev1.PersistentVolumeBlock {
		source.FSType = string(p.volume.Spec.FSType)
	}
	return &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: p.pvName(), Labels: map[string]string{v1alpha1.VolumeIDLabel: p.status.VolumeID}},
		Spec: corev1.PersistentVolumeSpec{
			Capacity:                      corev1.ResourceList{corev1.ResourceStorage: *p.status.Size},
			AccessModes:                   []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			VolumeMode:                    new(p.volume.Spec.VolumeMode),
			StorageClassName:              v1alpha1.StorageClassName,
			PersistentVolumeReclaimPolicy: corev1.PersistentVolumeReclaimRetain,
			PersistentVolumeSource:        corev1.PersistentVolumeSource{CSI: source},
			ClaimRef:                      p.claimRef(),
		},
	}
}

func (p *pass) newClaim() *corev1.PersistentVolumeClaim {
	return &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: p.volume.Namespace, Name: p.volume.Name},
		Spec: corev1.PersistentVolumeClaimSpec{
			// More than the PV has would never bind.
			Resources:        corev1.VolumeResourceRequirements{Requests: p.pv.Spec.Capacity},
			AccessModes:      p.pv.Spec.AccessModes,
			VolumeMode:       p.pv.Spec.VolumeMode,
			StorageClassName: new(p.pv.Spec.StorageClassName),
			VolumeName:       p.pv.Name,
		},
	}
}
