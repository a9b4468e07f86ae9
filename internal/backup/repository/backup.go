package repository

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	// A progress note is written after so much has been read, or after so long. A large note waits for more.
	noteEveryBytes = 2 * RegionBytes
	noteEvery      = time.Minute
	noteCostFactor = 64
)

// Source is a snapshot that is to be backed up. Its methods are called concurrently.
type Source interface {
	// Mapped returns, in order, the runs of blocks from from up to to that hold anything, lost ones included.
	Mapped(ctx context.Context, from, to uint64) ([]format.Run, error)
	// Changed returns a function that gives, in order, the runs of a range that may differ from another snapshot
	// of the volume, apart from blocks that only became lost or came back. It fails with [format.ErrNoSnapshot] if
	// the volume no longer has that one, or has taken it again since.
	Changed(ctx context.Context, since format.SnapshotID, taken time.Time) (func(from, to uint64) []format.Run, error)
	// Read fills p with the blocks of runs, end to end, and returns those that are beyond decoding.
	Read(ctx context.Context, runs []format.Run, p []byte) (lost []format.Run, err error)
}

// Progress says how far a backup, a restore or a verification is.
type Progress struct {
	// DoneBytes of TotalBytes are finished. Both count the volume's bytes.
	DoneBytes, TotalBytes int64
	// ReadBytes is what has been read from the volume, and TransferredBytes what has gone to or from the store.
	ReadBytes, TransferredBytes int64
}

// run is one process's work on a backup.
type run struct {
	series *series
	origin Origin
	source Source
	tag    tag
	slots  *semaphore.Weighted
	// resumed has the runs whose uploads are reused: those that have a progress note, and so are kept.
	resumed map[tag]bool
	avoided map[address]bool
	result  *manifest

	mu       sync.Mutex
	progress Progress
	report   func(Progress)
}

// Backup stores a snapshot, and calls report, which must not wait, as it goes. It reads only what differs from the
// volume's latest backup, or from one that was interrupted, if the volume still has that one's snapshot. It passes
// over backups that were made with no snapshot, unless they are of the same contents. If a backup of this snapshot
// has the ID already, it returns that one.
func (r *Repository) Backup(ctx context.Context, id ID, o Origin, source Source, report func(Progress)) (Backup, error) {
	b, err := r.backup(ctx, id, o, source, report)
	if err != nil {
		return Backup{}, fmt.Errorf("back up %s to %s: %w", o.Volume, r, err)
	}
	return b, nil
}

func (r *Repository) backup(ctx context.Context, id ID, o Origin, source Source, report func(Progress)) (Backup, error) {
	if err := format.CheckSize(o.SizeBytes); err != nil {
		return Backup{}, err
	}
	s := r.seriesOf(o.VolumeID)
	switch m, err := s.getBackup(ctx, id, withTable); {
	case err == nil && m.sameSnapshot(o):
		return m.Backup, nil
	case err == nil:
		return Backup{}, fmt.Errorf("backup %s exists, and is of another snapshot", id)
	case !errors.Is(err, store.ErrNotFound):
		return Backup{}, err
	}
	h, err := r.history(ctx, s)
	if err != nil {
		return Backup{}, err
	}
	from, err := chooseBases(ctx, h, o, source)
	if err != nil {
		return Backup{}, err
	}
	o.Taken = o.Taken.Round(0).UTC()
	run := &run{
		series: s, origin: o, source: source, tag: tag(NewID()).run(), slots: semaphore.NewWeighted(transfers),
		result: &manifest{Backup: Backup{ID: id, Origin: o, series: s}}, report: report,
	}
	run.resumed = map[tag]bool{run.tag: true}
	for _, earlier := range h.runs {
		run.resumed[earlier.tag] = true
	}
	if err := run.upload(ctx, from); err != nil {
		return Backup{}, err
	}
	if err := run.commit(ctx); err != nil {
		return Backup{}, err
	}
	run.dropNotes(ctx, h)
	return run.result.Backup, nil
}

