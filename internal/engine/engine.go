// Package engine is the process in an engine's pod. It attaches one volume, once, serves
// it as a block device, and follows the manager's orders for as long as they arrive.
// It mounts nothing, and never talks to the API server.
package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/volume"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	ordersInterval = 500 * time.Millisecond
	// closeTimeout is within the pod's grace period.
	closeTimeout = 20 * time.Second
)

// Config says how to run an engine.
type Config struct {
	// OrdersFile holds handoff.Orders, and is read again and again.
	OrdersFile string
	// Tag tells the device from every other, past or future. It is the UID of the pod.
	Tag string
	// DeviceDir is where the device is announced.
	DeviceDir string
	// AbandonAfter is how long I/O may wait once no consumer is left.
	AbandonAfter time.Duration
	DialOptions  []grpc.DialOption
	// Ready is called once, when the device may be used.
	Ready func() error
	// Metrics, unless nil, is given the volume's metrics before Ready is called.
	Metrics prometheus.Registerer
	Logger  *slog.Logger
}

// Run serves the volume until ctx ends, which is a clean stop, or until it cannot go on.
func Run(ctx context.Context, c Config) error {
	orders := &follower{path: c.OrdersFile, logger: c.Logger}
	if err := orders.read(); err != nil {
		return err
	}
	if err := blockdev.Probe(); err != nil {
		return err
	}
	vol, err := attach(ctx, c, orders)
	if err != nil {
		return err
	}
	device, err := blockdev.Open(newMetered(vol, orders.current().Name, c.Metrics), blockdev.Config{Tag: c.Tag, Logger: c.Logger})
	if err == nil {
		s := &session{Config: c, orders: orders, volume: vol, device: device}
		err = s.serve(ctx)
	}

	closeCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeTimeout)
	defer cancel()
	if device != nil {
		err = errors.Join(err, device.Close(closeCtx))
	}
	return errors.Join(err, vol.Close(closeCtx))
}

// attach waits for the volume. It follows agents that move meanwhile, as all do after a power cut.
func attach(ctx context.Context, c Config, orders *follower) (*volume.Volume, error) {
	o := orders.current()
	id, err := agent.ParseVolumeID(o.VolumeID)
	if err != nil {
		return nil, err
	}
	return volume.Attach(ctx, volume.Config{
		Volume: agent.Volume{
			ID: id, Name: o.Name, MinWriteShards: o.MinWriteShards,
			Code: msrcode.Params{K: o.K, R: o.R, Construction: o.Construction, ParityRepair: o.ParityRepair},
		},
		CurrentAgents: func() []string {
			orders.refresh()
			return orders.addresses()
		},
		MinEpoch: o.MinEpoch, MaxEpoch: o.MaxEpoch, DialOptions: c.DialOptions, Logger: c.Logger,
	})
}

// session is an attached volume with its device.
type session struct {
	Config
	orders *follower
	volume *volume.Volume
	device *blockdev.Device
	// outgrown is set while the device is smaller than the volume.
	outgrown bool
}

// serve returns nil when ctx ends. On any other end, it fails the device first.
func (s *session) serve(ctx context.Context) error {
	running, stop := context.WithCancelCause(ctx)
	var tasks sync.WaitGroup
	for _, task := range []func(context.Context) error{s.follow, s.offer} {
		tasks.Go(func() {
			if err := task(running); err != nil && ctx.Err() == nil {
				stop(err)
				s.device.Fail()
			}
		})
	}
	<-running.Done()
	stop(nil)
	tasks.Wait()
	if ctx.Err() != nil {
		return nil //nolint:nilerr // The caller asked for the stop.
	}
	return context.Cause(running)
}

// follow applies new addresses, and ends the session when the engine is fenced or abandoned.
// It never waits for I/O, since I/O may be waiting for it.
func (s *session) follow(ctx context.Context) error {
	lastUseful := time.Now()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-s.volume.Done():
			return s.volume.Err()
		case <-time.After(ordersInterval):
		}
		if s.orders.refresh() {
			s.volume.SetAgents(s.orders.addresses())
		}
		waiting := s.volume.Status().Waiting
		if waiting == "" || !s.orders.current().Abandoned {
			lastUseful = time.Now()
		} else if time.Since(lastUseful) > s.AbandonAfter {
			return fmt.Errorf("failing I/O so that the volume can be unmounted: its consumer is gone, and %s", waiting)
		}
	}
}

// offer prepares the device, announces it, and keeps it at the size that is ordered.
func (s *session) offer(ctx context.Context) (err error) {
	o := s.orders.current()
	if err := s.grow(ctx); err != nil {
		return err
	}
	if o.Format {
		if err := s.format(ctx, o.FSType); err != nil {
			return fmt.Errorf("make an %s filesystem: %w", o.FSType, err)
		}
	}
	offered := handoff.Device{VolumeID: o.VolumeID, Epoch: s.volume.Status().Epoch, Path: s.device.Path(), Tag: s.Tag, FSType: o.FSType}
	if err := offered.Announce(s.DeviceDir); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, offered.Withdraw(s.DeviceDir)) }()
	s.Logger.Info("serving", "volume", o.Name, "device", offered.Path, "epoch", offered.Epoch)
	if err := s.Ready(); err != nil {
		return err
	}

	for pause := ordersInterval; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		pause = ordersInterval
		// A volume that cannot grow still serves.
		if err := s.grow(ctx); err != nil && ctx.Err() == nil {
			s.Logger.Error("cannot grow the volume", "error", err)
			pause = 10 * time.Second
		}
	}
}

func (s *session) grow(ctx context.Context) error {
	size := s.orders.current().SizeBytes
	if size > s.volume.Size() {
		if err := s.volume.Grow(ctx, size); err != nil {
			return fmt.Errorf("grow to %d bytes: %w", size, err)
		}
		s.outgrown = true
	}
	if !s.outgrown {
		return nil
	}
	err := s.device.Resize()
	s.outgrown = err != nil
	return err
}
