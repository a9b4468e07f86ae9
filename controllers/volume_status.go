package controllers

import (
	"cmp"
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// No text in a status holds anything that changes by itself, so a volume to which nothing happens is
// never written.

// reportPending sets the phase and the condition of a volume whose shards do not all exist yet.
func reportPending(volume *v1alpha1.CodedVolume, waiting obstacle, events *policy.Events) {
	setSummary(volume, v1alpha1.PhasePending, 0)
	changed := setCondition(volume, v1alpha1.ConditionReady, false, cmp.Or(waiting, obstacle{"Creating", "the shards are being made"}))
	if changed && waiting.reason != "" {
		events.Warn(waiting.reason, "%s", waiting.message)
	}
}

// report sets the phase and the conditions of a provisioned volume.
func report(volume *v1alpha1.CodedVolume, cluster *policy.Cluster, review *policy.Review, waiting obstacle, events *policy.Events) {
	health, plan, phase := review.Health, review.Plan, v1alpha1.Phase(review.Volume.Phase)
	missing := missingShards(volume.Status.Shards)
	switch {
	case !health.Readable():
		waiting = obstacle{"TooFewShards", fmt.Sprintf(
			"reading needs %d shards, and %d are ready (%s): I/O waits, and nothing is changed until a node returns", health.K, health.Ready(), missing)}
	case !health.Writable():
		waiting = obstacle{"WritesWait", fmt.Sprintf(
			"writing needs %d shards, and %d are in reach (%s): writes wait, and resume by themselves", health.MinWriteShards, health.Present(), missing)}
	}
	setCondition(volume, v1alpha1.ConditionReady, waiting.reason == "", cmp.Or(waiting, obstacle{"Serving", "the volume can be read and written"}))

	redundancy := obstacle{cmp.Or(plan.Reason, policy.Reason(phase)), cmp.Or(missing, fmt.Sprintf("all %d shards are ready", shardCount(volume)))}
	if plan.Message != "" {
		redundancy.message += "; " + plan.Message
	}
	if setCondition(volume, v1alpha1.ConditionRedundant, health.Complete(), redundancy) && plan.Reason == policy.NoSpareNode {
		events.Warn(plan.Reason, "%s", plan.Message)
	}

	spread := obstacle{"Spread", "writes survive the loss of any one failure domain"}
	domain, left := cluster.DomainThatStopsWrites(review.Volume)
	if domain != "" {
		spread = obstacle{"DomainStopsWrites", fmt.Sprintf("losing %s would leave %d shards, and writing needs %d", domain, left, health.MinWriteShards)}
	}
	shared := review.Volume.NodeWithTwoShards()
	if shared != "" {
		spread = obstacle{policy.SharedNode, fmt.Sprintf("a disk has brought a second shard to node %s: one of them moves as soon as another node can take it", shared)}
	}
	if setCondition(volume, v1alpha1.ConditionSpread, domain == "" && shared == "", spread) && shared != "" {
		events.Warn(spread.reason, "%s", spread.message)
	}

	if lossy := v1alpha1.Phase(review.Volume.Phase.WithLoss(health.Lossy())); lossy != phase {
		phase, redundancy.message = lossy, redundancy.message+", but they have damage that is beyond decoding"
	}
	if phase != volume.Status.Phase {
		*events = append(*events, policy.Event{
			Warning: phase == v1alpha1.PhaseDegraded || phase == v1alpha1.PhaseUnavailable, Reason: policy.Reason(phase), Message: redundancy.message,
		})
	}
	setSummary(volume, phase, health.Ready())
}

// setSummary fills in the columns that kubectl prints.
func setSummary(volume *v1alpha1.CodedVolume, phase v1alpha1.Phase, readyShards int) {
	volume.Status.Phase, volume.Status.Code = phase, codeName(codeOf(volume))
	volume.Status.ReadyShards = fmt.Sprintf("%d/%d", readyShards, shardCount(volume))
}

func missingShards(shards []v1alpha1.Shard) string {
	var missing []string
	for _, shard := range shards {
		if shard.State != v1alpha1.ShardReady {
			text := fmt.Sprintf("shard %d on %s is %s", shard.Index, cmp.Or(shardPlace(shard), "no node"), shard.State)
			if shard.Trouble != nil && shard.Trouble.EndTime == nil {
				text += ": " + shard.Trouble.Message
			}
			missing = append(missing, text)
		}
	}
	return strings.Join(missing, ", ")
}

func setCondition(volume *v1alpha1.CodedVolume, conditionType string, holds bool, why obstacle) (changed bool) {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	return meta.SetStatusCondition(&volume.Status.Conditions, metav1.Condition{
		Type: conditionType, Status: status, Reason: string(why.reason), Message: why.message,
		ObservedGeneration: volume.Generation,
	})
}

// spreadNews reports whether the condition Spread is out of date, as it is when a node has changed its domain.
func spreadNews(view *fleetView, v volumeView) bool {
	domain, _ := view.DomainThatStopsWrites(v.record)
	shared := v.record.NodeWithTwoShards()
	return (domain == "" && shared == "") != meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionSpread)
}
