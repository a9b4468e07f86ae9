// Package pod is the engine in an engine's pod. It attaches one volume, once, serves it as a new
// block device or resumes its predecessor's, and follows the manager's orders for as long as they arrive.
// It mounts nothing, and never talks to the API server.
package pod

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	ordersInterval = 500 * time.Millisecond
	healthInterval = 2 * time.Second
	// retryInterval follows an order that could not be carried out.
	retryInterval = 10 * time.Second
	// closeTimeout is within the pod's grace period.
	closeTimeout = 20 * time.Second
)

// Config says how to run an engine.
type Config struct {
	// OrdersFile holds handoff.Orders, and is read again and again.
	OrdersFile string
	// Tag tells the device from every other, past or future. It is the UID of the pod.
	Tag string
	// Holder keeps the device. If it is nil, the device ends with this process.
	Holder *holder.Client
	// DeviceDir is where the device is announced.
	DeviceDir string
	// Keys has the passphrases of a volume, or a source, that is encrypted.
	Keys KeyDir
	// Repository reaches the backup that the volume is restored from.
	Repository RepositoryAccess
	// AbandonAfter is how long I/O may wait once no consumer is left.
	AbandonAfter time.Duration
	// DialOptions open the volume, and SourceDialOptions the one that it is a copy of.
	DialOptions, SourceDialOptions []grpc.DialOption
	// Ready is called once, when the device may be used.
	Ready func() error
	// Metrics, unless nil, is given the volume's metrics before Ready is called.
	Metrics prometheus.Registerer
	Logger  *slog.Logger
}

// Run serves the volume until ctx ends or its orders say so, or until it cannot go on. If ctx ends and the holder does
// not say to stop, it returns [holder.ErrSteppedAside].
func Run(ctx context.Context, c Config) (err error) {
	if c.Holder == nil {
		if c.Holder, err = holder.InProcess(ctx, holder.Config{Logger: c.Logger}); err != nil {
			return err
		}
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	orders := &follower{path: c.OrdersFile, logger: c.Logger, stop: func() {
		c.Holder.Stop()
		stop()
	}}
	if err := orders.read(); err != nil {
		return err
	}
	s := &attached{Config: c, orders: orders, first: orders.current()}
	if c.Holder.Resuming() {
		if err := s.resume(ctx); err != nil {
			return err
		}
	} else {
		if err := s.attach(ctx); err != nil {
			return err
		}
		err = s.createDevice(ctx)
	}
	if s.device != nil {
		err = s.during(ctx, s.serve)
	}
	return s.end(ctx, err)
}

// attach waits for the volume. It follows agents that move meanwhile, as all do after a power cut.
func (s *attached) attach(ctx context.Context) (err error) {
	if err := blockdev.Probe(); err != nil {
		return err
	}
	config := s.volumeConfig()
	if config.Engine.Passphrases, err = s.Keys.Passphrases(&s.first.Volume); err != nil {
		return err
	}
	attaching, stop := context.WithCancel(ctx)
	var refreshing sync.WaitGroup
	defer refreshing.Wait()
	defer stop()
	refreshing.Go(func() {
		for peer.Sleep(attaching, ordersInterval) == nil {
			s.orders.refresh()
		}
	})
	s.volume, err = recode.Attach(ctx, config)
	return err
}

// volumeConfig has what a first attach and a resume share.
func (s *attached) volumeConfig() recode.Config {
	return recode.Config{Orders: s.orders.current, Engine: volume.Config{
		DialOptions: s.DialOptions, Logger: s.Logger, Tuning: volume.Tuning{MapCacheBytes: s.first.MapCacheBytes},
	}}
}

func (s *attached) deviceConfig(lossy func() bool) blockdev.Config {
	return blockdev.Config{
		Tag: s.Tag, SmallSectors: s.first.SectorBytes == format.SmallSectorBytes, Lossy: lossy, ErrLost: volume.ErrLost, Logger: s.Logger,
	}
}

// createDevice makes none if ctx ends first.
func (s *attached) createDevice(ctx context.Context) (err error) {
	// The kernel may cache a device's blocks from the moment that it exists, so the copy comes first.
	if s.first.Source != nil {
		err = s.during(ctx, s.restore)
	} else if s.first.Backup != nil {
		err = s.during(ctx, s.restoreBackup)
	}
	if err == nil && ctx.Err() == nil {
		backend := newMetered(s.volume, s.first.Name, s.Metrics)
		s.device, err = blockdev.Create(context.WithoutCancel(ctx), s.Holder, backend, s.deviceConfig(s.volume.Lossy))
	}
	return err
}

// end leaves the device to a successor, or closes it and the volume. With no cause, the engine was asked to end.
func (s *attached) end(ctx context.Context, cause error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeTimeout)
	defer cancel()
	if cause == nil && s.device != nil {
		if err := s.Holder.StepsAside(ctx, s.device, s.first.FSType != ""); err != nil {
			return err
		}
	}
	if s.offered != nil {
		cause = errors.Join(cause, s.offered.Withdraw(s.DeviceDir))
	}
	if s.device != nil {
		cause = errors.Join(cause, s.device.Close(ctx))
	}
	return errors.Join(cause, s.volume.Close(ctx))
}

// Describe names a volume as agents know it.
func Describe(v *handoff.Volume) (agent.Volume, error) { return recode.Describe(v) }

// attached is a volume with its device.
type attached struct {
	Config
	orders *follower
	volume *recode.Volume
	// first is the orders that say how to prepare the volume.
	first *handoff.Orders
	// device is nil until the source has been copied, or the backup restored.
	device *blockdev.Device
	// offered is the device's first announcement, once the holder keeps it.
	offered *handoff.Device
	// outgrown is set while the device may be smaller than the volume.
	outgrown bool
}

