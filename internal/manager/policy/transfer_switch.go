package policy

import (
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// In a switch the record names the target, so the engine is given its address. The target claims the shard when the
// engine calls it, and answers once it is whole. The engine commits nothing in between. So at every moment one of the two
// disks holds all that has been acknowledged, and a survey shows which.

// renewalGap is the time between the orders for a copy that is under way, which its agent frees after an hour with none.
const renewalGap = 5 * time.Minute

// standIn counts a switching shard's older disk as the shard, for as long as that makes the volume whole and the
// newer one is on its way. Once either fails, the shard is being rebuilt like any other.
func (a *Assessment) standIn(v *Volume, s Survey) {
	i, t := v.transfer()
	if t.Stage != Switching || a.States[i] == health.Ready || a.States[i] == health.Offline {
		return
	}
	old, staged := s.usableCopy(v.Shards[i].lastFormerPlace(), v.ID, i), s.Staged(t.To, v.ID, i)
	if old == nil || !old.StandsIn(a.Held) {
		return
	}
	if a.Repairing(i) || a.Held[i] == nil && staged != nil && (staged.TakingOver || !old.ReplacedIn(a.Held)) {
		a.Held[i], a.standing = old, a.standing.With(i)
		a.States = slices.Repeat([]health.ShardState{health.Ready}, len(a.States))
	}
}

// FellBehind reports whether a shard that is recorded as Ready answers, and is not whole. Agents do not answer at
// one instant, so that may only seem so, during an attach or a switch. The caller had best survey again.
func (v AssessedVolume) FellBehind() bool {
	for i, state := range v.Health.States {
		shard := &v.Shards[i]
		if shard.State == health.Ready &&
			(state == health.CatchingUp || state == health.Rebuilding || state == health.Blank && shard.Transfer.Stage == Switching) {
			return true
		}
	}
	return false
}

// endSwitch closes the record of a transfer whose older disk no longer stands in. If the shard is whole, that waits for its
// repair to end, a moment later. So whoever waits for the move also finds that repair reported.
func (r *Review) endSwitch() {
	i, t := r.Volume.transfer()
	if t.Stage != Switching || r.Health.standing.Has(i) || r.Health.States[i] == health.Ready && r.Health.Repairing(i) {
		return
	}
	// No repair could start, and where k ≤ r only this record lets the shard go back to its older disk.
	if r.Volume.K <= r.Volume.R && r.Health.Held[i] == nil && !r.Health.CanAttach() {
		return
	}
	shard := &r.Volume.Shards[i]
	if shard.Transfer = (Transfer{}); shard.State == health.Ready {
		r.Events.Note("Moved", "moved shard %d from %s to %s", i, shard.lastFormerPlace(), shard.Place)
	} else {
		r.Events.Note("Replacing", "the move of shard %d to %s is finished by a repair", i, shard.Place)
	}
}

// TransferOrder tells a disk's agent to copy a shard. The zero value is none.
type TransferOrder struct {
	Place Place
	// Request lacks its Volume.
	Request agent.StageRequest
	// At is when the order was decided.
	At time.Time
}

// OrderTransfer reports whether an order is to be sent once a review's record has been stored, and returns it, or else
// what to pass as last the next time. It is to go before the engine's new orders. It need not outlast a restart.
func (c *Cluster) OrderTransfer(r *Review, last TransferOrder, now time.Time) (order TransferOrder, send bool) {
	v := r.Volume
	i, t := v.transfer()
	if i < 0 {
		return TransferOrder{}, false
	}
	source, gap := v.Shards[i].Place, c.settings.ReorderGap()
	order = TransferOrder{Place: t.To, At: now, Request: agent.StageRequest{Shard: i, BytesPerSecond: t.BytesPerSecond}}
	if t.Stage == Switching {
		repair := c.repairOrder(r, i, RepairOrder{}, now)
		source = v.Shards[i].lastFormerPlace()
		order.Request.TakeOver, order.Request.Agents, order.Request.MinEpoch = true, repair.Agents, repair.MinEpoch
		order.Request.ForBalance = t.Reason != Eviction
	}
	order.Request.Source = c.Survey.Address(source)
	if staged := c.Survey.Staged(t.To, v.ID, i); t.copies() && staged != nil && staged.Source == order.Request.Source {
		gap = renewalGap
	}
	was, is := &last.Request, &order.Request
	same := last.Place == order.Place && was.Shard == is.Shard && was.Source == is.Source && was.BytesPerSecond == is.BytesPerSecond &&
		slices.Equal(was.Agents, is.Agents)
	if !c.Survey.Answers(t.To) || !c.Survey.Answers(source) || c.Survey.Held(t.To, v.ID) != nil || same && now.Sub(last.At) < gap {
		return last, false
	}
	return order, true
}
