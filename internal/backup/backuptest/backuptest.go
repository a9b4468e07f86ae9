// Package backuptest gives tests of restores a real repository, with backups of volumes that exist only in memory.
package backuptest

import (
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/format"
)

const prefix = "restores"

// Repository is on an S3 server of its own.
type Repository struct {
	*repository.Repository
	// Place and Secret open it through Proxy. The embedded repository goes straight to the server.
	Place  access.Place
	Secret map[string][]byte
	Proxy  *storetest.Proxy

	t   testing.TB
	dir string
}

// Start runs an empty repository until the test ends.
func Start(t testing.TB) *Repository {
	t.Helper()
	server := storetest.Start(t)
	r := &Repository{
		t: t, dir: filepath.Join(server.BucketDir, prefix), Proxy: server.Proxy(t),
		Place: access.Place{Bucket: storetest.Bucket, Prefix: prefix, Endpoint: server.Endpoint, Region: storetest.Region},
		Secret: map[string][]byte{
			"accessKeyID": []byte(server.Credentials.AccessKey), "secretAccessKey": []byte(server.Credentials.SecretKey),
			"passphrase": []byte("the repository's passphrase"),
		},
	}
	opener, err := access.New(r.Place, r.Secret)
	r.must(err)
	r.Repository, err = opener.OpenOrCreate(t.Context())
	r.must(err)
	r.Place.Endpoint = r.Proxy.Endpoint
	return r
}

func (r *Repository) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Mount puts the Secret's keys in a directory, as the kubelet would.
func (r *Repository) Mount(dir string) {
	r.t.Helper()
	r.must(os.MkdirAll(dir, 0o700))
	for key, value := range r.Secret {
		r.must(os.WriteFile(filepath.Join(dir, key), value, 0o600))
	}
}

// Add makes a backup.
func (r *Repository) Add(c Contents, d repository.Description) repository.Backup {
	r.t.Helper()
	origin := repository.Origin{
		Description: d, VolumeID: format.NewVolumeID(), Snapshot: format.NewSnapshotID(), Taken: time.Now(), SizeBytes: c.SizeBytes,
	}
	backup, err := r.Backup(r.t.Context(), repository.NewID(), origin, source{c}, func(repository.Progress) {})
	r.must(err)
	return backup
}

// Chunk returns the file of the largest object of a region, which is named by its five digits.
func (r *Repository) Chunk(region string) (path string) {
	r.t.Helper()
	paths, err := filepath.Glob(filepath.Join(r.dir, "data", "*", region, "*"))
	r.must(err)
	var most int64
	for _, candidate := range paths {
		info, err := os.Stat(candidate)
		if r.must(err); info.Size() > most {
			path, most = candidate, info.Size()
		}
	}
	if path == "" {
		r.t.Fatal("the repository has no object of region " + region)
	}
	return path
}

// Damage flips a bit of an object's file. A second call mends it.
func (r *Repository) Damage(path string) {
	r.t.Helper()
	content, err := os.ReadFile(path)
	r.must(err)
	content[len(content)/2] ^= 1
	r.must(os.WriteFile(path, content, 0o600))
}

// Contents is a volume whose every block of data is random, and differs from the others.
type Contents struct {
	SizeBytes int64
	// Data and Lost are each in order, and do not overlap. The rest is holes.
	Data, Lost []format.Run
}

// DataBytes is the length of Data.
func (c Contents) DataBytes() (sum int64) {
	for _, run := range c.Data {
		sum += run.LengthBytes()
	}
	return sum
}

func fill(p []byte, block uint64) {
	_, _ = rand.NewChaCha8([32]byte{byte(block), byte(block >> 8), byte(block >> 16), byte(block >> 24)}).Read(p)
}

func has(runs []format.Run, block uint64) bool {
	return slices.ContainsFunc(runs, func(r format.Run) bool { return r.Start <= block && block < r.End })
}

// Restored is a volume that a backup has been restored to.
type Restored interface {
	Size() int64
	Mapped(ctx context.Context, from, to uint64) ([]format.Run, error)
	ReadAt(ctx context.Context, p []byte, offset int64) error
	Loss() format.Loss
}

// Check fails the test unless a volume has the contents' data, holes and lost blocks.
func (c Contents) Check(t testing.TB, v Restored) {
	t.Helper()
	want, _ := source{c}.Mapped(t.Context(), 0, uint64(c.SizeBytes/format.BlockBytes))
	if got, err := v.Mapped(t.Context(), 0, uint64(v.Size()/format.BlockBytes)); err != nil || !slices.Equal(got, want) {
		t.Fatalf("the volume holds blocks %v, and the backup %v: error %v", got, want, err)
	}
	if got := v.Loss().Runs; !slices.Equal(got, c.Lost) {
		t.Fatalf("the volume has lost blocks %v, and the backup %v", got, c.Lost)
	}
	for _, run := range c.Lost {
		if v.ReadAt(t.Context(), make([]byte, format.BlockBytes), run.OffsetBytes()) == nil {
			t.Fatalf("block %d is lost, and can be read", run.Start)
		}
	}
	for _, run := range c.Data {
		got, want := make([]byte, run.LengthBytes()), make([]byte, run.LengthBytes())
		_, _ = source{c}.Read(t.Context(), []format.Run{run}, want)
		if err := v.ReadAt(t.Context(), got, run.OffsetBytes()); err != nil || !slices.Equal(got, want) {
			t.Fatalf("blocks %v are not the backup's: error %v", run, err)
		}
	}
}

type source struct{ Contents }

func (s source) Mapped(_ context.Context, from, to uint64) (mapped []format.Run, _ error) {
	runs := slices.Concat(s.Data, s.Lost)
	slices.SortFunc(runs, func(a, b format.Run) int { return int(a.Start) - int(b.Start) })
	for _, run := range runs {
		if run = (format.Run{Start: max(run.Start, from), End: min(run.End, to)}); run.Start < run.End {
			mapped = format.AppendRun(mapped, run)
		}
	}
	return mapped, nil
}

func (source) Changed(context.Context, format.SnapshotID, time.Time) (func(from, to uint64) []format.Run, error) {
	return nil, format.ErrNoSnapshot
}

func (s source) Read(_ context.Context, runs []format.Run, p []byte) (lost []format.Run, _ error) {
	for _, run := range runs {
		for block := run.Start; block < run.End; block, p = block+1, p[format.BlockBytes:] {
			if clear(p[:format.BlockBytes]); has(s.Data, block) {
				fill(p[:format.BlockBytes], block)
			} else if has(s.Lost, block) {
				lost = format.AppendRun(lost, format.Run{Start: block, End: block + 1})
			}
		}
	}
	return lost, nil
}
