package controllers

import (
	"context"
	"slices"
	"sync"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

// blocks is an engine's volume, whether or not it can change its code.
type blocks interface {
	ReadAt(ctx context.Context, p []byte, offset int64) error
	WriteAt(ctx context.Context, p []byte, offset int64) error
	Flush(ctx context.Context) error
}

// changes gives a kubelet engines that carry out changes of code, and can stop those at a step.
type changes struct {
	mu      sync.Mutex
	stopAt  recode.Step
	stopped bool
}

func changingCodes(w *world) { w.kubelet.changes = &changes{} }

// holdAt stops every change at a step, or none at "".
func (c *changes) holdAt(step recode.Step) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopAt, c.stopped = step, false
}

func (c *changes) holds(step recode.Step) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopped = c.stopped || c.stopAt == step
	return c.stopAt == step
}

func (w *world) awaitHeldChange() {
	w.Helper()
	c := w.kubelet.changes
	w.eventually("the change to reach its step", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.stopped
	})
}

// runEngine serves until ctx ends.
func (c *changes) runEngine(ctx context.Context, p *process, config volume.Config) {
	vol, err := recode.Attach(ctx, recode.Config{
		Orders: p.latest.Load, Engine: config,
		Tuning: recode.Tuning{PollInterval: pollInterval / 4, RetryInterval: pollInterval, StoreInterval: pollInterval, BatchBytes: 1 << 20, MirrorBytes: 1 << 20},
		OnStep: func(step recode.Step) {
			for c.holds(step) && ctx.Err() == nil {
				time.Sleep(pollInterval / 4)
			}
		},
	})
	if err != nil {
		return
	}
	p.changing.Store(vol)
	var running sync.WaitGroup
	running.Go(func() { pod.KeepPassphrase(ctx, vol, p.latest.Load, p.keys, config.Logger) })
	pod.KeepSnapshots(ctx, vol, p.latest.Load, config.Logger)
	running.Wait()
	closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = vol.Close(closing)
}

// attachChanging is attach for a kubelet that has changes.
func (w *world) attachChanging(v *v1alpha1.CodedVolume, node string) *recode.Volume {
	w.Helper()
	w.attach(v, node)
	return w.engine(v).changing.Load()
}

func (w *world) modify(v *v1alpha1.CodedVolume, parameters map[string]string) error {
	ctx, cancel := context.WithTimeout(w.Context(), patience)
	defer cancel()
	_, err := w.driver.ControllerModifyVolume(ctx, &csipb.ControllerModifyVolumeRequest{VolumeId: v.Status.VolumeID, MutableParameters: parameters})
	return err
}

// awaitCode waits until a volume is healthy with one log, of a code.
func (w *world) awaitCode(v *v1alpha1.CodedVolume, code string) {
	w.Helper()
	w.eventually("the code "+code, func() bool {
		status := w.refresh(v)
		return status.Code == code && status.Log != nil && len(status.OtherLogs()) == 0 && status.Phase == v1alpha1.PhaseHealthy
	})
	w.awaitCondition(v, v1alpha1.ConditionCodeCurrent, "Current")
}

// awaitLogFreed waits until none of some nodes has a file of a log, or a tombstone for it.
func (w *world) awaitLogFreed(id string, nodes ...string) {
	w.Helper()
	w.eventually("log "+id+" to be freed", func() bool {
		return !slices.ContainsFunc(nodes, func(node string) bool {
			return w.holdsLog(node, id) || slices.Contains(w.storageNode(node).Status.Tombstones, id)
		})
	})
}

func (w *world) holdsLog(node, id string) bool {
	return w.holds(node, &v1alpha1.CodedVolume{Status: v1alpha1.CodedVolumeStatus{VolumeID: id}})
}

// rewind gives a volume an earlier status while the manager is not looking, as a restored etcd would.
func (w *world) rewind(v *v1alpha1.CodedVolume, edit func(*v1alpha1.CodedVolumeStatus)) {
	w.Helper()
	w.stopManager()
	edit(w.refresh(v))
	w.must(api.Status().Update(w.Context(), v))
}
