package controllers

import (
	"context"
	"strconv"

	storagev1 "k8s.io/api/storage/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/fit"
)

// observeClass reads the class of a claim whose volume has yet to be placed. It goes by what observeUser has
// found. The class only words the advice, so the volume does not wait for one that cannot be read.
func observeClass(ctx context.Context, c *cluster, seen *observation) error {
	if seen.volume.Status.VolumeID == "" && !offersClaim(seen.volume, seen.options) && seen.user != nil && seen.user.Spec.StorageClassName != nil {
		seen.class, _ = find(ctx, c.live, "", *seen.user.Spec.StorageClassName, &storagev1.StorageClass{})
	}
	return nil
}

// adviceFor returns the end of the message of a volume that has too few nodes, or "" if no other code would fit.
func adviceFor(seen *observation) string {
	spec := &seen.volume.Spec
	advice, ok := seen.fleet.Advise(recordOf(seen.volume), v1alpha1.CapacityBytes(spec.Size))
	if !ok {
		return ""
	}
	lead := "; "
	if seen.fleet.FitsAllNodes(recordOf(seen.volume)) {
		lead = "; it waits for storage nodes that are silent or closed to new shards; " + fit.IfNotBack
	}
	if class := seen.class; class != nil {
		return lead + advice.ForClass(fit.Class{Name: class.Name, Annotations: class.Annotations, Parameters: class.Parameters})
	}
	written := map[string]string{}
	if spec.Construction != v1alpha1.AccessOptimal {
		written["construction"] = string(spec.Construction)
	}
	if spec.MinWriteShards != 0 {
		written["minWriteShards"] = strconv.Itoa(int(spec.MinWriteShards))
	}
	return lead + advice.Describe(written) + ". To use it, put those values in the volume's spec"
}
