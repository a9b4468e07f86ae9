package main

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
)

// replayPatience is how long a snapshot waits for a resumed device.
const replayPatience = 20 * time.Second

// servedDevice is the device of an attach, once it has one.
type servedDevice struct {
	atomic.Pointer[blockdev.Device]

	// resumed is closed at the end of a resume. It is nil for a new device, which nobody has used yet.
	resumed chan struct{}
}

// prepareSnapshot syncs the device as if a filesystem were mounted from it, since nothing tells an attach whether one is.
// A resumed volume takes requests before it has been given the writes that the last engine acknowledged.
func (s *servedDevice) prepareSnapshot(ctx context.Context, logger *slog.Logger) {
	if s.resumed != nil {
		select {
		case <-s.resumed:
		case <-ctx.Done():
		case <-time.After(replayPatience):
			logger.Warn("the snapshot may lack data that was not synced", "error", "the engine has not resumed its device yet")
		}
	}
	if device := s.Load(); device != nil {
		device.PrepareSnapshot(ctx, true)
	}
}
