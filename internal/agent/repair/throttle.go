package repair

import (
	"context"
	"time"
)

// yieldingBytesPerSecond is the traffic of the repairs that yield, together.
const yieldingBytesPerSecond = 48 << 20

// yields reports whether a repair should leave room for engines. One with a limit of its own keeps to that,
// and one that has only k helpers is too urgent.
func yields(busy, limited bool, helpers, k int) bool { return busy && !limited && helpers > k }

// throttle waits until the limits allow a batch so much traffic.
func (r *rebuild) throttle(ctx context.Context, b batch, bytes int) error {
	s := r.runner
	busy := r.busyHelpers.Load() != 0 || s.agent.Demand.Busy(time.Now())
	limited := r.repair.rate.Limits() || s.rate.Limits()
	if yields(busy, limited, (r.holders(b.to) & r.others()).Len(), r.order.Volume.Code.K) {
		return s.yieldingRate.Wait(ctx, bytes)
	}
	if err := r.repair.rate.Wait(ctx, bytes); err != nil {
		return err
	}
	return s.rate.Wait(ctx, bytes)
}
