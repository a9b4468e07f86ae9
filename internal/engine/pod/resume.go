package pod

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// memo is what an engine leaves with its holder. Later builds read it, so fields may be added, and never changed.
type memo struct {
	Lineage volume.Lineage `json:"lineage"`
	// Device is the announcement, whose epoch is that of the first engine.
	Device handoff.Device `json:"device"`
}

// resumption is the state of an engine that is taking over a device.
type resumption struct {
	*attached
	// found is the volume, once it is attached, and reason why that has waited.
	found  atomic.Pointer[recode.Volume]
	reason atomic.Pointer[string]
}

// resume takes over the device of an earlier engine.
func (s *attached) resume(ctx context.Context) error {
	left, err := holder.Memo[memo](s.Holder)
	if err != nil {
		return err
	}
	if left.Device.VolumeID != s.first.VolumeID {
		return fmt.Errorf("the holder's device is of volume %s, and %s describes %s", left.Device.VolumeID, s.OrdersFile, s.first.VolumeID)
	}
	// The last engine may have died between the growth of the volume and that of the device.
	s.offered, s.outgrown = &left.Device, true
	r := &resumption{attached: s}
	s.device, err = s.Holder.Resume(ctx, holder.Resumption{
		Device: s.deviceConfig(func() bool { return r.found.Load().Lossy() }), Watch: r.watch, StopPatience: closeTimeout,
		Attach: func(ctx context.Context) (blockdev.Resumable, error) { return r.attach(ctx, &left.Lineage) },
	})
	if s.volume = r.found.Load(); err != nil && s.Holder.Released() {
		err = errors.Join(err, s.offered.Withdraw(s.DeviceDir))
	}
	return err
}

func (r *resumption) attach(ctx context.Context, lineage *volume.Lineage) (blockdev.Resumable, error) {
	config := r.volumeConfig()
	config.Engine.Resume, config.Engine.OnWait = lineage, func(reason string) { r.reason.Store(&reason) }
	vol, err := recode.Attach(ctx, config)
	if err != nil {
		return nil, err
	}
	r.found.Store(vol)
	return newMetered(vol, r.first.Name, r.Metrics), nil
}

// watch follows the orders during a resume, and says why I/O waits once that has taken a while.
func (r *resumption) watch(ctx context.Context) error {
	lastUseful, lastAnnounced := time.Now(), time.Now()
	for peer.Sleep(ctx, ordersInterval) == nil {
		r.orders.refresh()
		next := *r.offered
		next.Health, next.CheckFilesystem = r.health(), r.orders.current().CheckFilesystem
		if err := r.checkAbandoned(&lastUseful, next.Health.Waiting); err != nil {
			return err
		}
		if time.Since(lastAnnounced) >= healthInterval {
			lastAnnounced = time.Now()
			r.announce(next)
		}
	}
	return nil
}

func (r *resumption) health() (health handoff.Health) {
	const resuming = "a new engine is taking over the device"
	if vol := r.found.Load(); vol != nil {
		health = HealthOf(vol)
	} else if reason := r.reason.Load(); reason != nil {
		health.Waiting = *reason
	}
	if health.Resuming = true; health.Waiting == "" {
		health.Waiting = resuming
	} else {
		health.Waiting = resuming + ": " + health.Waiting
	}
	return health
}
