package store

import (
	"errors"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// directAlignment suits any disk.
	directAlignment = 4096
	// Less than minDirectBytes is not worth a second trip to the disk, and more than maxDirectBytes takes several.
	minDirectBytes, maxDirectBytes = 256 << 10, 1 << 20
)

type directBuffer [maxDirectBytes + directAlignment]byte

var directBuffers = sync.Pool{New: func() any { return new(directBuffer) }}

// writeObject writes most of a large object past the page cache. Filling that costs more than all else in a backup,
// and pushes out what others need.
func writeObject(file *os.File, content []byte) error {
	if len(content) >= minDirectBytes && setDirect(file, true) == nil {
		written, err := writeAligned(file, content[:len(content)&^(directAlignment-1)])
		// A filesystem that takes the flag may yet refuse the write.
		if err != nil && !errors.Is(err, unix.EINVAL) {
			return err
		}
		if err := setDirect(file, false); err != nil {
			return err
		}
		content = content[written:]
	}
	_, err := file.Write(content)
	return err
}

func writeAligned(file *os.File, content []byte) (written int, err error) {
	buffer, _ := directBuffers.Get().(*directBuffer)
	defer directBuffers.Put(buffer)
	aligned := buffer[-uintptr(unsafe.Pointer(buffer))%directAlignment:][:maxDirectBytes]
	for written < len(content) {
		n, err := file.Write(aligned[:copy(aligned, content[written:])])
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

func setDirect(file *os.File, on bool) error {
	flags := 0
	if on {
		flags = unix.O_DIRECT
	}
	_, err := unix.FcntlInt(file.Fd(), unix.F_SETFL, flags)
	return os.NewSyscallError("fcntl", err)
}
