package repository

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// bucket is a store in memory, for faults that must strike at an exact request.
type bucket struct {
	mu       sync.Mutex
	objects  map[string]stored
	capacity int64
	uploaded int64
}

type stored struct {
	content  []byte
	modified time.Time
}

// client is one process's view of a bucket. Its gate is asked before each request, and each page of a listing.
type client struct {
	*bucket
	gate func(verb, name string) error
}

func newBucket() *bucket { return &bucket{objects: map[string]stored{}} }

func (b *bucket) through(gate func(verb, name string) error) *Repository {
	return &Repository{client{b, gate}, []masterKey{testKey}}
}

func (b *bucket) direct() client { return client{b, func(_, _ string) error { return nil }} }

// testKey spares each test the stretching of a passphrase.
var testKey = masterKey{id: keyID{1}, key: keys.New()}

func newRepository() (*bucket, *Repository) {
	b := newBucket()
	b.objects[keysFolder+testKey.id.String()+"-0"] = stored{}
	return b, b.through(b.direct().gate)
}

func (b *bucket) names(folder string) []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(b.objects)), func(name string) bool { return !strings.HasPrefix(name, folder) })
}

func (b *bucket) bytes() (sum int64) {
	for _, o := range b.objects {
		sum += int64(len(o.content))
	}
	return sum
}

func (b *bucket) clone() *bucket { return &bucket{objects: maps.Clone(b.objects)} }

func (client) String() string { return "the test's bucket" }

func (c client) Put(_ context.Context, name string, content []byte) error {
	if err := c.gate("put", name); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.capacity > 0 && c.bytes()+int64(len(content)) > c.capacity {
		return store.ErrFull
	}
	c.objects[name], c.uploaded = stored{bytes.Clone(content), time.Now()}, c.uploaded+int64(len(content))
	return nil
}

func (c client) Get(_ context.Context, name string, limit int, buffer []byte) ([]byte, error) {
	if err := c.gate("get", name); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	o, ok := c.objects[name]
	if !ok {
		return nil, fmt.Errorf("%s: %w", name, store.ErrNotFound)
	}
	return append(buffer[:0], o.content[:min(limit, len(o.content))]...), nil
}

func (c client) List(_ context.Context, folder string) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) {
		for after := ""; ; {
			if err := c.gate("list", folder); err != nil {
				yield(store.Object{}, err)
				return
			}
			page := c.page(folder, after)
			for _, o := range page {
				if after = o.Name; !yield(o, nil) {
					return
				}
			}
			if len(page) < pageObjects {
				return
			}
		}
	}
}

const pageObjects = 8

func (b *bucket) page(folder, after string) (page []store.Object) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name, o := range b.objects {
		if strings.HasPrefix(name, folder) && name > after {
			page = append(page, store.Object{Name: name, Bytes: int64(len(o.content)), Modified: o.modified})
		}
	}
	slices.SortFunc(page, func(a, b store.Object) int { return strings.Compare(a.Name, b.Name) })
	return page[:min(len(page), pageObjects)]
}

func (c client) Delete(_ context.Context, names ...string) error {
	for _, name := range names {
		if err := c.gate("delete", name); err != nil {
			return err
		}
		c.mu.Lock()
		delete(c.objects, name)
		c.mu.Unlock()
	}
	return nil
}

// A model's block holds the bytes of its seed, which do not compress, or is one of these.
const (
	zeros uint64 = iota + 1
	lost
	text
)

func fill(p []byte, seed uint64) {
	switch seed {
	case zeros:
		clear(p)
	case text:
		copy(p, bytes.Repeat([]byte("the marker text "), len(p)/16))
	default:
		random := rand.NewPCG(seed, 0)
		for i := 0; i < len(p); i += 8 {
			binary.LittleEndian.PutUint64(p[i:], random.Uint64())
		}
	}
}

// model is a volume, as the seed of each mapped block.
type model struct {
	id        format.VolumeID
	blocks    map[uint64]uint64
	sizeBytes int64
	next      uint64
	snapshots map[format.SnapshotID]*snapshot
}

func newModel(regions int) *model {
	return &model{format.NewVolumeID(), map[uint64]uint64{}, int64(regions) * RegionBytes, 100, map[format.SnapshotID]*snapshot{}}
}

func (v *model) write(start, count uint64) {
	for block := start; block < start+count; block++ {
		v.next++
		v.blocks[block] = v.next
	}
}

func (v *model) set(start, count, seed uint64) {
	for block := start; block < start+count; block++ {
		v.blocks[block] = seed
	}
}

func (v *model) discard(start, count uint64) {
	maps.DeleteFunc(v.blocks, func(block, _ uint64) bool { return block >= start && block < start+count })
}

type snapshot struct {
	Origin
	volume *model
	blocks map[uint64]uint64
	mapped []uint64
}

func (v *model) snapshot() *snapshot {
	v.next++
	s := &snapshot{
		Origin{Description{Volume: "data", K: 4, R: 2}, v.id, format.NewSnapshotID(), time.Unix(int64(v.next), 0).UTC(), v.sizeBytes},
		v, maps.Clone(v.blocks), slices.Sorted(maps.Keys(v.blocks)),
	}
	v.snapshots[s.Snapshot] = s
	return s
}

