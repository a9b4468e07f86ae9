package pacing

import (
	"sync"
	"time"
)

// BusyBlocks is how many blocks engines must read or write in a second for an agent to count as busy.
const BusyBlocks = 100

// Demand counts the blocks that engines asked for, in this second and the last.
type Demand struct {
	mu            sync.Mutex
	second        int64
	current, last int
}

func (d *Demand) advance(now time.Time) {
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

// Note counts so many more blocks.
func (d *Demand) Note(now time.Time, blocks int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.advance(now)
	d.current += blocks
}

// Busy reports whether engines are keeping the agent busy.
func (d *Demand) Busy(now time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.advance(now)
	return max(d.current, d.last) >= BusyBlocks
}
