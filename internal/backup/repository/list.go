package repository

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/keys"
)

const maxBackups = 1 << 18

// Unreadable is a backup whose manifest does not open. It can only be deleted.
type Unreadable struct {
	ID  ID
	Err error

	series string
}

// Catalog is what a repository holds. A backup that is unfinished is no part of it.
type Catalog struct {
	// Backups is in the order of their snapshots' times.
	Backups    []Backup
	Unreadable []Unreadable

	// listed has, by name, the manifests as the store listed them before they were read.
	listed map[string]store.Object
}

// Has reports whether a backup is in either list.
func (c Catalog) Has(id ID) bool {
	return slices.ContainsFunc(c.Backups, func(b Backup) bool { return b.ID == id }) ||
		slices.ContainsFunc(c.Unreadable, func(u Unreadable) bool { return u.ID == id })
}

// List reads the catalog. It does not read again a backup that an earlier one has, unless the size or the time of
// its manifest has changed. The earlier one may be empty.
func (r *Repository) List(ctx context.Context, earlier Catalog) (Catalog, error) {
	c, err := r.list(ctx, backupsFolder, earlier)
	if err != nil {
		return Catalog{}, fmt.Errorf("list the backups in %s: %w", r, err)
	}
	return c, nil
}

func (r *Repository) list(ctx context.Context, folder string, earlier Catalog) (c Catalog, err error) {
	objects, err := listAll(ctx, r.store, folder, maxBackups)
	if err != nil {
		return c, err
	}
	known := map[string]Backup{}
	for _, b := range earlier.Backups {
		known[backupName(b.series.name, b.ID)] = b
	}
	c.listed = make(map[string]store.Object, len(objects))
	for _, o := range objects {
		c.listed[o.Name] = o
	}
	for one, err := range ordered(ctx, transfers, each(objects), func(ctx context.Context, o store.Object) (Catalog, error) {
		was := earlier.listed[o.Name]
		if b, ok := known[o.Name]; ok && was.Bytes == o.Bytes && was.Modified.Equal(o.Modified) {
			return Catalog{Backups: []Backup{b}}, nil
		}
		return r.describe(ctx, o.Name)
	}) {
		if err != nil {
			return Catalog{}, err
		}
		c.Backups, c.Unreadable = append(c.Backups, one.Backups...), append(c.Unreadable, one.Unreadable...)
	}
	slices.SortStableFunc(c.Backups, func(a, b Backup) int { return a.Taken.Compare(b.Taken) })
	return c, nil
}

// describe returns the catalog of one object.
func (r *Repository) describe(ctx context.Context, name string) (Catalog, error) {
	seriesName, id, ok := parseBackupName(name)
	if !ok {
		return Catalog{}, nil
	}
	var m *manifest
	s, err := r.seriesNamed(seriesName)
	if err == nil {
		m, err = s.getBackup(ctx, id, summaryOnly)
	}
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Catalog{}, nil
	case unusable(err) || errors.Is(err, keys.ErrWrongPassphrase):
		return Catalog{Unreadable: []Unreadable{{id, err, seriesName}}}, nil
	case err != nil:
		return Catalog{}, err
	default:
		return Catalog{Backups: []Backup{m.Backup}}, nil
	}
}

// locate returns the objects that are a backup's manifest: one or none, unless the repository has several keys.
func (r *Repository) locate(ctx context.Context, id ID) (names []string, err error) {
	for o, err := range r.store.List(ctx, backupsFolder) {
		if err != nil {
			return nil, err
		}
		if _, found, ok := parseBackupName(o.Name); ok && found == id {
			names = append(names, o.Name)
		}
	}
	return names, nil
}

// Find returns the backup with an ID.
func (r *Repository) Find(ctx context.Context, id ID) (Backup, error) {
	names, err := r.locate(ctx, id)
	for _, name := range names {
		var c Catalog
		if c, err = r.describe(ctx, name); len(c.Backups) > 0 {
			return c.Backups[0], nil
		} else if len(c.Unreadable) > 0 {
			err = c.Unreadable[0].Err
		}
	}
	return Backup{}, fmt.Errorf("backup %s in %s: %w", id, r, cmp.Or(err, ErrNoBackup))
}

// Latest returns the newest backup that matches. It fails if one that cannot be read might be newer.
func (c Catalog) Latest(matches func(Backup) bool) (latest Backup, err error) {
	// A series is of one volume, so a readable backup speaks for the others in it.
	matching := map[string]bool{}
	for _, b := range c.Backups {
		if matches(b) {
			latest = b
		}
		matching[b.series.name] = matching[b.series.name] || matches(b)
	}
	for _, u := range c.Unreadable {
		if match, known := matching[u.series]; match || !known {
			return Backup{}, fmt.Errorf("backup %s may be the latest, and cannot be read, so choose a backup by its ID: %w", u.ID, u.Err)
		}
	}
	if latest.series == nil {
		return Backup{}, ErrNoBackup
	}
	return latest, nil
}
