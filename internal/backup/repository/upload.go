package repository

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/codedvolume/codedvolume/internal/format"
)

var zeroBlock [format.BlockBytes]byte

// regionUpload stores one region.
type regionUpload struct {
	*run
	region uint32

	mu sync.Mutex
	m  *regionMap
	// reusable has, by content, the objects that need not be uploaded again.
	reusable map[digest]chunk
	// leftovers has those of interrupted runs. No map says how long each should be, so it is sealed again to see.
	leftovers map[digest]chunk
}

// storeRegion reads what the base lacks of a region, and returns the region's entry once all that it names is stored.
func (r *run) storeRegion(ctx context.Context, s start) (regionEntry, error) {
	all := blocksOf(s.region, r.origin.SizeBytes)
	mapped, err := r.source.Mapped(ctx, all.Start, all.End)
	if err != nil || len(mapped) == 0 {
		return regionEntry{}, err
	}
	present, err := r.series.listRegion(ctx, s.region)
	if err != nil {
		return regionEntry{}, err
	}
	u := &regionUpload{run: r, region: s.region, m: &regionMap{}, reusable: map[digest]chunk{}, leftovers: map[digest]chunk{}}
	if !s.entry.empty() {
		if m, err := r.series.getMap(ctx, s.entry); err == nil {
			u.m = m
			u.offer(u.reusable, s.entry.Map.Ref, present)
		} else if unusable(err) {
			s.changed = mapped
			delete(present, s.entry.Map.Ref)
		} else {
			return regionEntry{}, err
		}
	}
	for _, c := range u.m.chunks {
		if r.usable(s.region, c, present) {
			u.reusable[c.Ref.Content] = c
		} else {
			delete(present, c.Ref)
		}
	}
	for object := range present {
		if r.resumed[object.Writer.run()] {
			u.offer(u.leftovers, object, present)
		}
	}
	work, groupCtx := errgroup.WithContext(ctx)
	for _, blocks := range u.m.plan(setOf(mapped), setOf(s.changed), func(c chunk) bool { return r.usable(s.region, c, present) }) {
		if err = r.slots.Acquire(groupCtx, 1); err != nil {
			break
		}
		work.Go(func() error {
			defer r.slots.Release(1)
			return u.storeBlocks(groupCtx, blocks)
		})
	}
	if failed := work.Wait(); failed != nil {
		return regionEntry{}, failed
	} else if err != nil {
		return regionEntry{}, err
	}
	return u.storeMap(ctx)
}

// usable reports whether a new backup may name a chunk, given its region's listing.
func (r *run) usable(region uint32, c chunk, present map[ref]int64) bool {
	size, exists := present[c.Ref]
	return exists && size == int64(c.StoredBytes) && !r.avoided[address{region, c.Ref}]
}

// offer adds a listed object to a set, if it may be used.
func (u *regionUpload) offer(set map[digest]chunk, object ref, present map[ref]int64) {
	if c := (chunk{Ref: object, StoredBytes: uint32(present[object])}); u.usable(u.region, c, present) {
		set[object.Content] = c
	}
}

// storeBlocks reads a group, and stores as a chunk those of its blocks that are neither zeros nor lost.
func (u *regionUpload) storeBlocks(ctx context.Context, blocks []uint16) error {
	var runs []format.Run
	for _, block := range blocks {
		at := uint64(u.region)*regionBlocks + uint64(block)
		runs = format.AppendRun(runs, format.Run{Start: at, End: at + 1})
	}
	r := takeRoom()
	defer r.release()
	r.content = slices.Grow(r.content[:0], chunkBytes)[:len(blocks)*format.BlockBytes]
	lostRuns, err := u.source.Read(ctx, runs, r.content)
	if err != nil {
		return err
	}
	lost, places, kept := setOf(lostRuns), make([]place, len(blocks)), 0
	for i, block := range blocks {
		switch data := r.content[i*format.BlockBytes:][:format.BlockBytes]; {
		case lost[block]:
			places[i].chunk = isLost
		case !bytes.Equal(data, zeroBlock[:]):
			if kept < i {
				copy(r.content[kept*format.BlockBytes:], data)
			}
			places[i], kept = place{1, uint16(kept)}, kept+1
		}
	}
	var c chunk
	if kept > 0 {
		if c, err = u.storeObject(ctx, r, r.content[:kept*format.BlockBytes]); err != nil {
			return err
		}
		c.Blocks = uint16(kept)
	}
	u.enter(c, blocks, places)
	u.count(int64(len(r.content)), 0)
	return nil
}

// enter maps blocks to their places, of which those with data are in a new chunk.
func (u *regionUpload) enter(c chunk, blocks []uint16, places []place) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.m.chunks = append(u.m.chunks, c)
	for i, p := range places {
		if p.hasData() {
			p.chunk = uint16(len(u.m.chunks))
		}
		// A block that was only being moved is still good where it was.
		if p.chunk != isLost || !u.m.places[blocks[i]].hasData() {
			u.m.places[blocks[i]] = p
		}
	}
}

// storeObject uploads a chunk or a map, unless the region has it. If another goroutine is uploading it, it does not
// wait: that one's failure fails the region.
func (u *regionUpload) storeObject(ctx context.Context, r *room, content []byte) (chunk, error) {
	c := chunk{Ref: ref{u.series.digest(content), u.tag}}
	if old, ok := u.reuse(c, false); ok {
		return old, nil
	}
	name := dataName(u.series.name, address{u.region, c.Ref})
	sealed := u.series.seal(r, name, content)
	c.StoredBytes = uint32(len(sealed))
	if left := u.leftovers[c.Ref.Content]; left.StoredBytes == c.StoredBytes {
		return left, nil
	}
	if old, ok := u.reuse(c, true); ok {
		return old, nil
	}
	if err := u.series.store.Put(ctx, name, sealed); err != nil {
		return c, err
	}
	u.count(0, int64(len(sealed)))
	return c, nil
}

// reuse returns the object that has a chunk's content. If there is none, it can make the chunk that object.
func (u *regionUpload) reuse(c chunk, claim bool) (old chunk, ok bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if old, ok = u.reusable[c.Ref.Content]; !ok && claim {
		u.reusable[c.Ref.Content] = c
	}
	return old, ok
}

func (u *regionUpload) storeMap(ctx context.Context) (e regionEntry, err error) {
	u.m.compact()
	if e.DataBlocks, e.LostBlocks = u.m.count(); e.empty() {
		return e, nil
	}
	r := takeRoom()
	defer r.release()
	stored, err := u.storeObject(ctx, r, u.m.encode())
	e.Map = address{u.region, stored.Ref}
	return e, err
}
