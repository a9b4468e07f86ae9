package controllers

import (
	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

var (
	volumeCodeCurrent  = volumeGauge("code_current", "0 while the code in use is not the spec's, or a change of code is being taken back.")
	volumeChangeCopied = volumeGauge("change_copied_bytes", "What a change of code has copied so far.")
	volumeChangeLeft   = volumeGauge("change_left_bytes", "About how much a change of code has yet to copy.")
	volumeChangeLost   = volumeGauge("change_lost_shards", "Shards of the new code that are not whole or not in reach.")
	volumeOtherStored  = volumeGauge("change_stored_bytes", "What the shards in reach of a new or a former code take on disk.")

	changeGauges = []*prometheus.Desc{volumeCodeCurrent, volumeChangeCopied, volumeChangeLeft, volumeChangeLost, volumeOtherStored}
)

// collectChange takes a provisioned volume.
func collectChange(gauge func(*prometheus.Desc, int64, ...string), view *fleetView, v volumeView) {
	var progress v1alpha1.ChangeProgress
	var lost, stored int64
	logs := logsOf(v.CodedVolume)
	if change := v.Status.Change; change != nil && !change.Withdrawn {
		progress = change.Progress
	}
	for _, log := range logs.All()[1:] {
		health := policy.Assess(log, view.Survey)
		if log == logs.Next && log.Provisioned {
			lost = int64(len(health.States) - health.Ready())
		}
		for _, held := range health.Held {
			if held != nil {
				stored += held.StoredBytes
			}
		}
	}
	gauge(volumeCodeCurrent, oneIf(!meta.IsStatusConditionFalse(v.Status.Conditions, v1alpha1.ConditionCodeCurrent)))
	gauge(volumeChangeCopied, progress.BytesCopied)
	gauge(volumeChangeLeft, progress.BytesLeft)
	gauge(volumeChangeLost, lost)
	gauge(volumeOtherStored, stored)
}
