package blockdev

import (
	"github.com/codedvolume/codedvolume/internal/engine/ledger"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
)

// SetLimits bounds the device's reads and writes from now on. It never waits. A server starts with none, so what it
// inherits and what it does to prepare the device are not held back.
func (d *Device) SetLimits(l throttle.Limits) {
	if l == d.pump.throttle.Limits() {
		return
	}
	d.pump.throttle.Set(l)
	d.file.logger.Info("the limits have changed", "iops", l.IOPS, "bytesPerSecond", l.BytesPerSecond)
	select {
	case d.limitsChanged <- struct{}{}:
	default:
	}
}

// release runs requests that the throttle has held back.
func (p *pump) release(due []ledger.Request) {
	if !p.enter() {
		return
	}
	defer p.workers.Done()
	reads := false
	for i := range due {
		if r := &due[i]; p.begin(r) {
			reads = reads || r.Kind == ledger.Read
		} else {
			p.spawn(*r)
		}
	}
	if reads {
		p.served.backend.SendReads()
	}
}
