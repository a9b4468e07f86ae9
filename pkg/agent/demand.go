package agent

import (
	"context"
	"sync"
	"time"
)

const (
	// yieldingBytesPerSecond is the traffic of the repairs that yield, together.
	yieldingBytesPerSecond = 48 << 20
	// An agent is busy while engines read or write so many of its blocks in a second.
	busyBlocks = 100
)

// demand counts the blocks that engines asked for, in this second and the last.
type demand struct {
	mu            sync.Mutex
	second        int64
	current, last int
}

func (d *demand) advance(now time.Time) {
	switch now.Unix() - d.second {
	case 0, -1: // Callers may take their turns out of order.
		return
	case 1:
		d.last, d.current = d.current, 0
	default:
		d.last, d.current = 0, 0
	}
	d.second = now.Unix()
}

func (d *demand) note(now time.Time, blocks int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.advance(now)
	d.current += blocks
}

func (d *demand) busy(now time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.advance(now)
	return max(d.current, d.last) >= busyBlocks
}

// yields reports whether a repair should leave room for engines. One with a limit of its own keeps to that,
// and one that has only k helpers is too urgent.
func yields(busy, limited bool, helpers, k int) bool { return busy && !limited && helpers > k }

// throttle waits until the limits allow a batch so much traffic.
func (r *rebuild) throttle(ctx context.Context, b batch, bytes int) error {
	s := r.service
	busy := r.busyHelpers.Load() != 0 || s.demand.busy(time.Now())
	limited := isLimit(r.repair.rate) || isLimit(s.repairRate)
	if yields(busy, limited, (r.holders(b.to) & r.others()).Len(), r.order.Volume.Code.K) {
		return pace(ctx, s.yieldingRate, bytes)
	}
	if err := pace(ctx, r.repair.rate, bytes); err != nil {
		return err
	}
	return pace(ctx, s.repairRate, bytes)
}
