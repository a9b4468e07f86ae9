package controllers

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

var (
	volumeSnapshotSpace    = volumeGauge("snapshot_bytes", "What the volume's snapshots keep beyond its live data, before coding.")
	volumeMaxSnapshotSpace = volumeGauge("max_snapshot_bytes", "The volume's maxSnapshotSpace, if it has one.")
	volumeSnapshotsRefused = volumeGauge("snapshots_refused", "1 while new snapshots are refused because of maxSnapshotSpace.")
)

func collectSnapshotSpace(gauge func(*prometheus.Desc, int64, ...string), v volumeView) {
	if bytes, known := agent.SnapshotSpace(v.health.Held); known {
		gauge(volumeSnapshotSpace, bytes)
	}
	if most := v.Spec.MaxSnapshotSpace; most != nil {
		gauge(volumeMaxSnapshotSpace, most.Value())
	}
	gauge(volumeSnapshotsRefused, oneIf(v.CheckSnapshotSpace() != nil))
}
