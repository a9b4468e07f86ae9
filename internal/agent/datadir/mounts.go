package datadir

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// place is where a directory is, or would be if it were made.
type place struct {
	// path is its path within its filesystem, and mountPoint where that is mounted. Both are empty on a
	// system that does not say.
	path, mountPoint string
	// device is the filesystem's number, which its bind mounts and subvolumes share.
	device string
}

// locate makes nothing and reads no file of the directory.
func locate(dir string) place {
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		if parent := filepath.Dir(dir); parent != dir {
			if p := locate(parent); p.path != "" {
				return place{filepath.Join(p.path, filepath.Base(dir)), p.mountPoint, p.device}
			}
		}
		return place{}
	}
	defer unix.Close(fd)
	// Each of these leaves its result empty if it fails, and nothing is then found.
	resolved, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
	info, _ := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", fd))
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	_, id, _ := strings.Cut(string(info), "mnt_id:")
	id, _, _ = strings.Cut(id, "\n")
	return placeIn(string(mounts), strings.TrimSpace(id), resolved)
}

// placeIn finds a path on one of the mounts of a mountinfo file, whose form proc(5) gives.
func placeIn(mounts, mountID, path string) place {
	for line := range strings.Lines(mounts) {
		fields := strings.Fields(line)
		if len(fields) < 5 || fields[0] != mountID {
			continue
		}
		root, mountPoint := unescape(fields[3]), unescape(fields[4])
		if below, err := filepath.Rel(mountPoint, path); err == nil && filepath.IsLocal(below) {
			return place{filepath.Join(root, below), mountPoint, fields[2]}
		}
	}
	return place{}
}

// unescape undoes the octal escapes of a mountinfo field.
func unescape(field string) string {
	if text, err := strconv.Unquote(`"` + strings.ReplaceAll(field, `"`, `\"`) + `"`); err == nil {
		return text
	}
	return field
}
