package recode

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// probeLimit bounds one question to the log that a change names.
const probeLimit = 3 * time.Second

// Attach is [volume.Attach] for whichever log has the volume, which may be later than the one that the orders name.
// Until it is closed, the result follows the orders' addresses and carries out their changes of code.
func Attach(ctx context.Context, config Config) (*Volume, error) {
	o := config.Orders()
	info, err := Describe(&o.Volume)
	if err != nil {
		return nil, err
	}
	config.Engine.MinEpoch, config.Engine.MaxEpoch = o.MinEpoch, o.MaxEpoch
	v := &Volume{
		config: config, tuning: config.Tuning.resolve(), logger: cmp.Or(config.Engine.Logger, slog.Default()).With("volume", info.Name),
		directory: newDirectory(config.Orders), steered: make(chan struct{}),
	}
	for {
		l, err := v.attachLog(ctx, info)
		var moved volume.MovedError
		if errors.As(err, &moved) && ctx.Err() == nil {
			v.logger.Info("the volume has moved to another log", "log", moved.To.ID)
			info, v.config.Engine.MinEpoch = moved.To, max(v.config.Engine.MinEpoch, moved.Epoch)
			continue
		} else if err != nil {
			return nil, err
		}
		v.config.Engine.Passphrases = nil
		v.start(l)
		return v, nil
	}
}

// engineConfig says how to attach one log.
func (v *Volume) engineConfig(info format.Volume) volume.Config {
	config := v.config.Engine
	config.Volume = info
	config.CurrentAgents = func() []string { return v.directory.find(info).Addresses() }
	config.OlderDisks = func() format.ShardSet { return v.directory.find(info).OlderDisks() }
	return config
}

// attachLog attaches a log that is known to have served, or to have been switched to. It gives up with a
// [volume.MovedError] on any sign that a later one has, since this one's shards may then be gone.
func (v *Volume) attachLog(ctx context.Context, info format.Volume) (*log, error) {
	attempt, stop := v.until(ctx, func(ctx context.Context) error { return v.superseded(ctx, info) })
	defer stop()
	if resume := v.config.Engine.Resume; resume != nil && info.Revision < resume.FirstRevision() {
		v.logger.Warn("waiting for orders that name the log which the device has been served from")
		<-attempt.Done()
		return nil, context.Cause(attempt)
	}
	engine, err := volume.Attach(attempt, v.engineConfig(info))
	if err != nil {
		if !errors.As(err, new(volume.MovedError)) {
			err = cmp.Or(movedBy(attempt), v.superseded(ctx, info), err)
		}
		return nil, err
	}
	l := &log{Volume: engine, info: info}
	taking, done := v.until(attempt, func(context.Context) error {
		v.readdress(l)
		return nil
	})
	defer done()
	if err := l.TakeOver(taking); err != nil {
		l.abandon(ctx)
		return nil, cmp.Or(movedBy(attempt), err)
	}
	return l, nil
}

// movedBy returns the [volume.MovedError] that has ended a context, or nil.
func movedBy(ctx context.Context) error {
	if cause := context.Cause(ctx); errors.As(cause, new(volume.MovedError)) {
		return cause
	}
	return nil
}

// superseded returns a [volume.MovedError] if the orders show a log that has served later than one.
func (v *Volume) superseded(ctx context.Context, info format.Volume) error {
	var moved volume.MovedError
	var named bool
	o := v.config.Orders()
	if moved.To, named = later(&o.Volume, info); named {
		return moved
	}
	if o.Change == nil {
		return nil
	}
	if moved.To, named = later(&o.Change.To, info); !named {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, probeLimit)
	defer cancel()
	if succeeded, _ := volume.Succeeded(ctx, v.engineConfig(moved.To)); succeeded { // No answer is no sign.
		return moved
	}
	return nil
}

// until returns a context that ends with the first error of check, which is called at every poll. stop ends it too,
// and waits for check.
func (v *Volume) until(ctx context.Context, check func(context.Context) error) (_ context.Context, stop func()) {
	ctx, end := context.WithCancelCause(ctx)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for peer.Sleep(ctx, v.tuning.PollInterval) == nil {
			if err := check(ctx); err != nil {
				end(err)
			}
		}
	}()
	return ctx, func() {
		end(nil)
		<-ended
	}
}
