package controllers

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// awaitsCopy reports whether a volume has yet to be filled from its source.
func awaitsCopy(v *v1alpha1.CodedVolume) bool { return v.Spec.Source != nil && !v.Status.Initialized }

// copiesFrom returns the ID of the volume that v still needs, or "".
func copiesFrom(v *v1alpha1.CodedVolume) string {
	if !awaitsCopy(v) || deleting(v) && v.Status.RequestedNode == "" {
		return ""
	}
	return v.Spec.Source.VolumeID
}

// sourceSnapshot returns the ID of the snapshot that a volume is copied from. A clone's has the clone's own ID.
func sourceSnapshot(v *v1alpha1.CodedVolume) string {
	return cmp.Or(v.Spec.Source.SnapshotID, v.Status.VolumeID)
}

// mayCopy keeps one namespace from another's data. For a PVC, Kubernetes has checked that already.
func (c *cluster) mayCopy(v, source *v1alpha1.CodedVolume) bool {
	return v.UID != source.UID && (v.IsDynamic(c.options.Namespace) || v.Namespace == source.Namespace)
}

// findSource sets original once the volume can be copied from it, and says what the volume waits for.
func (p *pass) findSource(ctx context.Context) error {
	if copiesFrom(p.volume) == "" {
		return nil
	}
	source, err := p.volumeByID(ctx, p.volume.Spec.Source.VolumeID)
	if err != nil {
		return err
	}
	wait := obstacle{"Copying", "the volume is being copied from its source"}
	if ready, refusal := p.checkSource(source); refusal != nil {
		wait = obstacle{v1alpha1.ReasonBadSource, "the volume cannot be copied from its source: " + refusal.Error()}
	} else if ready {
		p.original = source
	}
	p.obstacle = cmp.Or(p.obstacle, wait)
	return nil
}

func (p *pass) checkSource(source *v1alpha1.CodedVolume) (ready bool, refusal error) {
	if source == nil || !p.mayCopy(p.volume, source) {
		return false, fmt.Errorf("no other CodedVolume in namespace %s has the ID %s", p.volume.Namespace, p.volume.Spec.Source.VolumeID)
	}
	if err := p.volume.Spec.CanCopy(&source.Spec); err != nil {
		return false, err
	}
	switch entry := source.Status.Snapshot(sourceSnapshot(p.volume)); {
	case entry == nil && p.volume.Spec.Source.SnapshotID != "":
		return false, errors.New("it has no snapshot " + p.volume.Spec.Source.SnapshotID)
	case entry == nil && len(source.Status.Snapshots) >= format.MaxSnapshots:
		return false, fmt.Errorf("a clone needs a snapshot, and the source has %d, which is the most", format.MaxSnapshots)
	case entry == nil || entry.CreationTime == nil:
		return false, nil
	case entry.SizeBytes > p.volume.GrantedBytes():
		return false, fmt.Errorf("raise the size to %s", resource.NewQuantity(entry.SizeBytes, resource.BinarySI))
	}
	return true, nil
}

func sourceSecret(volumeID string) string { return "source-" + volumeID }

// lendSource gives the engine a certificate that reads the source, for as long as it needs one.
func (p *pass) lendSource(ctx context.Context) error {
	name := sourceSecret(p.status.VolumeID)
	if p.original == nil {
		return p.removeSecret(ctx, name)
	}
	id, err := agent.ParseVolumeID(p.original.Status.VolumeID)
	if err != nil {
		return err
	}
	return p.ensureCertificate(ctx, &corev1.Secret{ObjectMeta: p.ownMeta(name, engineComponent)}, pki.Identity{Role: pki.RoleReader, Volume: id})
}
