package shardstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

// lock is a mutex that is held across disk I/O, so a waiter can give up when the disk stalls.
type lock chan struct{}

func newLock() lock { return make(lock, 1) }

func (l lock) acquire(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l lock) wait()    { l <- struct{}{} }
func (l lock) release() { <-l }

func readFile(fsys vfs.FS, name string) (content []byte, err error) {
	f, err := fsys.Open(name, vfs.Read)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	if size > format.MaxStateBytes {
		return nil, fmt.Errorf("%w: %s is too long", format.ErrDamaged, name)
	}
	content = make([]byte, size)
	_, err = f.ReadAt(content, 0)
	return content, err
}

func isMissing(fsys vfs.FS, name string) bool {
	f, err := fsys.Open(name, vfs.Read)
	if err == nil {
		err = f.Close()
	}
	return isNotExist(err)
}

// isGone is isMissing for a directory.
func isGone(fsys vfs.FS, dir string) bool {
	_, err := fsys.List(dir)
	return isNotExist(err)
}

func isNotExist(err error) bool { return errors.Is(err, fs.ErrNotExist) }

func ignoreMissing(err error) error {
	if isNotExist(err) {
		return nil
	}
	return err
}
