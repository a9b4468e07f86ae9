package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// attachMemo is what the engine of an attach leaves with its holder, so that the next needs neither the passphrase nor the name.
type attachMemo struct {
	Volume  agent.Volume
	Lineage volume.Lineage
}

// attached is one engine of an attach.
type attached struct {
	holder       *holder.Client
	agents       *agentList
	limits       throttle.Limits
	mapCache     byteSize
	flushTimeout time.Duration
	logger       *slog.Logger

	info   agent.Volume
	volume *volume.Volume
	device servedDevice
}

func (a *attached) attach(ctx context.Context, passphrases []keys.Passphrase, lineage *volume.Lineage) (err error) {
	a.volume, err = volume.Attach(ctx, volume.Config{
		Volume: a.info, Agents: a.agents.addresses, DialOptions: a.agents.options, Passphrases: passphrases, Resume: lineage, Logger: a.logger,
		Tuning:   volume.Tuning{MapCacheBytes: int64(a.mapCache)},
		Requests: volume.RequestPolicy{Accept: true, BeforeSnapshot: func(ctx context.Context) { a.device.prepareSnapshot(ctx, a.logger) }},
	})
	return err
}

func (a *attached) deviceConfig() blockdev.Config {
	return blockdev.Config{
		Tag: "codedvolume-" + rand.Text(), SmallSectors: a.info.SectorBytes == format.SmallSectorBytes,
		Lossy: func() bool { return a.volume.Lossy() }, ErrLost: volume.ErrLost, Logger: a.logger,
	}
}

// begin attaches a volume, grows it to at least bytes, and serves it as a new device.
func (a *attached) begin(ctx context.Context, info agent.Volume, passphrases []keys.Passphrase, bytes int64) error {
	a.info = info
	if err := a.attach(ctx, passphrases, nil); err != nil {
		return errors.New(plain.Sprintf("attach %q: %v", info.Name, adviseOnKey(err)))
	}
	if err := a.createDevice(ctx, bytes); err != nil {
		return a.end(ctx, err)
	}
	return a.serve(ctx)
}

func (a *attached) createDevice(ctx context.Context, bytes int64) error {
	if a.volume.Status().Copying {
		return errUnfinished
	}
	if bytes > a.volume.Size() {
		if err := a.volume.Grow(ctx, bytes); err != nil {
			return fmt.Errorf("grow to %s: %w", byteSize(bytes), err)
		}
	}
	ctx = context.WithoutCancel(ctx)
	device, err := blockdev.Create(ctx, a.holder, a.volume, a.deviceConfig())
	if err != nil {
		return err
	}
	device.SetLimits(a.limits)
	a.device.Store(device)
	return holder.Offer(ctx, a.holder, attachMemo{a.info, a.volume.Lineage()})
}

// resume serves the device that an earlier engine has left.
func (a *attached) resume(ctx context.Context) error {
	left, err := holder.Memo[attachMemo](a.holder)
	if err != nil {
		return err
	}
	a.info, a.device.resumed = left.Volume, make(chan struct{})
	device, err := a.holder.Resume(ctx, holder.Resumption{
		Device: a.deviceConfig(), StopPatience: a.flushTimeout,
		Attach: func(ctx context.Context) (blockdev.Resumable, error) {
			err := a.attach(ctx, nil, &left.Lineage)
			return a.volume, err
		},
	})
	if err != nil {
		return fmt.Errorf("volume %q: %w", a.info.Name, err)
	}
	device.SetLimits(a.limits)
	a.device.Store(device)
	close(a.device.resumed)
	a.logger.Info("resumed", "device", device.Path())
	return a.serve(ctx)
}

func (a *attached) serve(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return a.end(ctx, nil)
	case <-a.volume.Done():
		a.device.Load().Fail()
		return a.end(ctx, fmt.Errorf("volume %q: %w", a.info.Name, a.volume.Err()))
	}
}

// end leaves the device to a successor, or closes it and the volume. With no cause, the engine was asked to end.
func (a *attached) end(ctx context.Context, cause error) (err error) {
	ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(ctx), a.flushTimeout,
		fmt.Errorf("too few agents answered within %s, so writes since the last flush may be lost", a.flushTimeout))
	defer cancel()
	if device := a.device.Load(); device != nil {
		if cause == nil {
			if err := a.holder.StepsAside(ctx, device, true); err != nil {
				return err
			}
		}
		err = device.Close(ctx)
	}
	if a.volume.Clean(ctx, a.flushTimeout) {
		a.logger.Warn("no time is left to free more space: attach the volume again and leave it idle, or give a longer --flush-timeout")
	}
	if err = errors.Join(err, a.volume.Close(ctx)); cause != nil {
		return cause
	}
	return err
}
