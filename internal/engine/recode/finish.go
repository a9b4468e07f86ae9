package recode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file copies the writes since the last snapshot, and switches.

const (
	// mostFutilePasses bounds how long writes are slowed for a switch that comes no nearer.
	mostFutilePasses = 8
	// restGrowth bounds the rest after a switch that was too slow, as a multiple of Tuning.RetryInterval.
	restGrowth = 64
	// idleHoldLimit bounds a hold for which no write waits.
	idleHoldLimit = 20 * time.Second
)

var (
	// errNotNow means that the new log is still to be kept up with, and the switch tried again.
	errNotNow  = errors.New("the switch waits")
	errTooSlow = errors.New("writes would be held for too long")
)

// finish returns nil once the volume has switched.
func (c *change) finish(ctx context.Context) error {
	protected := func() bool { return false }
	for {
		if !protected() {
			protected = c.to.Protected(ctx, c.wholeShardsNeeded())
		}
		began := time.Now()
		copiedBytes, err := c.mirror(ctx, true)
		if err != nil {
			return err
		}
		took := time.Since(began)
		c.reached(StepMirrored)
		// What is drained now need not be while writes are held. This is also where a frozen log stops the change.
		began = time.Now()
		if err := c.drain(ctx); err != nil {
			return err
		}
		holdableBytes := c.tuning.holdable(copiedBytes, took+time.Since(began))
		c.pace(copiedBytes, holdableBytes)
		switch {
		case !protected():
			err = c.putOff(ctx, fmt.Sprintf("the new code needs %d whole shards", c.wholeShardsNeeded()))
		case time.Now().Before(c.notBefore):
			err = c.putOff(ctx, errTooSlow.Error())
		case c.volume.gate.backlogBytes() <= holdableBytes:
			if err = c.trySwitch(ctx, protected); err == nil {
				return nil
			}
		case c.futilePasses >= mostFutilePasses:
			err = errTooSlow
		}
		if errors.Is(err, errTooSlow) {
			err = c.backOff(ctx)
		}
		if err != nil && !errors.Is(err, errNotNow) {
			return err
		}
	}
}

// holdable returns the largest backlog for which writes are held, given the last pass. Bytes alone say little: a
// thousand scattered blocks take far longer than one run of them, and a slow disk takes long over one block.
func (t Tuning) holdable(copiedBytes int64, took time.Duration) int64 {
	allowed := t.HoldLimit * 2 / 3
	if took > allowed {
		return 0
	}
	expected := float64(max(copiedBytes, format.BlockBytes)) * float64(allowed) / float64(max(took, 1))
	return int64(min(expected, float64(t.HoldBytes)))
}

// backOff leaves the writes alone for longer each time. The second time, it tells the manager.
func (c *change) backOff(ctx context.Context) error {
	c.volume.gate.slow(false)
	first := c.tuning.RetryInterval
	c.rest = min(max(2*c.rest, first), restGrowth*first)
	c.notBefore, c.futilePasses = time.Now().Add(c.rest), 0
	if c.rest != 2*first {
		return nil
	}
	return c.from.RecordSetback(ctx, c.order, format.SwitchTooSlow)
}

// drain waits for the new log's queue. Each record that leaves it counts as an advance of the copy, or writes that
// are being slowed would run free meanwhile.
func (c *change) drain(ctx context.Context) error {
	drained := make(chan error, 1)
	go func() { drained <- c.to.Drain(ctx) }()
	for _, last := c.to.Progress(); ; {
		select {
		case err := <-drained:
			return err
		case <-time.After(stallLimit / 4):
		}
		if _, durable := c.to.Progress(); durable > last {
			last = durable
			c.earn(0)
		}
	}
}

// putOff rests for a moment, and lets writes go at their own speed.
func (c *change) putOff(ctx context.Context, reason string) error {
	if reason != c.waiting {
		c.waiting = reason
		c.volume.logger.Info("the switch to the new code waits", "reason", reason)
	}
	c.volume.gate.slow(false)
	return peer.Sleep(ctx, c.tuning.PollInterval)
}

