package rig

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// eachFile visits the regular files under some paths. They may vanish meanwhile.
func eachFile(t T, roots []string, visit func(path string) error) {
	t.Helper()
	for _, root := range roots {
		Must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				err = visit(path)
			}
			if errors.Is(err, fs.ErrNotExist) && path != root {
				return nil
			}
			return err
		}))
	}
}

// AllocatedBytes is the disk space that the files under some paths take.
func AllocatedBytes(t T, roots ...string) (total int64) {
	t.Helper()
	eachFile(t, roots, func(path string) error {
		var stat unix.Stat_t
		err := unix.Stat(path, &stat)
		total += stat.Blocks * 512
		return err
	})
	return total
}

// DropCache removes the files under some paths from the page cache.
func DropCache(t T, roots ...string) {
	t.Helper()
	eachFile(t, roots, func(path string) error {
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(unix.Fdatasync(fd), unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED), unix.Close(fd))
	})
}

// Mount mounts a filesystem on a new directory until unmount is called or the test ends.
func Mount(t T, source, fsType, options string) (dir string, unmount func()) {
	t.Helper()
	dir = t.TempDir()
	if err := unix.Mount(source, dir, fsType, unix.MS_NOATIME, options); err != nil {
		t.Fatalf("mount %s as %s: %v", source, fsType, err)
	}
	t.Cleanup(func() {
		// The mount goes at once, but the call waits for a device that may be stuck until its engine is killed.
		go func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }()
		awaitUnmounted(dir)
	})
	return dir, func() {
		t.Helper()
		Must(t, unix.Unmount(dir, 0))
	}
}

func awaitUnmounted(dir string) {
	for deadline := time.Now().Add(Patience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if mounts, err := os.ReadFile("/proc/self/mountinfo"); err != nil || !bytes.Contains(mounts, []byte(" "+dir+" ")) {
			return
		}
	}
}
