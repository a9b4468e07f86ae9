package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

func nodeGauge(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("codedvolume_node_"+name, help, []string{"node"}, nil)
}

var (
	volumePhase       = volumeGauge("phase", "1 for the phase that the volume is in, and 0 for the others.", "phase")
	volumeClaim       = volumeGauge("claim_info", "1, with the claim by which people know the volume, or its own name if it has none.", "claim_namespace", "claim")
	volumeReady       = volumeGauge("ready", "1 if the volume's Ready condition is true.")
	volumeUnserved    = volumeGauge("unserved", "1 for the reason why the consumer's I/O is not served, and 0 for the others.", "reason")
	volumeRecoveries  = volumeGauge("recovery_attempts", "Engines that were lately replaced because they or the filesystem had failed.")
	volumeLost        = volumeGauge("lost_shards", "Shards that are not whole or not in reach.")
	volumeLostBytes   = volumeGauge("lost_bytes", "Bytes of the volume that are beyond decoding.")
	volumeUnmendable  = volumeGauge("unmendable_bytes", "Bytes of the shards in reach that no repair can rebuild.")
	volumeSpare       = volumeGauge("spare_shards", "Ready shards beyond k: how many more losses the data survives.")
	volumeSpread      = volumeGauge("spread", "1 if writes would go on through the loss of any one failure domain.")
	volumeSize        = volumeGauge("size_bytes", "The volume's capacity.")
	volumeStored      = volumeGauge("stored_bytes", "What the shards in reach take on disk, parity and garbage included.")
	volumeMissing     = volumeGauge("missing_bytes", "What the shards in reach have yet to rebuild.")
	volumeDamaged     = volumeGauge("damaged_segments", "Segments with a bad block that is not mended yet.")
	volumeScrubbing   = volumeGauge("scrubbing_shards", "Shards whose scrub runs or is queued.")
	volumeOldestScrub = volumeGauge("scrubbed_timestamp_seconds", "The oldest time at which a shard in reach was last scrubbed, or made.")
)

// exporter serves the latest poll as metrics, so a scrape calls neither an agent nor the API
// server. It runs on the leader alone.
type exporter struct {
	fleet   *fleet
	repairs *repairTally
}

func newExporter(f *fleet) *exporter { return &exporter{fleet: f, repairs: newRepairTally()} }

// Start implements manager.Runnable.
func (e *exporter) Start(ctx context.Context) error {
	if err := metrics.Registry.Register(e); err != nil {
		return err
	}
	defer metrics.Registry.Unregister(e)
	for {
		if view := e.fleet.latest.Load(); view != nil {
			e.repairs.observe(view)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(e.fleet.options.PollInterval):
		}
	}
}

// Describe implements prometheus.Collector.
func (e *exporter) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		volumePhase, volumeClaim, volumeReady, volumeLost, volumeSpare, volumeSize, volumeStored, volumeMissing,
		volumeUnserved, volumeRecoveries, volumeLostBytes, volumeUnmendable, volumeSpread,
		volumeDamaged, volumeScrubbing, volumeOldestScrub, volumeSnapshotSpace, volumeMaxSnapshotSpace, volumeSnapshotsRefused,
		volumeTroubled, nodeDrainBlocked, nodeFailoverHeld, volumeEngineOld, volumeEngineRestarts, upgradeStopped,
	} {
		out <- desc
	}
	e.fleet.moves.describe(out)
	e.fleet.polls.Describe(out)
	for _, desc := range slices.Concat(changeGauges, diskGauges) {
		out <- desc
	}
	for _, counter := range e.repairs.counters() {
		counter.Describe(out)
	}
}

// Collect implements prometheus.Collector.
func (e *exporter) Collect(out chan<- prometheus.Metric) {
	for _, counter := range e.repairs.counters() {
		counter.Collect(out)
	}
	view := e.fleet.latest.Load()
	if view == nil {
		return
	}
	samples := newVolumeSamples(out)
	for _, v := range view.volumes {
		collectVolume(samples, view, v)
	}
	for name := range view.nodes {
		collectNode(out, view, name)
	}
	collectTroubles(samples, view)
	collectHolds(out, view)
	collectEngines(samples, view)
	e.fleet.moves.collect(out, view)
	e.fleet.polls.Collect(out)
}

func collectVolume(samples *volumeSamples, view *fleetView, v volumeView) {
	gauge := samples.of(v)
	for _, phase := range []v1alpha1.Phase{
		v1alpha1.PhasePending, v1alpha1.PhaseHealthy, v1alpha1.PhaseDegraded, v1alpha1.PhaseRepairing, v1alpha1.PhaseUnavailable,
	} {
		gauge(volumePhase, oneIf(v.Status.Phase == phase), string(phase))
	}
	gauge(volumeClaim, 1, v.DisplayKey().Namespace, v.DisplayKey().Name)
	gauge(volumeReady, oneIf(meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionReady)))
	if !v.Status.Provisioned {
		return
	}
	ready := cmp.Or(meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionReady), &metav1.Condition{})
	for _, reason := range policy.FaultReasons() {
		gauge(volumeUnserved, oneIf(ready.Reason == string(reason)), string(reason))
	}
	gauge(volumeRecoveries, int64(cmp.Or(v.Status.Recovery, &v1alpha1.Recovery{}).Attempts))
	gauge(volumeLost, int64(len(v.health.States)-v.health.Ready()))
	gauge(volumeLostBytes, v.Status.LostBytes)
	gauge(volumeSpare, int64(v.health.ReadMargin()))
	domain, _ := view.DomainThatStopsWrites(v.record)
	gauge(volumeSpread, oneIf(domain == ""))
	gauge(volumeSize, v.GrantedBytes())
	collectChange(gauge, view, v)
	collectSnapshotSpace(gauge, v)

	var stored, missing, damaged, unmendable, scrubbing int64
	var oldest time.Time
	for _, held := range v.health.Held {
		if held == nil {
			continue
		}
		stored, missing, unmendable = stored+held.StoredBytes, missing+held.MissingBytes, unmendable+held.UnmendableBytes
		damaged, scrubbing = damaged+int64(held.DamagedSegments), scrubbing+oneIf(held.Scrubbing)
		if oldest.IsZero() || held.Scrubbed.Before(oldest) {
			oldest = held.Scrubbed
		}
	}
	gauge(volumeStored, stored)
	gauge(volumeMissing, missing)
	gauge(volumeDamaged, damaged)
	gauge(volumeUnmendable, unmendable)
	gauge(volumeScrubbing, scrubbing)
	if !oldest.IsZero() {
		gauge(volumeOldestScrub, oldest.Unix())
	}
}

func oneIf(holds bool) int64 {
	if holds {
		return 1
	}
	return 0
}
