package controllers

import (
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
)

// decideLimits keeps the condition LimitsApplied, and returns the limits for the engine's orders. It follows the
// decision on status.attachment.
func decideLimits(seen *observation, d *decision) (limits throttle.Limits) {
	if asked := d.volume.Spec.Limits; asked != nil {
		if limits.IOPS = int64(asked.IOPS); asked.BytesPerSecond != nil {
			limits.BytesPerSecond = asked.BytesPerSecond.Value()
		}
	}
	switch engine := d.volume.Status.Attachment; {
	case limits == throttle.Limits{}:
		meta.RemoveStatusCondition(&d.volume.Status.Conditions, v1alpha1.ConditionLimitsApplied)
	case engine != nil && seen.enginePod != nil && !hasHolder(seen.enginePod):
		why := obstacle{"EngineTooOld", "its engine on node " + engine.Node + " is of release 0.1.0, which has no limits: restart the pod that uses the volume"}
		if setCondition(d.volume, v1alpha1.ConditionLimitsApplied, false, why) {
			d.events.Warn("LimitsNotApplied", "%s", why.message)
		}
	default:
		setCondition(d.volume, v1alpha1.ConditionLimitsApplied, true, obstacle{"Ordered", "the volume's engines are ordered to keep to its limits"})
	}
	return limits
}
