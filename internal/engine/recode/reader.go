package recode

import (
	"context"
	"errors"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
)

var errLaterLog = errors.New("the volume has changed its code")

// Read is for a reader of another engine's volume. It calls read with config, completed for the log that source names.
// If source comes to name a later log, which has the same snapshots, it ends that call and makes another. source is
// called concurrently.
func Read(ctx context.Context, config volume.Config, source func() *handoff.Volume, read func(context.Context, volume.Config) error) error {
	agents := newDirectory(func() *handoff.Orders { return &handoff.Orders{Volume: *source()} })
	next, err := Describe(source())
	for err == nil {
		info := next
		attempt, end := context.WithCancelCause(ctx)
		config.Volume = info
		config.OlderDisks = func() format.ShardSet { return agents.find(info).OlderDisks() }
		config.CurrentAgents = func() []string {
			if _, ok := later(source(), info); ok {
				end(errLaterLog)
			}
			return agents.find(info).Addresses()
		}
		err = read(attempt, config)
		end(nil)
		var moved bool
		if next, moved = later(source(), info); err == nil || ctx.Err() != nil || !moved {
			break
		}
		err = nil
	}
	return err
}

// later returns the log that is described, and whether it comes after another of the same volume.
func later(described *handoff.Volume, than format.Volume) (format.Volume, bool) {
	log, err := Describe(described)
	return log, err == nil && log.Origin == format.Identity(than) && log.Revision > than.Revision
}
