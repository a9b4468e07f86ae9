package blockdev

import (
	"os"
	"path/filepath"
	"sync"
	"time"
)

// The kernel merges neighbouring requests, and a request fails as a whole. So a lost block would take blocks
// that others asked for with it. Merging is off while a backend has any.

const lossInterval = time.Second

// isolation switches the merging of a loop device's requests.
type isolation struct {
	setting string

	mu         sync.Mutex
	on, closed bool
}

// newIsolation also undoes what a killed process has left, since the setting outlives a device's use.
func newIsolation(devicePath string) *isolation {
	i := &isolation{setting: filepath.Join("/sys/block", filepath.Base(devicePath), "queue", "nomerges"), on: true}
	_ = i.set(false) // The device works either way.
	return i
}

func (i *isolation) set(on bool) error {
	i.mu.Lock()
	defer i.mu.Unlock()
	if on == i.on || on && i.closed {
		return nil
	}
	value := "0"
	if i.on = on; on {
		value = "2"
	}
	return os.WriteFile(i.setting, []byte(value), 0)
}

// close leaves merging on, for the device's next user.
func (i *isolation) close() {
	i.mu.Lock()
	i.closed = true
	i.mu.Unlock()
	_ = i.set(false) // The next Open does it too.
}

// isolateLosses follows whether the backend has lost blocks, from now until the device fails.
func (d *Device) isolateLosses() {
	lossy := d.config.Lossy
	if lossy == nil {
		return
	}
	follow := func() {
		if err := d.isolation.set(lossy()); err != nil {
			d.file.logger.Warn("a lost block may fail the reads of its neighbours too", "device", d.Path(), "error", err)
		}
	}
	follow()
	go func() {
		ticker := time.NewTicker(lossInterval)
		defer ticker.Stop()
		for {
			select {
			case <-d.file.ctx.Done():
				return
			case <-ticker.C:
				follow()
			}
		}
	}()
}