// during follows the orders while a task runs, and returns nil when that is done or ctx ends. On any other
// end, it fails the device first.
func (s *attached) during(ctx context.Context, task func(context.Context) error) error {
	running, stop := context.WithCancel(ctx)
	defer stop()
	var tasks sync.WaitGroup
	var ended sync.Once
	var cause error
	for _, task := range []func(context.Context) error{s.follow, task} {
		tasks.Go(func() {
			err := task(running)
			ended.Do(func() {
				if stop(); ctx.Err() == nil {
					cause = err
				}
				if cause != nil && s.device != nil {
					s.device.Fail()
				}
			})
		})
	}
	tasks.Wait()
	return cause
}

func (s *attached) restore(ctx context.Context) error {
	return Restore(ctx, s.volume, s.orders.current, s.SourceDialOptions, s.Keys, s.Logger)
}

func (s *attached) restoreBackup(ctx context.Context) error {
	return RestoreBackup(ctx, s.volume, *s.first.Backup, s.first.SizeBytes, s.Repository, s.Logger)
}

// follow reads new orders, and returns when the engine is fenced or abandoned.
// It never waits for I/O, since I/O may be waiting for it.
func (s *attached) follow(ctx context.Context) error {
	lastUseful := time.Now()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-s.volume.Done():
			return s.volume.Err()
		case <-time.After(ordersInterval):
		}
		s.orders.refresh()
		if err := s.checkAbandoned(&lastUseful, s.volume.Status().Waiting); err != nil {
			return err
		}
	}
}

// checkAbandoned fails once I/O has waited for too long with no consumer.
func (s *attached) checkAbandoned(lastUseful *time.Time, waiting string) error {
	if waiting == "" || !s.orders.current().Abandoned {
		*lastUseful = time.Now()
	} else if time.Since(*lastUseful) > s.AbandonAfter {
		return fmt.Errorf("failing I/O so that the volume can be unmounted: its consumer is gone, and %s", waiting)
	}
	return nil
}

// offer prepares a new device, has the holder keep it, and announces it.
func (s *attached) offer(ctx context.Context) error {
	o := s.first
	if err := s.grow(ctx); err != nil {
		return err
	}
	if err := s.finishContents(ctx); err != nil {
		return err
	}
	offered := handoff.Device{VolumeID: o.VolumeID, Epoch: s.volume.Status().Epoch, Path: s.device.Path(), Tag: s.Tag, FSType: o.FSType}
	offered.CheckFilesystem = s.orders.current().CheckFilesystem
	if err := holder.Offer(ctx, s.Holder, memo{Lineage: s.volume.Lineage(), Device: offered}); err != nil {
		return err
	}
	s.offered = &offered
	return offered.Announce(s.DeviceDir)
}

// serve offers the device unless it is resumed, and keeps its size, its limits, its snapshots and its passphrase as they are ordered.
func (s *attached) serve(ctx context.Context) error {
	resumed := s.offered != nil
	if resumed {
		next := *s.offered
		next.CheckFilesystem = s.orders.current().CheckFilesystem
		s.announce(next)
	} else if err := s.offer(ctx); err != nil {
		return err
	}
	s.device.SetLimits(s.orders.current().Limits)
	s.Logger.Info("serving", "volume", s.first.Name, "device", s.offered.Path, "epoch", s.volume.Status().Epoch)
	if err := s.Ready(); err != nil && resumed {
		s.Logger.Error("the engine serves its device, and cannot show that it is ready", "error", err)
	} else if err != nil {
		return err
	}

	var chores sync.WaitGroup
	defer chores.Wait()
	chores.Go(func() { keepSnapshots(ctx, s.volume, s.orders.current, s.writeBack, s.Logger) })
	chores.Go(func() { KeepPassphrase(ctx, s.volume, s.orders.current, s.Keys, s.Logger) })
	chores.Go(func() { s.announceHealth(ctx) })
	chores.Go(func() { s.keepLimits(ctx) })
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
			pause = retryInterval
		}
	}
}

// keepLimits is a chore of its own, since the others may wait for I/O that only a higher limit would let through.
func (s *attached) keepLimits(ctx context.Context) {
	for peer.Sleep(ctx, ordersInterval) == nil {
		s.device.SetLimits(s.orders.current().Limits)
	}
}

// HealthOf returns what an engine announces of its volume.
func HealthOf(v Volume) handoff.Health {
	status, links := v.Status(), v.Links()
	health := handoff.Health{LostShards: len(links) - status.WholeShards, Waiting: status.Waiting}
	for _, link := range links {
		health.Links = append(health.Links, handoff.Link(link))
	}
	return health
}

// announceHealth keeps the device's announcement up to date, until ctx ends.
func (s *attached) announceHealth(ctx context.Context) {
	var last handoff.Device
	for peer.Sleep(ctx, healthInterval) == nil {
		next := *s.offered
		next.Health, next.CheckFilesystem = HealthOf(s.volume), s.orders.current().CheckFilesystem
		if !reflect.DeepEqual(next, last) && s.announce(next) {
			last = next
		}
	}
}

// announce replaces the device's announcement, and reports whether it could.
func (s *attached) announce(next handoff.Device) bool {
	err := next.Announce(s.DeviceDir)
	if err != nil {
		s.Logger.Warn("cannot announce the volume's health", "error", err)
	}
	return err == nil
}

func (s *attached) grow(ctx context.Context) error {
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
	err := s.device.Resize(ctx)
	s.outgrown = err != nil
	return err
}
