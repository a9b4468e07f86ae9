package recode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// mostSpacePause bounds the rest after the volume has run short of space, which grows each time that it does.
const mostSpacePause = time.Hour

var (
	errNotOrdered   = errors.New("the orders no longer ask for it")
	errShortOfSpace = errors.New("the volume is short of space, so the copy gives up all that it holds, and starts again once there is room")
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
	c := &change{volume: v, from: l, tuning: v.tuning, holdLimit: v.tuning.HoldLimit, order: next}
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
	// holdLimit rises when a switch takes too long, and the next is not tried before notBefore.
	holdLimit time.Duration
	notBefore time.Time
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

// run returns once the volume has switched, or ctx has ended, or the change has been withdrawn.
func (c *change) run(ctx context.Context) {
	v := c.volume
	wanted, stop := v.until(ctx, c.checkOrders)
	defer stop()
	err := c.attachAndFill(wanted)
	if err == nil || v.life.Err() != nil {
		return
	}
	if wanted.Err() == nil && !errors.Is(err, errNotOrdered) {
		v.logger.Error("the change of code cannot go on until the engine restarts, or the change is withdrawn", "error", err)
		<-wanted.Done()
	}
	if ctx.Err() != nil {
		return
	}
	// It is withdrawn even if the orders have come back meanwhile, since the new log cannot be attached twice.
	if c.from.RecordChange(ctx, decide(c.order, format.Change{})) == nil {
		c.reached(StepWithdrawn)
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
	for spacePause := time.Duration(0); ; {
		err := c.attempt(ctx)
		if err == nil || errors.Is(err, errNotOrdered) || c.from.leaving.Load() {
			return err
		}
		if ended := cmp.Or(ctx.Err(), c.from.Err(), c.to.Err()); ended != nil {
			return ended
		}
		v.logger.Warn("the change of code will be tried again", "reason", err)
		pause := c.tuning.RetryInterval
		if errors.Is(err, errShortOfSpace) {
			spacePause = min(max(4*spacePause, pause), mostSpacePause)
			if pause, err = spacePause, c.makeRoom(ctx); err != nil {
				return fmt.Errorf("give up the copy's space: %w", err)
			}
		}
		for ; pause > 0 || c.from.ShortOfSpace(); pause -= min(pause, c.tuning.PollInterval) {
			if err := peer.Sleep(ctx, c.tuning.PollInterval); err != nil {
				return err
			}
		}
	}
}

// makeRoom frees all that the change holds. The new log is no use without the working snapshots, and may be on the same disks.
func (c *change) makeRoom(ctx context.Context) error {
	if err := c.from.DropWorking(ctx, format.SnapshotID{}); err != nil {
		return err
	}
	return c.startOver(ctx)
}

// attempt goes on from what the two logs' roots say, and returns nil once the volume has switched.
func (c *change) attempt(ctx context.Context) error {
	defer c.volume.gate.forget()
	// Working snapshots pin garbage, so a copy that stands still could keep the volume's disks full.
	roomy := time.Now()
	ctx, stop := c.volume.until(ctx, func(context.Context) error {
		if !c.from.ShortOfSpace() {
			roomy = time.Now()
		} else if time.Since(roomy) > c.tuning.SpacePatience {
			return errShortOfSpace
		}
		return nil
	})
	defer stop()
	for {
		near, err := c.round(ctx)
		if err == nil && near {
			if err = c.finish(ctx); err == nil {
				return nil
			}
		}
		if err != nil && !errors.Is(err, errNeedsRound) {
			return cmp.Or(context.Cause(ctx), err)
		}
	}
}

// wholeShardsNeeded is how many the new log must have, so that the volume is as safe as under the weaker code.
func (c *change) wholeShardsNeeded() int {
	return c.to.info.Code.K + min(c.from.info.Code.R, c.to.info.Code.R)
}

// pace looks at the backlog that a copy of so many bytes has left, and reports whether that is clearly less. If not, it
// slows writes from now on, but only while that can bring the switch nearer.
func (c *change) pace(copiedBytes int64) (shrinks bool) {
	gate := &c.volume.gate
	left := gate.backlogBytes()
	shrinks = left <= copiedBytes/4*3
	if c.to.Status().WholeShards < c.wholeShardsNeeded() || time.Now().Before(c.notBefore) {
		gate.slow(false)
	} else if !shrinks && left > c.tuning.HoldBytes {
		gate.slow(true)
	}
	return shrinks
}

// earn reports that the copy has advanced.
func (c *change) earn(costBytes int64) { c.volume.gate.earn(costBytes, c.tuning.HoldBytes/2) }
