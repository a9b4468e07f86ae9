package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"
)

const (
	// incomingFolder has the files that are being written. No name has a dot, so List never enters it. Keeping them
	// in one place lets a sweep find those of killed Puts without walking the store.
	incomingFolder = ".incoming"
	// leftoverAge is far longer than a Put takes. One that does lose its file fails, and harms nothing.
	leftoverAge   = time.Hour
	sweepInterval = 10 * time.Minute
	// maxRenames bounds how often a Put makes its folder again because a Delete found it empty.
	maxRenames = 1000
)

func (d *directory) Put(ctx context.Context, name string, content []byte) error {
	if err := errors.Join(checkNames(name), ctx.Err()); err != nil {
		return err
	}
	return d.conclude("put", name, d.put(name, content))
}

func (d *directory) put(name string, content []byte) error {
	// A bare mount point must not be written to.
	if err := d.checkRoot(); err != nil {
		return err
	}
	d.sweepIfDue()
	temporary, err := d.writeIncoming(content)
	if err != nil {
		return err
	}
	if err := d.moveIntoPlace(temporary, name); err != nil {
		_ = os.Remove(temporary)
		d.prune(path.Dir(name))
		return err
	}
	return d.syncUpwards(path.Dir(name))
}

// writeIncoming returns the path of a new, synced file. If it fails, it leaves none.
func (d *directory) writeIncoming(content []byte) (string, error) {
	file, err := os.CreateTemp(d.path(incomingFolder), "")
	if errors.Is(err, fs.ErrNotExist) {
		if err = d.makeFolder(incomingFolder); err == nil {
			file, err = os.CreateTemp(d.path(incomingFolder), "")
		}
	}
	if err != nil {
		return "", err
	}
	if err = writeObject(file, content); err == nil {
		err = file.Sync()
	}
	if closeErr := file.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return "", err
	}
	return file.Name(), nil
}

func (d *directory) moveIntoPlace(temporary, name string) error {
	err := os.Rename(temporary, d.path(name))
	for tries := 0; errors.Is(err, fs.ErrNotExist) && tries < maxRenames; tries++ {
		if _, err := os.Lstat(temporary); err != nil {
			return err
		}
		if err = d.makeFolder(path.Dir(name)); err == nil {
			err = os.Rename(temporary, d.path(name))
		}
	}
	return err
}

// makeFolder differs from os.MkdirAll in that it never makes the root.
func (d *directory) makeFolder(folder string) error {
	made := d.root
	for part := range strings.SplitSeq(folder, "/") {
		made = filepath.Join(made, part)
		if err := os.Mkdir(made, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

// sweepIfDue removes the files of Puts that were killed. What it cannot remove waits for the next sweep.
func (d *directory) sweepIfDue() {
	now, last := time.Now(), d.sweptAt.Load()
	if now.Sub(time.Unix(last, 0)) < sweepInterval || !d.sweptAt.CompareAndSwap(last, now.Unix()) {
		return
	}
	entries, _ := os.ReadDir(d.path(incomingFolder))
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && now.Sub(info.ModTime()) > leftoverAge {
			_ = os.Remove(d.path(path.Join(incomingFolder, entry.Name())))
		}
	}
}
