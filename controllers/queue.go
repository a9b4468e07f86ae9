package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	// urgentDelay is the longest that a volume with no redundancy left waits for a silent node.
	urgentDelay = 30 * time.Second
	// outageDelay is how much longer other volumes wait when many nodes are silent. The likely
	// cause is then the network or the power, and rebuilding everything would only do harm.
	outageDelay = 30 * time.Minute
)

// plan is what the repair queue allows one volume in one round.
type plan struct {
	// moves gives shards to other nodes, where their rebuilding may start at once.
	moves []move
	// starts lists the blank shards whose rebuilding may start.
	starts []int
	// reason and message say why a shard that needs work gets none.
	reason, message string
}

type move struct {
	shard    int
	from, to string
}

func (p *plan) wait(reason, format string, args ...any) {
	if p.reason == "" {
		p.reason, p.message = reason, fmt.Sprintf(format, args...)
	}
}

// queue hands out a round's places for rebuilding. Catching up is cheap, and needs none.
type queue struct {
	*round
	options *Options
	outage  bool
}

// planRepairs serves the least protected volume first. It changes nothing for a volume that
// cannot be read: a node that returns is then its only hope.
func planRepairs(r *round, options *Options) map[string]*plan {
	q := queue{round: r, options: options, outage: r.widelySilent()}
	var needy []volumeView
	for _, v := range r.volumes {
		evicting := slices.ContainsFunc(v.Status.Shards, func(s v1alpha1.Shard) bool { return r.nodes[s.Node].evicting() })
		if !v.Status.Provisioned || v.ready < int(v.Spec.K) || v.complete() && !evicting {
			continue
		}
		needy = append(needy, v)
		for i, shard := range v.Status.Shards {
			if node := r.nodes[shard.Node]; node != nil && v.states[i] == v1alpha1.ShardRebuilding && v.repairing(i) {
				r.room[node.slot].Repairs++
			}
		}
	}
	slices.SortFunc(needy, func(a, b volumeView) int {
		return cmp.Or(cmp.Compare(a.ready-int(a.Spec.K), b.ready-int(b.Spec.K)), cmp.Compare(a.Status.VolumeID, b.Status.VolumeID))
	})
	plans := make(map[string]*plan, len(needy))
	for _, v := range needy {
		plans[v.Status.VolumeID] = q.plan(v)
	}
	return plans
}

// widelySilent reports whether more than a third of the nodes with shards, and three at least, are silent.
func (r *round) widelySilent() bool {
	var used, silent int
	for name, node := range r.nodes {
		if len(node.placed) > 0 {
			used++
			if !r.survey.answers(name) {
				silent++
			}
		}
	}
	return silent >= 3 && silent*3 > used
}

func (q *queue) plan(v volumeView) *plan {
	p, kept := &plan{}, currentNodes(v.CodedVolume)
	for i, shard := range v.Status.Shards {
		switch state := v.states[i]; {
		case q.nodes[shard.Node].evicting():
			// A shard that is no use leaves at once. A whole volume gives up one at a time.
			if state != v1alpha1.ShardReady || v.complete() && len(p.moves) == 0 {
				q.replace(v, kept, i, p)
			}
		case state == v1alpha1.ShardBlank:
			if q.take(shard.Node) {
				p.starts = append(p.starts, i)
			} else {
				p.wait("RepairQueued", "its repair is queued")
			}
		case state == v1alpha1.ShardOffline && q.due(v, shard, p):
			q.replace(v, kept, i, p)
		}
	}
	return p
}

// due reports whether a silent shard has been waited for long enough.
func (q *queue) due(v volumeView, shard v1alpha1.Shard, p *plan) bool {
	if shard.OfflineSince == nil || v.Status.Phase == v1alpha1.PhaseUnavailable {
		// The status has yet to start its clock.
		return false
	}
	delay, reason, why := v.Spec.RepairDelay.Duration, "WaitingForNode", ""
	switch exposed := v.ready <= int(v.Spec.K) || v.ready < minWriteShards(v.CodedVolume); {
	case exposed && !q.nodes[shard.Node].cordoned():
		// A cordoned node is away on purpose, and expected back.
		delay = min(delay, urgentDelay)
	case q.outage:
		delay, reason, why = delay+outageDelay, "WideOutage", "many nodes are silent, so "
	}
	at := shard.OfflineSince.Add(delay)
	if q.at.Before(at) {
		p.wait(reason, "%sshard %d is rebuilt elsewhere at %s unless its node returns", why, shard.Index, at.UTC().Format(time.RFC3339))
		return false
	}
	return true
}

func (q *queue) replace(v volumeView, kept []string, shard int, p *plan) {
	request := q.replacementRequest(v.CodedVolume, kept, shard, q.options.OvercommitPercent)
	chosen, err := q.place(request, 1)
	if err != nil {
		p.wait("NoSpareNode", "shard %d %v", shard, err)
		return
	}
	if !q.take(chosen[0]) {
		q.room[q.nodes[chosen[0]].slot].CommittedBytes -= request.ShardBytes
		p.wait("RepairQueued", "its repair is queued")
		return
	}
	p.moves = append(p.moves, move{shard: shard, from: kept[shard], to: chosen[0]})
	kept[shard] = chosen[0]
}

// take claims one of a node's places, if it has one left.
func (q *queue) take(name string) bool {
	node := q.nodes[name]
	if node == nil || q.room[node.slot].Repairs >= q.options.RepairsPerNode {
		return false
	}
	q.room[node.slot].Repairs++
	return true
}
