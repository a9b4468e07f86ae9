package repository

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/codedvolume/codedvolume/internal/backup/store"
)

// Freed says what a clean-up has deleted.
type Freed struct {
	Objects int
	Bytes   int64
}

// Delete removes backups, finished or not, and frees what only they needed. One that does not exist is no error. If
// it is interrupted, [Repository.Prune] frees the rest.
func (r *Repository) Delete(ctx context.Context, ids ...ID) (freed Freed, err error) {
	touched, err := r.unlist(ctx, ids)
	var errs []error
	for _, name := range touched {
		errs = append(errs, r.prune(ctx, name+"/", &freed))
	}
	if err = errors.Join(err, errors.Join(errs...)); err != nil {
		return freed, fmt.Errorf("delete backups from %s: %w", r, err)
	}
	return freed, nil
}

// unlist removes the manifests and the notes of backups, and returns their series.
func (r *Repository) unlist(ctx context.Context, ids []ID) ([]string, error) {
	var names []string
	touched := map[string]bool{}
	// The notes come first, so that a run which finishes meanwhile is not missed.
	runs, err := r.unfinished(ctx)
	if err != nil {
		return nil, err
	}
	for _, run := range runs {
		if slices.Contains(ids, run.ID) {
			names, touched[run.series] = append(names, run.Name), true
		}
	}
	for o, err := range r.store.List(ctx, backupsFolder) {
		if err != nil {
			return nil, err
		}
		if seriesName, id, ok := parseBackupName(o.Name); ok && slices.Contains(ids, id) {
			names, touched[seriesName] = append(names, o.Name), true
		}
	}
	return slices.Sorted(maps.Keys(touched)), r.store.Delete(ctx, names...)
}

func (r *Repository) unfinished(ctx context.Context) (runs []earlierRun, err error) {
	notes, err := listNotes(ctx, r.store, workFolder)
	for _, n := range notes {
		s, locked := r.seriesNamed(n.series)
		if n.kind == avoidNote || locked != nil {
			continue
		}
		if m, err := s.getManifest(ctx, n.Name, summaryOnly); err == nil {
			runs = append(runs, earlierRun{n, m})
		} else if !unusable(err) {
			return nil, err
		}
	}
	return runs, err
}

// Unfinished describes a backup that is under way, or was interrupted. It cannot be restored.
type Unfinished struct {
	ID ID
	Origin
}

// Unfinished lists the backups that hold room and are not finished.
func (r *Repository) Unfinished(ctx context.Context) ([]Unfinished, error) {
	runs, err := r.unfinished(ctx)
	var list []Unfinished
	for _, run := range runs {
		if slices.ContainsFunc(list, func(u Unfinished) bool { return u.ID == run.ID }) {
			continue
		}
		if _, err = run.manifest.series.getBackup(ctx, run.ID, summaryOnly); errors.Is(err, store.ErrNotFound) {
			list = append(list, Unfinished{run.ID, run.Origin})
		} else if err != nil && !unusable(err) {
			break
		}
		err = nil
	}
	if err != nil {
		return nil, fmt.Errorf("list the unfinished backups in %s: %w", r, err)
	}
	return list, nil
}

// Prune frees all that no backup needs. It goes on past a volume whose backups cannot all be read, and then fails.
func (r *Repository) Prune(ctx context.Context) (freed Freed, err error) {
	if err := r.prune(ctx, "", &freed); err != nil {
		return freed, fmt.Errorf("clean up %s: %w", r, err)
	}
	return freed, nil
}

// prune cleans up the series whose folders start with a prefix.
func (r *Repository) prune(ctx context.Context, prefix string, freed *Freed) error {
	notes, err := listNotes(ctx, r.store, workFolder+prefix)
	if err != nil {
		return err
	}
	var expired []string
	for _, n := range notes {
		if n.kind == progressNote && n.expired() {
			expired = append(expired, n.Name)
		}
	}
	if err := r.store.Delete(ctx, expired...); err != nil {
		return err
	}
	var s *series
	var held error
	batch := map[address]int64{}
	flush := func() error {
		if len(batch) == 0 {
			return nil
		}
		err := s.sweep(ctx, batch, freed)
		if clear(batch); unusable(err) {
			held, err = cmp.Or(held, err), nil
		}
		return err
	}
	for o, err := range r.store.List(ctx, dataFolder+prefix) {
		if err != nil {
			return err
		}
		seriesName, a, ok := parseDataName(o.Name)
		if !ok {
			continue
		}
		if s == nil || s.name != seriesName || len(batch) == maxAvoided {
			if err := flush(); err != nil {
				return err
			}
			if s, err = r.seriesNamed(seriesName); err != nil {
				continue
			}
		}
		batch[a] = o.Bytes
	}
	if err := flush(); err != nil {
		return err
	}
	return cmp.Or(r.dropSpentNotes(ctx, notes), held)
}

// dropSpentNotes removes the avoid notes whose objects are all gone. No other is ever removed but by its writer,
// which may only be paused.
func (r *Repository) dropSpentNotes(ctx context.Context, notes []note) error {
	for _, n := range notes {
		s, locked := r.seriesNamed(n.series)
		if n.kind != avoidNote || locked != nil {
			continue
		}
		objects, err := s.getAvoidNote(ctx, n)
		spent := unusable(err) && n.expired()
		if err == nil {
			spent, err = s.allGone(ctx, objects)
		}
		if spent {
			err = r.store.Delete(ctx, n.Name)
		}
		if err != nil && !unusable(err) {
			return err
		}
	}
	return nil
}

func (s *series) allGone(ctx context.Context, objects []address) (bool, error) {
	slices.SortFunc(objects, func(a, b address) int { return cmp.Compare(a.Region, b.Region) })
	var present map[ref]int64
	for i, a := range objects {
		if i == 0 || a.Region != objects[i-1].Region {
			var err error
			if present, err = s.listRegion(ctx, a.Region); err != nil {
				return false, err
			}
		}
		if _, exists := present[a.Ref]; exists {
			return false, nil
		}
	}
	return true, nil
}
