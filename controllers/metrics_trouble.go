package controllers

import (
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var (
	volumeTroubled = volumeGauge("troubled_shards", "Shards that have this trouble on a disk that is otherwise well.", "reason")

	shardFaults = []agent.Fault{agent.RepairsFailing, agent.CannotOpen, agent.FormatTooNew}
)

func collectTroubles(samples *volumeSamples, view *fleetView) {
	for _, v := range view.volumes {
		if !v.Status.Provisioned {
			continue
		}
		gauge := samples.of(v)
		for _, fault := range shardFaults {
			var shards int64
			for _, trouble := range v.health.Troubles {
				shards += oneIf(trouble.Fault == fault)
			}
			gauge(volumeTroubled, shards, string(fault))
		}
	}
}
