package controllers

import (
	"github.com/prometheus/client_golang/prometheus"
)

var (
	volumeEngineOld      = volumeGauge("engine_outdated", "1 if the volume's engine has yet to serve with the manager's image.")
	volumeEngineRestarts = volumeGauge("engine_restarts", "How often the container of the volume's present engine was restarted, upgrades included.")
	upgradeStopped       = prometheus.NewDesc("codedvolume_engine_upgrade_stopped", "1 if an engine has failed with the manager's image, so that no other gets it.", nil, nil)
)

func collectEngines(samples *volumeSamples, view *fleetView) {
	samples.out <- prometheus.MustNewConstMetric(upgradeStopped, prometheus.GaugeValue, float64(oneIf(view.roll.Failure != "")))
	for _, v := range view.volumes {
		var old, restarts int64
		if engine := v.Status.Attachment; engine != nil {
			old, restarts = oneIf(engine.Upgrade != nil), int64(engine.Restarts)
		}
		gauge := samples.of(v)
		gauge(volumeEngineOld, old)
		gauge(volumeEngineRestarts, restarts)
	}
}