// count notes bytes that have been read and stored, and bytes that have been uploaded.
func (r *run) count(read, uploaded int64) Progress {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := &r.progress
	p.ReadBytes, p.TransferredBytes = p.ReadBytes+read, p.TransferredBytes+uploaded
	p.DoneBytes = min(p.ReadBytes, p.TotalBytes)
	r.report(*p)
	return *p
}

func (r *run) starts(from bases) iter.Seq2[start, error] {
	return func(yield func(start, error) bool) {
		for region := range regionsOf(r.origin.SizeBytes) {
			if !yield(from.start(region, r.origin.SizeBytes), nil) {
				return
			}
		}
	}
}

// estimate adds up the blocks that have changed and hold anything.
func (r *run) estimate(ctx context.Context, from bases) error {
	for region := range regionsOf(r.origin.SizeBytes) {
		for _, changed := range from.start(region, r.origin.SizeBytes).changed {
			mapped, err := r.source.Mapped(ctx, changed.Start, changed.End)
			if err != nil {
				return err
			}
			for _, m := range mapped {
				r.progress.TotalBytes += m.LengthBytes()
			}
		}
	}
	return nil
}

// upload stores every region, in order.
func (r *run) upload(ctx context.Context, from bases) (err error) {
	if r.avoided, err = r.series.avoided(ctx); err != nil {
		return err
	}
	if err := r.estimate(ctx, from); err != nil {
		return err
	}
	// The note comes first, since it keeps clean-ups off the run's uploads.
	noteBytes, err := r.putManifest(ctx, r.noteName(progressNote))
	if err != nil {
		return err
	}
	notedAt, notedBytes := time.Now(), int64(0)
	for e, err := range ordered(ctx, transfers/2, r.starts(from), func(ctx context.Context, s start) (regionEntry, error) {
		if s.settled() {
			return s.entry, nil
		}
		return r.storeRegion(ctx, s)
	}) {
		if err != nil {
			return err
		}
		r.result.set(r.result.regions, e)
		r.result.regions++
		if read := r.count(0, 0).ReadBytes; read-notedBytes >= max(noteEveryBytes, noteCostFactor*int64(noteBytes)) || time.Since(notedAt) > noteEvery {
			if noteBytes, err = r.putManifest(ctx, r.noteName(progressNote)); err != nil {
				return err
			}
			notedAt, notedBytes = time.Now(), read
		}
	}
	return nil
}

// noteName gives each attempt a pending note of its own, so that a write which lands late cannot replace a newer one.
func (r *run) noteName(kind noteKind) string {
	if kind == pendingNote {
		return noteName(r.series.name, kind, r.tag)
	}
	return noteName(r.series.name, kind, r.tag.run())
}

// putManifest stores the result so far, and returns its length.
func (r *run) putManifest(ctx context.Context, name string) (int, error) {
	r.result.UploadedBytes = r.count(0, 0).TransferredBytes
	length, err := r.series.putManifest(ctx, name, r.result)
	if err == nil {
		r.count(0, int64(length))
	}
	return length, err
}

// dropNotes removes the run's notes, and those of earlier runs that have made no progress since it began. Any that
// it cannot remove go when the backup is deleted.
func (r *run) dropNotes(ctx context.Context, h history) {
	names := []string{r.noteName(pendingNote), r.noteName(progressNote)}
	now, _ := r.series.notes(ctx)
	for _, n := range now {
		if n.kind == pendingNote && n.tag.run() == r.tag.run() && n.tag != r.tag || slices.ContainsFunc(h.runs, func(earlier earlierRun) bool {
			return n.Name == earlier.Name && n.Modified.Equal(earlier.Modified) && !earlier.Taken.After(r.origin.Taken)
		}) {
			names = append(names, n.Name)
		}
	}
	_ = r.series.store.Delete(ctx, names...)
}