// mirror copies the backlog from the old log as it is, and returns how large that was. It first brings the rest of the
// new log up to date, if it may spend a root on that.
func (c *change) mirror(ctx context.Context, mayStore bool) (bytes int64, err error) {
	gate := &c.volume.gate
	taken := gate.take()
	defer func() {
		if err != nil {
			gate.putBack(taken)
		}
	}()
	// In this order, the size covers every block that was taken.
	old, next, err := c.outlines(ctx)
	if err != nil {
		return 0, err
	}
	if _, lacking := next.Lacks(old); lacking || old.Unfinished {
		return 0, errNeedsRound
	}
	store := func(_ uint64, leftBytes int64) error {
		return c.store(ctx, format.Fill{Base: next.Fill.Base, LeftBytes: leftBytes})
	}
	if !mayStore {
		if store = nil; !next.Imitates(old) {
			return 0, errNotNow
		}
	} else if !next.Imitates(old) {
		if err := store(0, taken.bytes()); err != nil {
			return 0, err
		}
	}
	if err = c.copyBlocks(ctx, c.from.Live(), taken.blocks, 0, store); errors.Is(err, volume.ErrLost) {
		// Only the reader of a snapshot says which blocks those are.
		err = errNeedsRound
	}
	return taken.bytes(), err
}

// trySwitch holds writes, copies the last of them and switches. A write that has waited too long before the switch is
// proposed ends the try.
func (c *change) trySwitch(ctx context.Context, protected func() bool) error {
	v := c.volume
	began := time.Now()
	bounded, cancel := context.WithTimeout(ctx, idleHoldLimit)
	v.gate.hold(c.tuning.HoldLimit, cancel)
	err := c.catchUp(bounded)
	if kept := v.gate.keepHold(); ctx.Err() == nil && (!kept || err != nil && bounded.Err() != nil) {
		err = errTooSlow
	} else if !kept {
		err = ctx.Err()
	}
	cancel()
	if err == nil {
		c.reached(StepHeld)
		if err = cmp.Or(ctx.Err(), c.checkOrders(ctx)); err == nil && !protected() {
			err = errNotNow
		}
	}
	if err != nil {
		v.gate.release()
		return err
	}
	// From here on any later attach may find the switch, so this log never takes another write, whatever the orders say.
	if err := c.commitSwitch(v.life); err != nil {
		v.end(err)
		return err
	}
	v.logger.Info("writes were held for the switch", "duration", time.Since(began))
	c.reached(StepSwitched)
	return nil
}

// catchUp returns once the new log durably has all that the old one has, and has shown that it takes writes.
func (c *change) catchUp(ctx context.Context) error {
	if err := c.volume.gate.awaitEmpty(ctx); err != nil {
		return err
	}
	drained := make(chan error, 1)
	go func() { drained <- c.from.Drain(ctx) }()
	_, err := c.mirror(ctx, false)
	if err == nil {
		err = c.to.ProveWritable(ctx)
	}
	return cmp.Or(err, <-drained)
}

func (c *change) commitSwitch(ctx context.Context) error {
	v := c.volume
	c.from.leaving.Store(true)
	// A successor that has found the switch fences only the new log.
	marking, stop := v.until(ctx, func(context.Context) error { return c.to.Err() })
	defer stop()
	if err := c.from.RecordChange(marking, format.Change{State: format.ChangeSwitched, To: c.order.To}); err != nil {
		return cmp.Or(context.Cause(marking), err)
	}
	c.reached(StepMarked)
	if err := c.to.TakeOver(ctx); err != nil {
		return err
	}
	c.reached(StepTookOver)
	accepted, _ := v.Progress()
	copied, _ := c.to.Progress()
	c.to.shift = accepted - copied
	v.serving.Store(c.to)
	v.gate.forget()
	v.gate.release()
	v.retire(c.from)
	return nil
}
