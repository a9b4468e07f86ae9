package controllers

import (
	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// answerTakeBack tells the CSI driver whether it may delete a copy that cannot be made. Copying is what
// checkSource said. It returns nil if nobody has asked, or if the source is no longer the obstacle.
func answerTakeBack(volume *v1alpha1.CodedVolume, copying obstacle, survey policy.Survey) *v1alpha1.TakeBack {
	request := volume.Annotations[v1alpha1.TakeBackAnnotation]
	if request == "" || copying.reason != v1alpha1.ReasonBadSource {
		return nil
	}
	if err := policy.CheckUnused(recordOf(volume), survey); err != nil {
		return &v1alpha1.TakeBack{Request: request, Message: err.Error()}
	}
	return &v1alpha1.TakeBack{Request: request, Allowed: true}
}

// mistakenForUnused reports whether a deleted volume is a PVC's copy that by its status never had an
// engine, while its shards do not bear that out. A CSI driver of the first release deletes such a copy
// on the word of the status alone, and one may still be running during an upgrade.
func mistakenForUnused(volume *v1alpha1.CodedVolume, survey policy.Survey, options *Options) bool {
	return volume.IsDynamic(options.Namespace) && awaitsCopy(volume) && volume.Status.Provisioned && volume.Status.GrantedEpoch == 0 &&
		policy.CheckUnused(recordOf(volume), survey) != nil
}
