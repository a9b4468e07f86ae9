package recode

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

var (
	errNotOrdered   = errors.New("the orders no longer ask for it")
	errShortOfSpace = errors.New("the volume is short of space, and the copy keeps some from being freed")
	errDamaged      = errors.New("the new log has lost blocks")
)

// steer brings the record of the log that serves into line with the orders, and runs each change that this begins.
func (v *Volume) steer(ctx context.Context) {
	for pause := time.Duration(0); peer.Sleep(ctx, pause) == nil; {
		pause = v.tuning.PollInterval
		if err := v.obey(ctx, v.serving.Load()); err != nil && ctx.Err() == nil {
			v.logger.Error("cannot change the code", "error", err)
			pause = v.tuning.RetryInterval
		}
	}
}

func (v *Volume) obey(ctx context.Context, l *log) error {
	order, refusal := ordered(v.config.Orders(), l.info)
	recorded := l.Change()
	next := decide(recorded, order)
	if next == recorded && next.State != format.ChangeFilling {
		return refusal
	}
	// A change that an attach has found is committed again. That attach's root may be on too few shards to rule out
	// a switch which it did not see, and the new log must then stay as it is.
	if err := l.RecordChange(ctx, next); err != nil {
		return err
	}
	if next.State == format.ChangeWithdrawn {
		v.reached(StepWithdrawn, next.To)
		return refusal
	}
	v.reached(StepBegun, next.To)
	c := &change{volume: v, from: l, tuning: v.tuning, order: next}
	c.run(ctx)
	return nil
}

func (v *Volume) reached(step Step, to format.Volume) {
	if step == StepBegun || step == StepSwitched || step == StepWithdrawn {
		v.logger.Info("change of code", "step", step, "k", to.Code.K, "r", to.Code.R, "log", to.ID)
	}
	if v.config.OnStep != nil {
		v.config.OnStep(step)
	}
}

// change is one engine's part of one change of code.
type change struct {
	volume   *Volume
	tuning   Tuning
	order    format.Change
	from, to *log

	copiedBytes atomic.Int64
	// stored is when the progress last was.
	stored time.Time
	// rest follows a switch that was too slow, and doubles each time. The next is not tried before notBefore.
	rest      time.Duration
	notBefore time.Time
	// futilePasses counts those since then that left no less, though writes were slowed.
	futilePasses int
	// waiting is the last reason for which the switch was put off.
	waiting string
	buffers sync.Pool
}

func (c *change) reached(step Step) { c.volume.reached(step, c.order.To) }

// checkOrders returns an error unless the present orders ask for this change.
func (c *change) checkOrders(context.Context) error {
	if order, _ := ordered(c.volume.config.Orders(), c.from.info); order.State != format.ChangeFilling || order.To.ID != c.order.To.ID {
		return errNotOrdered
	}
	return nil
}

// run returns once the volume has switched, or ctx has ended, or the change has been withdrawn. It withdraws one that
// cannot go on, whatever the orders say: that needs nothing of the new log, and frees all that the change holds. The
// manager then begins again with a fresh log.
func (c *change) run(ctx context.Context) {
	v := c.volume
	// Working snapshots pin garbage, also an earlier engine's, and the new log may be on the same disks.
	roomy := time.Now()
	wanted, stop := v.until(ctx, func(ctx context.Context) error {
		if !c.from.ShortOfSpace() {
			roomy = time.Now()
		} else if time.Since(roomy) > c.tuning.SpacePatience {
			return errShortOfSpace
		}
		return c.checkOrders(ctx)
	})
	defer stop()
	err := c.attachAndFill(wanted)
	if err == nil || ctx.Err() != nil || v.Err() != nil {
		return
	}
	// It is withdrawn even if the orders have come back meanwhile, since the new log cannot be attached twice.
	withdrawal := decide(c.order, format.Change{})
	if err = cmp.Or(context.Cause(wanted), err); errors.Is(err, errNotOrdered) {
		err = c.from.RecordChange(ctx, withdrawal)
	} else {
		v.logger.Warn("giving up the change of code", "reason", err)
		err = c.from.RecordSetback(ctx, withdrawal, hindrance(err))
	}
	if err == nil {
		c.reached(StepWithdrawn)
	}
}

func hindrance(failure error) format.Hindrance {
	switch {
	case errors.Is(failure, errShortOfSpace):
		return format.ShortOfSpace
	case errors.Is(failure, errDamaged):
		return format.NextDamaged
	default:
		return format.NextFailed
	}
}

func (c *change) attachAndFill(ctx context.Context) error {
	v := c.volume
	engine, err := c.from.AttachNext(ctx, v.engineConfig(c.order.To))
	if err != nil {
		return err
	}
	c.to = &log{Volume: engine, info: c.order.To}
	v.next.Store(c.to)
	defer func() {
		if v.next.Store(nil); v.serving.Load() != c.to {
			v.goroutines.Go(func() { c.to.abandon(v.life) })
		}
	}()
	c.reached(StepAttached)
	for {
		err := c.attempt(ctx)
		if err == nil || errors.Is(err, errNotOrdered) || errors.Is(err, errDamaged) || c.from.leaving.Load() {
			return err
		}
		if ended := cmp.Or(ctx.Err(), c.from.Err(), c.to.Err()); ended != nil {
			return ended
		}
		v.logger.Warn("the change of code will be tried again", "reason", err)
		if err := peer.Sleep(ctx, c.tuning.RetryInterval); err != nil {
			return err
		}
	}
}

// attempt goes on from what the two logs' roots say, and returns nil once the volume has switched.
func (c *change) attempt(ctx context.Context) error {
	defer c.volume.gate.forget()
	for {
		near, err := c.round(ctx)
		if err == nil && near {
			if err = c.finish(ctx); err == nil {
				return nil
			}
		}
		if err != nil && !errors.Is(err, errNeedsRound) {
			return err
		}
	}
}

// wholeShardsNeeded is how many the new log must have, to take writes and be as safe as the weaker code.
func (c *change) wholeShardsNeeded() int {
	to := c.to.info
	return max(to.Code.K+min(c.from.info.Code.R, to.Code.R), to.MinWriteShards)
}

// pace looks at the backlog that a copy of so many bytes has left, and reports whether that is clearly less. If not, and
// it is more than could be copied while writes are held, it slows them from now on, but only while that can bring the
// switch nearer.
func (c *change) pace(copiedBytes, holdableBytes int64) (shrinks bool) {
	gate := &c.volume.gate
	left := gate.backlogBytes()
	shrinks = left <= copiedBytes/4*3
	if c.to.Status().WholeShards < c.wholeShardsNeeded() || time.Now().Before(c.notBefore) {
		gate.slow(false)
	} else if !shrinks && left > holdableBytes && gate.slow(true) {
		c.futilePasses++
	}
	return shrinks
}

// earn reports that the copy has advanced.
func (c *change) earn(costBytes int64) { c.volume.gate.earn(costBytes, c.tuning.HoldBytes/2) }
