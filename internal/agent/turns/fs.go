package turns

import (
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

// sliceBytes is the most of a sliced call that the disk has at once.
const sliceBytes = 256 << 10

// Share returns a filesystem whose volumes take turns. Whatever judges the disk belongs under it, where no call is
// seen to wait.
func Share(fsys vfs.FS) vfs.FS { return &disk{fsys, newScheduler()} }

type disk struct {
	vfs.FS
	scheduler *scheduler
}

// Open leaves the agent's own files alone, which are in no directory.
func (d *disk) Open(name string, mode vfs.Mode) (vfs.File, error) {
	f, err := d.FS.Open(name, mode)
	dir, _, inDir := strings.Cut(name, "/")
	if err != nil || !inDir {
		return f, err
	}
	return &file{File: f, scheduler: d.scheduler, volume: volume(dir)}, nil
}

// Remove takes a turn, since a filesystem may discard the file's blocks there and then.
func (d *disk) Remove(name string) error {
	if dir, _, inDir := strings.Cut(name, "/"); inDir {
		defer d.scheduler.end(d.scheduler.begin(volume(dir), sliceBytes))
	}
	return d.FS.Remove(name)
}

type file struct {
	vfs.File
	scheduler *scheduler
	volume    volume
	// unsynced is the bytes that have been written since the last sync.
	unsynced int
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	t := f.scheduler.begin(f.volume, shape{requests: 1, bytes: len(p)}.cost())
	defer f.scheduler.end(t)
	return f.transfer(t, false, p, off)
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	t := f.scheduler.begin(f.volume, shape{requests: 1, bytes: len(p)}.cost())
	defer f.scheduler.end(t)
	f.unsynced += len(p)
	return f.transfer(t, true, p, off)
}

// Sync weighs as much as what it makes durable, up to a slice, since a disk with a cache does much of the work only now.
func (f *file) Sync() error {
	defer f.scheduler.end(f.scheduler.begin(f.volume, shape{requests: 1, bytes: min(f.unsynced, sliceBytes)}.cost()))
	f.unsynced = 0
	return f.File.Sync()
}

// transfer reads or writes in a turn, which is nil for a small call.
func (f *file) transfer(t *turn, write bool, p []byte, off int64) (done int, err error) {
	move := f.File.ReadAt
	if write {
		move = f.File.WriteAt
	}
	if t == nil {
		return move(p, off)
	}
	for done < len(p) && err == nil {
		part, at, began := p[done:], off+int64(done), time.Now()
		if t.sliced {
			part = part[:min(len(part), sliceBytes)]
		}
		var n int
		if n, err = move(part, at); err == nil && direct(part, at) {
			f.scheduler.timed(t, shape{write, 1, n}, began)
		}
		done += n
	}
	return done, err
}

// direct reports whether a request goes past the page cache. The time of any other says nothing of the disk.
func direct(p []byte, off int64) bool { return (off|int64(len(p)))%format.BlockBytes == 0 }

// ReadAll implements [vfs.Batcher]. Every file of the batch must be this volume's.
func (f *file) ReadAll(requests []vfs.Request) {
	t := f.scheduler.begin(f.volume, shapeOf(requests).cost())
	defer f.scheduler.end(t)
	for len(requests) > 0 {
		count := len(requests)
		if t != nil && t.sliced {
			count = fitSlice(requests)
		}
		if r := &requests[0]; count == 0 {
			_, r.Err = r.File.(*file).transfer(t, false, r.Into, r.Offset)
			count = 1
		} else {
			f.readTogether(t, requests[:count])
		}
		requests = requests[count:]
	}
}

func (f *file) readTogether(t *turn, requests []vfs.Request) {
	var few [8]vfs.File // Most batches are that short, and then need no allocation.
	shared, began := few[:0], time.Now()
	for i := range requests {
		shared = append(shared, requests[i].File)
		requests[i].File = requests[i].File.(*file).File
	}
	vfs.ReadAll(requests)
	telling := false
	for i := range requests {
		r := &requests[i]
		r.File, telling = shared[i], telling || r.Err == nil && direct(r.Into, r.Offset)
	}
	if t != nil && telling {
		f.scheduler.timed(t, shapeOf(requests), began)
	}
}

func shapeOf(requests []vfs.Request) shape {
	s := shape{requests: len(requests)}
	for i := range requests {
		s.bytes += len(requests[i].Into)
	}
	return s
}

// fitSlice returns how many of the first requests fit in a slice together.
func fitSlice(requests []vfs.Request) int {
	bytes := 0
	for i := range requests {
		if bytes += len(requests[i].Into); bytes > sliceBytes {
			return i
		}
	}
	return len(requests)
}
