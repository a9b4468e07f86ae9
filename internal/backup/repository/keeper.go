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

// keeper takes out of a set of objects those that something needs.
type keeper struct {
	*series
	garbage map[address]int64
	// read has the maps whose chunks have been taken out.
	read map[address]bool
	// held says why a region was left alone, if one was.
	held error
}

// keepNeeded goes through the notes and then the backups. A run stores its manifest before it removes its notes, so
// this order misses no run that finishes meanwhile.
func (k *keeper) keepNeeded(ctx context.Context) error {
	notes, err := k.notes(ctx)
	if err != nil {
		return err
	}
	for _, n := range notes {
		if n.kind == avoidNote {
			continue
		}
		if n.kind == progressNote {
			maps.DeleteFunc(k.garbage, func(a address, _ int64) bool { return a.Ref.Writer.run() == n.tag })
		}
		if err := k.keepNote(ctx, n); err != nil {
			return err
		}
	}
	objects, err := listAll(ctx, k.store, backupsFolder+k.name+"/", maxBackups)
	if err != nil {
		return err
	}
	for _, o := range objects {
		if _, id, ok := parseBackupName(o.Name); ok {
			if err := k.keepBackup(ctx, id); err != nil {
				return err
			}
		}
	}
	return nil
}

// keepNote needs to read only a pending note. A progress note that it cannot read costs its run some work.
func (k *keeper) keepNote(ctx context.Context, n note) error {
	m, err := k.getManifest(ctx, n.Name, withTable)
	switch {
	case errors.Is(err, store.ErrNotFound) || unusable(err) && n.kind == progressNote:
		return nil
	case unusable(err):
		return fmt.Errorf("no room was freed, since it is not known what an unfinished backup needs: remove its note while no backup runs: %w", err)
	case err != nil:
		return err
	}
	faults, err := k.keep(ctx, m)
	if n.kind == pendingNote {
		k.leave(faults)
	}
	return err
}

// leave takes out all of some regions.
func (k *keeper) leave(faults map[uint32]error) {
	maps.DeleteFunc(k.garbage, func(a address, _ int64) bool { return faults[a.Region] != nil })
}

func (k *keeper) keepBackup(ctx context.Context, id ID) error {
	hold := func(err error) error {
		return fmt.Errorf("not all room was freed, since it is not known what backup %s needs: put back a good copy of its object, or delete that backup: %w", id, err)
	}
	m, err := k.getBackup(ctx, id, withTable)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil
	case unusable(err):
		return hold(err)
	case err != nil:
		return err
	}
	faults, err := k.keep(ctx, m)
	if err != nil || len(faults) == 0 {
		return err
	}
	if fault := m.explain(ctx, faults[slices.Min(slices.Collect(maps.Keys(faults)))]); !errors.Is(fault, ErrNoBackup) {
		k.held = cmp.Or(k.held, hold(fault))
		k.leave(faults)
	}
	return nil
}

// keep takes out what a manifest names, and returns why it could not read the maps of some regions.
func (k *keeper) keep(ctx context.Context, m *manifest) (faults map[uint32]error, err error) {
	regions := map[uint32]bool{}
	for a := range k.garbage {
		regions[a.Region] = true
	}
	var unread []regionEntry
	for _, e := range m.table {
		if regions[e.Map.Region] && !k.read[e.Map] {
			unread = append(unread, e)
			delete(k.garbage, e.Map)
		}
	}
	faults = map[uint32]error{}
	for pieces, err := range ordered(ctx, transfers, each(unread), m.cut) {
		if err != nil {
			return nil, err
		}
		for _, p := range pieces {
			if delete(k.garbage, p.object); p.fault != nil {
				faults[p.object.Region] = p.fault
			} else if p.last {
				k.read[p.object] = true
			}
		}
	}
	return faults, nil
}
