package repository

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// history is what earlier runs have left of a series.
type history struct {
	// latest is the newest backup that opens, and furthest the unfinished one that got furthest. Either may be nil.
	latest, furthest *manifest
	// anchor, if latest was made with no snapshot, is the newest backup that was made with one. It may be nil.
	anchor *manifest
	// runs lists the progress notes, with the summary of each that opens.
	runs []earlierRun
}

type earlierRun struct {
	note
	*manifest
}

func (r *Repository) history(ctx context.Context, s *series) (h history, err error) {
	c, err := r.list(ctx, backupsFolder+s.name+"/", Catalog{})
	if err != nil {
		return h, err
	}
	if h.latest, err = s.newest(ctx, c.Backups); err == nil && h.latest != nil && h.latest.NoSnapshot {
		h.anchor, err = s.newest(ctx, slices.DeleteFunc(c.Backups, func(b Backup) bool { return b.NoSnapshot }))
	}
	if err != nil {
		return h, err
	}
	notes, err := s.notes(ctx)
	if err != nil {
		return h, err
	}
	for _, n := range notes {
		if n.kind != progressNote {
			continue
		}
		m, err := s.getManifest(ctx, n.Name, withTable)
		if unusable(err) {
			continue
		} else if err != nil {
			return h, err
		}
		h.runs = append(h.runs, earlierRun{n, &manifest{Backup: m.Backup}})
		if m.regions > 0 && (h.latest == nil || !m.Taken.Before(h.latest.Taken)) && (h.furthest == nil || m.regions > h.furthest.regions) {
			h.furthest = m
		}
	}
	return h, nil
}

// newest returns the manifest of the last of some backups that opens, or nil.
func (s *series) newest(ctx context.Context, backups []Backup) (*manifest, error) {
	for _, b := range slices.Backward(backups) {
		if m, err := s.getBackup(ctx, b.ID, withTable); !unusable(err) {
			return m, err
		}
	}
	return nil, nil
}

// Bases returns the snapshots of a volume that let its next backup read only what has changed.
func (r *Repository) Bases(ctx context.Context, volume format.VolumeID) ([]format.SnapshotID, error) {
	h, err := r.history(ctx, r.seriesOf(volume))
	if err != nil {
		return nil, fmt.Errorf("look for earlier backups in %s: %w", r, err)
	}
	var snapshots []format.SnapshotID
	for _, m := range []*manifest{h.latest, h.anchor, h.furthest} {
		if m != nil && !m.NoSnapshot {
			snapshots = append(snapshots, m.Snapshot)
		}
	}
	return snapshots, nil
}

// snapshotMarkBytes is how much of a snapshot's ID says which repository it was taken for.
const snapshotMarkBytes = 8

// NewSnapshotID returns an ID that no other snapshot has, and that [Repository.Marks] knows again.
func (r *Repository) NewSnapshotID() format.SnapshotID {
	id := format.NewSnapshotID()
	copy(id[:snapshotMarkBytes], r.keys[0].snapshotMark())
	return id
}

// Marks reports whether a snapshot was taken for a backup to this repository.
func (r *Repository) Marks(id format.SnapshotID) bool {
	return slices.ContainsFunc(r.keys, func(k masterKey) bool { return bytes.HasPrefix(id[:], k.snapshotMark()) })
}

func (k masterKey) snapshotMark() []byte { return k.key.Derive("snapshots")[:snapshotMarkBytes] }

// base is a manifest that a new backup starts from.
type base struct {
	*manifest
	// changed gives the blocks that may differ from it. If it is nil, any may.
	changed func(from, to uint64) []format.Run
}

// bases lists, best first, what a backup can start from.
type bases []base

func chooseBases(ctx context.Context, h history, o Origin, source Source) (list bases, err error) {
	for _, m := range []*manifest{h.furthest, h.latest, h.anchor} {
		switch {
		case m == nil:
		case m.sameSnapshot(o):
			list = append(list, unchanged(m))
		case !m.NoSnapshot:
			changed, err := source.Changed(ctx, m.Snapshot, m.Taken)
			if err == nil {
				list = append(list, base{m, changed})
			} else if !errors.Is(err, format.ErrNoSnapshot) {
				return nil, err
			}
		}
	}
	if h.latest != nil {
		// If no other will do, all must be read, but its chunks need not be uploaded again.
		list = append(list, base{manifest: h.latest})
	}
	return list, nil
}

// unchanged returns the base for a backup of the manifest's own snapshot.
func unchanged(m *manifest) base { return base{m, func(_, _ uint64) []format.Run { return nil }} }

// start is what is known of a region before it is read.
type start struct {
	region uint32
	// entry is the base's. changed lists the volume's blocks that may differ from it.
	entry   regionEntry
	changed []format.Run
}

func blocksOf(region uint32, sizeBytes int64) format.Run {
	first := uint64(region) * regionBlocks
	return format.Run{Start: first, End: min(first+regionBlocks, uint64(sizeBytes/format.BlockBytes))}
}

func (list bases) start(region uint32, sizeBytes int64) start {
	all := blocksOf(region, sizeBytes)
	s := start{region: region, changed: []format.Run{all}}
	if i := slices.IndexFunc(list, func(b base) bool { return region < b.regions }); i >= 0 {
		// A later snapshot may be larger, and its map then has blocks past this one's end.
		if s.entry = list[i].entry(region); list[i].changed != nil && blocksOf(region, list[i].SizeBytes).End <= all.End {
			s.changed = list[i].changed(all.Start, all.End)
		}
	}
	return s
}

// settled reports whether the base's map will do as it is. Blocks that were lost are always tried again.
func (s start) settled() bool { return len(s.changed) == 0 && s.entry.LostBlocks == 0 }
