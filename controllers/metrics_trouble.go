package controllers

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var (
	nodeDiskTrouble = prometheus.NewDesc("codedvolume_node_disk_trouble", "1 for what is wrong with the node's disk, and 0 for the other reasons.", []string{"node", "reason"}, nil)
	volumeTroubled  = volumeGauge("troubled_shards", "Shards that have this trouble on a disk that is otherwise well.", "reason")

	diskFaults  = []agent.Fault{agent.DiskMissing, agent.DiskHung, agent.DiskReadOnly, agent.DiskFailing, agent.DiskErrors}
	shardFaults = []agent.Fault{agent.RepairsFailing, agent.CannotOpen, agent.FormatTooNew}
)

func collectTroubles(out chan<- prometheus.Metric, view *fleetView) {
	for name := range view.nodes {
		for _, fault := range diskFaults {
			has := oneIf(view.Survey.DiskTrouble(policy.Place(name)).Fault == fault)
			out <- prometheus.MustNewConstMetric(nodeDiskTrouble, prometheus.GaugeValue, float64(has), name, string(fault))
		}
	}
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
