package sim

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// maxSnapshots is low, since what a snapshot pins is never cleaned.
const maxSnapshots = 2

// snapshot is one whose taking has succeeded.
type snapshot struct {
	id    format.SnapshotID
	epoch uint64
	// By block, latest is the engine's last write before the call, and own has all its writes to the call's end.
	latest []*write
	own    [][]*write
	// first is what the first read found.
	first []content
	// doomed is set before it is dropped.
	doomed bool
}

// useSnapshots takes, reads or drops one.
func (e *engine) useSnapshots(d *dice, timeout time.Duration) {
	switch i := d.below(maxSnapshots); {
	case i >= len(e.snapshots):
		e.takeSnapshot(timeout)
	case d.oneIn(2):
		e.readSnapshot(e.snapshots[i], timeout)
	default:
		e.dropSnapshot(e.snapshots[i], timeout)
	}
}

func (e *engine) takeSnapshot(timeout time.Duration) *snapshot {
	v, s := e.volume, &snapshot{id: format.NewSnapshotID(), epoch: e.epoch}
	for block := range e.history.blocks {
		s.latest = append(s.latest, e.history.blocks[block].latest(e.epoch))
	}
	if !e.do("snapshot", 0, timeout, func(ctx context.Context) error { return v.TakeSnapshot(ctx, s.id) }) {
		return nil
	}
	for block := range e.history.blocks {
		s.own = append(s.own, slices.Clone(e.history.blocks[block].own(e.epoch)))
	}
	e.snapshots = append(e.snapshots, s)
	return s
}

func (e *engine) dropSnapshot(s *snapshot, timeout time.Duration) bool {
	s.doomed, e.snapshots = true, slices.DeleteFunc(e.snapshots, func(other *snapshot) bool { return other == s })
	v := e.volume
	return e.do("drop", 0, timeout, func(ctx context.Context) error { return v.DropSnapshot(ctx, s.id) })
}

// readBeside runs a reader that has no engine. If that fails, it reports whether the volume has left the log that was read.
func (w *world) readBeside(timeout time.Duration, read func(context.Context, volume.Config) error) (left bool, err error) {
	reader := w.newProcess("reader")
	defer reader.kill()
	w.readers++
	defer func() { w.readers-- }()
	config := volume.Config{
		Volume: w.volume, Agents: w.manager.addresses(), OlderDisks: w.olderDisks, Dial: w.dialer(reader), Logger: w.logger(reader), Passphrases: w.passphrases(),
	}
	if !w.withChanges {
		return false, w.call(timeout, func(ctx context.Context) error { return read(ctx, config) })
	}
	source := func() *handoff.Volume { return &w.manager.lastOrders.Load().Volume }
	err = w.call(timeout, func(ctx context.Context) error {
		return recode.Read(ctx, config, source, func(ctx context.Context, attempt volume.Config) error {
			config.Volume = attempt.Volume
			return read(ctx, attempt)
		})
	})
	return errors.As(err, new(quorum.SwitchedError)) || w.left(config.Volume), err
}

// readSnapshot reads as another volume's engine would, and reports whether it got to the end.
func (w *world) readSnapshot(s *snapshot, timeout time.Duration) bool {
	given := w.secrets
	image := make([]byte, len(s.own)*format.BlockBytes)
	left, err := w.readBeside(timeout, func(ctx context.Context, config volume.Config) error {
		_, err := volume.ReadSnapshot(ctx, config, s.id, func(p []byte, offset int64) error {
			copy(image[offset-offsetOf(0):], p)
			return nil
		})
		return err
	})
	if err != nil {
		if w.life.Err() == nil && !left && !w.outdated(err, given) && !errors.Is(err, context.DeadlineExceeded) && (!s.doomed || !errors.Is(err, volume.ErrNoSnapshot)) {
			w.fail("%w", err)
		}
		return false
	}
	found := make([]content, len(s.own))
	for block := range found {
		if found[block], err = contentOf(image[block*format.BlockBytes:][:format.BlockBytes]); err == nil {
			err = w.history.blocks[block].explain(s.epoch, s.own[block], s.latest[block], found[block])
		}
		if err != nil {
			w.fail("block %d of snapshot %s: %w", block, s.id, err)
		}
	}
	if s.first != nil && !slices.Equal(s.first, found) {
		w.fail("snapshot %s held %v, and now holds %v", s.id, s.first, found)
	}
	s.first = found
	return true
}
