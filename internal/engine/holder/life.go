package holder

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/ledger"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

// stopGrace is how long an engine that has had a signal waits to hear that its holder has had one too.
const stopGrace = time.Second

// ErrSteppedAside means that an engine has left its device to a successor. It must exit without closing anything.
var ErrSteppedAside = errors.New("the engine has stepped aside, and I/O waits for its successor")

// Supervised reports whether a supervisor has started this process as an engine.
func Supervised() bool { return os.Getenv(socketVariable) != "" }

// Live runs the engine of a supervised process, and returns the code to exit with and the cause. The engine's context
// ends with ctx, and when the holder says to stop or has ended. If the engine returns while its device is offered and
// not released, a successor takes that over.
func Live(ctx context.Context, engine func(context.Context, *Client) error) (code int, err error) {
	fd, err := strconv.Atoi(os.Getenv(socketVariable))
	if err != nil {
		return ExitEnded, fmt.Errorf("%s is only for a supervisor to set: %w", socketVariable, err)
	}
	// The kernel has named the process after the link that it was started by.
	_ = os.WriteFile("/proc/self/comm", []byte("codedvolume"), 0)
	c, err := newClient(fd)
	if errors.Is(err, ErrGone) {
		return ExitEnded, err
	} else if err != nil {
		return ExitRetry, err
	}
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	defer context.AfterFunc(c.stopping, func() { end(context.Cause(c.stopping)) })()
	if os.Getenv(leavingVariable) != "" {
		end(nil)
	}

	err = engine(ctx, c)
	if gone := context.Cause(c.present); gone != nil {
		return ExitEnded, gone
	}
	report := call{Op: opReport}
	if err != nil {
		report.Cause = fmt.Sprintf("%.2000s", err)
	}
	switch c.note(report); {
	case errors.Is(err, ErrSteppedAside):
		return ExitSteppedAside, err
	case c.held.Load():
		return ExitRetry, err
	case err != nil:
		return ExitEnded, err
	}
	return 0, nil
}

// Stop is as if the holder had said so.
func (c *Client) Stop() { c.stop(stopError("the engine was told to stop")) }

// awaitStop reports whether the device is to be released, rather than passed on.
func (c *Client) awaitStop() bool {
	select {
	case <-c.stopping.Done():
		return true
	case <-time.After(stopGrace):
		return false
	}
}

// StepsAside is for an engine whose context has ended. Unless the device is to be released, it writes that back for as
// long as ctx allows, in case the node is going down, and returns ErrSteppedAside.
func (c *Client) StepsAside(ctx context.Context, device *blockdev.Device, filesystem bool) error {
	if !c.held.Load() || c.stopping.Err() != nil {
		return nil //nolint:nilerr // An order to stop is no failure.
	}
	err := device.WriteBack(ctx, filesystem)
	if c.awaitStop() {
		return nil
	}
	if err != nil {
		return fmt.Errorf("%w: its holder has the writes that it could not flush: %w", ErrSteppedAside, err)
	}
	return ErrSteppedAside
}

// Resumption says how to take over a device.
type Resumption struct {
	Device blockdev.Config
	// Attach returns the device's backend. If it fails with [volume.ErrFenced], so does the device.
	Attach func(context.Context) (blockdev.Resumable, error)
	// Watch, unless nil, runs meanwhile. If it returns an error before its context has ended, the device fails.
	Watch func(context.Context) error
	// StopPatience is how long a resume goes on once the device is to be released, for the sake of the last flush.
	StopPatience time.Duration
}

// Resume takes over the device that an earlier engine has left, and returns it once it serves I/O, which may be after
// ctx has ended. After an error, [Client.Released] tells whether the device has failed or waits for another engine.
func (c *Client) Resume(ctx context.Context, r Resumption) (*blockdev.Device, error) {
	device, err := blockdev.Resume(c, *c.greeting.conn, c.greeting.Loop, r.Device)
	if err != nil {
		if errors.Is(err, ledger.ErrFailed) || errors.Is(err, ledger.ErrDamaged) {
			c.Release()
		}
		return nil, err
	}
	work, end := context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() { end(c.outstay(work, r.StopPatience)) })()
	var watching sync.WaitGroup
	if r.Watch != nil {
		watching.Go(func() { end(r.Watch(work)) })
	}
	backend, err := r.Attach(work)
	if err == nil {
		err = device.Serve(work, backend)
	}
	interruption := context.Cause(work)
	end(nil)
	watching.Wait()

	switch {
	case err == nil:
		go c.settle(device)
		return device, nil
	case errors.Is(interruption, ErrSteppedAside):
		return nil, interruption
	case interruption != nil:
		err = fmt.Errorf("%w: %w", interruption, err)
	case !errors.Is(err, volume.ErrFenced):
		return nil, err
	}
	device.Fail()
	_ = device.Close(work) // It can flush nothing.
	return nil, err
}

// outstay lets a resume go on for as long as it may once its engine is to end, and returns why no longer.
func (c *Client) outstay(work context.Context, patience time.Duration) error {
	if !c.awaitStop() {
		return ErrSteppedAside
	}
	select {
	case <-work.Done():
		return nil
	case <-c.present.Done():
		return context.Cause(c.present)
	case <-time.After(patience):
		return fmt.Errorf("the engine did not resume within %s of the order to stop, so writes since the last flush may be lost", patience)
	}
}

func (c *Client) settle(device *blockdev.Device) {
	select {
	case <-device.CaughtUp():
		c.note(call{Op: opSettle})
	case <-c.present.Done():
	}
}

// Released reports whether no engine will serve the device after this one.
func (c *Client) Released() bool { return !c.held.Load() }
