package blockdev

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// maxLoopAttempts bounds the race with other processes for a free loop device.
const maxLoopAttempts = 200

var loopPath = regexp.MustCompile(`^/dev/loop[0-9]+$`)

// loop is a loop device and its backing file. Its methods run on a keeper's thread.
type loop struct {
	path         string
	device, file int
	direct       bool
}

// attachLoop binds a free loop device to the file tag in the directory mount. It leaves
// its descriptors, on failure too, to be closed with the keeper's thread.
func attachLoop(mount int, sectorBytes int64, tag string) (loop, error) {
	file, err := unix.Openat(mount, tag, unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return loop{}, fmt.Errorf("open the FUSE file: %w", err)
	}
	control, err := openLoopControl()
	if err != nil {
		return loop{}, err
	}
	config := unix.LoopConfig{Fd: uint32(file), Size: uint32(sectorBytes)}
	config.Info.Flags = unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO
	copy(config.Info.File_name[:], tag)

	for attempt := 1; ; attempt++ {
		l, err := claimLoop(control, &config)
		taken := errors.Is(err, unix.EBUSY) || errors.Is(err, unix.ENXIO)
		if !taken || attempt == maxLoopAttempts {
			return l, err
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func openLoopControl() (int, error) {
	control, err := unix.Open("/dev/loop-control", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, explain("open /dev/loop-control", "loop", err)
	}
	return control, nil
}

func claimLoop(control int, config *unix.LoopConfig) (loop, error) {
	number, err := unix.IoctlRetInt(control, unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return loop{}, fmt.Errorf("find a free loop device: %w", err)
	}
	l := loop{path: "/dev/loop" + strconv.Itoa(number), file: int(config.Fd)}
	if err := EnsureNode(l.path); err != nil {
		return loop{}, err
	}
	if l.device, err = unix.Open(l.path, unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return loop{}, explain("open "+l.path, "loop", err)
	}
	if err := unix.IoctlLoopConfigure(l.device, config); err != nil {
		_ = unix.Close(l.device)
		return loop{}, explain("configure "+l.path, "loop", err)
	}
	info, err := unix.IoctlLoopGetStatus64(l.device)
	if err != nil {
		return loop{}, fmt.Errorf("read the status of %s: %w", l.path, err)
	}
	l.direct = info.Flags&unix.LO_FLAGS_DIRECT_IO != 0
	return l, nil
}

// resize tells the kernel of the file's new size by truncating, since it ignores the
// answer to a stat that overlapped a write.
func (l loop) resize(size int64) error {
	if err := unix.Ftruncate(l.file, size); err != nil {
		return err
	}
	return unix.IoctlSetInt(l.device, unix.LOOP_SET_CAPACITY, 0)
}

func (l loop) writeBack(filesystem bool) error {
	if filesystem {
		// BLKFLSBUF syncs the filesystem that has claimed the device. It also empties the device's own
		// cache, which would cost the user of a raw one much more.
		if err := unix.IoctlSetInt(l.device, unix.BLKFLSBUF, 0); err != nil {
			return err
		}
	}
	return unix.Fsync(l.device)
}

// EnsureNode makes the node of the loop device at path if it is missing, as it is in a
// container that started before the kernel made the device.
func EnsureNode(path string) error {
	if !loopPath.MatchString(path) {
		return fmt.Errorf("%q is not a loop device's path, such as /dev/loop3", path)
	}
	if unix.Access(path, unix.F_OK) == nil {
		return nil
	}
	number, err := deviceNumber(strings.TrimPrefix(path, "/dev/"))
	if err != nil {
		return fmt.Errorf("find the number of %s in sysfs: %w", path, err)
	}
	if err := unix.Mknod(path, unix.S_IFBLK|0o600, int(number)); err != nil && !errors.Is(err, unix.EEXIST) {
		return explain("make "+path, "loop", err)
	}
	return nil
}

// deviceNumber asks the kernel, since loopN's minor is not N where loop.max_part is set.
// It may run on a keeper's thread, so it cannot use os.ReadFile.
func deviceNumber(name string) (uint64, error) {
	fd, err := unix.Open("/sys/block/"+name+"/dev", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(fd) }()

	var buf [32]byte
	n, err := unix.Read(fd, buf[:])
	if err != nil {
		return 0, err
	}
	var major, minor uint32
	if _, err := fmt.Sscanf(string(buf[:n]), "%d:%d", &major, &minor); err != nil {
		return 0, err
	}
	return unix.Mkdev(major, minor), nil
}
