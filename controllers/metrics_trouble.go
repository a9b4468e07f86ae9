package controllers

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

var (
	volumeTroubled = volumeGauge("troubled_shards", "Shards that have this trouble on a disk that is otherwise well.", "reason")

	shardFaults = []agent.Fault{agent.RepairsFailing, agent.CannotOpen, agent.FormatTooNew}
)

func collectTroubles(out chan<- prometheus.Metric, view *fleetView) {
	for _, v := range view.volumes {
		if !v.Status.Provisioned {
			continue
		}
		for _, fault := range shardFaults {
			var shards int64
			for _, trouble := range v.health.Troubles {
				shards += oneIf(trouble.Fault == fault)
			}
			out <- prometheus.MustNewConstMetric(volumeTroubled, prometheus.GaugeValue, float64(shards), v.Namespace, v.Name, string(fault))
		}
	}
}
