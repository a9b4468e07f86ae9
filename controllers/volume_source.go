package controllers

import (
	"cmp"
	"errors"
	"fmt"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// awaitsCopy reports whether a volume has yet to be filled from its source.
func awaitsCopy(v *v1alpha1.CodedVolume) bool { return v.Spec.Source != nil && !v.Status.Initialized }

// awaitsContents reports whether a volume has yet to be filled, from its source or from its backup.
func awaitsContents(v *v1alpha1.CodedVolume) bool { return awaitsCopy(v) || awaitsRestore(v) }

// givenUp reports whether a volume is deleted and no node waits for it, so that there is no point in filling it.
func givenUp(v *v1alpha1.CodedVolume) bool { return deleting(v) && v.Status.RequestedNode == "" }

// filling is what an engine can fill a new volume from now. At most one is set.
type filling struct {
	original *v1alpha1.CodedVolume
	loan     *backupLoan
}

// copiesFrom returns the ID of the volume that v still needs, or "".
func copiesFrom(v *v1alpha1.CodedVolume) string {
	if !awaitsCopy(v) || givenUp(v) {
		return ""
	}
	return v.Spec.Source.VolumeID
}

// sourceSnapshot returns the ID of the snapshot that a volume is copied from. A clone's has the clone's own ID.
func sourceSnapshot(v *v1alpha1.CodedVolume) string {
	return cmp.Or(v.Spec.Source.SnapshotID, v.Status.VolumeID)
}

// mayCopy keeps one namespace from another's data. For a PVC, Kubernetes has checked that already.
func mayCopy(v, source *v1alpha1.CodedVolume, options *Options) bool {
	return v.UID != source.UID && (v.IsDynamic(options.Namespace) || v.Namespace == source.Namespace)
}

// checkSource says what a volume that has yet to be copied waits for. It returns the source as the
// original once the copying can begin, and nil until then.
func checkSource(volume, source *v1alpha1.CodedVolume, options *Options) (original *v1alpha1.CodedVolume, waiting obstacle) {
	if copiesFrom(volume) == "" {
		return nil, obstacle{}
	}
	ready, refusal := sourceReady(volume, source, options)
	if refusal != nil {
		return nil, obstacle{v1alpha1.ReasonBadSource, "the volume cannot be copied from its source: " + refusal.Error()}
	}
	if ready {
		original = source
	}
	return original, obstacle{"Copying", "the volume is being copied from its source"}
}

func sourceReady(volume, source *v1alpha1.CodedVolume, options *Options) (ready bool, refusal error) {
	if source == nil || !mayCopy(volume, source, options) {
		return false, fmt.Errorf("no other CodedVolume in namespace %s has the ID %s", volume.Namespace, volume.Spec.Source.VolumeID)
	}
	if err := volume.Spec.CanCopy(&source.Spec); err != nil {
		return false, err
	}
	switch entry := source.Status.Snapshot(sourceSnapshot(volume)); {
	case entry == nil && volume.Spec.Source.SnapshotID != "":
		return false, errors.New("it has no snapshot " + volume.Spec.Source.SnapshotID)
	case entry == nil && len(source.Status.Snapshots) >= snapshotLimit(source):
		return false, fmt.Errorf("a clone needs a snapshot, and the source has %d, which is the most", len(source.Status.Snapshots))
	case entry == nil || entry.CreationTime == nil:
		return false, nil
	case entry.SizeBytes > volume.GrantedBytes():
		return false, fmt.Errorf("raise the size to %s", resource.NewQuantity(entry.SizeBytes, resource.BinarySI))
	}
	return true, nil
}
