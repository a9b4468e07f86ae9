package vfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// ErrNoDirectory is what every call of a [Pinned] gives while it has no directory.
var ErrNoDirectory = errors.New("the agent is waiting for its disk")

// Pinned is the tree under a directory that is held open. Whatever is mounted or unmounted at its path, no
// call reaches another directory until Pin says so. The zero value has no directory.
type Pinned struct{ dir atomic.Pointer[os.File] }

// Pin takes over an open directory, or nil, and closes the one before.
func (p *Pinned) Pin(dir *os.File) {
	if old := p.dir.Swap(dir); old != nil {
		_ = old.Close() // It holds no data.
	}
}

// ErrLocked means that a directory has an agent already.
var ErrLocked = errors.New("another agent is using it")

// Lock keeps other processes from locking an open directory until that is closed.
func Lock(dir *os.File) error {
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrLocked
		}
		return fmt.Errorf("lock %s: %w", dir.Name(), err)
	}
	// The directory may be new, and its own name must last too. A read-only filesystem has no new names.
	err := Dir(dir.Name()).SyncDir("..")
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EROFS) {
		return nil
	}
	return err
}

// at makes a call with the directory's descriptor, which stays open meanwhile, and with the name's path.
func (p *Pinned) at(op, name string, call func(dir int, path string) error) error {
	dir := p.dir.Load()
	if dir == nil {
		return ErrNoDirectory
	}
	raw, err := dir.SyscallConn()
	if err != nil {
		return ErrNoDirectory
	}
	path := filepath.Join(dir.Name(), name)
	if raw.Control(func(fd uintptr) {
		for err = call(int(fd), path); errors.Is(err, unix.EINTR); {
			err = call(int(fd), path)
		}
	}) != nil {
		return ErrNoDirectory
	}
	if _, named := errors.AsType[*fs.PathError](err); err != nil && !named {
		return &fs.PathError{Op: op, Path: path, Err: err}
	}
	return err
}

// Open implements [FS].
func (p *Pinned) Open(name string, mode Mode) (f File, err error) {
	err = p.at("open", name, func(dir int, path string) (err error) {
		f, err = openAt(dir, name, path, mode)
		return err
	})
	return f, err
}

// Mkdir implements [FS].
func (p *Pinned) Mkdir(name string) error {
	return p.at("mkdir", name, func(dir int, _ string) error {
		var stat unix.Stat_t
		if unix.Fstatat(dir, name, &stat, 0) == nil && stat.Mode&unix.S_IFMT == unix.S_IFDIR {
			return nil
		}
		return unix.Mkdirat(dir, name, 0o700)
	})
}

// Remove implements [FS].
func (p *Pinned) Remove(name string) error {
	return p.at("remove", name, func(dir int, _ string) error {
		if err := unix.Unlinkat(dir, name, 0); !errors.Is(err, unix.EISDIR) {
			return err
		}
		return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
	})
}

// Rename implements [FS].
func (p *Pinned) Rename(from, to string) error {
	return p.at("rename", from, func(dir int, _ string) error { return unix.Renameat(dir, from, dir, to) })
}

// inDirectory opens one of the tree's directories for a call.
func (p *Pinned) inDirectory(op, name string, call func(*os.File) error) error {
	return p.at(op, name, func(dir int, path string) error {
		fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		f := os.NewFile(uintptr(fd), path)
		return errors.Join(call(f), f.Close())
	})
}

// List implements [FS].
func (p *Pinned) List(dir string) (names []string, err error) {
	err = p.inDirectory("list", dir, func(f *os.File) (err error) {
		names, err = f.Readdirnames(0)
		return err
	})
	slices.Sort(names)
	return names, err
}

// SyncDir implements [FS].
func (p *Pinned) SyncDir(dir string) error { return p.inDirectory("sync", dir, (*os.File).Sync) }

// Space implements [FS].
func (p *Pinned) Space() (capacityBytes, freeBytes int64, err error) {
	var stat unix.Statfs_t
	err = p.at("statfs", ".", func(dir int, _ string) error { return unix.Fstatfs(dir, &stat) })
	capacityBytes, freeBytes = spaceOf(&stat)
	return capacityBytes, freeBytes, err
}
