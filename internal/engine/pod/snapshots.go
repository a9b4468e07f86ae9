package pod

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const snapshotTimeout = 30 * time.Second

// KeepSnapshots takes and drops snapshots as the orders come to say, until ctx ends.
func KeepSnapshots(ctx context.Context, v Volume, orders func() *handoff.Orders, logger *slog.Logger) {
	keepSnapshots(ctx, v, orders, func(context.Context) {}, logger)
}

// keepSnapshots calls prepare after it has read an order to take a snapshot, and before it takes that.
func keepSnapshots(ctx context.Context, v Volume, orders func() *handoff.Orders, prepare func(context.Context), logger *slog.Logger) {
	taken, dropped := map[string]bool{}, map[string]bool{}
	for pause := time.Duration(0); peer.Sleep(ctx, pause) == nil; {
		o := orders()
		pause = ordersInterval
		err := carryOut(ctx, o.Drop, dropped, v.DropSnapshot)
		if slices.ContainsFunc(o.Take, func(id string) bool { return !taken[id] }) {
			prepare(ctx)
		}
		if err := errors.Join(err, carryOut(ctx, o.Take, taken, v.TakeSnapshot)); err != nil && ctx.Err() == nil {
			logger.Error("cannot take or drop a snapshot", "error", err)
			pause = retryInterval
		}
	}
}

// writeBack brings into the volume what its consumer has written and not synced.
func (s *attached) writeBack(ctx context.Context) {
	s.device.PrepareSnapshot(ctx, s.first.FSType != "")
}

// carryOut does each order that is not yet done.
func carryOut(ctx context.Context, ordered []string, done map[string]bool, do func(context.Context, format.SnapshotID) error) (failures error) {
	maps.DeleteFunc(done, func(text string, _ bool) bool { return !slices.Contains(ordered, text) })
	for _, text := range ordered {
		id, err := format.ParseSnapshotID(text)
		if err == nil && !done[text] {
			// A snapshot that waits for space must not hold up the drop that would free some.
			attempt, cancel := context.WithTimeout(ctx, snapshotTimeout)
			err = do(attempt, id)
			cancel()
		}
		done[text], failures = err == nil, errors.Join(failures, err)
	}
	return failures
}

// Restore makes a volume a copy of the source in its orders, and the caller marks that as finished.
// A finished copy is left alone.
func Restore(ctx context.Context, v Volume, orders func() *handoff.Orders, reader []grpc.DialOption, keys KeyDir, logger *slog.Logger) error {
	source := orders().Source
	id, err := format.ParseSnapshotID(source.SnapshotID)
	if err != nil {
		return err
	}
	passphrases, err := keys.passphrases(&source.Volume, handoff.SourcePassphraseFile)
	if err != nil {
		return err
	}
	if begun, err := startAfresh(ctx, v); !begun {
		return err
	}
	if err := v.Grow(ctx, max(orders().SizeBytes, v.Size())); err != nil {
		return err
	}
	logger.Info("copying", "source", source.Name, "snapshot", id)
	var size int64
	latest := func() *handoff.Volume { return &cmp.Or(orders().Source, source).Volume }
	config := volume.Config{Passphrases: passphrases, DialOptions: reader, Logger: logger}
	// A second reading, after the source has changed its code, writes the same blocks again.
	err = recode.Read(ctx, config, latest, func(ctx context.Context, config volume.Config) (err error) {
		size, err = volume.ReadSnapshot(ctx, config, id, func(p []byte, offset int64) error { return v.WriteAt(ctx, p, offset) })
		return err
	})
	if lost := new(volume.LossError); errors.As(err, lost) {
		logger.Error("the source has lost blocks, which fail to read in the copy too", "lost", lost.Loss.String())
		err = v.MarkLost(ctx, lost.Loss.Runs)
	}
	if err == nil && size > v.Size() {
		err = fmt.Errorf("the source has %d bytes, and the volume only %d", size, v.Size())
	}
	return err
}