func runsOf(sorted []uint64, from, to uint64) (runs []format.Run) {
	i, _ := slices.BinarySearch(sorted, from)
	for ; i < len(sorted) && sorted[i] < to; i++ {
		runs = format.AppendRun(runs, format.Run{Start: sorted[i], End: sorted[i] + 1})
	}
	return runs
}

func (s *snapshot) Mapped(_ context.Context, from, to uint64) ([]format.Run, error) {
	return runsOf(s.mapped, from, to), nil
}

func (s *snapshot) Changed(_ context.Context, since format.SnapshotID, taken time.Time) (func(from, to uint64) []format.Run, error) {
	other := s.volume.snapshots[since]
	if other == nil || !other.Taken.Equal(taken) {
		return nil, format.ErrNoSnapshot
	}
	changed := slices.DeleteFunc(slices.Concat(s.mapped, other.mapped), func(block uint64) bool { return s.blocks[block] == other.blocks[block] })
	slices.Sort(changed)
	changed = slices.Compact(changed)
	return func(from, to uint64) []format.Run { return runsOf(changed, from, to) }, nil
}

func (s *snapshot) Read(_ context.Context, runs []format.Run, p []byte) (gone []format.Run, err error) {
	for _, r := range runs {
		for block := r.Start; block < r.End; block, p = block+1, p[format.BlockBytes:] {
			switch s.blocks[block] {
			case 0:
				return nil, fmt.Errorf("block %d is read, and is a hole", block)
			case lost:
				gone = format.AppendRun(gone, format.Run{Start: block, End: block + 1})
			}
			fill(p[:format.BlockBytes], s.blocks[block])
		}
	}
	return gone, nil
}

func (s *snapshot) tryBackup(ctx context.Context, r *Repository, id ID) (b Backup, last Progress, err error) {
	b, err = r.Backup(ctx, id, s.Origin, s, func(p Progress) { last = p })
	return b, last, err
}

func (s *snapshot) backup(t testing.TB, r *Repository) (Backup, Progress) {
	t.Helper()
	b, p, err := s.tryBackup(t.Context(), r, NewID())
	if err != nil {
		t.Fatal(err)
	}
	return b, p
}

var errWrongBytes = errors.New("the restore gave wrong bytes")

// checker is a target that compares what it is given with a snapshot.
type checker struct {
	want    *snapshot
	got     map[uint64]bool
	reached int64
}

func (s *snapshot) checker() *checker { return &checker{want: s, got: map[uint64]bool{}} }

func (c *checker) WriteAt(_ context.Context, p []byte, offset int64) error {
	if offset < c.reached {
		return fmt.Errorf("%w: a write at %d follows the end of its region", errWrongBytes, offset)
	}
	var want [format.BlockBytes]byte
	for block := uint64(offset / format.BlockBytes); len(p) > 0; block, p = block+1, p[format.BlockBytes:] {
		seed := c.want.blocks[block]
		if fill(want[:], seed); seed <= lost || !bytes.Equal(p[:format.BlockBytes], want[:]) {
			return fmt.Errorf("%w: block %d", errWrongBytes, block)
		}
		c.got[block] = true
	}
	return nil
}

func (c *checker) Lose(_ context.Context, runs []format.Run) error {
	for _, r := range runs {
		for block := r.Start; block < r.End; block++ {
			if c.got[block] = true; c.want.blocks[block] != lost {
				return fmt.Errorf("%w: block %d is said to be lost", errWrongBytes, block)
			}
		}
	}
	return nil
}

func (c *checker) Reached(_ context.Context, offset int64) error {
	c.reached = offset
	return c.wholeBefore(offset)
}

func (c *checker) wholeBefore(offset int64) error {
	for _, block := range c.want.mapped {
		if int64(block)*format.BlockBytes < offset && c.want.blocks[block] != zeros && !c.got[block] {
			return fmt.Errorf("%w: block %d is left out", errWrongBytes, block)
		}
	}
	return nil
}

// restored returns why a backup does not give back the snapshot.
func (s *snapshot) restored(ctx context.Context, r *Repository, id ID) error {
	b, err := r.Find(ctx, id)
	if err != nil {
		return err
	}
	c := s.checker()
	if err := b.Restore(ctx, c, 0, func(Progress) {}); err != nil {
		return err
	}
	if b.Origin != s.Origin {
		return fmt.Errorf("%w: it is described as %+v", errWrongBytes, b.Origin)
	}
	return c.wholeBefore(s.SizeBytes)
}

func (s *snapshot) mustRestore(t testing.TB, r *Repository, id ID) {
	t.Helper()
	if err := s.restored(t.Context(), r, id); err != nil {
		t.Fatal(err)
	}
}

func mustList(t testing.TB, r *Repository) Catalog {
	t.Helper()
	c, err := r.List(t.Context(), Catalog{})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func mustDelete(t testing.TB, r *Repository, ids ...ID) Freed {
	t.Helper()
	freed, err := r.Delete(t.Context(), ids...)
	if err != nil {
		t.Fatal(err)
	}
	return freed
}
