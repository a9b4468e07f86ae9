package datadir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

// Dir is an agent's directory. Its FS is safe for concurrent use, and its other methods are for one goroutine
// at a time.
type Dir struct {
	vfs.Pinned

	path string
	// note is the file that remembers last, or "".
	note string
	last Home
	// held describes the directory that is pinned, and place says where it is. It is nil if there is none.
	held  fs.FileInfo
	place place
}

// New returns a directory that is not pinned yet. Its last home is the given one or, if that is zero, the
// one noted in noteDir. With no noteDir, nothing is noted.
func New(path string, last Home, noteDir string) (*Dir, error) {
	path, err := filepath.Abs(path)
	d := &Dir{path: path, last: last}
	if err != nil || noteDir == "" {
		return d, err
	}
	digest := sha256.Sum256([]byte(path))
	d.note = filepath.Join(noteDir, fmt.Sprintf("%s-%x", filepath.Base(path), digest[:8]))
	if text, err := os.ReadFile(d.note); err == nil && last == (Home{}) {
		if d.last, err = ParseHome(strings.TrimSuffix(string(text), "\n")); err != nil {
			return nil, fmt.Errorf("%s: %w: check that the disk is mounted, and remove that file", d.note, err)
		}
	}
	return d, nil
}

// Moved reports whether the path no longer leads to the pinned directory, and whether it leads nowhere.
func (d *Dir) Moved() (moved, gone bool) {
	found, err := os.Stat(d.path)
	if err != nil {
		// A disk that fails is still there.
		gone = errors.Is(err, fs.ErrNotExist)
		return gone || d.held == nil, gone
	}
	return d.held == nil || !os.SameFile(d.held, found), false
}

// Repin lets go of the directory, and locks and pins the one that is now at the path, which it makes if need
// be. If that is not on the disk, it changes nothing there and returns [ErrMissing].
func (d *Dir) Repin() error {
	d.Pin(nil)
	d.held = nil
	if err := d.admit(locate(d.path)); err != nil {
		return err
	}
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	// The disk may have gone between the look and the opening. An open directory keeps it from that.
	where := locate(d.path)
	held, err := dir.Stat()
	if err = errors.Join(err, d.admit(where)); err == nil {
		err = vfs.Lock(dir)
	}
	if err != nil {
		return errors.Join(err, dir.Close())
	}
	d.Pin(dir)
	d.held, d.place = held, where
	return nil
}

func (d *Dir) admit(where place) error {
	found := Home{Path: where.path}
	if id, err := shardstore.ReadIdentity(vfs.Dir(d.path)); err == nil {
		found.Disk = id.String()
	}
	err := d.last.admit(found)
	if err != nil && d.note != "" {
		return fmt.Errorf("%w; mount it at %s or, if it is gone for good, remove %s and restart the agent", err, d.path, d.note)
	}
	return err
}

// Filesystem tells the pinned directory's filesystem from the machine's others, for as long as it stays mounted.
func (d *Dir) Filesystem() string { return d.place.device }

// Settle takes the pinned directory, which has that identity, for the one to come back to. The error says
// why that could not be noted.
func (d *Dir) Settle(disk format.DiskID) (Home, error) {
	home := Home{disk.String(), d.place.path}
	if home == d.last || home.Path == "" {
		return home, nil
	}
	if d.last = home; d.note == "" {
		return home, nil
	}
	if d.place.mountPoint == "/" {
		// The root filesystem cannot go missing.
		if err := os.Remove(d.note); !errors.Is(err, fs.ErrNotExist) {
			return home, err
		}
		return home, nil
	}
	notes := vfs.Dir(filepath.Dir(d.note))
	if err := notes.Mkdir("."); err != nil {
		return home, err
	}
	return home, vfs.ReplaceFile(notes, filepath.Base(d.note), []byte(home.String()+"\n"))
}
