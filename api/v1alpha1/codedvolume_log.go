package v1alpha1

import "fmt"

// LogInUse returns status.log. A volume that has yet to be placed has none, and gets the spec's code. One whose
// status was written by release 0.1.0 has none until the manager has heard from a shard. It gets the likeliest code
// that has as many shards, since its spec may have been edited.
func (v *CodedVolume) LogInUse() Log {
	if v.Status.Log != nil {
		return *v.Status.Log
	}
	log := Log{ID: v.Status.VolumeID, K: v.Spec.K, R: v.Spec.R, Construction: v.Spec.CodeConstruction(), ParityRepair: v.Spec.ParityRepair}
	shards, shown := int32(len(v.Status.Shards)), log
	if _, err := fmt.Sscanf(v.Status.Code, "%d+%d %s", &shown.K, &shown.R, &shown.Construction); err == nil && shown.K+shown.R == shards {
		return shown
	}
	if shards > 0 && log.K+log.R != shards {
		// No code needs more shards to be read, so nothing is done on the strength of this one that is unsafe for another.
		log.K, log.R, log.Construction = shards-1, 1, ReedSolomon
	}
	return log
}
