package sim

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/export"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func (w *world) awaitCalm() {
	for active(w.calm) && !w.failed() {
		w.sleep(time.Until(w.calm) + 1)
	}
	w.logf("all faults have ended")
}

// heal waits for the faults to end, and demands that the volume works and becomes whole, unaided.
func (w *world) heal() {
	w.awaitCalm()
	w.await("the volume takes a write", func() bool {
		e := w.engine()
		if e == nil {
			e = w.startEngine()
		}
		return e.volume != nil && e.write(0, 1, false, time.Minute) && e.flush(time.Minute) && e.readAll() &&
			(e.holder == nil || len(e.holder.unanswered) == 0)
	})
	w.awaitHealth()
}

// healDetached demands that the volume becomes whole with no engine.
func (w *world) healDetached() {
	w.detached = true
	w.killEngines()
	w.awaitCalm()
	w.awaitHealth()
}

func (w *world) killEngines() {
	for _, e := range w.engines {
		e.kill()
	}
}

func (w *world) awaitHealth() {
	if w.withDisks {
		w.awaitApart()
	}
	w.awaitMovesEnd()
	w.awaitWhole()
	if slices.ContainsFunc(w.manager.placed, func(n *node) bool { return len(n.disk.flips) > 0 }) {
		w.scrub()
		w.awaitWhole()
	}
	w.awaitNoHoles()
}

func (w *world) awaitNoHoles() {
	w.await("the holes are gone", func() bool {
		return w.notWhole() == 0 && !slices.ContainsFunc(w.statuses(), func(s *agent.ShardStatus) bool { return s == nil || s.UnmendableBytes > 0 })
	})
}

func (w *world) awaitWhole() {
	w.await("every shard is whole", func() bool { return w.notWhole() == 0 })
}

func (w *world) scrub() {
	for _, n := range w.manager.placed {
		if err := w.call(patience, func(ctx context.Context) error { return w.probe(n).Scrub(ctx, w.volume.ID) }); err != nil && len(n.disk.flips) > 0 {
			w.fail("scrub %s: %w", n.name, err)
		}
	}
	w.await("the scrubs end", func() bool {
		return !slices.ContainsFunc(w.statuses(), func(s *agent.ShardStatus) bool { return s != nil && s.Scrubbing })
	})
}

// readFromAnyK cuts the power of a whole volume, and demands its every block from k shards.
func (w *world) readFromAnyK() {
	if w.failed() {
		return
	}
	w.manager.paused = true
	w.killEngines()
	survivors := w.random.Perm(w.volume.Shards())[:w.code().K]
	w.logf("cutting the power, and keeping shards %v", survivors)
	for _, n := range w.nodes {
		n.retired = !slices.Contains(w.manager.placed, n) || !slices.Contains(survivors, n.shard)
		w.cutPower(n, w.between(time.Millisecond, 2*time.Millisecond))
	}
	w.sleep(100 * time.Millisecond)
	e := w.startEngine()
	w.await("k shards give back the volume", func() bool {
		if e.dead() {
			e = w.startEngine() // It took the epoch of an engine that these shards never heard of.
		}
		return e.volume != nil && e.readAll()
	})
	for _, s := range w.snapshots {
		w.await("k shards give back a snapshot", func() bool { return w.readSnapshot(s, time.Minute) })
	}
}

// export copies any k disks of a whole volume to real directories, and checks the image that they give.
func (w *world) export() {
	if w.failed() {
		return
	}
	w.detached = true
	w.killEngines()
	w.sleep(2*keepalive + 1)
	w.awaitWhole()
	image, loss, err := w.exportFrom(w.random.Perm(w.volume.Shards())[:w.code().K])
	if err != nil || loss.Blocks > 0 {
		w.fail("export loses %d blocks: %w", loss.Blocks, err)
		return
	}
	for block := range w.history.blocks {
		got, err := contentOf(image[block*format.BlockBytes:][:format.BlockBytes])
		if err == nil {
			err = w.history.blocks[block].checkExport(got)
		}
		if err != nil {
			w.fail("block %d of the exported image: %w", block, err)
		}
	}
}

func (w *world) exportFrom(shards []int) (image []byte, loss format.Loss, err error) {
	top, err := os.MkdirTemp("", "sim")
	if err != nil {
		return nil, loss, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(top)) }()
	var dirs []string
	for _, shard := range shards {
		n := w.manager.placed[shard]
		dirs = append(dirs, filepath.Join(top, n.name))
		n.disk.top.walk(filepath.Join(top, n.name), func(name string, file *inode) {
			err = errors.Join(err, os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, file.readable(), 0o600))
		})
	}
	if err != nil {
		return nil, loss, err
	}
	out, err := os.Create(filepath.Join(top, "image"))
	if err != nil {
		return nil, loss, err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
	passphrases := w.passphrases()
	err = w.call(patience, func(ctx context.Context) error {
		return export.Image(ctx, w.volume.Name, nil, dirs, out, nil, passphrases...)
	})
	if incomplete := new(*export.IncompleteError); errors.As(err, incomplete) {
		loss = (*incomplete).Loss
	} else if err != nil {
		return nil, loss, err
	}
	image = make([]byte, len(w.history.blocks)*format.BlockBytes)
	_, err = out.ReadAt(image, offsetOf(0))
	return image, loss, err
}
