package controllers

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// report sets the phase and the conditions. No text holds anything that changes by itself,
// so a volume to which nothing happens is never written.
func (p *pass) report() {
	n, k := shardCount(p.volume), int(p.volume.Spec.K)
	p.status.Code = codeName(codeOf(p.volume))
	p.status.ReadyShards = fmt.Sprintf("%d/%d", p.health.ready, n)
	if !p.status.Provisioned {
		p.status.Phase = v1alpha1.PhasePending
		changed := p.setCondition(v1alpha1.ConditionReady, false, cmp.Or(p.obstacle, obstacle{"Creating", "the shards are being made"}))
		if changed && p.obstacle.reason != "" {
			p.announce(p.warn, p.obstacle.reason, "%s", p.obstacle.message)
		}
		return
	}

	phase := phaseOf(p.volume, &p.health, p.plan.starts)
	missing := p.missingShards()
	switch need := minWriteShards(p.volume); {
	case p.health.ready < k:
		p.setCondition(v1alpha1.ConditionReady, false, obstacle{"TooFewShards", fmt.Sprintf(
			"reading needs %d shards, and %d are ready (%s): I/O waits, and nothing is changed until a node returns", k, p.health.ready, missing)})
	case p.health.present < need:
		p.setCondition(v1alpha1.ConditionReady, false, obstacle{"WritesWait", fmt.Sprintf(
			"writing needs %d shards, and %d are in reach (%s): writes wait, and resume by themselves", need, p.health.present, missing)})
	default:
		p.setCondition(v1alpha1.ConditionReady, p.obstacle.reason == "", cmp.Or(p.obstacle, obstacle{"Serving", "the volume can be read and written"}))
	}

	redundancy := obstacle{cmp.Or(p.plan.reason, string(phase)), cmp.Or(missing, fmt.Sprintf("all %d shards are ready", n))}
	if p.plan.message != "" {
		redundancy.message += "; " + p.plan.message
	}
	if p.setCondition(v1alpha1.ConditionRedundant, p.health.complete(), redundancy) && p.plan.reason == "NoSpareNode" {
		p.announce(p.warn, p.plan.reason, "%s", p.plan.message)
	}
	p.reportSpread()

	if phase != p.status.Phase {
		emit := p.note
		if phase == v1alpha1.PhaseDegraded || phase == v1alpha1.PhaseUnavailable {
			emit = p.warn
		}
		p.announce(emit, string(phase), "%s", redundancy.message)
	}
	p.status.Phase = phase
}

// phaseOf sums up a provisioned volume. starts lists the blank shards that may be rebuilt.
func phaseOf(volume *v1alpha1.CodedVolume, h *health, starts []int) v1alpha1.Phase {
	switch {
	case h.complete():
		return v1alpha1.PhaseHealthy
	case h.ready < int(volume.Spec.K):
		return v1alpha1.PhaseUnavailable
	case h.present > h.ready, slices.ContainsFunc(starts, func(i int) bool { return h.states[i] == v1alpha1.ShardBlank }):
		return v1alpha1.PhaseRepairing
	}
	return v1alpha1.PhaseDegraded
}

func (p *pass) missingShards() string {
	var missing []string
	for _, shard := range p.status.Shards {
		if shard.State != v1alpha1.ShardReady {
			missing = append(missing, fmt.Sprintf("shard %d on %s is %s", shard.Index, cmp.Or(shard.Node, "no node"), shard.State))
		}
	}
	return strings.Join(missing, ", ")
}

func (p *pass) reportSpread() {
	label := p.volume.Spec.FailureDomain
	inDomain := map[string]int{}
	for _, name := range currentNodes(p.volume) {
		domain := "node " + name
		if view := p.round.nodes[name]; label != "" && view != nil && view.node != nil {
			domain = label + "=" + view.node.Labels[label]
		}
		if name != "" {
			inDomain[domain]++
		}
	}
	n, need := shardCount(p.volume), minWriteShards(p.volume)
	for _, domain := range slices.Sorted(maps.Keys(inDomain)) {
		if left := n - inDomain[domain]; left < need {
			p.setCondition(v1alpha1.ConditionSpread, false, obstacle{"DomainStopsWrites", fmt.Sprintf(
				"losing %s would leave %d shards, and writing needs %d", domain, left, need)})
			return
		}
	}
	p.setCondition(v1alpha1.ConditionSpread, true, obstacle{"Spread", "writes survive the loss of any one failure domain"})
}

func (p *pass) setCondition(conditionType string, holds bool, why obstacle) (changed bool) {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	return meta.SetStatusCondition(&p.status.Conditions, metav1.Condition{
		Type: conditionType, Status: status, Reason: why.reason, Message: why.message,
		ObservedGeneration: p.volume.Generation,
	})
}
